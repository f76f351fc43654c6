"""Our loss: moments for each scan and planar patch, so that a step never touches a point.

With the incidence angle fixed, a corrected point is linear in the model's weights. Let d be a point's
offset from its patch's centre, r its ray, and f_j the bias's derivative by weight j. The sum of
z z^T over z = (1, d, f_1 r, f_2 r, ...) then gives a patch's covariance exactly, for any change of
weights and poses. For a model that is not linear it is exact to first order.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.depth.losses import Loss, min_eigenvalue_loss, sample_covariances
from jaxlidar.depth.models import Model, incidence_angles, linearized, polynomial
from jaxlidar.depth.neighbourhoods import FLATNESS
from jaxlidar.depth.optimize import Params, correction_poses
from jaxlidar.geometry import poses, voxel_hash, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, matmul, safe_norm, stored, unit

FULL_ENTRY = 30  # more points of one scan share its errors, and so add little

_FEWEST_POINTS = 8
_LEAST_WIDTH = 0.03  # eigenvalue 2 over 3; looser than Eq. 12, for strips that a voxel cuts off
_NOISE_FLOOR = 1e-3  # metres
_CHUNK = 512  # points whose products fit in a cache


class Patches(NamedTuple):
    """Entries, one for each scan that sees a patch. Vectors are in the world's axes.

    Attributes:
      moments: the upper triangle of the entry's sum of z z^T.
      levers: lever arms, from the scan's sensor to the patch's centre.
      scans: the entry's scan.
      owners: its patch; the number of patches for padding.
      weights: of each patch in the loss.
      rotations: world-from-sensor of each scan.
      groups: each scan's row of `Params.corrections`, or -1 to hold it.
    """

    moments: Float[Array, "e terms"]
    levers: Float[Array, "e 3"]
    scans: Int[Array, " e"]
    owners: Int[Array, " e"]
    weights: Float[Array, " p"]
    rotations: Float[Array, "s 3 3"]
    groups: Int[Array, " s"]


class ScanEntries(NamedTuple):
    """One scan's entries, of which the first `needed` are in use if that many fit."""

    keys: Int[Array, "capacity 4"]
    moments: Float[Array, "capacity terms"]
    needed: Int[Array, ""]


def denoised(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    size: float | Array,
) -> tuple[Float[Array, "n 3"], Float[Array, " n"]]:
    """Each point's normal and depth, as its voxel's mean plane has them: what the model should see.

    A model that sees a point's own noise in its depth can lower the loss by shrinking that noise,
    and so learns a bias that is not there. Noise in its angle makes it learn too little.
    """
    empty = voxel_map.empty(len(points), size, covariances=False)
    voxels, rows = voxel_map.add(empty, points, valid, normals)
    plane = voxel_map.moments(voxels, rows)
    behind = dot(normals, plane.means - points) / jnp.minimum(dot(normals, unit(points)), -0.05)
    return plane.normals, safe_norm(points) + jnp.clip(behind, -0.1, 0.1)


