"""Our default normals: supports that grow with the noise and stop at edges, at O(1) a point.

`row_lines` denoises each beam, `column_planes` joins beams into planes, and here each point takes
the nearby plane that explains its range best. A point at an edge thus gets the normal of its own
side, measured well inside that side.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import stored
from jaxlidar.normals import column_planes, row_lines
from jaxlidar.normals.column_planes import Planes
from jaxlidar.normals.lattice import Normals, Vec, shifter, with_margins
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
    height, width = valid.shape[0], valid.shape[-1]
    wide, known = with_margins(points, valid, MARGIN)
    firings = stored(Vec(*map(_by_firing, wide)))
    blocks = row_lines.pool([Vec(*(plane[k] for plane in firings)) for k in range(BLOCK)])
    variance = row_lines.range_variance(blocks, noise)
    lines = row_lines.fit_lines(blocks, variance)
    between_beams = column_planes.beam_variance(lines)
    lines = lines._replace(point_variance=lines.point_variance + between_beams * lines.known)
    planes = column_planes.fit_planes(lines)

    point_variance = lines.point_variance + 0.1 * variance
    planes = _picked(planes, _best_plane(lines.point, point_variance, planes, _BEAMS_TRIED))
    best = _best_plane(firings, 1.3 * variance + between_beams, planes, _BLOCKS_TRIED)

    best = best.transpose(1, 2, 0).reshape(height, -1)[:, MARGIN : MARGIN + width]
    normals = _rows(jnp.stack(planes.normal, axis=-1), best)
    found = best < planes.weight.size
    return Normals(normals, found, known[:, MARGIN : MARGIN + width] & ~found)


def _by_firing(plane: Float[Array, "h w"]) -> Float[Array, "block h blocks"]:
    padded = jnp.pad(plane, ((0, 0), (0, -plane.shape[1] % BLOCK)))
    return padded.reshape(len(plane), -1, BLOCK).transpose(2, 0, 1)


def _best_plane(
    point: Vec, variance: Array, planes: Planes, offsets: tuple[tuple[int, int], ...]
) -> Array:
    """The flat index of the likeliest plane at `offsets` from each point; their number if none."""
    point, variance, planes = jax.lax.stop_gradient((point, variance, planes))
    height, width = planes.weight.shape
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
    steps = sum((best & 7 == k) * float(i * width + j) for k, (i, j) in enumerate(offsets))
    steps = stored(jnp.where(best < _NONE, steps, 4.0 * width)).astype(jnp.int32)
    here = jnp.arange(height * width, dtype=jnp.int32).reshape(height, width)
    return jnp.where(steps < 4 * width, here + steps, height * width)


def _picked(planes: Planes, index: Array) -> Planes:
    x, y, z, offset, weight = jnp.moveaxis(
        _rows(jnp.stack(jax.tree.leaves(planes), -1), index), -1, 0
    )
    return stored(Planes(Vec(x, y, z), offset, weight))


def _rows(table: Float[Array, "h blocks k"], index: Array) -> Array:
    """Entries by flat index, and zeros for the index one past the last."""
    table = jnp.pad(table.reshape(-1, table.shape[-1]), ((0, 1), (0, 0)))
    return jnp.take(table, index, axis=0, mode="clip")
