"""The paper's two estimators: Eq. 1 with every neighbour, and with those of one label only."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import Fields, Vec, choose, stored
from jaxlidar.normals.labels import components
from jaxlidar.normals.lattice import LANES, Normals, facing_sensor, shifted, split, with_margins
from jaxlidar.settings import LABEL_THRESHOLD_DEG

_THRESHOLD = math.radians(LABEL_THRESHOLD_DEG)


@jax.jit
def baseline_normals(points: Float[Array, "h w 3"], valid: Bool[Array, "h w"]) -> Normals:
    """(right - left) x (top - bottom): Eq. 1, after Behley and Stachniss.

    The point itself stands in for one missing neighbour; with both of a direction missing, it has
    no normal. Rows are beams in order of elevation, up or down, and columns are firings.
    """
    grid, hits = _widened(points, valid)
    top, bottom = (choose(shifted(hits, i) > 0, shifted(grid, i), grid) for i in (1, -1))
    return _crossed(grid, hits, top - bottom, jnp.zeros_like(hits, bool), valid.shape[1])


@jax.jit
def labeled_normals(
    points: Float[Array, "h w 3"], valid: Bool[Array, "h w"], threshold: float | Array = _THRESHOLD
) -> Normals:
    """Eq. 1 with only the vertical neighbours that share the point's label (section III-D).

    A point that is alone with its label has no normal. One between two weak components is marked
    as `high_curvature`, and has none either. `threshold` is Algorithm 1's angle, in radians.
    """
    grid, hits = _widened(points, valid)
    found, along_column = components(grid, hits, threshold)
    return _crossed(grid, hits, along_column, found.high_curvature, valid.shape[1])


def _widened(points: Array, valid: Array) -> tuple[Vec, Array]:
    """The grid with a column more on the left and at least one on the right; 1 for its returns."""
    check_shapes(points=(points, "H W 3"), valid=(valid, "H W"))
    spare = -(valid.shape[-1] + 2) % LANES
    grid, known = split(*with_margins(points, valid, 1, 1 + spare))
    return grid, stored(known.astype(float))


def _crossed(grid: Vec, hits: Array, along_column: Vec, curved: Array, width: int) -> Normals:
    """Eq. 1 for the columns that the grid had before it was `_widened`."""

    def columns(fields: Fields, start: int = 1) -> Fields:
        return jax.tree.map(lambda field: field[:, start : start + width], fields)

    centre, curved = columns(grid), columns(curved)
    left, right = (choose(columns(hits, k) > 0, columns(grid, k), centre) for k in (0, 2))
    direction = (right - left).cross(columns(along_column))
    return facing_sensor(direction, centre, (columns(hits) > 0) & ~curved, curved)
