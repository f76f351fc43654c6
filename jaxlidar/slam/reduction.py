"""Reduces a scan to what the odometry works on, at sizes that follow the scene."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.implicit import with_derivative
from jaxlidar.geometry.vectors import choose, dot, safe_norm, safe_sqrt, unit
from jaxlidar.slam import free_space, surfels
from jaxlidar.slam.continuous.deskewing import SweepMotion, deskewed
from jaxlidar.slam.surfels import Scan, Surfels

SURFELS = 1536

# Tuned on the hard cases; docs/results.md has what each mechanism is worth there.
_FEWEST_SURFELS = 30  # five for each unknown
_WIDTH_SHARE = 0.0575  # of the geometric mean of the ranges
_WIDTHS = (0.2, 1.2)  # metres
_WIDTH_MEMORY = 0.8  # without it, more wrong steps go undoubted
_DENSE = (
    4000  # points; a thinner scan needs wider voxels to fill them, or more good runs are doubted
)
_WIDE_VIEW = 0.5  # RMS distance of the unit rays from their mean; without it the ATE is 10% higher
_SPACINGS = (0.8, 1.5)  # widths
_FILL = 0.91  # of the buffer, which leaves room for the next scan to have more
_SPACING_GAIN = 0.3  # a surface's count goes with the inverse square, so 0.5 would settle at once
_POINTS_A_SURFEL = 3.0
_FIRST_TRIES = 3  # at the first scan's sizes, which no earlier scan has steered


class Sizes(NamedTuple):
    """In metres; `width` is zero before the first scan.

    Attributes:
      width: of the finest voxels that suit the scene: a share of the scans' typical range. A narrow
        view gets smaller ones, since wide ones would see mostly its edge.
      spacing: of the surfels, which is steered to fill their buffer.
      widest: the width at which the last scan would just have filled it.
    """

    width: Float[Array, ""]
    spacing: Float[Array, ""]
    widest: Float[Array, ""]


class Reduced(NamedTuple):
    """A scan as surfels, its free space, and the sizes after it."""

    surfels: Surfels
    free: Float[Array, " pixels"]
    sizes: Sizes


def unsized() -> Sizes:
    """Before the first scan."""
    return Sizes(width=jnp.zeros(()), spacing=jnp.zeros(()), widest=jnp.zeros(()) + _WIDTHS[1])


def reduce(sizes: Sizes, scan: Scan, sweep: SweepMotion | None = None) -> Reduced:
    """A scan with phases is first deskewed by `sweep`. Too few points give no surfels.

    The sizes have no derivative, so that of a surfel is that of the mean of its present points.
    """
    scan = _cleaned(scan)
    if scan.phases is not None and sweep is not None:
        points, normals = deskewed(scan.points, scan.normals, scan.phases, sweep)
        scan = scan._replace(points=points, normals=normals)
    fixed, sizes = jax.lax.stop_gradient((scan, sizes))
    count, is_first = jnp.maximum(jnp.sum(fixed.valid), 1), sizes.width == 0
    by_range = _width_by_range(fixed.points, fixed.valid, count)

    def sample(carry: tuple[Surfels, Array, Sizes, Array]) -> tuple[Surfels, Array, Sizes, Array]:
        *_, before, done = carry
        width = jnp.clip(jnp.minimum(by_range, before.widest), *_WIDTHS)
        width = jnp.where(is_first, width, width + _WIDTH_MEMORY * (before.width - width))
        spacing = jnp.clip(before.spacing, _SPACINGS[0] * width, _SPACINGS[1] * width)
        found, needed = surfels.from_scan(fixed, spacing, SURFELS)
        enough = jnp.minimum(_FILL * SURFELS, count / _POINTS_A_SURFEL)
        after = Sizes(
            width=width,
            spacing=spacing * (needed / (_FILL * SURFELS)) ** _SPACING_GAIN,
            widest=spacing / _SPACINGS[0] * jnp.sqrt(needed / enough),
        )
        return found, spacing, after, done + 1

    zeros = jnp.zeros((SURFELS, 3))
    nothing = Surfels(zeros, zeros, phases=zeros[:, 0], weights=zeros[:, 0], count=jnp.int32(0))
    found, spacing, after, _ = jax.lax.while_loop(
        lambda carry: carry[-1] < jnp.where(is_first, _FIRST_TRIES, 1),
        sample,
        (nothing, sizes.spacing, sizes, jnp.int32(0)),
    )
    found = with_derivative(_surfels_at, found, (scan, spacing))
    usable = found.count >= _FEWEST_SURFELS
    return Reduced(
        surfels=found._replace(count=found.count * usable),
        free=free_space.free_ranges(fixed.points, fixed.valid),
        sizes=choose(usable, after, sizes),
    )


def _cleaned(scan: Scan) -> Scan:
    """Flat, and zero in the rows that are not valid, not finite, or have no weight."""
    points, normals = scan.points.reshape(-1, 3), scan.normals.reshape(-1, 3)
    phases, weights = jax.tree.map(jnp.ravel, (scan.phases, scan.weights))
    valid = scan.valid.ravel() & jnp.isfinite(dot(points, points) + dot(normals, normals))
    if weights is not None:
        valid &= (weights > 0) & jnp.isfinite(weights)
        weights = jnp.where(valid, weights, 0.0)
        weights /= jax.lax.stop_gradient(jnp.where(valid.any(), weights.max(), 1.0))
    return Scan(
        points=jnp.where(valid[:, None], points, 0.0),
        normals=jnp.where(valid[:, None], normals, 0.0),
        valid=valid,
        phases=None if phases is None else jnp.where(valid, phases, 0.0),
        weights=weights,
    )


def _width_by_range(points: Array, valid: Array, count: Array) -> Array:
    reach = jnp.exp(jnp.sum(jnp.where(valid, jnp.log(safe_norm(points) + 1e-3), 0.0)) / count)
    axis = jnp.sum(unit(points) * valid[:, None], axis=0) / count
    view = jnp.minimum(safe_sqrt(1 - dot(axis, axis)) / _WIDE_VIEW, 1.0) ** 2
    thinness = jnp.clip(_DENSE / count, 1.0, 8.0) ** 0.25
    return _WIDTH_SHARE * reach * thinness * view


def _surfels_at(given: tuple[Scan, Array]) -> Surfels:
    return surfels.from_scan(*given, SURFELS)[0]
