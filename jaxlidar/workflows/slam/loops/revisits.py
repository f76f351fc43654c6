"""Checks whether two submaps show one place, by tracking one in a local map made of the other."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.host_poses import moved
from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam.reduction import SURFELS
from jaxlidar.workflows.downsampling import voxel_keys
from jaxlidar.workflows.slam import cloud_maps, steps
from jaxlidar.workflows.slam.fusion import Submap

_REACH = 60  # voxels from the sensor's path; what lies beyond was seen too thinly to compare
_TARGET_CHUNKS = 12
_LEAST_OVERLAP = 0.35
_LEAST_AGREEMENT = 0.6
_LEAST_MARGIN, _BLIND_MARGIN = 0.4, 1.5
_GUESS_COVARIANCE = np.diag(np.repeat([1.0, 0.1], 3) ** 2)  # voxels and radians


class Outline(NamedTuple):
    """A submap's points at even density, in random order, and the positions of its scans.

    The normal of a rough point is zero.
    """

    points: np.ndarray
    normals: np.ndarray
    path: np.ndarray


def outline(submap: Submap, path: np.ndarray, voxel_size: float) -> Outline:
    """The best measured point in each half voxel near the path."""
    order = np.argsort(submap.rough - submap.weights / (submap.weights.max() + 1))
    rows = order[np.unique(voxel_keys(submap.points, voxel_size / 2)[order], return_index=True)[1]]
    reach = _REACH * voxel_size + np.linalg.norm(np.ptp(path, axis=0)) / 2
    rows = rows[np.linalg.norm(submap.points[rows] - path.mean(axis=0), axis=1) < reach]
    rows = np.random.default_rng(0).permutation(rows)[: _TARGET_CHUNKS * SURFELS]
    normals = submap.normals[rows].astype(np.float32) * ~submap.rough[rows, None]
    return Outline(submap.points[rows], normals, path)


def verified(
    new: Outline, old: Outline, guess: np.ndarray, voxel_size: float, *, blind: bool
) -> np.ndarray | None:
    """old_from_new near the guess, if the two agree there and nowhere else within the wide search.

    The rows of an orchard fit at many shifts, and so are no proof. A `blind` guess has no odometry
    behind it, and needs a clearer lead.
    """
    nearest = KDTree(old.points)
    shared = (
        nearest.query(moved(guess, new.points), distance_upper_bound=4 * voxel_size)[0] < np.inf
    )
    if shared.mean() < _LEAST_OVERLAP or shared.sum() < SURFELS / 4:
        return None
    centre = np.eye(4)  # the tracker turns a scan about its sensor
    centre[:3, 3] = new.points[shared].mean(axis=0)
    start = guess @ centre
    state = cloud_maps.filled(*_seen_from(start, old.points, old.normals), voxel_size)
    source = cloud_maps.as_scan(
        *_seen_from(centre, new.points[shared], new.normals[shared]), voxel_size
    )
    still = cloud_maps.at_rest(_GUESS_COVARIANCE * np.repeat([voxel_size**2, 1], 3))
    info = steps.fetched(steps.advance(state, source, still, to_device(1.0))[1])
    found = start @ info.motion @ np.linalg.inv(centre)
    agreement = _agreement(new, old, nearest, found, voxel_size)
    is_unique = (
        info.registered
        and not info.unconstrained
        and info.margin > (_BLIND_MARGIN if blind else _LEAST_MARGIN)
    )
    return found if is_unique and agreement > _LEAST_AGREEMENT else None


def _agreement(new: Outline, old: Outline, nearest: KDTree, pose: np.ndarray, size: float) -> float:
    """Of the points that both sensors passed close to, the share that the old submap has too.

    It is the least over the three axes that the normals face, or the ground alone would agree.
    """
    points = moved(pose, new.points)
    ranges = np.maximum(KDTree(old.path).query(points)[0], KDTree(new.path).query(new.points)[0])
    near = np.argsort(ranges)[: max(len(ranges) // 3, 1)]
    has_twin = nearest.query(points[near], distance_upper_bound=size)[0] < np.inf
    normals = new.normals[near]
    axes = np.linalg.eigh(normals.T @ normals)[1]
    weights = np.where(normals.any(axis=1, keepdims=True), (normals @ axes) ** 2, 1 / 3)
    return float(np.min(has_twin @ weights / (weights.sum(axis=0) + 1e-9)))


def _seen_from(
    pose: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return moved(np.linalg.inv(pose), points), normals @ pose[:3, :3]
