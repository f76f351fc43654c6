"""From samples as a file has them to an `Imu`: in order, once each, and in SI units."""

from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.stamps import in_order, without_bursts

STANDARD_GRAVITY = 9.80665
DEGREE = np.pi / 180

_FASTEST_TURN = 15.0  # rad/s that a LiDAR is not turned at for 1% of a recording
_TILT_SECONDS = 0.25


class Raw(NamedTuple):
    """Samples in their recorded order.

    Attributes:
      rows: (N, 7) seconds, angular velocity and acceleration.
      gyro_unit: rad/s in one of the file's units; None if it does not say.
      accel_unit: likewise, m/s².
      lidar_from_imu: the mount, if the file has it.
      clock_shift: seconds that bring the times to the clock of the scans.
    """

    rows: np.ndarray
    gyro_unit: float | None = None
    accel_unit: float | None = None
    lidar_from_imu: np.ndarray | None = None
    clock_shift: float = 0.0


def cleaned(raw: Raw, name: str) -> Imu:
    """Samples that are not finite are dropped, and so are all but the first with one time."""
    rows = raw.rows[np.isfinite(raw.rows).all(axis=1)]
    rows[:, 0] = without_bursts(rows[:, 0])
    rows = in_order(rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])], name)
    if len(rows) < 2:
        raise InputError(name, f"has {len(rows)} usable IMU samples; at least 2 are needed")
    times, gyro, accel = rows[:, 0], rows[:, 1:4], rows[:, 4:]
    return Imu(
        times + raw.clock_shift,
        gyro * (raw.gyro_unit or _gyro_unit(times, gyro, accel)),
        accel * (raw.accel_unit or _accel_unit(times, accel, name)),
        raw.lidar_from_imu,
        name,
    )


def _accel_unit(times: np.ndarray, accel: np.ndarray, name: str) -> float:
    """m/s², g or mg: the one in which the usual reading is gravity, once vibration is averaged out."""
    usual = float(np.median(np.linalg.norm(_means(times, accel), axis=1)))
    for unit in (1.0, STANDARD_GRAVITY, STANDARD_GRAVITY / 1000):
        if 0.75 < usual * unit / STANDARD_GRAVITY < 1.5:
            return unit
    raise InputError(
        name,
        f"has accelerations of about {usual:.3g}, which is gravity in neither m/s² nor g; "
        "they must include gravity, and not be raw counts",
    )


def _gyro_unit(times: np.ndarray, gyro: np.ndarray, accel: np.ndarray) -> float:
    """Degrees if radians would be absurdly fast, or would tilt it far more than gravity shows."""
    if np.percentile(np.linalg.norm(gyro, axis=1), 99) > _FASTEST_TURN:
        return DEGREE
    rates, up = _means(times, gyro), _means(times, accel)
    if len(up) < 4:
        return 1.0
    up /= np.linalg.norm(up, axis=1, keepdims=True) + 1e-12
    claimed = np.median(np.linalg.norm(np.cross(rates, up), axis=1))
    seen = np.median(np.linalg.norm(np.diff(up, axis=0), axis=1)) / _TILT_SECONDS
    return DEGREE if claimed > max(1.0, 8 * seen) else 1.0


def _means(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    starts = np.unique((times - times[0]) // _TILT_SECONDS, return_index=True)[1]
    return np.add.reduceat(values, starts) / np.diff(starts, append=len(times))[:, None]
