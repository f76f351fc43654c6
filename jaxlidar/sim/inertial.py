"""An IMU that rides with the LiDAR."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

GRAVITY = np.array([0.0, 0.0, -9.81])
MOUNTS = {  # lidar_from_imu
    "upside_down": np.array(
        [[0, 1, 0, 0.03], [1, 0, 0, -0.02], [0, 0, -1, -0.035], [0, 0, 0, 1]], float
    ),
    "aligned": np.eye(4),
}
_RATE = 200.0
_DIFFERENCE_SECONDS = 1e-3


class Errors(NamedTuple):
    """Standard deviations on each axis of a gyroscope (rad/s) or an accelerometer (m/s²)."""

    noise_density: float  # per √Hz
    bias: float
    bias_walk: float  # per √s


GYROSCOPE = Errors(noise_density=2e-4, bias=5e-3, bias_walk=2e-5)  # a consumer MEMS part
ACCELEROMETER = Errors(noise_density=2e-3, bias=5e-2, bias_walk=5e-4)


class Readings(NamedTuple):
    """(N,) seconds, and (N, 3) rad/s and specific force in m/s², in the IMU's frame."""

    times: np.ndarray
    angular_velocity: np.ndarray
    acceleration: np.ndarray


def exact_readings(
    trajectory: Callable[[np.ndarray], np.ndarray], lidar_from_imu: np.ndarray, times: np.ndarray
) -> Readings:
    """What a perfect IMU reads, by central differences of its own pose."""
    h = _DIFFERENCE_SECONDS
    before, now, after = (trajectory(times + shift) @ lidar_from_imu for shift in (-h, 0, h))
    turn = Rotation.from_matrix(before[:, :3, :3].swapaxes(1, 2) @ after[:, :3, :3])
    in_world = (before - 2 * now + after)[:, :3, 3] / h**2 - GRAVITY
    return Readings(
        times=times,
        angular_velocity=turn.as_rotvec() / (2 * h),
        acceleration=np.einsum("nji,nj->ni", now[:, :3, :3], in_world),
    )


def consumer_readings(
    trajectory: Callable[[np.ndarray], np.ndarray],
    lidar_from_imu: np.ndarray,
    span: tuple[float, float],
    time_offset: float,
    seed: int,
) -> Readings:
    """200 Hz with noise and wandering biases. Adding `time_offset` to the times makes them true."""
    rng = np.random.default_rng([seed, 1])
    times = np.arange(span[0], span[1], 1 / _RATE) + rng.uniform(0, 1 / _RATE)
    exact = exact_readings(trajectory, lidar_from_imu, times)

    def drawn(errors: Errors) -> np.ndarray:
        bias = rng.normal(0, errors.bias, 3)
        noise, steps = np.moveaxis(rng.spawn(1)[0].normal(size=(len(times), 2, 3)), 1, 0)
        walk = errors.bias_walk / np.sqrt(_RATE) * np.cumsum(steps, axis=0)
        return bias + walk + errors.noise_density * np.sqrt(_RATE) * noise

    return Readings(
        times=times - time_offset,
        angular_velocity=exact.angular_velocity + drawn(GYROSCOPE),
        acceleration=exact.acceleration + drawn(ACCELEROMETER),
    )
