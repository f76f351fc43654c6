"""Data association: what pulls on each point of a scan, in up to three directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_hash, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import Vec, choose, dot, stored
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.slam import pyramid
from jaxlidar.slam.pyramid import Pyramid

# Variances are in squared voxel widths. Points that fill their window evenly have 0.25.
_PLANE_EXTENT = 0.04  # least variance of a plane in both of its directions
_FLAT = 0.1  # most for a plane's least variance over the next
_DIFFUSE = 0.15  # from this variance on, a distribution says nothing about a direction
_ROUGHNESS = 0.15**2  # added to the variances of what is no plane
_FEWEST, _ENOUGH = 4.0, 12.0  # mapped points for a plane, and for the next finer level to have some
_WIDE = 2  # levels above the finest at which `surroundings` looks
_AGREEMENT = 0.7  # least cosine between the normals of a point and of its plane
_ROUGH_WORTH = 0.3


class Residuals(NamedTuple):
    """Three for each of n points. A match to a plane uses one, and a match to a distribution all.

    Attributes:
      directions: unit vectors, as fields of shape (3, n).
      distances: of the point from the map along them, in metres.
      variances: of the mapped points along them.
      weights: from 0 for no residual to 1.
      source_directions: the scan's own estimate of each direction, or else the map's.
      worth: (n,) how far a match proves a constraint: a distribution may be the sensor's pattern.
    """

    directions: Vec
    distances: Float[Array, "3 n"]
    variances: Float[Array, "3 n"]
    weights: Float[Array, "3 n"]
    source_directions: Vec
    worth: Float[Array, " n"]


def surroundings(
    mapped: Pyramid, points: Float[Array, "n 3"], level: Array
) -> tuple[Float[Array, "n 3"], Int[Array, " n"]]:
    """From a wide look around each point: the map's normal there, if any, and the level to match on.

    That is the finest from `level` up that should hold enough points.
    """
    near = pyramid.around(mapped, points, level + _WIDE)
    values, vectors = eigh3(near.covariances)
    planar = (values[:, 0] < _FLAT / 2 * values[:, 1]) & (values[:, 1] > _PLANE_EXTENT / 2)
    finer = sum((near.counts > _ENOUGH * 4**k).astype(jnp.int32) for k in range(_WIDE))
    return vectors[:, :, 0] * (planar & (near.counts > _FEWEST))[:, None], level + _WIDE - finer


def to_distributions(
    mapped: Pyramid,
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    level: Int[Array, "#n"],
    coverage: Float[Array, " n"],
) -> Residuals:
    """Matches each point to the mapped points around it.

    Where those are a plane, it pulls along its normal. Else a point with a normal of its own is
    pulled along that, so that scan lines on the ground do not hold the sensor where it was. Any
    other point is pulled along each axis in which the mapped points are concentrated: across a
    trunk, or into a clump of leaves. The edge of what has been seen looks like that too, so all but
    planes count only by their `coverage`, from 0 to 1.
    """
    near, width = pyramid.around(mapped, points, level), pyramid.width(mapped, level)
    values, vectors = eigh3(near.covariances)
    spreads = [jnp.maximum(values[:, k], 0) for k in range(3)]
    axes, own = [Vec.of(vectors[:, :, k]) for k in range(3)], Vec.of(normals)
    has_normal, agreement = own.dot(own) > 0, axes[0].dot(own)
    planar = (spreads[0] < _FLAT * spreads[1]) & (spreads[1] > _PLANE_EXTENT)
    planar &= near.counts > _FEWEST

    a, b, c = (s * axis.dot(own) ** 2 for s, axis in zip(spreads, axes, strict=True))
    by_own, rough = has_normal & ~planar, ~has_normal & ~planar
    axes[0], spreads[0] = choose(by_own, (own, a + b + c), (axes[0], spreads[0]))
    weights = [jnp.clip(1 - spread / _DIFFUSE, 0.0, 1.0) for spread in spreads]
    weights = [
        jnp.where(
            planar,
            ~has_normal | (jnp.abs(agreement) > _AGREEMENT),
            jnp.maximum(weights[0], 0.1 * by_own),
        ),
        weights[1] * rough,
        weights[2] * rough,
    ]
    doubt = jnp.where(planar, 3 * spreads[0] / (near.counts + 1e-3), _ROUGHNESS)
    support = jnp.where(planar, 1.0, coverage * jnp.minimum(near.counts / _FEWEST, 1))
    facing = own * jnp.where(planar & (agreement < 0), -1.0, 1.0)
    return Residuals(
        directions=_stacked(axes),
        distances=jnp.stack([axis.dot(Vec.of(near.offsets)) * width for axis in axes]),
        variances=jnp.stack([(spread + doubt) * width**2 for spread in spreads]),
        weights=jnp.stack(weights) * (valid * support),
        source_directions=_stacked([choose(has_normal, facing, axes[0]), *axes[1:]]),
        worth=jnp.where(rough, _ROUGH_WORTH, 1.0),
    )


def with_oriented_planes(
    residuals: Residuals,
    planes: VoxelMap,
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
) -> Residuals:
    """Replaces a point's residuals by those to the voxels of averaged normals that face its way.

    These keep a wall apart from the floor and from its own far side, which a distribution cannot.
    """
    faces = voxel_map.face_of(normals)
    keys = voxel_map.keys_of(planes, points, faces, 0)
    # Looking on both sides of the nearest border keeps a surface on that border from being cut off.
    sides = jnp.where(jnp.mod(points / planes.voxel_size, 1) < 0.5, -1, 1)
    across = jnp.pad((faces[:, None] // 2 == jnp.arange(3)) * sides, ((0, 0), (0, 1)))
    rows = voxel_hash.find(planes.table, keys + jnp.arange(2)[:, None, None] * across)
    voxel = voxel_map.moments(planes, rows)
    directions, offsets = stored((voxel.normals, points - voxel.means))
    counts = stored(voxel.weights * (valid & (dot(directions, normals) > _AGREEMENT)))
    total = counts[0] + counts[1]
    # One point says nothing of how flat its voxel is, so the distribution's spread stands in.
    doubt = 0.3 * residuals.variances[0] / jnp.maximum(total, 1) ** 2

    def merged(theirs: Array, ours: Array) -> Array:
        theirs = jnp.broadcast_to(theirs, counts.shape)
        return jnp.where(total > 0, jnp.pad(theirs, ((0, 1), (0, 0))), ours)

    variances = stored(jnp.maximum(voxel.variance_along(directions), 0) + doubt)
    return residuals._replace(
        directions=Vec(*map(merged, Vec.of(directions), residuals.directions)),
        distances=merged(stored(dot(directions, offsets)), residuals.distances),
        variances=merged(variances, residuals.variances),
        weights=merged(counts / jnp.maximum(total, 1), residuals.weights),
        source_directions=Vec(*map(merged, Vec.of(normals), residuals.source_directions)),
    )


def _stacked(fields: list[Vec]) -> Vec:
    return Vec(*(jnp.stack(components) for components in zip(*fields, strict=True)))
