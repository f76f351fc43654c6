"""Mapping scan by scan, from a live source."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import as_steps
from jaxlidar.io import Imu
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.inputs import Scan, checked_pose, one_cloud
from jaxlidar.workflows.slam.imu.stream import ImuStream
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.odometer import PointWeights, Source, checked_weights
from jaxlidar.workflows.slam.odometry import drafted
from jaxlidar.workflows.slam.preparation import PRIMING_SCANS, Preparer
from jaxlidar.workflows.slam.tracker import MOST_REPLAYED, Tracker

BROKEN = np.diag([100.0] * 3 + [np.pi] * 3) ** 2  # metres and radians by which a break may be off


@dataclasses.dataclass(frozen=True, kw_only=True)
class LiveReport(ScanReport):
    """With what `Mapped` gives as properties."""

    velocity: np.ndarray = dataclasses.field(compare=False)
    covariance: np.ndarray = dataclasses.field(compare=False)


class Mapped(NamedTuple):
    """A scan's (4, 4) world-from-sensor pose, and how it went."""

    pose: np.ndarray
    report: LiveReport

    @property
    def velocity(self) -> np.ndarray:
        """(6,) m/s and rad/s over the last step, in the sensor's axes; per scan if it has no time."""
        return self.report.velocity

    @property
    def covariance(self) -> np.ndarray:
        """(6, 6) of the pose's shift and then its turn about the sensor, in the world's axes."""
        return self.report.covariance

    @property
    def matched(self) -> bool:
        """Whether the pose is this scan's own fit to the map, and not in doubt."""
        return self.report.registered and not self.follows_break

    @property
    def follows_break(self) -> bool:
        """Whether the step from the last scan is in doubt."""
        return "doubtful" in self.report.flags


