"""Gathers a live IMU's samples, and forgets those that no scan will need."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.io import Imu
from jaxlidar.io.imu.samples import is_rigid
from jaxlidar.workflows.inputs import checked_pose
from jaxlidar.workflows.slam.map_result import ImuReport

_NAME = "<imu>"
_SLACK = 2.0  # seconds, for the clock offset


class ImuStream:
    """The samples so far, as rows of a time and six readings."""

    def __init__(self, lidar_from_imu: np.ndarray | None) -> None:
        mount = None if lidar_from_imu is None else checked_pose(lidar_from_imu, "lidar_from_imu")
        if mount is not None and not is_rigid(mount):
            raise InputError("lidar_from_imu", "must be a (4, 4) rotation and translation")
        self._mount, self._start = mount, 0.0
        self._blocks: list[np.ndarray] = []
        self._recent: Imu | None = None

    @property
    def has_samples(self) -> bool:
        """Whether any were given."""
        return bool(self._blocks)

    def add(self, times: ArrayLike, angular_velocity: ArrayLike, acceleration: ArrayLike) -> None:
        """Takes all of these samples, or none."""
        try:
            column = np.asarray(times, float).reshape(-1, 1)
            readings = [_rows(v, len(column)) for v in (angular_velocity, acceleration)]
            block = np.hstack([column, *readings], dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(_NAME, "needs N times and two arrays of shape (N, 3)") from error
        last = self._blocks[-1][-1, 0] if self._blocks else -np.inf
        if not np.isfinite(block).all() or np.any(np.diff(block[:, 0], prepend=last) <= 0):
            raise InputError(_NAME, "samples must be finite, and their times must increase")
        if len(block):
            self._start = self._start if self._blocks else block[0, 0]
            self._blocks.append(block)

    def recent(self, stamps: Sequence[float], scans: int) -> Imu | None:
        """The samples of at least the last `scans`, whichever clock they are on."""
        if sum(map(len, self._blocks)) < 2:
            return None
        if self._recent is None or len(self._blocks) > 1:
            rows, since = np.vstack(self._blocks), stamps[max(len(stamps) - scans - 1, 0)]
            by_start, by_end = self._start + since - stamps[0], rows[-2, 0] + since - stamps[-1]
            rows = rows[rows[:, 0] > min(by_start, by_end) - _SLACK]
            self._blocks = [rows]
            self._recent = Imu(rows[:, 0], rows[:, 1:4], rows[:, 4:], self._mount, _NAME)
        return self._recent

    def unmatched(self) -> ImuReport:
        """For scans that came with no times."""
        return ImuReport(_NAME, trouble="the IMU is not used, since the scans have no times")


def _rows(readings: ArrayLike, count: int) -> np.ndarray:
    if np.ndim(readings) > 1 and np.shape(readings)[-1] != 3:
        raise ValueError("transposed")
    return np.reshape(readings, (count, 3))
