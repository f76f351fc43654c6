"""One pass over a recording: odometry, submaps, and then loop closure."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.linalg import expm, logm

from jaxlidar import slam
from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.settings import MapSettings
from jaxlidar.workflows import sweeps
from jaxlidar.workflows.closure import Closed, close_loops
from jaxlidar.workflows.depth_model import DepthModel
from jaxlidar.workflows.fusion import Fuser, merge
from jaxlidar.workflows.host_poses import rigid
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.map_result import MapResult, ScanReport
from jaxlidar.workflows.preparation import Prepared, Preparer, corrected, straightened
from jaxlidar.workflows.runtime import host, kernel, prefetched

_init = kernel(slam.init)
_step = kernel(slam.step, donate_argnums=0)


class Odometer:
    """Chains the odometry's steps in float64, and fills submaps.

    Attributes:
      poses: of the scans so far.
      reports: on them.
      fuser: holds the submaps, once a scan has had enough points.
    """

    def __init__(
        self, prepare: Preparer, model: DepthModel | None, stamps: np.ndarray | None
    ) -> None:
        self.poses: list[np.ndarray] = []
        self.reports: list[ScanReport] = []
        self.fuser: Fuser | None = None
        self._prepare, self._model, self._stamps = prepare, model, stamps
        self._state: Any = None
        self._velocity = np.eye(4)  # over one usual interval
        self._first: Prepared | None = None  # waits for a velocity to be deskewed with

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Places the next scan; `hint` is previous_from_current from another source, if any."""
        index, pose = len(self.poses), self.poses[-1] if self.poses else np.eye(4)
        if self.fuser is None and scan.dense is None:
            self._record(
                pose, ScanReport(scan.name, scan.returns, False, 0.0, 0.0, ("too_few_points",))
            )
            return
        if self.fuser is None:
            sizes = self._prepare.settings
            self._state, self.fuser = (
                _init(sizes.voxel_size),
                Fuser(sizes.map_voxel_size, sizes.voxel_size),
            )
            self._first = scan if scan.phases else None
            info = self._register(scan, np.eye(4), 0.0)
        else:
            gap = sweeps.intervals(self._stamps, index)
            guess = _repeated(self._velocity, gap) if hint is None else hint
            if self._first is not None:
                guess = self._start_again(self._first, scan, guess, gap)
            info = self._register(scan, guess, 1 / gap)
            pose, self._velocity = rigid(pose @ info.motion), _repeated(host(info.motion), 1 / gap)
        if info.usable and not info.lost and self._first is None:
            self._fuse(index, scan, pose)
        self._record(pose, _report(scan, info, self._prepare.settings))

    def submaps(self) -> list[Any]:
        """All of them, frozen."""
        if self._first is not None:
            self._fuse(len(self.poses) - 1, self._first, self.poses[-1])
        return self.fuser.finished() if self.fuser else []

    def _start_again(
        self, first: Prepared, second: Prepared, guess: np.ndarray, gap: float
    ) -> np.ndarray:
        """Two scans that are equally skewed give a velocity; the first is then added anew with it."""
        motion = host(self._register(second, guess, 0.0).motion)
        self._first, self._velocity = None, _repeated(motion, 1 / gap)
        self._state = _init(self._prepare.settings.voxel_size)
        self._register(first, self._velocity, 1.0)
        self._fuse(len(self.poses) - 1, first, self.poses[-1])
        return motion

    def _register(self, scan: Prepared, guess: np.ndarray, phase_scale: float) -> slam.Info:
        phases = (
            scan.phases[1] * np.float32(phase_scale)
            if scan.phases
            else np.zeros(len(scan.sparse.valid), np.float32)
        )
        self._state, info = _step(
            self._state, *corrected(scan.sparse, self._model), guess.astype(np.float32), phases
        )
        return jax.device_get(info)

    def _fuse(self, index: int, scan: Prepared, pose: np.ndarray) -> None:
        if self.fuser and (sample := straightened(scan, self._velocity, self._model)):
            self.fuser.add(index, sample, pose)

    def _record(self, pose: np.ndarray, report: ScanReport) -> None:
        self.poses.append(pose)
        self.reports.append(report)


def track_and_fuse(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
    keep_partial: bool = False,
) -> MapResult:
    """Maps a recording. `guess` may know each scan's previous_from_current."""
    prepare = Preparer(settings, clouds.times)
    odometer = Odometer(prepare, model, clouds.times)
    with stopping(odometer.poses, keep_partial) as stops:
        for scan, hint in prefetched((prepare(cloud), guess(cloud)) for cloud in clouds):
            odometer.add(scan, hint)
            if progress:
                progress(odometer.reports[-1])
    if not odometer.poses:
        raise InputError(clouds.name, "there are none")
    settings, submaps, closed = (
        prepare.settings,
        odometer.submaps(),
        Closed(np.array(odometer.poses), ()),
    )
    if settings.loops:
        doubtful = np.array(
            [not r.registered or "unconstrained" in r.flags for r in odometer.reports]
        )
        closed = close_loops(submaps, closed.poses, doubtful, prepare.settings.voxel_size)
    cloud = merge(submaps, closed.poses, prepare.settings.map_voxel_size)
    times = None if clouds.times is None else clouds.times[: len(closed.poses)]
    return MapResult(
        closed.poses, times, cloud, tuple(odometer.reports), settings, closed.loops, *stops
    )


@contextlib.contextmanager
def stopping(done: list[Any], keep_partial: bool) -> Iterator[list[Any]]:
    """Under `keep_partial`, ends its block quietly at a bad scan or Ctrl-C, and lists that cause."""
    causes: list[BaseException] = []
    try:
        yield causes
    except (InputError, KeyboardInterrupt) as cause:
        if not keep_partial or len(done) < 2:
            raise
        causes.append(cause)


def _repeated(motion: np.ndarray, times: float) -> np.ndarray:
    return motion if times == 1 else expm(times * logm(motion)).real


def _report(scan: Prepared, info: slam.Info, settings: MapSettings) -> ScanReport:
    raised = {
        "too_few_points": not info.usable,
        "lost": info.lost,
        "unconstrained": info.unconstrained > 0,
        "not_converged": info.registered and not info.converged,
        "no_grid": scan.method not in (None, settings.normals),
    }
    flags = tuple(flag for flag, is_raised in raised.items() if is_raised)
    return ScanReport(
        scan.name, scan.returns, bool(info.registered), float(info.overlap), float(info.rms), flags
    )