def scan_entries(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    depths: Float[Array, " n"],
    pose: Float[Array, "4 4"],
    size: float | Array,
    params: Any,
    directions: Float[Array, "weights k"],
    model: Model,
    capacity: int,
) -> ScanEntries:
    """Sums a scan's planar points, as `params` correct them, by voxel and facing side.

    The model is evaluated at `depths`: the measured ones, or better those of `denoised`. Its
    slopes are taken along the `directions` of its flattened weights.
    """
    valid &= dot(normals, normals) > 0
    points = jnp.where(valid[:, None], points, 1.0)
    depths, rays = jnp.where(valid, depths, 1.0), unit(points)
    angles = stored(incidence_angles(rays, normals))
    bias, slopes = linearized(model, params, depths, angles, directions)
    bias = stored(bias)
    world, rays, slopes = stored(
        (poses.transform(pose, points - bias[:, None] * rays), poses.rotate(pose, rays), slopes)
    )
    empty = voxel_map.empty(capacity, size, covariances=False)
    voxels, rows = voxel_map.add(empty, world, valid, poses.rotate(pose, normals))
    offsets = world - (voxels.table.keys.at[rows, :3].get(mode="clip") + 0.5) * size
    scaled = (slopes[:, :, None] * rays[:, None, :]).reshape(len(points), -1)
    z = stored(jnp.concatenate([jnp.ones((len(points), 1)), offsets, scaled], axis=1))

    def add(sums: Array, some: tuple[Array, Array]) -> tuple[Array, None]:
        return sums.at[some[1]].add(some[0][:, :, None] * some[0][:, None, :], mode="drop"), None

    chunk = math.gcd(len(z), _CHUNK)
    chunks = z.reshape(-1, chunk, z.shape[1]), rows.reshape(-1, chunk)
    sums, _ = jax.lax.scan(add, jnp.zeros((capacity, z.shape[1], z.shape[1])), chunks)
    return ScanEntries(voxels.table.keys, sums[:, *np.triu_indices(z.shape[1])], voxels.needed)


def patch_weights(eigenvalues: Array, counts: Array, seen_by: Array) -> Array:
    """Weights under which Eq. 7 sums to half a chi-squared.

    They are zero unless a patch is flat and two scans or more see it.
    """
    least, middle, largest = eigenvalues.T
    kept = (seen_by >= 2) & (counts >= _FEWEST_POINTS)
    kept &= (least <= FLATNESS * middle) & (middle > _LEAST_WIDTH * largest)
    thickness = jnp.maximum(least, 0)
    usual = jnp.nanmedian(jnp.where(kept | ~kept.any(), thickness, jnp.nan)) + _NOISE_FLOOR**2
    # Geman-McClure, on the usual thickness: a patch with two surfaces in it counts for little.
    return kept * 0.5 * (counts - 1) / usual / (1 + thickness / (4 * usual)) ** 2


def make_patches(
    points: Float[Array, "s n 3"],
    normals: Float[Array, "s n 3"],
    valid: Bool[Array, "s n"],
    world_from_sensor: Float[Array, "s 4 4"],
    size: float | Array,
    params: Any,
    model: Model = polynomial,
    capacity: int = 2048,
) -> tuple[Patches, Int[Array, ""]]:
    """Cuts the map of scans, as `model` at `params` corrects them, into patches `size` wide.

    The world's origin must be near the scans. The first scan is held, and scan k + 1 takes row k of
    `Params.corrections`. Also returns the capacity that is needed: if that is over `capacity`,
    patches were left out. Under `jit`, `model` and `capacity` are static.
    """
    check_shapes(
        points=(points, "s n 3"),
        normals=(normals, "s n 3"),
        valid=(valid, "s n"),
        world_from_sensor=(world_from_sensor, "s 4 4"),
    )
    count, directions = len(points), jnp.eye(len(ravel_pytree(params)[0]))

    def of_scan(scan: tuple[Array, ...]) -> ScanEntries:
        points, normals, valid, pose = scan
        normals, depths = denoised(points, normals, valid, size)
        return scan_entries(
            points, normals, valid, depths, pose, size, params, directions, model, capacity
        )

    found = jax.lax.map(of_scan, (points, normals, valid, world_from_sensor))
    keys, moments = jnp.concatenate(found.keys), jnp.concatenate(found.moments)
    table, owners = voxel_hash.insert(voxel_hash.empty(capacity), keys, moments[:, 0] > 0)
    scans = jnp.repeat(jnp.arange(count), capacity)
    patches = Patches(
        moments=moments * FULL_ENTRY / jnp.maximum(moments[:, :1], FULL_ENTRY),
        levers=(keys[:, :3] + 0.5) * size - jnp.asarray(world_from_sensor)[scans, :3, 3],
        scans=scans,
        owners=owners,
        weights=jnp.ones(capacity),
        rotations=world_from_sensor[:, :3, :3],
        groups=jnp.arange(count) - 1,
    )
    unchanged = Params(model=jnp.zeros(len(directions)), corrections=jnp.zeros((count, 6)))
    weights = patch_weights(
        eigh3(patch_covariances(unchanged, patches))[0],
        jax.ops.segment_sum(patches.moments[:, 0], owners, capacity),
        jax.ops.segment_sum(jnp.ones_like(owners), owners, capacity),
    )
    needed = jnp.maximum(table.size, found.needed.max())
    return patches._replace(weights=jax.lax.stop_gradient(weights)), needed


