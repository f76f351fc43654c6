"""Voxels that hold the moments of their points and the sum of their normals.

A key is a voxel's integer coordinates and a tag. The tag keeps apart the levels of a pyramid, and
surfaces that face different ways: a wall and the floor in one voxel stay two planes, as do the two
sides of a wall.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_hash
from jaxlidar.geometry.vectors import SQUARE, UPPER, dot, stacked, stored, unit
from jaxlidar.geometry.voxel_hash import VoxelHash

LEVEL_FACTOR = 3  # each level's voxels are this many times as wide as the last's
LEVELS = 3
ROUGH = 6  # the face of points with no normal; 0 to 5 are +x, -x, +y, -y, +z, -z

TAGS_A_LEVEL = 8
_FIRST_MOMENTS = 7


class VoxelMap(NamedTuple):
    """A sparse voxel grid of fixed capacity and unlimited extent.

    Attributes:
      table: keys to rows.
      sums: for each row, the weighted sums of 1, d, the normal, and the upper triangle of d d^T,
        where d is a point's offset from the centre of its voxel.
      voxel_size: of level 0, in metres.
      origin: where the zero of the float coordinates is, in voxels of the coarsest level. Moving
        it keeps those coordinates small on a long run.
    """

    table: VoxelHash
    sums: Float[Array, "capacity terms"]
    voxel_size: Float[Array, ""]
    origin: Int[Array, " 3"]

    @property
    def needed(self) -> Int[Array, ""]:
        """A capacity that would have held everything added so far."""
        return self.table.size

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Whether points were left out for lack of room."""
        return self.table.size > self.sums.shape[-2]


