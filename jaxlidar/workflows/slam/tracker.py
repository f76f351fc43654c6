"""Takes a recording scan by scan, and starts it again once its opening has shown how it should start.

That is `slam.startup`, as in `slam.run`. Three things that only a workflow decides can replay it too: a
flying start, whether the scans need deskewing at all, and an IMU's mount and clock.
"""

import copy
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlidar.io import Imu
from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam import startup
from jaxlidar.slam.startup import FirstMotion
from jaxlidar.workflows.slam import flying_start, kernels
from jaxlidar.workflows.slam.imu.signals import Signals
from jaxlidar.workflows.slam.map_result import ALREADY_DESKEWED, Deskewing, ImuReport
from jaxlidar.workflows.slam.odometer import Odometer, Source
from jaxlidar.workflows.slam.samples import Prepared
from jaxlidar.workflows.slam.skew_trial import Hinted, SkewTrial
from jaxlidar.workflows.slam.sweeps import sweeps_of

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.imu.alignment import Alignment
    from jaxlidar.workflows.slam.imu.feed import Feed
    from jaxlidar.workflows.slam.imu.lifts import Ride

MOST_REPLAYED = 300  # scans that are kept to start again with, and from which an IMU is aligned
_FIRST_ALIGNMENT, _ALIGNMENT_GROWTH, _LONGEST_WAIT = 20, 1.4, 100  # scans, their ratio, scans
_UNALIGNED = (
    "the IMU is not used, since its samples do not match the LiDAR's motion at any mount and clock "
    "offset, or that motion is too short or too plain to show them"
)


