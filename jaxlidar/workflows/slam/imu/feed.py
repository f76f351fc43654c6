"""Gives the odometry an aligned IMU scan by scan, and keeps what the filter learns of it."""

import numpy as np

from jaxlidar.host_poses import as_poses
from jaxlidar.slam import ImuState, ImuWindow
from jaxlidar.slam.continuous.inertial import state_of
from jaxlidar.workflows.slam.imu.alignment import Alignment, first_state
from jaxlidar.workflows.slam.imu.signals import Signals
from jaxlidar.workflows.slam.map_result import ImuReport

_FEW = 0.05  # share of the scans that the IMU may leave to the LiDAR without a notice


class Feed:
    """Serves one odometer, from the first of `poses` or from the scan after the last.

    Attributes:
      first: the IMU's state there, and the standard deviations of its parts.
      led: the scans for which the IMU gave the motion prior.
    """

    def __init__(
        self,
        signals: Signals,
        found: Alignment,
        times: np.ndarray,
        poses: np.ndarray,
        *,
        at_end: bool,
    ) -> None:
        self.first = first_state(signals, found, times, poses, at_end=at_end)
        self.led: list[int] = []
        self._signals, self._found = signals, found
        self._last: ImuState = self.first[0]
        self._gravity: list[np.ndarray] = []

    def window(self, now: float, elapsed: float, reach: float, unit: float) -> ImuWindow:
        """For a scan at `now` on the LiDAR's clock."""
        window = self._signals.window(now - self._found.time_offset, elapsed, reach, unit)
        return window._replace(acceleration=self._found.force_sign * window.acceleration)

    def note(self, index: int, mean: np.ndarray) -> None:
        """Takes the filter's mean after a scan that the IMU led."""
        self._last = state_of(mean)  # type: ignore[arg-type]
        self.led.append(index)
        self._gravity.append(np.asarray(self._last.gravity))

    def forget(self) -> None:
        """Drops what only `gravity` and `report` need."""
        self.led, self._gravity = [], []

    @property
    def gravity(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The scans that the IMU led, and gravity in their frames; None if there are none."""
        return (np.array(self.led), np.array(self._gravity)) if self.led else None

    def report(self, poses: np.ndarray, followers: int) -> ImuReport:
        """With the estimates from the last scan that the IMU led; it could have led `followers`."""
        last, later = self._last, slice(len(self.led) // 2, None)
        gravity = np.einsum("nij,nj->ni", poses[self.led, :3, :3], self._gravity)[later]
        imu, troubles = self._signals.imu, []
        if imu.lidar_from_imu is not None and not self._found.is_given:
            troubles.append("the motion contradicts the mount that was given, so it was estimated")
        if self._found.force_sign < 0:
            troubles.append("its accelerations have the opposite sign, so they were negated")
        if (left := followers - len(self.led)) > _FEW * followers:
            troubles.append(
                f"the LiDAR alone led {left} of {followers} scans, where the IMU had gaps, was at "
                "the end of its range, or did not match the motion"
            )
        return ImuReport(
            name=imu.name,
            trouble=f"{imu.name}: {'; '.join(troubles)}" if troubles else "",
            scans=len(self.led),
            lidar_from_imu=as_poses(np.append(last.lever, last.mount)),
            mount_was_given=self._found.is_given,
            time_offset=float(self._found.time_offset + last.time_offset[0]),
            gravity=np.median(gravity, axis=0),
            gyro_bias=np.asarray(last.gyro_bias),
            accelerometer_bias=np.asarray(last.accelerometer_bias),
        )
