"""The samples that every IMU reader returns."""

import dataclasses

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.fields import take_array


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
        take_array(self, "times", (count,))
        take_array(self, "angular_velocity", (count, 3))
        take_array(self, "acceleration", (count, 3))
        if count < 2:
            raise InputError(self.name, f"has {count} IMU samples; at least 2 are needed")
        if len(stalls := np.flatnonzero(np.diff(self.times) <= 0)):
            raise InputError(self.name, f"times must increase, and do not at row {stalls[0] + 1}")
        if self.lidar_from_imu is not None and not is_rigid(
            take_array(self, "lidar_from_imu", (4, 4))
        ):
            raise InputError(self.name, "lidar_from_imu must be a rotation and a translation")

    def __len__(self) -> int:
        return len(self.times)


def is_rigid(pose: np.ndarray) -> bool:
    """Whether a (4, 4) matrix is a pose, give or take the rounding of a printed one."""
    rotation = pose[:3, :3]
    return bool(
        np.allclose(rotation @ rotation.T, np.eye(3), atol=2e-3)
        and np.linalg.det(rotation) > 0
        and np.allclose(pose[3], (0, 0, 0, 1))
    )
