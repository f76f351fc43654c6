"""Our default normals: supports that grow with the noise and stop at edges, at O(1) a point.

`row_lines` denoises each beam, `column_planes` joins beams into planes, and here each point takes
the nearby plane that explains its range best. A point at an edge thus gets the normal of its own
side, measured well inside that side.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import Fields, Vec, choose, stacked, stored
from jaxlidar.normals import column_planes, row_lines
from jaxlidar.normals.column_planes import Planes
from jaxlidar.normals.lattice import LANES, Normals, shifter, split, with_margins
from jaxlidar.normals.row_lines import BLOCK, IMPOSSIBLE

MARGIN = 9 * BLOCK  # columns that can influence a point: 4 + 3 + 2 blocks
_GATE = 12.0  # chi-squared above which a point is not on a plane
_ROUGHNESS = 0.02  # variance across a surface, as a share of the range variance
_BEAMS_TRIED = tuple((rows, 0) for rows in (0, 1, -1, 2, -2, 3, -3))
_BLOCKS_TRIED = tuple((0, blocks) for blocks in (0, 1, -1, 2, -2))
_NONE = 1 << 30


@jax.jit
def adaptive_normals(
    points: Float[Array, "h w 3"], valid: Bool[Array, "h w"], noise: float | Array | None = None
) -> Normals:
    """Normals that are smooth on surfaces and sharp at edges.

    Args:
      points: rows are beams in order of elevation, up or down; columns are firings.
      valid: which of them are returns.
      noise: standard deviation of a range in metres; None measures it in the scan.

    Returns:
      The normals. A return that no plane explains has none, and is marked as `high_curvature`.
    """
    check_shapes(points=(points, "H W 3"), valid=(valid, "H W"))
    height, width = valid.shape
    spare = -(width + 2 * MARGIN) % (LANES * BLOCK)
    wide, known = split(*with_margins(points, valid, MARGIN, MARGIN + spare))
    firings = stored(Vec(*map(_by_firing, wide)))
    blocks = row_lines.pool([Vec(*(channel[k] for channel in firings)) for k in range(BLOCK)])
    variance = row_lines.range_variance(blocks, noise)
    lines = row_lines.fit_lines(blocks, variance)
    between_beams = column_planes.beam_variance(lines)
    lines = lines._replace(point_variance=lines.point_variance + between_beams * lines.known)
    planes = column_planes.fit_planes(lines)

    point_variance = lines.point_variance + 0.1 * variance
    best = _best_plane(lines.point, point_variance, planes, _BEAMS_TRIED)
    planes = _picked(planes, best, _BEAMS_TRIED)
    best = _best_plane(firings, 1.3 * variance + between_beams, planes, _BLOCKS_TRIED)

    def by_column(field: Array) -> Array:
        return jnp.moveaxis(field, 0, 2).reshape(height, -1)[:, MARGIN : MARGIN + width]

    normals = stored(Vec(*map(by_column, _picked(planes.normal, best, _BLOCKS_TRIED))))
    found, returns = normals.dot(normals) > 0, known[:, MARGIN : MARGIN + width]
    return Normals(stacked(*normals), found, returns & ~found)


def _by_firing(channel: Float[Array, "h w"]) -> Float[Array, "block h blocks"]:
    return jnp.moveaxis(channel.reshape(len(channel), -1, BLOCK), 2, 0)


def _best_plane(
    point: Vec, variance: Array, planes: Planes, offsets: tuple[tuple[int, int], ...]
) -> Array:
    """Which of `offsets` from each point has the likeliest plane; -1 if none has one."""
    point, variance, planes = jax.lax.stop_gradient((point, variance, planes))
    merit = stored(jnp.where(planes.weight > 0, jnp.log(planes.weight + 1), -IMPOSSIBLE))
    neighbour = shifter((planes.normal, planes.offset, merit), 3)
    squared_range = point.dot(point)

    # A cost and its candidate's number share one integer, so that a plain minimum picks both.
    best = jnp.full(squared_range.shape, _NONE, jnp.int32)
    for number, (rows, columns) in enumerate(offsets):
        normal, offset, merit = neighbour(rows, columns)
        along = normal.dot(point)  # minus the range times the cosine of incidence
        spread = (along**2 + _ROUGHNESS * squared_range) * variance
        chi = (along - offset) ** 2 * squared_range / (spread + 1e-12)
        cost = chi - merit + 0.4 * (abs(rows) + abs(columns))
        ticket = (256 * cost).astype(jnp.int32) * 8 + number
        best = jnp.minimum(
            best, jnp.where((chi < _GATE) & (along < 0) & (merit > 0), ticket, _NONE)
        )
    return stored(jnp.where(best < _NONE, best & 7, -1).astype(float))


def _picked(fields: Fields, best: Array, offsets: tuple[tuple[int, int], ...]) -> Fields:
    """The fields at each point's own offset, or zero. Selecting is several times faster than a gather."""
    neighbour, picked = shifter(fields, 3), jax.tree.map(jnp.zeros_like, fields)
    for number, offset in enumerate(offsets):
        picked = choose(best == number, neighbour(*offset), picked)
    return stored(picked)
