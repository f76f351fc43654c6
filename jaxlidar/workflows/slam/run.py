"""Takes a recording scan by scan, and starts it again once its opening has shown how it should start.

The first scan seeds the map, so it must be deskewed well; but its motion, whether the scans need
deskewing at all, and an IMU's mount and clock can only be learned from the scans that follow.
"""

import copy
from typing import TYPE_CHECKING

import numpy as np

from jaxlidar.io import Imu
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.imu.signals import Signals
from jaxlidar.workflows.slam.map_result import ALREADY_DESKEWED, Deskewing, ImuReport
from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared
from jaxlidar.workflows.slam.skew_trial import Hinted, SkewTrial
from jaxlidar.workflows.slam.sweeps import sweeps_of

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.imu.feed import Feed

OPENING = 300  # scans that are kept to start again with, and from which an IMU is aligned
_SEEDING = (4, 6)  # after this many scans with points, the first one's sweep is estimated anew
_STEADYING = 11  # scans after which a weak first step is taken again, at the velocity since
_WEAK_STEP, _LEAST_CHANGE = 0.05, 0.04  # metres
_FIRST_ALIGNMENT, _ALIGNMENT_GROWTH, _LONGEST_WAIT = 20, 1.4, 100  # scans, their ratio, scans
_UNALIGNED = (
    "the IMU is not used, since its samples do not match the LiDAR's motion at any mount and clock "
    "offset, or that motion is too short or too plain to show them"
)


