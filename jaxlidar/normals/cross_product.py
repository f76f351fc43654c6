"""The paper's two estimators: Eq. 1 with every neighbour, and with those of one label only."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.normals.labels import components
from jaxlidar.normals.lattice import (
    Normals,
    Vec,
    choose,
    facing_sensor,
    shifted,
    split,
    with_margins,
)
from jaxlidar.settings import LABEL_THRESHOLD_DEG

_THRESHOLD = math.radians(LABEL_THRESHOLD_DEG)


@jax.jit
def baseline_normals(points: Float[Array, "h w 3"], valid: Bool[Array, "h w"]) -> Normals:
    """(right - left) x (top - bottom): Eq. 1, after Behley and Stachniss.

    The point itself stands in for one missing neighbour; with both of a direction missing, it has
    no normal. Rows are beams in order of elevation, up or down, and columns are firings.
    """
    centre, valid, along_row = _row_tangents(points, valid)
    top, bottom = (choose(shifted(valid, i), shifted(centre, i), centre) for i in (1, -1))
    return facing_sensor(along_row.cross(top - bottom), centre, valid, jnp.zeros_like(valid))


@jax.jit
def labeled_normals(
    points: Float[Array, "h w 3"], valid: Bool[Array, "h w"], threshold: float | Array = _THRESHOLD
) -> Normals:
    """Eq. 1 with only the vertical neighbours that share the point's label (section III-D).

    A point that is alone with its label has no normal. One between two weak components is marked
    as `high_curvature`, and has none either. `threshold` is Algorithm 1's angle, in radians.
    """
    centre, valid, along_row = _row_tangents(points, valid)
    found, along_column = jax.vmap(components, (1, 1, None), 1)(centre, valid, threshold)
    curved = found.high_curvature
    return facing_sensor(along_row.cross(along_column), centre, valid & ~curved, curved)


def _row_tangents(points: Array, valid: Array) -> tuple[Vec, Array, Vec]:
    """The points, which of them are returns, and right - left."""
    wide, known = split(*with_margins(points, valid, 1, 1))
    centre, left, right = (
        Vec(*(plane[:, part] for plane in wide))
        for part in (slice(1, -1), slice(None, -2), slice(2, None))
    )
    tangents = choose(known[:, 2:], right, centre) - choose(known[:, :-2], left, centre)
    return centre, known[:, 1:-1], tangents
