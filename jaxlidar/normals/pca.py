"""Normals for clouds with no beam grid: the direction in which a neighbourhood is thinnest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import matmul
from jaxlidar.normals.lattice import Normals, Vec, facing_sensor, split

_CURVED = 0.1  # share of the variance that lies along the normal; a crease has more
_COLLINEAR = 1e-5  # middle eigenvalue over largest, below which rounding picks the normal


def nearest_neighbours(points: np.ndarray, valid: np.ndarray, count: int = 30) -> np.ndarray:
    """(N, count) rows of each valid point's nearest valid points, itself included; -1 for none.

    This is the set-up for `pca_normals`. It runs on the host, in SciPy's KD-tree.
    """
    from scipy.spatial import KDTree  # a third of a second to import

    rows = np.flatnonzero(valid)
    neighbours = np.full((len(points), count), -1, np.int32)
    if len(rows):
        kept = np.asarray(points)[rows]
        _, found = KDTree(kept, balanced_tree=False).query(kept, count, workers=-1)
        neighbours[rows] = np.append(rows, -1)[found].reshape(len(rows), count)
    return neighbours


@jax.jit
def pca_normals(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], neighbours: Int[Array, "n k"]
) -> Normals:
    """Plane fits to given neighbourhoods, as from `nearest_neighbours`; -1 is no neighbour."""
    planes, valid = split(points, valid)
    points = jnp.stack(planes, axis=-1)
    used = valid[neighbours] & (neighbours >= 0)
    return patch_normals(points[neighbours] - points[:, None], used, points, valid)


@jax.jit
def patch_normals(
    offsets: Float[Array, "n k 3"],
    used: Bool[Array, "n k"],
    rays: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
) -> Normals:
    """`pca_normals` from each point's offsets to its neighbours; normals face against `rays`."""
    count = jnp.maximum(jnp.sum(used, axis=1), 1)[:, None, None]
    offsets = jnp.where(used[..., None], offsets, 0.0)
    centred = jnp.where(used[..., None], offsets - offsets.sum(axis=1, keepdims=True) / count, 0.0)
    values, vectors = eigh3(matmul(jnp.swapaxes(centred, 1, 2), centred) / count)
    curved = values[:, 0] > _CURVED * jnp.sum(values, axis=1)
    spans = values[:, 1] > _COLLINEAR * values[:, 2]
    return facing_sensor(Vec(*vectors[:, :, 0].T), Vec(*rays.T), valid & spans, valid & curved)


@jax.jit
def voxel_normals(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], voxel_size: float | Array
) -> Normals:
    """Plane fits to the points that share a voxel, which need no search and no host.

    Each point takes the smallest voxel, of 1, 2 or 4 times `voxel_size`, whose points are flat.
    """
    planes, valid = split(points, valid)
    points = jnp.stack(planes, axis=-1)

    def coarsen(normals: Array, scale: Array) -> tuple[Array, None]:
        voxels = voxel_map.empty(len(points), scale * voxel_size)
        voxels, rows = voxel_map.add(voxels, points, valid)
        moments = voxel_map.moments(voxels)
        values, vectors = eigh3(moments.covariances)
        # One scan line and its range noise make a flat, thin strip, but not the surface.
        flat = (values[:, 0] < 0.15 * values[:, 1]) & (values[:, 1] > 0.05 * values[:, 2])
        flat &= (moments.weights >= 6) & (values[:, 1] > (0.08 * voxels.voxel_size) ** 2)
        found = jnp.take(vectors[:, :, 0] * flat[:, None], rows, axis=0, fill_value=0)
        return jnp.where(jnp.any(normals != 0, axis=1, keepdims=True), normals, found), None

    normals, _ = jax.lax.scan(coarsen, jnp.zeros_like(points), jnp.array([1.0, 2.0, 4.0]))
    return facing_sensor(Vec(*normals.T), planes, valid, valid & jnp.all(normals == 0, axis=1))