class Tracker:
    """The odometry of one recording.

    Attributes:
      odometer: the current one; it is replaced when the start-up is replayed.
    """

    def __init__(self, source: Source, imu: Imu | None = None) -> None:
        self.odometer, self._source = Odometer(source), source
        self._signals = None if imu is None else Signals(imu)
        self._opening: list[Hinted] | None = []
        self._trial = SkewTrial()
        self._first_motion: FirstMotion | None = None  # until the start-up
        self._alignment: Alignment | None = None  # the last that was found, used or not
        self._scans = self._timed = 0
        self._next_alignment, self._reason = _FIRST_ALIGNMENT, ""

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        self._scans, self._timed = self._scans + 1, self._timed + (scan.phases is not None)
        self._reason = self._reason or (scan.deskewing if scan.phases else "")
        if self._opening is not None:
            self._opening.append((scan, hint))
        self.odometer.add(self._as_used(scan), hint)
        if self._first_motion is None and self._scans - self.odometer.first >= startup.OPENING:
            self._start_up()
        is_tried, steps = self._source.prepare.settings.deskew == "times", self.odometer.steps
        step = steps[-1].motion if steps else np.eye(4)
        if is_tried and self._trial.rejects(scan, hint, step, self._side_odometer):
            self.odometer = self._replay_startup(None) or self.odometer
        if self._scans == self._next_alignment:
            self._align()
        if self._first_motion is not None and (self._scans >= MOST_REPLAYED or not self._is_open):
            self._opening = None

    def set_imu_samples(self, imu: Imu) -> None:
        """Takes a live IMU's latest samples, in place of those before."""
        if self._signals is None:
            self._signals = Signals(imu)
        elif imu is not self._signals.imu:
            self._signals.take(imu)

    def fork(self) -> "Tracker":
        """One that can be finished while this one goes on."""
        self.odometer.wait_for_result()
        other = copy.copy(self)
        other.odometer = copy.copy(self.odometer)
        return other

    def forget(self) -> int:
        """Drops the scans that no later pose depends on, and says how many. It cannot finish then."""
        count = max(self._scans - MOST_REPLAYED - 1, 0) if self._opening is None else 0
        self._scans, self._next_alignment = self._scans - count, self._next_alignment - count
        self.odometer.forget(count)
        return count

    def finish(self) -> None:
        """Makes up for what a short recording has not reached."""
        self.odometer.wait_for_result()
        if self._first_motion is None:
            self._start_up()
        self._align()
        self.odometer.wait_for_result()

    @property
    def has_started(self) -> bool:
        """Whether the opening is over, so that the odometer and its scans are final."""
        return self._opening is None

    @property
    def given(self) -> dict[str, Any]:
        """What it was made from, which a checkpoint need not hold."""
        return {"source": self._source, "signals": self._signals, "model": self.odometer.model}

    @property
    def deskewing(self) -> Deskewing:
        """Whether it ran, and why."""
        if self._trial.rejected:
            return Deskewing(False, ALREADY_DESKEWED)
        return Deskewing(bool(self._reason), self._reason or self._source.prepare.deskewing)

    def imu_report(self, poses: np.ndarray) -> ImuReport | None:
        """With gravity in the frame of these final poses."""
        if self._signals is None:
            return None
        if (feed := self.odometer.imu) is None or not feed.led:
            imu = self._signals.imu
            advice = "; if you know the mount, give --lidar-from-imu" * (imu.lidar_from_imu is None)
            return ImuReport(imu.name, trouble=f"{imu.name}: {_UNALIGNED}{advice}")
        return feed.report(poses, followers=len(poses) - self.odometer.first - 1)

    def rides(self) -> list["Ride"]:
        """Where the IMU contradicts the odometer's heights."""
        odometer = self.odometer
        if self._signals is None or self._alignment is None or odometer.times is None:
            return []
        from jaxlidar.workflows.slam.imu.lifts import rides  # SciPy would delay the start

        is_sure = np.array(["doubtful" not in report.flags for report in odometer.reports[1:]])
        return rides(
            self._signals, self._alignment, odometer.times, np.array(odometer.poses), is_sure
        )

    @property
    def _is_open(self) -> bool:
        """Whether anything may still make the run start again."""
        awaits_imu = self._signals is not None and self.odometer.imu is None
        return awaits_imu or (self._timed > 0 and not self._trial.is_decided)

    def _as_used(self, scan: Prepared) -> Prepared:
        """Until the first sweep is known, scans are left as they are: they are about equally skewed."""
        is_deskewed = self._first_motion is not None and not self._trial.rejected
        return scan if is_deskewed else scan._replace(phases=None)

    def _start_up(self) -> None:
        self.odometer.wait_for_result()
        first = kernels.call(startup.unknown)
        if flying := flying_start.better_start(
            first, self.odometer.steps, lambda start: self._replayed(start, None).steps
        ):
            first, self.odometer = flying, self._replayed(flying, None)
        for _ in range(startup.passes(len(self.odometer.steps), self._timed > 0)):
            steps = jax.tree.map(lambda *parts: np.array(parts), *self.odometer.steps)
            intervals = to_device(np.array(self.odometer.intervals[self.odometer.first :]))
            first = kernels.call(startup.first_motion, first, jax.device_put(steps), intervals)
            self._first_motion = first
            if self._timed or jax.device_get(first.is_needed):  # or else nothing would change
                self.odometer = self._replay_startup(None) or self.odometer
        self._first_motion = first

    def _align(self) -> None:
        """Takes the IMU in, once the LiDAR's motion shows its mount and clock."""
        wait = min(self._scans * (_ALIGNMENT_GROWTH - 1), _LONGEST_WAIT)
        self._next_alignment = self._scans + round(wait)
        if self._signals is None or self.odometer.imu is not None:
            return
        from jaxlidar.workflows.slam.imu import alignment, feed  # SciPy would delay the start

        odometer = self.odometer
        odometer.wait_for_result()
        if (instants := odometer.times) is None:
            return
        rows = np.arange(odometer.first, len(odometer.poses))[-MOST_REPLAYED:]
        times, poses = instants[rows], np.array(odometer.poses)[rows]
        is_measured = np.array([odometer.reports[row].is_measured for row in rows[1:]], bool)
        signals = self._signals
        if len(rows) < 3 or not (found := alignment.aligned(signals, times, poses, is_measured)):
            return
        self._alignment = found
        source = feed.Feed(signals, found, times, poses, at_end=self._opening is None)
        if (again := self._replay_startup(source)) is None:
            odometer.attach(source)
        elif 2 * len(source.led) > is_measured.sum():
            self.odometer = again

    def _replay_startup(self, imu: "Feed | None") -> Odometer | None:
        """A new odometer that has been through the opening; None if that is no longer kept."""
        return None if self._opening is None else self._replayed(self._first_motion, imu)

    def _replayed(self, start: FirstMotion | None, imu: "Feed | None") -> Odometer:
        odometer = Odometer(self._source, start, imu)
        for scan, hint in self._opening or ():
            odometer.add(self._as_used(scan), hint)
        odometer.wait_for_result()
        return odometer

    def _side_odometer(self, count: int) -> Odometer:
        """One for the last so many scans."""
        self.odometer.wait_for_result()
        poses, instants = np.array(self.odometer.poses[-MOST_REPLAYED:]), self.odometer.intervals
        sweep = sweeps_of(poses, np.cumsum(instants[-MOST_REPLAYED:]))[-count]
        stamps = None if (known := self._source.stamps) is None else known[self._scans - count :]
        start = kernels.call(startup.unknown)._replace(sweep=to_device(sweep))
        return Odometer(self._source._replace(stamps=stamps), start)
