"""Reduces a scan to what the odometry works on, at sizes that follow the scene."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import dot, safe_norm, safe_sqrt, unit
from jaxlidar.slam import free_space, surfels
from jaxlidar.slam.continuous.deskewing import Sweep, deskewed
from jaxlidar.slam.surfels import Surfels

SURFELS = 1536

_FEWEST_SURFELS = 30
_DENSE = 4000  # points; a thinner scan needs wider voxels to fill them
_WIDTH_SHARE = 0.0575  # of the geometric mean of the ranges
_WIDTHS = (0.2, 1.2)  # metres
_SPACINGS = (0.8, 1.5)  # widths
_WIDE_VIEW = 0.5  # RMS distance of the unit rays from their mean, below which voxels shrink
_FILL = 0.91
_POINTS_A_SURFEL = 3.0
_FIRST_TRIES = 3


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


def reduce(
    sizes: Sizes,
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    phases: Float[Array, " n"] | None = None,
    sweep: Sweep | None = None,
) -> Reduced:
    """A scan with `phases` is first deskewed by `sweep`. Too few points give no surfels."""
    valid &= jnp.isfinite(dot(points, points) + dot(normals, normals))
    points, normals = (jnp.where(valid[:, None], part, 0.0) for part in (points, normals))
    if phases is not None and sweep is not None:
        phases = jnp.where(valid, phases, 0.0)
        points, normals = deskewed(points, normals, phases, sweep)

    count = jnp.maximum(jnp.sum(valid), 1)
    reach = jnp.exp(jnp.sum(jnp.where(valid, jnp.log(safe_norm(points) + 1e-3), 0.0)) / count)
    axis = jnp.sum(unit(points) * valid[:, None], axis=0) / count
    view = jnp.minimum(safe_sqrt(1 - dot(axis, axis)) / _WIDE_VIEW, 1.0) ** 2
    thinness = jnp.clip(_DENSE / count, 1.0, 8.0) ** 0.25
    by_range = _WIDTH_SHARE * reach * thinness * view

    def sample(carry: tuple[Surfels, Sizes, Array]) -> tuple[Surfels, Sizes, Array]:
        _, before, done = carry
        width = jnp.clip(jnp.minimum(by_range, before.widest), *_WIDTHS)
        width = jnp.where(is_first, width, 0.8 * before.width + 0.2 * width)
        spacing = jnp.clip(before.spacing, _SPACINGS[0] * width, _SPACINGS[1] * width)
        scan, needed = surfels.from_scan(points, normals, phases, valid, spacing, SURFELS)
        enough = jnp.minimum(_FILL * SURFELS, count / _POINTS_A_SURFEL)
        after = Sizes(
            width=width,
            spacing=spacing * (needed / (_FILL * SURFELS)) ** 0.3,
            widest=spacing / _SPACINGS[0] * jnp.sqrt(needed / enough),
        )
        return scan, after, done + 1

    is_first = sizes.width == 0
    zeros = jnp.zeros((SURFELS, 3))
    nothing = Surfels(points=zeros, normals=zeros, phases=zeros[:, 0], count=jnp.int32(0))
    scan, after, _ = jax.lax.while_loop(
        lambda carry: carry[2] < jnp.where(is_first, _FIRST_TRIES, 1),
        sample,
        (nothing, sizes, jnp.int32(0)),
    )
    usable = scan.count >= _FEWEST_SURFELS
    return Reduced(
        surfels=scan._replace(count=scan.count * usable),
        free=free_space.free_ranges(points, valid),
        sizes=Sizes(*(jnp.where(usable, new, old) for new, old in zip(after, sizes, strict=True))),
    )
