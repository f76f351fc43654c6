"""Chains the odometry's steps in float64, judges them, and keeps the scans."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.host_poses import rigid
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam import steps
from jaxlidar.workflows.slam.breaks import Judge, variance
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared, corrected, with_true_normals

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.imu.feed import Feed

_FRAGMENT = 1 / 3  # of the second scan's returns; a first scan with fewer does not seed the map
_SHORTEST_INTERVAL = 0.2  # of the usual; stamps that are closer say nothing of the motion


class _Running(NamedTuple):
    """A step that the device may still be working on, with the inertial filter's mean after it."""

    scan: Prepared
    info: Array
    imu_mean: Array | None


class Odometer:
    """Dispatches each scan before it fetches the last one's result, so the device never waits.

    Attributes:
      poses: of the scans so far, after `settle`.
      reports: on them.
      sweeps: their motions within their sweeps.
      covariances: of the steps that led to them.
      store: the scans that have a place.
      intervals: for each scan that was added, the time since the last, in usual intervals.
      first: the scan that seeded the map.
      first_sigma: the standard deviation of the step from it, in metres.
      last_step: previous_from_current of the last pose.
      imu: in use, or None.
    """

    def __init__(
        self,
        prepare: Preparer,
        model: DepthModel | None,
        stamps: np.ndarray | None,
        *,
        first_sweep: np.ndarray | None = None,
        first_motion: tuple[np.ndarray, np.ndarray] | None = None,
        imu: "Feed | None" = None,
    ) -> None:
        self.poses: list[np.ndarray] = []
        self.reports: list[ScanReport] = []
        self.sweeps: list[np.ndarray] = []
        self.covariances: list[np.ndarray] = []
        self.store = ScanStore()
        self.intervals: list[float] = []
        self.first, self.last_step, self.imu = 0, np.eye(4), imu
        self._prepare, self._stamps, self._usual = prepare, stamps, prepare.usual_interval
        self._model = None if model is None or model.is_zero else to_device(model)
        self._first_sweep, self._judge = first_sweep, Judge()
        self._first_motion, self.first_sigma = first_motion, 0.0
        self._middles: list[float] = []  # seconds from each stamp to the instant of its pose
        self._state: Any = None
        self._seed: Prepared | None = None  # until the second scan has shown it to be whole
        self._running: _Running | None = None

    @property
    def has_times(self) -> bool:
        """Whether the recording has stamps."""
        return self._stamps is not None

    @property
    def times(self) -> np.ndarray:
        """The instant of each pose, in seconds."""
        return np.add(self._stamps[: len(self.poses)], self._middles[: len(self.poses)])  # type: ignore[index]

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        self._clock(scan)
        seed, self._seed = self._seed, None
        if self._state is None:
            self._begin(scan)
        elif seed is not None and seed.returns < _FRAGMENT * scan.returns:
            self._start_from_second(seed, scan)
        else:
            running = self._start(scan, hint)
            self.settle()
            self._running = running

    def attach(self, imu: "Feed") -> None:
        """Takes in an IMU from the next scan on. It leads once it has foreseen the scans better."""
        self.settle()
        self.imu, self._state = imu, steps.with_imu(self._state, *imu.first, leads=False)

    def settle(self) -> None:
        """Waits for the scan that was started last."""
        if self._running is None:
            return
        (scan, packed, imu_mean), self._running = self._running, None
        info = steps.fetched(packed)
        if self.imu and info.by_imu and imu_mean is not None:
            self.imu.note(len(self.poses), host(imu_mean))
        self._record(scan, info)

    def thickness(self) -> float:
        """Of the local map's planes, in metres."""
        self.settle()
        return steps.thickness(self._state) if self._state else np.inf

    def _record(self, scan: Prepared, info: slam.Info) -> None:
        pose, is_doubtful = rigid(self.poses[-1] @ info.motion), self._judge.doubts(info)
        self.last_step = np.asarray(info.motion)
        if len(self.poses) == self.first + 1:
            self.first_sigma = variance(info) ** 0.5
        self._keep(scan, pose, info, is_doubtful)

    def _keep(self, scan: Prepared, pose: np.ndarray, info: slam.Info, is_doubtful: bool) -> None:
        if not info.lost:
            self.store.put(len(self.poses), scan)
        self.poses.append(pose)
        self.sweeps.append(np.asarray(info.sweep))
        self.covariances.append(np.asarray(info.covariance))
        self.reports.append(self._report(scan, info, is_doubtful))

    def _clock(self, scan: Prepared) -> None:
        index, interval = len(self._middles), 1.0
        self._middles.append(scan.middle)
        if self._stamps is not None and self._usual is not None and 0 < index < len(self._stamps):
            seconds = (
                self._stamps[index] - self._stamps[index - 1] + scan.middle - self._middles[-2]
            )
            interval = round(float(seconds / self._usual), 4)  # Unix times have no more digits
        self.intervals.append(interval if interval > _SHORTEST_INTERVAL else 1.0)

    def _begin(self, scan: Prepared) -> None:
        self.first = len(self.poses)
        if scan.dense is None:
            flags = ("too_few_points",)
            self.poses.append(np.eye(4))
            self.sweeps.append(np.zeros((DEGREE, 6)))
            self.covariances.append(np.zeros((6, 6)))
            self.reports.append(ScanReport(scan.name, scan.returns, False, 0.0, 0.0, flags))
            return
        sizes, self._seed = self._prepare.settings, scan
        self._state = steps.started(sizes.voxel_size, self._first_sweep)
        if self.imu:
            self._state = steps.with_imu(self._state, *self.imu.first, leads=True)
        info = steps.fetched(self._start(scan, None).info)
        if self._first_motion:
            self._state = steps.moving(self._state, *self._first_motion)
        self._keep(scan, np.eye(4), info, is_doubtful=False)

    def _start_from_second(self, first: Prepared, second: Prepared) -> None:
        """A fragment finds its place in a whole scan, where a whole scan would hardly overlap it."""
        imu, self.imu, size = self.imu, None, self._prepare.settings.voxel_size
        self._state = steps.started(size)
        self._start(second._replace(phases=None), None)
        info = steps.fetched(self._start(first._replace(phases=None), None).info)
        step = np.linalg.inv(info.motion)
        self._state = steps.started(size, self._first_sweep)
        sweep = steps.fetched(self._start(second, step).info).sweep
        self._record(second, info._replace(motion=step, sweep=sweep))  # type: ignore[arg-type]
        if imu:
            self.attach(imu)

    def _start(self, scan: Prepared, guess: np.ndarray | None) -> _Running:
        index, interval, window = len(self._middles) - 1, self.intervals[-1], None
        phases = scan.phases and scan.phases[1]
        if phases is None and self.imu is None:
            sample = corrected(scan.sparse, self._model)
            self._state, packed = steps.rigid_step(self._state, sample, interval, guess)
            return _Running(scan, packed, None)
        reach = 0.0 if phases is None else float(np.abs(phases).max())
        if self.imu and self._stamps is not None and self._usual:
            elapsed = interval * (index > self.first)
            window = self.imu.window(self._stamps[index] + scan.middle, elapsed, reach, self._usual)
        ahead = steps.foresee(self._state, interval, guess, reach, window)
        scan = with_true_normals(scan, ahead.foreseen.expected.sweep)
        sample = corrected(scan.sparse, self._model)
        self._state, packed = steps.swept_step(self._state, ahead, sample, phases)
        inertial = self._state.filters.inertial
        return _Running(scan, packed, inertial and inertial.mean)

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
