"""Each beam's errors of elevation and range.

A spinning beam sweeps a cone, so a point's own position tells which beam measured it. A point
between two cones takes a blend of both, which makes the errors a continuous function of position.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry.vectors import inverse_length, safe_sqrt, stacked, stored, unit


class Beams(NamedTuple):
    """Cones in the sensor frame from the lowest up, and their errors.

    Attributes:
      elevations: of the cones, as the sensor reports them.
      heights: of their apexes.
      offsets: measured minus true elevation, and range.
      bands: half the width of the 95% confidence band around `offsets`.
    """

    elevations: Float[Array, " b"]
    heights: Float[Array, " b"]
    offsets: Float[Array, "b 2"]
    bands: Float[Array, "b 2"]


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


def raised(points: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """The derivative of each point by its elevation."""
    x, y, z = (points[..., axis] for axis in range(3))
    inverse = inverse_length(x * x + y * y)
    return stacked(-z * x * inverse, -z * y * inverse, (x * x + y * y) * inverse)


def beam_errors(beams: Beams, points: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """Measured minus true position, to first order in the offsets; zero for a point at zero."""
    (lower, share), offsets = between_cones(beams, points), jnp.asarray(beams.offsets)
    below, above = (jnp.take(offsets, cone, axis=0, mode="clip") for cone in (lower, lower + 1))
    own = stored(below + share[..., None] * (above - below))
    return own[..., :1] * raised(points) + own[..., 1:] * unit(points)
