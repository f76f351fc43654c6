"""What the odometry matches scans against, in bounded memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import surfaces, voxel_map
from jaxlidar.geometry.implicit import with_derivative
from jaxlidar.geometry.vectors import dot
from jaxlidar.geometry.voxel_map import LEVEL_FACTOR, LEVELS, VoxelMap
from jaxlidar.slam import pyramid
from jaxlidar.slam.pyramid import Pyramid
from jaxlidar.slam.surfels import Surfels

COARSE_LEVELS = 3  # of the pyramid, above the one that suits a scan

_UNITS_A_VOXEL = 8
_SLOTS_A_PLANE = 4
_VOXEL_POINTS = 8  # with no limit, more good runs are doubted
# Levels that a scan is added to, counted from its own, and every how many of its points. The first
# and the last are there for the scans to come, should the scene shrink or grow.
_ADDED = ((-1, 1), (0, 1), (1, 1), (2, 1), (3, 2), (4, 4))


class LocalMap(NamedTuple):
    """Two views of the same points.

    Attributes:
      planes: voxels that average the scans' normals (normals paper, section IV-A).
      seen: for each of their rows, the last scan that touched it.
      pyramid: the points' distributions at all sizes, with or without normals.
    """

    planes: VoxelMap
    seen: Int[Array, " capacity"]
    pyramid: Pyramid


def empty(capacity: int, voxel_size: float | Array) -> LocalMap:
    """A map with room for `capacity` planes of `voxel_size`."""
    slots = 1 << (_SLOTS_A_PLANE * capacity - 1).bit_length()
    return LocalMap(
        planes=voxel_map.empty(capacity, voxel_size),
        seen=jnp.zeros(capacity, jnp.int32),
        pyramid=pyramid.empty(slots, voxel_size / _UNITS_A_VOXEL),
    )


def add(
    mapped: LocalMap, scan: Surfels, pose: Float[Array, "4 4"], level: Array, number: Array
) -> LocalMap:
    """Adds scan `number`, whose finest level of the pyramid is `level`.

    A voxel of that level takes only its first few points. The pyramid so follows the surfaces and not
    the sensor's density, which would pull each scan back towards where the sensor has been.
    """
    points, normals, valid = surfaces.moved(pose, scan.surface)
    has_normal = valid & (dot(normals, normals) > 0)
    planes, rows = voxel_map.add(mapped.planes, points, has_normal, normals, weights=scan.weights)
    is_new = valid & (pyramid.counts(mapped.pyramid, points, level) < _VOXEL_POINTS)
    levels = jnp.full(len(points), level)
    parts = [
        (
            points[::every],
            (scan.weights * (valid if above < 0 else is_new))[::every],
            levels[::every] + above,
        )
        for above, every in _ADDED
    ]
    return LocalMap(
        planes=planes,
        seen=mapped.seen.at[rows].set(number, mode="drop"),
        pyramid=pyramid.add(mapped.pyramid, *map(jnp.concatenate, zip(*parts, strict=True))),
    )


def make_room(mapped: LocalMap, rows: int, number: Array, clear: Array) -> LocalMap:
    """Forgets the planes seen longest ago if `rows` more might not fit, or everything on `clear`."""
    given = mapped.planes, mapped.seen, number, clear
    must_forget = clear | (mapped.planes.needed + rows > len(mapped.seen))

    def forget(carry: tuple[VoxelMap, Array, Array, Array]) -> tuple[VoxelMap, Array, Array, Array]:
        planes, seen, keys, _ = carry
        return *_recent(planes, seen, number, clear), keys * ~clear, jnp.array(False)

    # A loop of at most one turn updates the map in place, where lax.cond would copy it every scan.
    start = jax.lax.stop_gradient(mapped.planes), mapped.seen, mapped.pyramid.keys, must_forget
    planes, seen, keys, _ = jax.lax.while_loop(lambda carry: carry[-1], forget, start)
    planes = planes._replace(sums=with_derivative(_sums_left, planes.sums, (given, must_forget)))
    return LocalMap(planes=planes, seen=seen, pyramid=mapped.pyramid._replace(keys=keys))


def recentred(mapped: LocalMap, position: Float[Array, " 3"]) -> tuple[LocalMap, Array]:
    """Moves the zero of the float coordinates near `position`, and says by how many metres."""
    size = voxel_map.level_size(mapped.planes, LEVELS - 1)
    cells = jnp.round(position / size).astype(jnp.int32)
    units = cells * _UNITS_A_VOXEL * LEVEL_FACTOR ** (LEVELS - 1)
    planes = mapped.planes._replace(origin=mapped.planes.origin + cells)
    distributions = mapped.pyramid._replace(origin=mapped.pyramid.origin + units)
    return mapped._replace(planes=planes, pyramid=distributions), cells * size


def _recent(planes: VoxelMap, seen: Array, number: Array, clear: Array) -> tuple[VoxelMap, Array]:
    """The planes seen last that fill up to two thirds of the capacity, and when they were seen."""
    ages = 2 ** (jnp.arange(64) / 3)
    young = jnp.sum(number - seen <= ages[:, None], axis=1)
    oldest = jnp.max(jnp.where(young <= len(seen) * 2 // 3, ages, 0))
    planes, kept = voxel_map.retain(planes, (number - seen <= oldest) & ~clear)
    return planes, jnp.zeros_like(seen).at[kept].set(seen, mode="drop")


def _sums_left(inputs: tuple[tuple[VoxelMap, Array, Array, Array], Array]) -> Array:
    given, must_forget = inputs
    return jax.lax.cond(must_forget, lambda: _recent(*given)[0].sums, lambda: given[0].sums)
