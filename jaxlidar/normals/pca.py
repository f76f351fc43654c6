"""Normals for clouds with no beam grid: the direction in which a neighbourhood is thinnest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_hash, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import Vec, dot, safe_norm
from jaxlidar.normals.lattice import Normals, facing_sensor, split

CURVED = 0.1  # share of the variance that lies along the normal; a crease has more
_FEWEST = 6  # points in a voxel, for a plane
_LUCK = 0.5  # over their number, how much flatter than their surface a few points can happen to be
_EDGE_ON, _CLEARANCE = 0.15, 0.3  # a cosine of incidence, and metres between a plane and the sensor
_COLLINEAR = 1e-5  # middle eigenvalue over largest, below which rounding picks the normal


def nearest_neighbours(points: np.ndarray, valid: np.ndarray, count: int = 30) -> np.ndarray:
    """(N, count) rows of each valid point's nearest valid points, itself included; -1 for none.

    This is the set-up for `pca_normals`. It runs on the host, in SciPy's KD-tree.
    """
    from scipy.spatial import KDTree  # a third of a second to import

    check_shapes(points=(points, "n axes"), valid=(valid, "n"))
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
    channels, valid, directions, variation = _neighbourhood_planes(points, valid, neighbours)
    return facing_sensor(Vec(*directions.T), channels, valid, valid & (variation > CURVED))


@jax.jit
def surface_variation(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], neighbours: Int[Array, "n k"]
) -> Float[Array, " n"]:
    """Each neighbourhood's least eigenvalue over the sum of all three: 0 on a plane, at most 1/3."""
    return _neighbourhood_planes(points, valid, neighbours)[-1]


def _neighbourhood_planes(
    points: Array, valid: Array, neighbours: Array
) -> tuple[Vec, Array, Array, Array]:
    check_shapes(points=(points, "n 3"), valid=(valid, "n"), neighbours=(neighbours, "n k"))
    channels, valid = split(points, valid)
    points = jnp.stack(channels, axis=-1)
    used = valid[neighbours] & (neighbours >= 0)
    directions, variation = patch_planes(points[neighbours] - points[:, None], used)
    return channels, valid, directions, variation


@jax.jit
def patch_planes(
    offsets: Float[Array, "n k 3"], used: Bool[Array, "n k"]
) -> tuple[Float[Array, "n 3"], Float[Array, " n"]]:
    """From offsets to neighbours: a normal of either sign, zero if they are in line, and the surface
    variation, which is the share of their variance that lies along it."""
    count = jnp.maximum(jnp.sum(used, axis=1), 1)
    parts = [jnp.where(used, offsets[..., k], 0.0) for k in range(3)]

    def add(sums: list[Array], neighbour: list[Array]) -> tuple[list[Array], None]:
        terms = [*neighbour, *(neighbour[i] * neighbour[j] for i, j in pairs)]
        return [total + term for total, term in zip(sums, terms, strict=True)], None

    pairs = [(i, j) for i in range(3) for j in range(i + 1)]
    sums, _ = jax.lax.scan(add, [jnp.zeros(len(used))] * 9, [part.T for part in parts])
    means = [total / count for total in sums]
    products = {(i, j): means[3 + k] - means[i] * means[j] for k, (i, j) in enumerate(pairs)}
    rows = [jnp.stack([products[max(i, j), min(i, j)] for j in range(3)], -1) for i in range(3)]
    values, vectors = eigh3(jnp.stack(rows, -2))
    spans = values[:, 1:2] > _COLLINEAR * values[:, 2:]
    return vectors[:, :, 0] * spans, values[:, 0] / jnp.maximum(jnp.sum(values, axis=1), 1e-12)


@jax.jit
def voxel_normals(
    points: Float[Array, "n 3"], valid: Bool[Array, " n"], voxel_size: float | Array
) -> Normals:
    """Plane fits to the points that share a voxel, which need no search and no host.

    Each point takes the flattest voxel, of 1, 2 or 4 times `voxel_size`. In a small one, range noise
    turns the normal away from the ray, alike in every scan, which ICP would take for structure. A plane
    that runs nearly through the sensor, which is at the origin, gives no normal.
    """
    check_shapes(points=(points, "n 3"), valid=(valid, "n"))
    channels, valid = split(points, valid)
    points = jnp.stack(channels, axis=-1)

    def coarsen(best: tuple[Array, Array], scale: Array) -> tuple[tuple[Array, Array], None]:
        voxels = voxel_map.empty(len(points), scale * voxel_size)
        voxels, rows = voxel_map.add(voxels, points, valid)
        moments, rows = _well_filled(voxels, rows)
        values, vectors = eigh3(moments.covariances)
        # One scan line and its range noise make a flat, thin strip, but not the surface.
        flat = (values[:, 0] < 0.15 * values[:, 1]) & (values[:, 1] > 0.05 * values[:, 2])
        flat &= values[:, 1] > (0.08 * voxels.voxel_size) ** 2
        # One scan line across a crease is flat too, in the plane of its rays.
        passing = jnp.abs(dot(vectors[:, :, 0], moments.means))
        flat &= passing > jnp.minimum(_EDGE_ON * safe_norm(moments.means), _CLEARANCE)
        doubt = values[:, 0] / (values[:, 1] + 1e-12) + _LUCK / (moments.weights + 1)
        doubt = jnp.take(jnp.where(flat, doubt, jnp.inf), rows, fill_value=np.inf)
        normals = jnp.take(vectors[:, :, 0], rows, axis=0, fill_value=0)
        better = doubt < best[1]
        return (jnp.where(better[:, None], normals, best[0]), jnp.minimum(doubt, best[1])), None

    nothing = jnp.zeros_like(points), jnp.full(len(points), jnp.inf)
    (normals, _), _ = jax.lax.scan(coarsen, nothing, jnp.array([1.0, 2.0, 4.0]))
    return facing_sensor(Vec(*normals.T), channels, valid, valid & jnp.all(normals == 0, axis=1))


def _well_filled(voxels: voxel_map.VoxelMap, rows: Array) -> tuple[voxel_map.Moments, Array]:
    """The few voxels with enough points for a plane, and each point's place among them, or past them."""
    capacity, is_filled = len(voxels.sums), voxels.sums[:, 0] >= _FEWEST
    most = capacity // _FEWEST + 1
    places = jnp.where(is_filled, voxel_hash.running_count(is_filled) - 1, most)
    chosen = jnp.full(most, capacity).at[places].set(jnp.arange(capacity), mode="drop")
    return voxel_map.moments(voxels, chosen), jnp.take(places, rows, fill_value=most)