def weight_count(patches: Patches) -> int:
    """How many weights of a model the moments are for."""
    return (math.isqrt(2 * patches.moments.shape[-1]) - 4) // 3


def square_index(size: int) -> np.ndarray:
    """(size, size) where each element of a symmetric matrix is in its upper triangle."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def patch_covariances(params: Params, patches: Patches) -> Float[Array, "p 3 3"]:
    """Eq. 6 of each patch. `params.model` is the flat change of weights since they were built."""
    # (1, d - sum_j w_j f_j r) = mix z, so its moments are linear in the stored ones.
    shift = jnp.pad(jnp.kron(-params.model[None], jnp.eye(3)), ((1, 0), (0, 0)))
    mix = jnp.concatenate([jnp.eye(4), shift], axis=1)
    pairs = jnp.kron(mix, mix).T
    linear = jax.ops.segment_sum(
        pairs, square_index(mix.shape[1]).ravel(), patches.moments.shape[1]
    )
    moments = matmul(patches.moments, linear).T.reshape(4, 4, -1)
    changes = pose_changes(params.corrections, patches.rotations, patches.groups)[patches.scans]
    return moved_covariances(moments, changes, patches.levers, patches.owners, len(patches.weights))


def pose_changes(
    corrections: Float[Array, "g 6"], rotations: Float[Array, "s 3 3"], groups: Int[Array, " s"]
) -> Float[Array, "s 4 4"]:
    """Each scan's correction less the identity, about its sensor and in the world's axes."""
    world_from_sensor = poses.make_pose(rotations, jnp.zeros((len(groups), 3)))
    change = poses.compose(world_from_sensor, correction_poses(corrections, groups) - jnp.eye(4))
    return poses.compose(change, jnp.swapaxes(world_from_sensor, 1, 2))


def moved_covariances(
    moments: Float[Array, "4 4 e"],
    changes: Float[Array, "e 4 4"],
    levers: Float[Array, "e 3"],
    owners: Int[Array, " e"],
    count: int,
) -> Float[Array, "count 3 3"]:
    """Eq. 6 of each patch, once its entries have moved by their scans' `pose_changes`."""
    # A correction turns the scan about its sensor, which moves the patch's centre too.
    offsets, turns = poses.transform(changes, levers), changes[:, :3, :3] + jnp.eye(3)
    move = jnp.concatenate([offsets.T[:, None], turns.transpose(1, 2, 0)], axis=1)
    move = jnp.concatenate([jnp.broadcast_to(jnp.eye(4)[:1, :, None], (1, *move.shape[1:])), move])
    half = sum((move[:, k, None] * moments[k] for k in range(4)), jnp.zeros(()))
    moved = sum(half[:, None, k] * move[None, :, k] for k in range(4))
    return sample_covariances(jnp.moveaxis(moved, -1, 0), owners, count)


def patch_loss(
    params: Params, patches: Patches, loss: Loss = min_eigenvalue_loss
) -> Float[Array, ""]:
    """The weighted sum of `loss` over the patches; `params.model` is the flat change of weights."""
    check_shapes(
        model=(params.model, str(weight_count(patches))),
        corrections=(params.corrections, "g 6"),
        moments=(patches.moments, "e terms"),
        levers=(patches.levers, "e 3"),
        scans=(patches.scans, "e"),
        owners=(patches.owners, "e"),
        rotations=(patches.rotations, "s 3 3"),
        groups=(patches.groups, "s"),
    )
    return jnp.sum(patches.weights * loss(patch_covariances(params, patches)))
