"""The samples that every IMU reader returns."""

import dataclasses

import numpy as np

from jaxlidar.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Imu:
    """What an IMU measured, in its own frame and on its own clock. Arrays are float64.

    Attributes:
      times: (N,) seconds, strictly increasing.
      angular_velocity: (N, 3) rad/s.
      acceleration: (N, 3) specific force in m/s²: at rest it reads 9.81 upwards.
      lidar_from_imu: (4, 4) pose of the IMU in the frame of the scans' points; None if unknown.
      name: where the samples came from, for messages.
    """

    times: np.ndarray
    angular_velocity: np.ndarray
    acceleration: np.ndarray
    lidar_from_imu: np.ndarray | None = None
    name: str = "<imu>"

    def __post_init__(self) -> None:
        count = np.size(self.times)
        self._take("times", (count,))
        self._take("angular_velocity", (count, 3))
        self._take("acceleration", (count, 3))
        if count < 2:
            raise InputError(self.name, f"has {count} IMU samples; at least 2 are needed")
        if len(stalls := np.flatnonzero(np.diff(self.times) <= 0)):
            raise InputError(self.name, f"times must increase, and do not at row {stalls[0] + 1}")
        if self.lidar_from_imu is not None and not is_rigid(self._take("lidar_from_imu", (4, 4))):
            raise InputError(self.name, "lidar_from_imu must be a rotation and a translation")

    def __len__(self) -> int:
        return len(self.times)

    def _take(self, field: str, shape: tuple[int, ...]) -> np.ndarray:
        try:
            values = np.asarray(getattr(self, field), np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(self.name, f"{field} must be an array of numbers") from error
        if values.shape != shape:
            raise InputError(self.name, f"{field} must have shape {shape}, not {values.shape}")
        if not np.isfinite(values).all():
            raise InputError(self.name, f"{field} must be finite")
        object.__setattr__(self, field, values)
        return values


def is_rigid(pose: np.ndarray) -> bool:
    """Whether a (4, 4) matrix is a pose, give or take the rounding of a printed one."""
    rotation = pose[:3, :3]
    return bool(
        np.allclose(rotation @ rotation.T, np.eye(3), atol=2e-3)
        and np.linalg.det(rotation) > 0
        and np.allclose(pose[3], (0, 0, 0, 1))
    )
