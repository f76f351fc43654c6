"""Each beam's errors of elevation, range and azimuth.

A spinning beam sweeps a cone, so a point's own position tells which beam measured it. A point
between two cones takes a blend of both, which makes the errors a continuous function of position.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry.vectors import Vec, safe_sqrt, stacked, stored


class Beams(NamedTuple):
    """Cones in the sensor frame from the lowest up, and their errors.

    Attributes:
      elevations: of the cones, as the sensor reports them.
      heights: of their apexes.
      offsets: measured minus true elevation, range and, if it was fitted, azimuth.
      bands: half the width of the 95% confidence band around `offsets`.
    """

    elevations: Float[Array, " b"]
    heights: Float[Array, " b"]
    offsets: Float[Array, "b ways"]
    bands: Float[Array, "b ways"]


def between_cones(
    beams: Beams, points: Float[Array, "*n 3"]
) -> tuple[Int[Array, "*n"], Float[Array, "*n"]]:
    """The cone below each point, and how far the point is towards the next, from 0 to 1."""
    across, up = stored(safe_sqrt(points[..., 0] ** 2 + points[..., 1] ** 2)), points[..., 2]
    slopes, heights = stored(jnp.tan(beams.elevations)), jnp.asarray(beams.heights)

    def above(cone: Array) -> Array:
        return up - across * slopes.at[cone].get(mode="clip") - heights.at[cone].get(mode="clip")

    last, lower = len(slopes) - 2, jnp.zeros(up.shape, jnp.int32)
    for bit in reversed(range(last.bit_length())):  # a binary search
        tried = jnp.minimum(lower + (1 << bit), last)
        lower = jnp.where(stored(above(tried)) >= 0, tried, lower)
    over, under = above(lower), -above(lower + 1)
    return lower, jnp.clip(over / jnp.maximum(over + under, 1e-6), 0, 1)


def error_directions(points: Vec) -> tuple[Vec, Vec, Vec]:
    """The derivatives of points by their elevation, range and azimuth; of JAX or NumPy arrays."""
    x, y, z = points
    level = x * x + y * y + 1e-12
    across = level**0.5
    slope = z / across
    return Vec(-x * slope, -y * slope, across), points * (level + z * z) ** -0.5, Vec(-y, x, 0 * z)


def displacements(points: Float[Array, "*n 3"], errors: Float[Array, "*n ways"]) -> Any:
    """Measured minus true position, to first order in each point's errors, which are as in `Beams`."""
    ways = error_directions(Vec.of(points))[: errors.shape[-1]]
    moves = [way * errors[..., k] for k, way in enumerate(ways)]
    return stacked(*sum(moves[1:], moves[0])) * points.any(axis=-1, keepdims=True)


def beam_errors(beams: Beams, points: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """Measured minus true position, by the cones that each point lies between; zero for one at zero."""
    (lower, share), offsets = between_cones(beams, points), jnp.asarray(beams.offsets)
    below, above = (jnp.take(offsets, cone, axis=0, mode="clip") for cone in (lower, lower + 1))
    return displacements(points, stored(below + share[..., None] * (above - below)))
