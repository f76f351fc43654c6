"""IMU preintegration (Lupton and Sukkarieh 2012; Forster et al. 2017), by the midpoint rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import matmul


class Preintegrated(NamedTuple):
    """After each sample, in the IMU's frame at the start, for a start at rest and no gravity.

    With a starting velocity v and gravity g, add v + g t to `velocities`, and v t + g t² / 2 to
    `positions`.

    Attributes:
      rotations: start_from_imu.
      velocities: in m/s.
      positions: in metres.
      times: since the start, in seconds.
    """

    rotations: Float[Array, "n 3 3"]
    velocities: Float[Array, "n 3"]
    positions: Float[Array, "n 3"]
    times: Float[Array, " n"]


def preintegrate(
    angular_velocity: Float[Array, "n 3"],
    acceleration: Float[Array, "n 3"],
    durations: Float[Array, " n"],
) -> Preintegrated:
    """Integrates IMU samples, each of which is the mean over its duration.

    Subtract the biases first; the derivatives with respect to them then come from `jax.grad`. A
    duration of zero pads, and negative ones integrate backwards.

    Args:
      angular_velocity: in rad/s.
      acceleration: specific force in m/s², which points upwards at rest.
      durations: in seconds.
    """
    check_shapes(
        angular_velocity=(angular_velocity, "n 3"),
        acceleration=(acceleration, "n 3"),
        durations=(durations, "n"),
    )
    seconds = durations[:, None]
    halves = poses.rotation_matrix(angular_velocity * seconds / 2)

    def turn(before: Array, whole: Array) -> tuple[Array, Array]:
        after = matmul(before, whole)
        return after, after

    _, rotations = jax.lax.scan(turn, jnp.eye(3, dtype=halves.dtype), matmul(halves, halves))
    at_midpoints = matmul(rotations, jnp.swapaxes(halves, 1, 2))
    gains = poses.rotate(at_midpoints, acceleration) * seconds
    velocities = jnp.cumsum(gains, axis=0)
    return Preintegrated(
        rotations=rotations,
        velocities=velocities,
        positions=jnp.cumsum((velocities - gains / 2) * seconds, axis=0),
        times=jnp.cumsum(durations),
    )
