"""Chains the odometry's steps in float64, judges them, and fills submaps."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.io.stamps import usual_interval
from jaxlidar.runtime.kernels import to_device
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.host_poses import rigid
from jaxlidar.workflows.slam import steps
from jaxlidar.workflows.slam.breaks import Judge
from jaxlidar.workflows.slam.fusion import Fuser, Submap
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.preparation import Prepared, Preparer, corrected, straightened

_FRAGMENT = 1 / 3  # of the second scan's returns; a first scan with fewer does not seed the map
_SHORTEST_INTERVAL = 0.2  # of the usual; stamps that are closer say nothing of the motion


class _Running(NamedTuple):
    """A step that the device may still be working on, and its time in usual intervals."""

    scan: Prepared
    info: Array
    interval: float


class Odometer:
    """Dispatches each scan before it fetches the last one's result, so the device never waits.

    Attributes:
      poses: of the scans so far, after `settle`.
      reports: on them.
      middles: for each scan that was added, seconds from its stamp to the instant of its pose.
      last_step: previous_from_current of the last of them.
    """

    def __init__(
        self,
        prepare: Preparer,
        model: DepthModel | None,
        stamps: np.ndarray | None,
        *,
        fuses: bool = True,
    ) -> None:
        self.poses: list[np.ndarray] = []
        self.reports: list[ScanReport] = []
        self.middles: list[float] = []
        self.last_step = np.eye(4)
        self._prepare, self._stamps, self._usual = prepare, stamps, usual_interval(stamps)
        self._model = None if model is None or model.is_zero else to_device(model)
        self._fuses, self._judge = fuses, Judge()
        self._fuser: Fuser | None = None
        self._state: Any = None
        self._first: Prepared | None = None  # waits for the second, to be deskewed and fused
        self._running: _Running | None = None

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        interval = self._interval(scan)
        if self._state is None:
            self._begin(scan)
            return
        first, self._first = self._first, None
        if first is not None and first.returns < _FRAGMENT * scan.returns:
            self._start_from_second(first, scan, interval)
            return
        if first is not None:
            hint = self._start_again(first, scan, hint, interval) if first.phases else hint
            self._fuse(len(self.poses) - 1, first, self.poses[-1], interval)
        running = _Running(scan, self._start(scan, hint, interval), interval)
        self.settle()
        self._running = running

    def settle(self) -> None:
        """Waits for the scan that was started last."""
        if self._running is None:
            return
        (scan, packed, interval), self._running = self._running, None
        self._record(scan, steps.fetched(packed), interval)

    def submaps(self) -> list[Submap]:
        """All of them, frozen."""
        self.settle()
        if self._first is not None:
            self._fuse(len(self.poses) - 1, self._first, self.poses[-1], 1.0)
        return self._fuser.finished() if self._fuser else []

    def thickness(self) -> float:
        """Of the local map's planes, in metres."""
        self.settle()
        return steps.thickness(self._state) if self._state else np.inf

    def _record(self, scan: Prepared, info: slam.Info, interval: float) -> None:
        pose, is_doubtful = rigid(self.poses[-1] @ info.motion), self._judge.doubts(info)
        self.last_step = np.asarray(info.motion)
        if is_doubtful and self._fuser and "doubtful" not in self.reports[-1].flags:
            self._fuser.freeze()  # a submap lies on one side of a break
        if info.registered or info.restarted:
            self._fuse(len(self.poses), scan, pose, interval)
        self.poses.append(pose)
        self.reports.append(self._report(scan, info, is_doubtful))

    def _interval(self, scan: Prepared) -> float:
        index = len(self.middles)
        self.middles.append(scan.middle)
        if self._stamps is None or self._usual is None or not 0 < index < len(self._stamps):
            return 1.0
        seconds = self._stamps[index] - self._stamps[index - 1] + scan.middle - self.middles[-2]
        interval = round(float(seconds / self._usual), 4)  # Unix times have no more digits
        return interval if interval > _SHORTEST_INTERVAL else 1.0

    def _begin(self, scan: Prepared) -> None:
        self.poses.append(np.eye(4))
        if scan.dense is None:
            flags = ("too_few_points",)
            self.reports.append(ScanReport(scan.name, scan.returns, False, 0.0, 0.0, flags))
            return
        sizes = self._prepare.settings
        self._state = steps.started(sizes.voxel_size)
        self._fuser = Fuser(sizes.map_voxel_size, sizes.voxel_size) if self._fuses else None
        self.reports.append(self._report(scan, steps.fetched(self._start(scan, None, 1.0)), False))
        self._first = scan

    def _start_from_second(self, first: Prepared, second: Prepared, interval: float) -> None:
        """A fragment finds its place in a whole scan, where a whole scan would hardly overlap it."""
        self._state = steps.started(self._prepare.settings.voxel_size)
        self._start(second._replace(phases=None), None, interval)
        info = steps.fetched(self._start(first._replace(phases=None), None, interval))
        self.last_step = np.linalg.inv(info.motion)
        self._state = steps.started(self._prepare.settings.voxel_size)
        self._start(second, self.last_step, interval)
        self._fuse(len(self.poses) - 1, first, self.poses[-1], interval)
        self._record(second, info._replace(motion=self.last_step), interval)  # type: ignore[arg-type]

    def _start_again(
        self, first: Prepared, second: Prepared, hint: np.ndarray | None, interval: float
    ) -> np.ndarray:
        """Two scans that are equally skewed give a velocity; the first is then added anew with it."""
        skewed = self._start(second._replace(phases=None), hint, interval)
        self.last_step = np.asarray(steps.fetched(skewed).motion)
        self._state = steps.started(self._prepare.settings.voxel_size)
        self._start(first, self.last_step, interval)
        return self.last_step

    def _start(self, scan: Prepared, guess: np.ndarray | None, interval: float) -> Array:
        sample, phases = corrected(scan.sparse, self._model), scan.phases and scan.phases[1]
        self._state, packed = steps.step(self._state, sample, phases, interval, guess)
        return packed

    def _fuse(self, index: int, scan: Prepared, pose: np.ndarray, interval: float) -> None:
        if self._fuser and (sample := straightened(scan, self.last_step, self._model, interval)):
            self._fuser.add(index, sample, pose)

    def _report(self, scan: Prepared, info: slam.Info, is_doubtful: bool) -> ScanReport:
        raised = {
            "too_few_points": not info.usable,
            "lost": info.lost,
            "unconstrained": info.unconstrained > 0,
            "doubtful": is_doubtful,
            "not_converged": info.registered and not info.converged,
            "no_grid": scan.method not in (None, self._prepare.settings.normals),
        }
        return ScanReport(
            name=scan.name,
            points=scan.returns,
            registered=bool(info.registered),
            overlap=float(info.overlap),
            rms=float(info.rms),
            flags=tuple(flag for flag, is_raised in raised.items() if is_raised),
        )
