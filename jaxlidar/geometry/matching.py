"""Data association: the voxels that correspond to a cloud's points."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import voxel_hash, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import dot, stored
from jaxlidar.geometry.voxel_map import ROUGH, Moments, VoxelMap

_AGREEMENT = 0.7  # least cosine between the normals of a point and of its voxel
_ROUGH_WEIGHT = 0.005  # the information in a match to a voxel's mean, against one to a plane


class Matches(NamedTuple):
    """Up to k planes for each of n points. A match to a point is one plane for each axis.

    Attributes:
      normals: of the planes.
      distances: signed, from each plane to its point.
      variances: of the voxel's own points along the normal.
      source_normals: weighted, for the information matrix.
      shares: how much each match counts, from 0 for none to 1.
    """

    normals: Float[Array, "k n 3"]
    distances: Float[Array, "k n"]
    variances: Float[Array, "k n"]
    source_normals: Float[Array, "k n 3"]
    shares: Float[Array, "k n"]


def match_by_normal(
    voxels: VoxelMap,
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    level: Array | int,
) -> Matches:
    """The planes of the two voxels along each point's normal that face its way.

    Looking on both sides of the nearest border keeps a surface on that border from being cut off.
    A point with no normal is matched to its own voxel's mean, along two axes that alternate from
    point to point; that makes poles and trunks count at no extra cost.
    """
    faces = voxel_map.face_of(normals)
    keys = voxel_map.keys_of(voxels, points, faces, level)
    side, rough = jnp.arange(2)[:, None], faces == ROUGH
    step = (faces[:, None] // 2 == jnp.arange(3)) * _nearer_side(voxels, points, level)
    rows = voxel_hash.find(voxels.table, keys + side[..., None] * jnp.pad(step, ((0, 0), (0, 1))))
    voxel = voxel_map.moments(voxels, rows)
    axes = ((jnp.arange(len(points)) + side) % 3)[..., None] == jnp.arange(3)
    planes, offsets = stored((jnp.where(rough[:, None], axes, voxel.normals), points - voxel.means))
    found = valid & jnp.where(rough, voxel.weights >= 3, dot(planes, normals) > _AGREEMENT)
    variances = jnp.maximum(voxel.variance_along(planes), 0)
    source_normals = jnp.where(rough[:, None], _ROUGH_WEIGHT * axes, normals)
    # Beyond the border there may be only the tail of a surface's noise, which must count as little.
    held = stored(found * voxel.weights)
    shares = jnp.where(rough, held > 0, held / jnp.maximum(held[0] + held[1], 1e-9))
    return Matches(
        planes, *stored((dot(planes, offsets), variances)), source_normals, stored(shares)
    )


def match_to_planes(
    voxels: VoxelMap, points: Float[Array, "n 3"], valid: Bool[Array, " n"], level: Array | int
) -> Matches:
    """The plane fitted to the nearest voxel's points, if they are flat."""
    voxel, found = _nearest(voxels, points, level, least_weight=6)
    values, vectors = eigh3(voxel.covariances)
    flat = (values[..., 0] < 0.1 * values[..., 1]) & (values[..., 1] > 0.02 * values[..., 2])
    normals, variances = vectors[..., 0], jnp.maximum(values[..., 0], 0)
    distances = dot(normals, points - voxel.means)
    return Matches(normals, distances, variances, normals, (valid & found & flat) * 1.0)


def match_to_points(
    voxels: VoxelMap, points: Float[Array, "n 3"], valid: Bool[Array, " n"], level: Array | int
) -> Matches:
    """The nearest voxel's mean."""
    voxel, found = _nearest(voxels, points, level, least_weight=1e-6)
    axes = jnp.broadcast_to(jnp.eye(3)[:, None], (3, *points.shape))
    offsets = (points - voxel.means[0]).T
    return Matches(axes, offsets, 0 * offsets, axes, (valid & found) * jnp.ones_like(offsets))


def _nearest(
    voxels: VoxelMap, points: Array, level: Array | int, least_weight: float
) -> tuple[Moments, Array]:
    """Of the eight voxels around each point, in a map without normals, the one nearest to it."""
    keys = voxel_map.keys_of(voxels, points, jnp.int32(ROUGH), level)
    corners = jnp.array(list(itertools.product((0, 1), repeat=3)))[:, None]
    steps = jnp.pad(corners * _nearer_side(voxels, points, level), ((0, 0), (0, 0), (0, 1)))
    rows = voxel_hash.find(voxels.table, keys + steps)
    around = voxel_map.moments(voxels, rows)
    gaps = dot(around.means - points, around.means - points)
    gaps = jnp.where(around.weights >= least_weight, gaps, jnp.inf)
    nearest = jnp.take_along_axis(rows, jnp.argmin(gaps, axis=0)[None], axis=0)
    return voxel_map.moments(voxels, nearest), jnp.isfinite(gaps.min(axis=0))


def _nearer_side(voxels: VoxelMap, points: Array, level: Array | int) -> Array:
    """-1 or 1 on each axis, towards the nearer border of the point's voxel."""
    scaled = points / voxel_map.level_size(voxels, level)
    return jnp.where(scaled - jnp.floor(scaled) < 0.5, -1, 1).astype(jnp.int32)
