"""Undoes the sensor's motion during a sweep."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import stored


def deskew(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    motion: Float[Array, "4 4"],
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """Points and normals in the frame of phase zero, at constant velocity.

    Args:
      points: each in the sensor's frame at its own moment.
      normals: likewise.
      phases: those moments, in units of the time that `motion` takes.
      motion: before_from_after.
    """
    return deskew_by_twist(points, normals, phases, poses.log(motion))


def deskew_by_twist(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"],
    twist: Float[Array, " 6"],
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """`deskew`, from the logarithm of the motion."""
    twist = stored(twist)
    turn, shift = phases[:, None] * twist[3:], phases[:, None] * twist[:3]

    def turned(vectors: Array, terms: tuple[float, float]) -> Array:
        once = jnp.cross(turn, vectors)
        return vectors + terms[0] * once + terms[1] * jnp.cross(turn, once)

    # The series of `poses.exp`, which is exact enough for the few degrees of half a sweep.
    return stored(
        (turned(points, (1, 1 / 2)) + turned(shift, (1 / 2, 1 / 6)), turned(normals, (1, 1 / 2)))
    )