class Run:
    """The odometry of one recording.

    Attributes:
      odometer: the current one; it is replaced when the run starts again.
    """

    def __init__(
        self,
        prepare: Preparer,
        model: DepthModel | None,
        stamps: np.ndarray | None,
        imu: Imu | None = None,
    ) -> None:
        self.odometer = Odometer(prepare, model, stamps)
        self._prepare, self._model, self._stamps = prepare, model, stamps
        self._signals = None if imu is None else Signals(imu)
        self._opening: list[Hinted] | None = []
        self._trial = SkewTrial(self._side_odometer)
        self._first_sweep: np.ndarray | None = None
        self._first_motion: tuple[np.ndarray, np.ndarray] | None = None
        self._scans = self._timed = 0
        self._next_alignment, self._reason = _FIRST_ALIGNMENT, ""

    def add(self, scan: Prepared, hint: np.ndarray | None) -> None:
        """Starts on the next scan; `hint` is previous_from_current from another source, if any."""
        self._scans, self._timed = self._scans + 1, self._timed + (scan.phases is not None)
        self._reason = self._reason or (scan.deskewing if scan.phases else "")
        if self._opening is not None:
            self._opening.append((scan, hint))
        self.odometer.add(self._as_used(scan), hint)
        if scan.phases is not None and self._timed in _SEEDING:
            self._seed()
        is_tried = self._prepare.settings.deskew == "times"
        if is_tried and self._trial.rejects(scan, hint, self.odometer.last_step):
            self.odometer = self._again(None) or self.odometer
        if self._scans == _STEADYING:
            self._steady()
        if self._scans == self._next_alignment:
            self._align()
        if self._scans >= (OPENING if self._is_open else _STEADYING):
            self._opening = None

    def hear(self, imu: Imu) -> None:
        """Takes a live IMU's latest samples, in place of those before."""
        if self._signals is None:
            self._signals = Signals(imu)
        elif imu is not self._signals.imu:
            self._signals.take(imu)

    def fork(self) -> "Run":
        """One that can be finished while this one goes on."""
        self.odometer.settle()
        other = copy.copy(self)
        other.odometer = copy.copy(self.odometer)
        return other

    def finish(self) -> None:
        """Makes up for what a short recording has not reached."""
        self.odometer.settle()
        if self._timed > 1 and self._first_sweep is None:
            self._seed()
        self._align()
        self.odometer.settle()

    @property
    def deskewing(self) -> Deskewing:
        """Whether it ran, and why."""
        if self._trial.rejected:
            return Deskewing(False, ALREADY_DESKEWED)
        return Deskewing(bool(self._reason), self._reason or self._prepare.deskewing)

    def imu_report(self, poses: np.ndarray) -> ImuReport | None:
        """With gravity in the frame of these final poses."""
        if self._signals is None:
            return None
        if (feed := self.odometer.imu) is None or not feed.led:
            imu = self._signals.imu
            advice = "; if you know the mount, give --lidar-from-imu" * (imu.lidar_from_imu is None)
            return ImuReport(imu.name, trouble=f"{imu.name}: {_UNALIGNED}{advice}")
        return feed.report(poses, followers=len(poses) - self.odometer.first - 1)

    @property
    def _is_open(self) -> bool:
        """Whether anything may still make the run start again."""
        awaits_imu = self._signals is not None and self.odometer.imu is None
        return awaits_imu or (self._timed > 0 and not self._trial.is_decided)

    def _as_used(self, scan: Prepared) -> Prepared:
        """Until the first sweep is known, scans are left as they are: they are about equally skewed."""
        is_deskewed = self._first_sweep is not None and not self._trial.rejected
        return scan if is_deskewed else scan._replace(phases=None)

    def _seed(self) -> None:
        self.odometer.settle()
        first, instants = self.odometer.first, np.cumsum(self.odometer.intervals)
        self._first_sweep = sweeps_of(np.array(self.odometer.poses[first:]), instants[first:])[0]
        self.odometer = self._again(None) or self.odometer

    def _steady(self) -> None:
        """One scan is a poor map, and a second that is misplaced in it misleads the next few."""
        odometer = self.odometer
        odometer.settle()
        has_settled = all(scan.is_measured for scan in odometer.reports[5:])
        if odometer.first_sigma < _WEAK_STEP or odometer.first or not has_settled:
            return
        poses = np.array(odometer.poses[2:])
        moves = np.linalg.inv(poses[:-1]) @ poses[1:]
        twists = np.hstack(
            [moves[:, :3, 3], (moves - moves.swapaxes(1, 2))[:, (2, 0, 1), (1, 2, 0)] / 2]
        )
        # Errors of position cancel within a half, and true changes of velocity do not.
        early, late = (half.mean(axis=0) for half in np.array_split(twists, 2))
        changes = np.linalg.norm((early - late)[:3]) + _LEAST_CHANGE, twists[:, 3:].std() + 0.01
        self._first_motion = (early + late) / 2, np.diag(np.repeat(changes, 3) ** 2)
        self.odometer = self._again(None) or odometer

    def _align(self) -> None:
        """Takes the IMU in, once the LiDAR's motion shows its mount and clock."""
        wait = min(self._scans * (_ALIGNMENT_GROWTH - 1), _LONGEST_WAIT)
        self._next_alignment = self._scans + round(wait)
        if self._signals is None or self._stamps is None or self.odometer.imu is not None:
            return
        from jaxlidar.workflows.slam.imu import alignment, feed  # SciPy would delay the start

        odometer = self.odometer
        odometer.settle()
        rows = np.arange(odometer.first, len(odometer.poses))[-OPENING:]
        times, poses = odometer.times[rows], np.array(odometer.poses)[rows]
        is_measured = np.array([odometer.reports[row].is_measured for row in rows[1:]], bool)
        signals = self._signals
        if len(rows) < 3 or not (found := alignment.aligned(signals, times, poses, is_measured)):
            return
        source = feed.Feed(signals, found, times, poses, at_end=self._opening is None)
        if (again := self._again(source)) is None:
            odometer.attach(source)
        elif 2 * len(source.led) > is_measured.sum():
            self.odometer = again

    def _again(self, imu: "Feed | None") -> Odometer | None:
        """A new odometer that has been through the opening; None if that is no longer kept."""
        if self._opening is None:
            return None
        odometer = Odometer(
            self._prepare,
            self._model,
            self._stamps,
            first_sweep=self._first_sweep,
            first_motion=self._first_motion,
            imu=imu,
        )
        for scan, hint in self._opening:
            odometer.add(self._as_used(scan), hint)
        odometer.settle()
        return odometer

    def _side_odometer(self, first: int) -> Odometer:
        """One that starts at a later scan."""
        self.odometer.settle()
        poses, instants = np.array(self.odometer.poses[-OPENING:]), self.odometer.intervals
        sweeps = sweeps_of(poses, np.cumsum(instants[-OPENING:]))
        stamps = None if self._stamps is None else self._stamps[first:]
        sweep = sweeps[first - self._scans]
        return Odometer(self._prepare, self._model, stamps, first_sweep=sweep)
