"""Data association: the voxels that correspond to a cloud's points."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry import voxel_hash, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.gauss_newton import Residuals
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import Vec, dot, stored
from jaxlidar.geometry.voxel_map import ROUGH, Moments, VoxelMap

AGREEMENT = 0.7  # least cosine between the normals of a point and of its voxel

_ROUGH_RELIABILITY = 0.005  # the information in a match to a voxel's mean, against one to a plane


def match_by_normal(voxels: VoxelMap, level: Array | int, source: Surface) -> Residuals:
    """The planes of the two voxels along each point's normal that face its way.

    A point with no normal is matched to its own voxel's mean, along two axes that alternate from
    point to point; that makes poles and trunks count at no extra cost.
    """
    points, normals, valid = source
    voxel, rough = (
        facing_voxels(voxels, points, normals, level),
        voxel_map.face_of(normals) == ROUGH,
    )
    axes = ((jnp.arange(len(points)) + jnp.arange(2)[:, None]) % 3)[..., None] == jnp.arange(3)
    planes, offsets = jnp.where(rough[:, None], axes, voxel.normals), points - voxel.means
    planes, offsets = stored((planes, offsets))
    found = valid & jnp.where(rough, voxel.weights >= 3, dot(planes, normals) > AGREEMENT)
    # Beyond the border there may be only the tail of a surface's noise, which must count as little.
    held = stored(found * voxel.weights)
    shares = jnp.where(rough, held > 0, held / jnp.maximum(held[0] + held[1], 1e-9))
    distances, variances = dot(planes, offsets), jnp.maximum(voxel.variance_along(planes), 0)
    distances, variances, shares = stored((distances, variances, shares))
    return Residuals(
        directions=Vec.of(planes),
        distances=distances,
        variances=variances,
        weights=shares,
        source_directions=Vec.of(jnp.where(rough[:, None], axes, normals)),
        reliability=jnp.where(rough, _ROUGH_RELIABILITY, 1.0),
    )


def match_to_planes(voxels: VoxelMap, level: Array | int, source: Surface) -> Residuals:
    """The plane fitted to the nearest voxel's points, if they are flat."""
    voxel, found = _nearest(voxels, source.points, level, least_weight=6)
    values, vectors = eigh3(voxel.covariances)
    flat = (values[..., 0] < 0.1 * values[..., 1]) & (values[..., 1] > 0.02 * values[..., 2])
    normals = Vec.of(vectors[..., 0])
    return Residuals(
        directions=normals,
        distances=normals.dot(Vec.of(source.points - voxel.means)),
        variances=jnp.maximum(values[..., 0], 0),
        weights=(source.valid & found & flat) * 1.0,
        source_directions=normals,
    )


def match_to_points(voxels: VoxelMap, level: Array | int, source: Surface) -> Residuals:
    """The nearest voxel's mean, as one plane for each axis."""
    voxel, found = _nearest(voxels, source.points, level, least_weight=1e-6)
    axes = Vec.of(jnp.broadcast_to(jnp.eye(3)[:, None], (3, *source.points.shape)))
    offsets = (source.points - voxel.means[0]).T
    return Residuals(
        directions=axes,
        distances=offsets,
        variances=0 * offsets,
        weights=(source.valid & found) * jnp.ones_like(offsets),
        source_directions=axes,
    )


def facing_voxels(
    voxels: VoxelMap, points: Float[Array, "n 3"], normals: Float[Array, "n 3"], level: Array | int
) -> Moments:
    """(2, n): each point's voxel for the side that its normal faces, and the next along that normal.

    Looking on both sides of the nearest border keeps a surface on that border from being cut off.
    """
    faces = voxel_map.face_of(normals)
    step = (faces[:, None] // 2 == jnp.arange(3)) * _nearer_side(voxels, points, level)
    steps = jnp.arange(2)[:, None, None] * jnp.pad(step, ((0, 0), (0, 1)))
    keys = voxel_map.keys_of(voxels, points, faces, level) + steps
    return voxel_map.moments(voxels, voxel_hash.find(voxels.table, keys))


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
