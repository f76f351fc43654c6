"""Our default normals: supports that grow with the noise and stop at edges, at O(1) a point.

`row_lines` denoises each beam, `column_planes` joins beams into planes, and here each point takes
the nearby plane that explains its range best. A point at an edge thus gets the normal of its own
side, measured well inside that side.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.normals import column_planes, row_lines
from jaxlidar.normals.column_planes import Planes
from jaxlidar.normals.lattice import Normals, Vec, choose, shifter, stored, with_margins
from jaxlidar.normals.row_lines import BLOCK, IMPOSSIBLE

MARGIN = 9 * BLOCK  # columns that can influence a point: 4 + 3 + 2 blocks
_GATE = 12.0  # chi-squared above which a point is not on a plane
_ROUGHNESS = 0.02  # variance across a surface, as a share of the range variance
_BEAMS_TRIED = (0, 1, -1, 2, -2, 3, -3)
_BLOCKS_TRIED = (0, 1, -1, 2, -2)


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

    across = jnp.array([(rows, 0) for rows in _BEAMS_TRIED])
    planes = _best_plane(lines.point, lines.point_variance + 0.1 * variance, planes, across)
    along = jnp.array([(0, blocks) for blocks in _BLOCKS_TRIED])
    planes = _best_plane(firings, 1.3 * variance + between_beams, planes, along)

    normals = jnp.stack([*planes.normal], axis=-1).transpose(1, 2, 0, 3).reshape(height, -1, 3)
    normals = normals[:, MARGIN : MARGIN + width]
    found = (normals[..., 0] != 0) | (normals[..., 1] != 0) | (normals[..., 2] != 0)
    return Normals(normals, found, known[:, MARGIN : MARGIN + width] & ~found)


def _by_firing(plane: Float[Array, "h w"]) -> Float[Array, "block h blocks"]:
    padded = jnp.pad(plane, ((0, 0), (0, -plane.shape[1] % BLOCK)))
    return padded.reshape(len(plane), -1, BLOCK).transpose(2, 0, 1)


def _best_plane(point: Vec, variance: Array, planes: Planes, offsets: Array) -> Planes:
    """The likeliest of the planes at `offsets` for each point; zeros where none fits."""
    neighbour = shifter((planes, jnp.log(planes.weight + 1)), 3)
    squared_range = stored(point.dot(point))

    def consider(carry: tuple[Planes, Array], offset: Array) -> tuple[tuple[Planes, Array], None]:
        best, least = carry
        plane, merit = neighbour(offset[0], offset[1])
        along = plane.normal.dot(point)  # minus the range times the cosine of incidence
        spread = (along**2 + _ROUGHNESS * squared_range) * variance
        chi = (along - plane.offset) ** 2 * squared_range / (spread + 1e-12)
        fits = (plane.weight > 0) & (chi < _GATE) & (along < 0)
        cost = stored(jnp.where(fits, chi - merit + 0.4 * jnp.abs(offset).sum(), IMPOSSIBLE))
        return (choose(cost < least, plane, best), jnp.minimum(cost, least)), None

    zero = jnp.zeros_like(squared_range)
    nothing = Planes(Vec(zero, zero, zero), zero, zero), zero + IMPOSSIBLE
    return jax.lax.scan(consider, nothing, offsets)[0][0]