class Moments(NamedTuple):
    """What voxels hold; weight and normal are zero for an empty one.

    `spread` is the upper triangle of the covariance, or empty in a map that does not keep it.
    """

    weights: Float[Array, "*n"]
    means: Float[Array, "*n 3"]
    normals: Float[Array, "*n 3"]
    spread: tuple[Float[Array, "*n"], ...]

    @property
    def covariances(self) -> Float[Array, "*n 3 3"]:
        """Of each voxel's points, divided by their weight."""
        return stacked(*(self.spread[k] for k in SQUARE)).reshape(*self.weights.shape, 3, 3)

    def variance_along(self, axes: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
        """Of each voxel's points along a unit vector."""
        pairs = zip(self.spread, UPPER, strict=True)
        terms = [(1 + (i != j)) * c * axes[..., i] * axes[..., j] for c, (i, j) in pairs]
        return sum(terms[1:], terms[0])


def empty(capacity: int, voxel_size: float | Array, *, covariances: bool = True) -> VoxelMap:
    """A map with room for `capacity` voxels. One that only averages needs no `covariances`."""
    size, origin = jnp.asarray(voxel_size, jnp.float32), jnp.zeros(3, jnp.int32)
    sums = jnp.zeros((capacity, _FIRST_MOMENTS + covariances * len(UPPER)))
    return VoxelMap(voxel_hash.empty(capacity), sums, size, origin)


def add(
    voxels: VoxelMap,
    points: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    normals: Float[Array, "n 3"] | None = None,
    *,
    weights: Float[Array, " n"] | float = 1.0,
    level: Int[Array, " n"] | int = 0,
    faces: Int[Array, " n"] | None = None,
) -> tuple[VoxelMap, Int[Array, " n"]]:
    """Adds the valid points, and returns the row of each: the capacity if it is in none.

    `faces` replaces the class that is otherwise read from each normal.
    """
    valid = valid & jnp.isfinite(dot(points, points))
    points = jnp.where(valid[:, None], points, 0.0)
    normals = jnp.zeros_like(points) if normals is None else jnp.where(valid[:, None], normals, 0.0)
    points, normals = stored((points, normals))
    keys = keys_of(voxels, points, face_of(normals) if faces is None else faces, level)
    table, rows = voxel_hash.insert(voxels.table, keys, valid)
    d = stored(points - _centres(voxels, keys))
    terms = [jnp.ones(len(d)), *d.T, *normals.T, *(d[:, i] * d[:, j] for i, j in UPPER)]
    terms = [weights * term for term in terms[: voxels.sums.shape[1]]]
    sums = voxels.sums.at[rows].add(stacked(*terms), mode="drop")
    return voxels._replace(table=table, sums=sums), rows


def moments(voxels: VoxelMap, rows: Int[Array, "*n"] | None = None) -> Moments:
    """Mean, covariance and averaged normal of the given rows, or of all."""
    sums, keys = voxels.sums, voxels.table.keys
    weights = sums[:, 0]
    if rows is not None:
        sums, keys = (jnp.take(table, rows, axis=0, mode="clip") for table in (sums, keys))
        weights = jnp.where(rows < len(voxels.sums), sums[..., 0], 0.0)
    share = (weights > 0) / jnp.where(weights > 0, weights, 1.0)
    d = sums[..., 1:4] * share[..., None]
    spread = tuple(
        sums[..., k] * share - d[..., i] * d[..., j]
        for k, (i, j) in zip(range(_FIRST_MOMENTS, sums.shape[-1]), UPPER, strict=False)
    )
    normals = unit(sums[..., 4:7] * share[..., None])
    return Moments(weights, _centres(voxels, keys) + d, normals, spread)


def retain(voxels: VoxelMap, kept: Bool[Array, " capacity"]) -> tuple[VoxelMap, Array]:
    """The map with only the `kept` rows, and the new row of each old one."""
    capacity = len(voxels.sums)
    kept &= jnp.arange(capacity) < voxels.table.size
    table, rows = voxel_hash.insert(voxel_hash.empty(capacity), voxels.table.keys, kept)
    sums = jnp.zeros_like(voxels.sums).at[rows].add(voxels.sums, mode="drop")
    return voxels._replace(table=table, sums=sums), rows


def level_size(voxels: VoxelMap, level: Array | int) -> Array:
    """The width of a level's voxels."""
    return voxels.voxel_size * _per_level(level, LEVEL_FACTOR)


def face_of(normals: Any, xp: ModuleType = jnp) -> Any:
    """The side of a cube that each normal points through, or `ROUGH`; `xp` may be NumPy."""
    x, y, z = (normals[..., axis] for axis in range(3))
    # The unequal factors move the borders off 45 degrees, where many walls would straddle them.
    a, b, c = abs(x), 0.85 * abs(y), 1.1 * abs(z)
    face = xp.where((c >= a) & (c >= b), 4 + (z < 0), xp.where(a >= b, 0 + (x < 0), 2 + (y < 0)))
    return xp.where(a + b + c > 0, face, ROUGH).astype(xp.int32)


def keys_of(
    voxels: VoxelMap, points: Float[Array, "*n 3"], faces: Int[Array, "*n"], level: Array | int
) -> Int[Array, "*n 4"]:
    """The keys of the voxels that hold `points`."""
    level = jnp.asarray(level, jnp.int32)
    cells = jnp.floor(points / level_size(voxels, level)[..., None]).astype(jnp.int32)
    tags = jnp.broadcast_to(faces + TAGS_A_LEVEL * level, points.shape[:-1])
    return jnp.concatenate([cells + _origin_cell(voxels, level), tags[..., None]], axis=-1)


def _centres(voxels: VoxelMap, keys: Array) -> Array:
    level = keys[..., 3] // TAGS_A_LEVEL
    cells = keys[..., :3] - _origin_cell(voxels, level)
    return (cells + 0.5) * level_size(voxels, level)[..., None]


def _origin_cell(voxels: VoxelMap, level: Array) -> Array:
    return voxels.origin * _per_level(LEVELS - 1 - level, LEVEL_FACTOR)[..., None]


def _per_level(level: Array | int, factor: int) -> Array:
    """factor ** level, exactly."""
    power = jnp.ones_like(level, jnp.int32)
    for step in range(1, LEVELS):
        power = jnp.where(level >= step, power * factor, power)
    return power
