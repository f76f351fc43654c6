"""Chains the odometry's steps in float64, and fills submaps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import expm, logm

from jaxlidar import slam
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.host_poses import rigid
from jaxlidar.workflows.slam import sweeps
from jaxlidar.workflows.slam.fusion import Fuser, Submap
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.preparation import Prepared, Preparer, Sample, corrected, straightened

_init = kernel(slam.init)


class _Step(NamedTuple):
    """A step that the device may still be working on, and the intervals that it spans."""

    scan: Prepared
    info: Array
    gap: float


class Odometer:
    """Stays one scan behind the device, which so never waits for the host.

    Attributes:
      poses: of the scans so far, after `settle`.
      reports: on them.
    """

    def __init__(
        self, prepare: Preparer, model: DepthModel | None, stamps: np.ndarray | None
    ) -> None:
        self.poses: list[np.ndarray] = []
        self.reports: list[ScanReport] = []
        self._prepare, self._stamps = prepare, stamps
        self._model = None if model is None or model.is_zero else to_device(model)
        self._fuser: Fuser | None = None
        self._state: Any = None
        self._velocity = np.eye(4)  # over one usual interval
        self._first: Prepared | None = None  # waits for a velocity to be deskewed with
        self._running: _Step | None = None
        self._no_guess, self._no_phases = to_device(np.full((4, 4), np.nan)), None

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        running = self._running
        gap = sweeps.intervals(self._stamps, len(self.poses) + (running is not None))
        if running is not None and running.gap == gap == 1:
            step = _Step(scan, self._start(scan, hint, 1.0), gap)
            self.settle()
            self._running = step
            return
        self.settle()
        if self._fuser is None:
            self._begin(scan)
            return
        guess = _repeated(self._velocity, gap) if hint is None else hint
        if self._first is not None:
            guess = self._start_again(self._first, scan, guess, gap)
        self._running = _Step(scan, self._start(scan, guess, 1 / gap), gap)

    def settle(self) -> None:
        """Waits for the scan that was started last."""
        if self._running is None:
            return
        (scan, packed, gap), self._running = self._running, None
        info, pose = _unpacked(packed), self.poses[-1] if self.poses else np.eye(4)
        if gap:
            pose, self._velocity = (
                rigid(pose @ info.motion),
                _repeated(np.asarray(info.motion), 1 / gap),
            )
        if info.usable and not info.lost and self._first is None:
            self._fuse(len(self.poses), scan, pose)
        self.poses.append(pose)
        self.reports.append(_report(scan, info, self._prepare.settings.normals))

    def submaps(self) -> list[Submap]:
        """All of them, frozen."""
        self.settle()
        if self._first is not None:
            self._fuse(len(self.poses) - 1, self._first, self.poses[-1])
        return self._fuser.finished() if self._fuser else []

    def _begin(self, scan: Prepared) -> None:
        if scan.dense is None:
            self.poses.append(np.eye(4))
            self.reports.append(
                ScanReport(scan.name, scan.returns, False, 0.0, 0.0, ("too_few_points",))
            )
            return
        sizes = self._prepare.settings
        self._state = _init(to_device(sizes.voxel_size))
        self._fuser = Fuser(sizes.map_voxel_size, sizes.voxel_size)
        self._no_phases = to_device(np.zeros(len(scan.sparse.valid)))
        self._first = scan if scan.phases else None
        self._running = _Step(scan, self._start(scan, np.eye(4), 0.0), 0.0)
        self.settle()

    def _start_again(
        self, first: Prepared, second: Prepared, guess: np.ndarray, gap: float
    ) -> np.ndarray:
        """Two scans that are equally skewed give a velocity; the first is then added anew with it."""
        motion = np.asarray(_unpacked(self._start(second, guess, 0.0)).motion)
        self._first, self._velocity = None, _repeated(motion, 1 / gap)
        self._state = _init(to_device(self._prepare.settings.voxel_size))
        self._start(first, self._velocity, 1.0)
        self._fuse(len(self.poses) - 1, first, self.poses[-1])
        return motion

    def _start(self, scan: Prepared, guess: np.ndarray | None, phase_scale: float) -> Array:
        self._state, packed = _step(
            self._state,
            corrected(scan.sparse, self._model),
            self._no_guess if guess is None else to_device(guess),
            to_device(scan.phases[1] * phase_scale) if scan.phases else self._no_phases,
        )
        return packed

    def _fuse(self, index: int, scan: Prepared, pose: np.ndarray) -> None:
        if self._fuser and (sample := straightened(scan, self._velocity, self._model)):
            self._fuser.add(index, sample, pose)


@functools.partial(kernel, donate_argnums=0)
def _step(
    state: slam.State, sample: Sample, guess: Array, phases: Array
) -> tuple[slam.State, Array]:
    """`slam.step`, with NaN for no guess, and its `Info` in one array to fetch."""
    state, info = slam.step(
        state, *sample, jnp.where(jnp.isnan(guess), state.velocity, guess), phases
    )
    return state, jnp.concatenate([info.motion.ravel(), jnp.array(info[1:], jnp.float32)])


def _unpacked(packed: Array) -> slam.Info:
    values = host(packed)
    return slam.Info(values[:16].reshape(4, 4), *values[16:].tolist())  # type: ignore[arg-type]


def _repeated(motion: np.ndarray, times: float) -> np.ndarray:
    return motion if times == 1 else expm(times * logm(motion)).real


def _report(scan: Prepared, info: slam.Info, normals: str) -> ScanReport:
    raised = {
        "too_few_points": not info.usable,
        "lost": info.lost,
        "unconstrained": info.unconstrained > 0,
        "not_converged": info.registered and not info.converged,
        "no_grid": scan.method not in (None, normals),
    }
    flags = tuple(flag for flag, is_raised in raised.items() if is_raised)
    return ScanReport(
        scan.name, scan.returns, bool(info.registered), float(info.overlap), float(info.rms), flags
    )
