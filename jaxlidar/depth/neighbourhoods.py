"""The loss as published: every kept point's own fixed neighbourhood, gathered at each step."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxlidar.depth.losses import Loss, normalized_eigenvalue_loss, sample_covariances
from jaxlidar.depth.models import Model, corrected_points, polynomial
from jaxlidar.depth.optimize import Params, correction_poses
from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes

FEWEST_NEIGHBOURS = 5  # Eq. 11
FLATNESS = 0.25  # Eq. 12: most for eigenvalue 1 over 2, and least for 2 over 3
VIEWPOINT_DISPERSION = 0.36  # Eq. 13, in square metres
_SHADOW_NEIGHBOURS = np.radians(1)  # between two rays, in the authors' code


class Neighbourhoods(NamedTuple):
    """Scans, and which of their points lie around each centre.

    Attributes:
      points: in their sensor's frame.
      normals: likewise; a point with a zero normal is not corrected.
      scans: each point's scan.
      poses: world-from-sensor, with the world's origin near the scans.
      groups: each scan's row of `Params.corrections`, or -1 to hold it.
      centres: in the world, where they were when they were chosen.
      members: a point, for each pair of a centre and a neighbour.
      owners: that pair's centre; the number of centres for padding.
    """

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    scans: Int[Array, " n"]
    poses: Float[Array, "s 4 4"]
    groups: Int[Array, " s"]
    centres: Float[Array, "c 3"]
    members: Int[Array, " pairs"]
    owners: Int[Array, " pairs"]


def neighbourhood_loss(
    params: Params,
    data: Neighbourhoods,
    model: Model = polynomial,
    loss: Loss = normalized_eigenvalue_loss,
) -> Float[Array, ""]:
    """Eq. 14: the mean loss over the centres. Incidence angles are fixed by the given normals."""
    check_shapes(
        points=(data.points, "n 3"),
        normals=(data.normals, "n 3"),
        scans=(data.scans, "n"),
        poses=(data.poses, "s 4 4"),
        groups=(data.groups, "s"),
        centres=(data.centres, "c 3"),
        members=(data.members, "pairs"),
        owners=(data.owners, "pairs"),
        corrections=(params.corrections, "g 6"),
    )
    normals = jax.lax.stop_gradient(data.normals)
    corrected = corrected_points(model, params.model, data.points, normals)  # Eq. 3
    adjusted = poses.compose(data.poses, correction_poses(params.corrections, data.groups))
    world = poses.transform(adjusted[data.scans], corrected)  # Eq. 9
    offsets = world[data.members] - jnp.take(data.centres, data.owners, axis=0, mode="clip")
    lifted = jnp.pad(offsets, ((0, 0), (1, 0)), constant_values=1.0)
    moments = lifted[:, :, None] * lifted[:, None, :]
    return jnp.mean(loss(sample_covariances(moments, data.owners, len(data.centres))))


def select_neighbourhoods(
    world: np.ndarray,
    viewpoints: np.ndarray,
    radius: float,
    candidates: np.ndarray | None = None,
    flatness: float = FLATNESS,
    max_variance: float | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eqs. 10-13, on the host: centres with enough neighbours, flat, and seen from far apart.

    Args:
      world: (N, 3) the map's points.
      viewpoints: (N, 3) where each was seen from.
      radius: of a neighbourhood.
      candidates: the points that may be centres; by default all.
      flatness: the most for eigenvalue 1 over 2. The authors' value lets corners pass.
      max_variance: the most for eigenvalue 1, in square metres; a bound of the authors' code.

    Returns:
      The centres as rows of `world`, then `members` and `owners` as in `Neighbourhoods`.
    """
    check_shapes(world=(world, "n 3"), viewpoints=(viewpoints, "n 3"), candidates=(candidates, "c"))
    candidates = np.arange(len(world)) if candidates is None else candidates
    centres, members, owners, kept = [], [], [], 0
    for chunk, own, other in _within_radius(world, candidates, radius):
        good, _ = _planes(world, chunk, own, other, flatness, max_variance)
        dispersion = _covariances(viewpoints, chunk, own, other)
        good &= np.trace(dispersion, axis1=1, axis2=2) >= VIEWPOINT_DISPERSION
        centres.append(chunk[good])
        members.append(other[good[own]].astype(np.int32))
        owners.append((kept + np.cumsum(good) - 1)[own[good[own]]].astype(np.int32))
        kept += int(good.sum())
    return np.concatenate(centres), np.concatenate(members), np.concatenate(owners)


def planar_normals(
    points: np.ndarray, radius: float, flatness: float = FLATNESS, max_variance: float | None = None
) -> np.ndarray:
    """Section III-B, on the host: PCA normals of either sign; zero where Eq. 11 or 12 fails."""
    normals = np.zeros_like(points)
    for chunk, own, other in _within_radius(points, np.arange(len(points)), radius):
        flat, directions = _planes(points, chunk, own, other, flatness, max_variance)
        normals[chunk[flat]] = directions[flat]
    return normals


def shadowed(points: np.ndarray, angle: float) -> np.ndarray:
    """The authors' shadow filter, on the host: points that lie behind a neighbour, to within `angle`.

    A beam that straddles an edge gives such returns, and so does any surface seen at a grazing angle.
    """
    rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    is_behind = np.zeros(len(points), bool)
    for chunk, own, other in _within_radius(rays, np.arange(len(rays)), _SHADOW_NEIGHBOURS):
        gaps = points[chunk[own]] - points[other]
        along = np.sum(gaps * rays[chunk[own]], axis=1)
        is_behind[chunk[own[along > np.cos(angle) * np.linalg.norm(gaps, axis=1)]]] = True
    return is_behind


def _within_radius(
    points: np.ndarray, centres: np.ndarray, radius: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of the centres, with each pair's place in the chunk and its neighbour."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    for chunk in np.array_split(centres, len(centres) // 8192 + 1):
        pairs = KDTree(points[chunk]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        yield chunk, pairs["i"], pairs["j"]


def _planes(
    points: np.ndarray,
    chunk: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    flatness: float,
    max_variance: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Which centres pass Eqs. 11 and 12, and the first eigenvector of each."""
    values, vectors = np.linalg.eigh(_covariances(points, chunk, own, other))
    flat = (values[:, 0] <= flatness * values[:, 1]) & (values[:, 1] >= FLATNESS * values[:, 2])
    flat &= (np.bincount(own, minlength=len(chunk)) >= FEWEST_NEIGHBOURS) & (values[:, 2] > 0)
    return flat & (values[:, 0] <= (max_variance or np.inf)), vectors[:, :, 0]


def _covariances(
    points: np.ndarray, chunk: np.ndarray, owners: np.ndarray, members: np.ndarray
) -> np.ndarray:
    offsets = points[members] - points[chunk[owners]]
    counts = np.bincount(owners, minlength=len(chunk))
    sums = np.array([np.bincount(owners, x, len(counts)) for x in offsets.T])
    products = [[np.bincount(owners, x * y, len(counts)) for x in offsets.T] for y in offsets.T]
    scatter = np.array(products) - sums[:, None] * sums[None] / np.maximum(counts, 1)
    return np.moveaxis(scatter / np.maximum(counts - 1, 1), -1, 0)
