"""The loss as published: every kept point's own fixed neighbourhood, gathered at each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxlidar.depth.losses import Loss, normalized_eigenvalue_loss, sample_covariances
from jaxlidar.depth.models import Model, corrected_points, polynomial
from jaxlidar.depth.optimize import Params, correction_poses
from jaxlidar.geometry import poses

FEWEST_NEIGHBOURS = 5  # Eq. 11
FLATNESS = 0.25  # Eq. 12: most for eigenvalue 1 over 2, and least for 2 over 3
VIEWPOINT_SPREAD = 0.36  # Eq. 13, in square metres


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


def covariances_of(corrected: Array, corrections: Array, data: Neighbourhoods) -> Array:
    """Eq. 6 around each centre, in the map (Eq. 9) of points that are already corrected."""
    adjusted = poses.compose(data.poses, correction_poses(corrections, data.groups))
    world = poses.transform(adjusted[data.scans], corrected)
    offsets = world[data.members] - jnp.take(data.centres, data.owners, axis=0, mode="clip")
    lifted = jnp.pad(offsets, ((0, 0), (1, 0)), constant_values=1.0)
    return sample_covariances(
        lifted[:, :, None] * lifted[:, None, :], data.owners, len(data.centres)
    )


def neighbourhood_loss(
    params: Params,
    data: Neighbourhoods,
    model: Model = polynomial,
    loss: Loss = normalized_eigenvalue_loss,
) -> Float[Array, ""]:
    """Eq. 14: the mean loss over the centres. Incidence angles are fixed by the given normals."""
    corrected = corrected_points(
        model, params.model, data.points, jax.lax.stop_gradient(data.normals)
    )
    return jnp.mean(loss(covariances_of(corrected, params.corrections, data)))


def select_neighbourhoods(
    world: np.ndarray,
    viewpoints: np.ndarray,
    radius: float,
    candidates: np.ndarray | None = None,
    flatness: float = FLATNESS,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eqs. 10-13, on the host: centres with enough neighbours, flat, and seen from far apart.

    Args:
      world: (N, 3) the map's points.
      viewpoints: (N, 3) where each was seen from.
      radius: of a neighbourhood.
      candidates: the points that may be centres; by default all.
      flatness: the most for eigenvalue 1 over 2. The authors' value lets corners pass.

    Returns:
      The centres as rows of `world`, then `members` and `owners` as in `Neighbourhoods`.
    """
    from scipy.spatial import KDTree

    candidates = np.arange(len(world)) if candidates is None else candidates
    tree, centres, members, owners, kept = KDTree(world), [], [], [], 0
    for chunk in np.array_split(candidates, len(candidates) // 8192 + 1):
        pairs = KDTree(world[chunk]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        own, other = pairs["i"], pairs["j"]
        counts = np.bincount(own, minlength=len(chunk))
        values = np.linalg.eigvalsh(_covariances(world[other] - world[chunk[own]], own, counts))
        spread = _covariances(viewpoints[other] - viewpoints[chunk[own]], own, counts)
        good = (counts >= FEWEST_NEIGHBOURS) & (values[:, 0] <= flatness * values[:, 1])
        good &= (values[:, 1] >= FLATNESS * values[:, 2]) & (values[:, 2] > 0)
        good &= np.trace(spread, axis1=1, axis2=2) >= VIEWPOINT_SPREAD
        centres.append(chunk[good])
        members.append(other[good[own]].astype(np.int32))
        owners.append((kept + np.cumsum(good) - 1)[own[good[own]]].astype(np.int32))
        kept += int(good.sum())
    return np.concatenate(centres), np.concatenate(members), np.concatenate(owners)


def _covariances(offsets: np.ndarray, owners: np.ndarray, counts: np.ndarray) -> np.ndarray:
    sums = np.array([np.bincount(owners, x, len(counts)) for x in offsets.T])
    products = [[np.bincount(owners, x * y, len(counts)) for x in offsets.T] for y in offsets.T]
    scatter = np.array(products) - sums[:, None] * sums[None] / np.maximum(counts, 1)
    return np.moveaxis(scatter / np.maximum(counts - 1, 1), -1, 0)