class Mapper:
    """`build_map` for scans that arrive one at a time.

    Args:
      model: a bias model, or its file, to correct the scans with.
      lidar_from_imu: the IMU's (4, 4) mount. By default it is found from the motion.
      weights: a function for those of the points, as in `build_map`.
      settings: all settings at once.
      **keywords: fields of `MapSettings`, which change those.
    """

    def __init__(
        self,
        *,
        model: DepthModel | PathLike | None = None,
        lidar_from_imu: np.ndarray | None = None,
        weights: PointWeights | None = None,
        settings: MapSettings | None = None,
        **keywords: Unpack[MapKeywords],
    ) -> None:
        self._settings = resolved(MapSettings, settings, keywords)
        if self._settings.refine:
            raise InputError("refine", "reads the scans again, so it needs build_map")
        self._model = None if model is None else as_model(model)
        self._weights = checked_weights(weights)
        self._imu, self._stamps = ImuStream(lidar_from_imu), list[float]()
        self._first: list[tuple[Cloud, Any]] = []  # kept until they settle the sizes and the clock
        self._odometry: np.ndarray | None = None  # the user's, at the last scan
        self._wheels: str | None = None
        self._scans, self._step, self._covariance = 0, np.eye(4), np.zeros((6, 6))
        self._prepare = Preparer(self._settings, model=self._model)
        self._tracker = Tracker(Source(self._prepare, self._model, None, self._weights))

    def add_imu(
        self, times: ArrayLike, angular_velocity: ArrayLike, acceleration: ArrayLike
    ) -> None:
        """Takes one sample or several, in seconds, rad/s and m/s², as `io.Imu` has them.

        Give the samples up to the end of a sweep before its scan.
        """
        self._imu.add(times, angular_velocity, acceleration)

    def add(
        self, scan: Scan, time: float | None = None, *, odometry: ArrayLike | None = None
    ) -> Mapped:
        """Places a file, cloud or array in the sensor frame. `time` is its stamp, in seconds.

        `odometry` is the (4, 4) pose that wheels or another odometry give for the middle of its sweep.
        A scan that is refused leaves the mapper as it was.
        """
        cloud = one_cloud(scan, f"scan {self._scans}")
        now = None if odometry is None else checked_pose(odometry, "odometry")
        self._stamps += self._checked(cloud.name, time)
        try:
            prepared = self._prepare(cloud)
        except InputError:
            del self._stamps[-1:]
            raise
        self._scans += 1
        if now is not None and self._odometry is not None:
            prepared = prepared._replace(wheel_step=np.linalg.solve(self._odometry, now))
            self._wheels = "odometry"
        self._odometry = now
        if self._scans <= PRIMING_SCANS:  # a driver may fill the same buffer again
            self._first.append((copy.deepcopy(cloud), prepared.wheel_step))
        if self._scans == PRIMING_SCANS:
            self._prepare, self._tracker = self._primed()
            self._first.clear()
        else:
            if self._scans > PRIMING_SCANS:
                self._pass_imu_samples(self._tracker)
            self._tracker.add(prepared, None)
        odometer = self._tracker.odometer
        odometer.wait_for_result()
        pose, report = odometer.poses[-1], odometer.reports[-1]
        if len(odometer.steps) > 1:
            before, swing, turn = odometer.poses[-2], np.eye(6), np.kron(np.eye(2), pose[:3, :3])
            swing[:3, 3:] = np.cross((pose - before)[:3, 3], np.eye(3))
            noise = odometer.steps[-1].covariance + BROKEN * ("doubtful" in report.flags)
            self._covariance = swing @ self._covariance @ swing.T + turn @ noise @ turn.T
            self._step = np.linalg.solve(before, pose)
        velocity = as_steps(self._step) / (np.ptp(self._stamps[-2:] or 0) or 1)
        live = LiveReport(**vars(report), velocity=velocity, covariance=self._covariance.copy())
        return Mapped(pose.copy(), live)

    def result(self) -> MapResult:
        """The map so far, adjusted. More scans may follow."""
        if not self._scans:
            raise InputError("scans", "there are none")
        prepare, tracker = self._primed() if self._first else (self._prepare, self._tracker.fork())
        self._pass_imu_samples(tracker)
        earlier = (
            self._earlier if self._tracker.has_started else None
        )  # until then, scans may change
        given = tracker, prepare.settings, self._model
        result = drafted(*given, earlier=earlier, wheels=self._wheels).finished()
        if self._imu.has_samples and not self._stamps:
            return dataclasses.replace(result, imu=self._imu.unmatched())
        return result

    def _primed(self) -> tuple[Preparer, Tracker]:
        stamps: Any = self._stamps or None  # the list itself, which goes on growing
        prepare = Preparer(self._settings, stamps, model=self._model)
        tracker = Tracker(Source(prepare, self._model, stamps, self._weights))
        self._pass_imu_samples(tracker)
        clouds, steps = zip(*self._first, strict=True)
        for cloud, step in zip(prepare.primed(clouds), steps, strict=True):
            tracker.add(prepare(cloud)._replace(wheel_step=step), None)
        return prepare, tracker

    @functools.cached_property
    def _earlier(self) -> Any:
        from jaxlidar.workflows.slam.maps.earlier import Earlier  # SciPy would delay the start

        return Earlier()

    def _pass_imu_samples(self, tracker: Tracker) -> None:
        samples: Imu | None = (
            self._imu.recent(self._stamps, MOST_REPLAYED) if self._stamps else None
        )
        if samples is not None:
            tracker.set_imu_samples(samples)

    def _checked(self, name: str, time: float | None) -> list[float]:
        if self._scans and (time is None) == bool(self._stamps):
            raise InputError(name, "give a time with every scan, or with none")
        if time is None:
            return []
        if not isinstance(time, int | float | np.integer | np.floating) or not np.isfinite(time):
            raise InputError(name, f"its time must be a finite number of seconds, not {time!r}")
        if self._stamps and time <= self._stamps[-1]:
            raise InputError(name, f"its time, {time}, is not after the last, {self._stamps[-1]}")
        return [float(time)]
