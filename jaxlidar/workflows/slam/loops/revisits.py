"""Checks whether two submaps show one place, by tracking one in a local map made of the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxlidar import slam
from jaxlidar.host_poses import moved, rotated
from jaxlidar.slam.reduction import SURFELS
from jaxlidar.workflows.adjust.observations import averaged
from jaxlidar.workflows.slam import cloud_maps
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_REACH = 60  # voxels from the sensor's path; what lies beyond was seen too thinly to compare
_MOST_SCANS, _TARGET_CHUNKS = 32, 12
_LEAST_OVERLAP = 0.35
_LEAST_AGREEMENT = 0.6
_LEAST_MARGIN, _BLIND_MARGIN = 0.4, 1.5
_GUESS_COVARIANCE = np.diag(np.repeat([1.0, 0.1], 3) ** 2)  # voxels and radians
_SEAM_COVARIANCE = np.diag(np.repeat([0.3, 0.02], 3) ** 2)


class Outline(NamedTuple):
    """A submap's points at even density, in random order, and the positions of its scans.

    The normal of a rough point is zero.
    """

    points: np.ndarray
    normals: np.ndarray
    path: np.ndarray


def outline(scans: PlacedScans, rows: Sequence[int], anchor: int, voxel_size: float) -> Outline:
    """The mean point of each half voxel near the path of these scans, in the frame of scan `anchor`."""
    poses = np.linalg.solve(scans.track.poses[anchor], scans.track.poses[rows]).astype(np.float32)
    some = slice(None, None, len(rows) // _MOST_SCANS + 1)
    parts = list(zip(map(scans.returns, rows[some]), poses[some], strict=True))
    points = np.vstack([moved(pose, own) for (own, _), pose in parts])
    normals, path = np.vstack([rotated(pose, own) for (_, own), pose in parts]), poses[:, :3, 3]
    reach = _REACH * voxel_size + np.linalg.norm(np.ptp(path, axis=0)) / 2
    offsets = points - path.mean(axis=0)
    near = np.einsum("ni,ni->n", offsets, offsets) < reach**2
    means, facing = averaged(points[near], normals[near], voxel_size, _TARGET_CHUNKS * SURFELS, 0)
    facing = facing / np.maximum(np.linalg.norm(facing, axis=0), 1e-9)
    order = np.random.default_rng(0).permutation(means.shape[1])
    return Outline(means.T[order], facing.T[order], path)


def offset(new: Outline, old: Outline, voxel_size: float) -> float | None:
    """The metres by which ICP shifts the origin of two outlines that share it; None if it cannot tell."""
    if min(len(new.points), len(old.points)) < SURFELS / 4:
        return None
    rows = np.flatnonzero(
        KDTree(old.points).query(new.points, distance_upper_bound=2 * voxel_size)[0] < np.inf
    )
    if len(rows) < SURFELS / 4:
        return None
    state = cloud_maps.filled(old.points, old.normals, voxel_size)
    info = _tracked(state, new.points[rows], new.normals[rows], voxel_size, _SEAM_COVARIANCE)
    is_pinned = info.registered and not info.unconstrained
    return float(np.linalg.norm(info.motion[:3, 3])) if is_pinned else None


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
    source = _seen_from(centre, new.points[shared], new.normals[shared])
    info = _tracked(state, *source, voxel_size, _GUESS_COVARIANCE)
    found = start @ info.motion @ np.linalg.inv(centre)
    agreement = _agreement(new, old, nearest, found, voxel_size)
    is_unique = (
        info.registered
        and not info.unconstrained
        and info.margin > (_BLIND_MARGIN if blind else _LEAST_MARGIN)
    )
    return found if is_unique and agreement > _LEAST_AGREEMENT else None


def _tracked(
    state: slam.State, points: np.ndarray, normals: np.ndarray, size: float, covariance: np.ndarray
) -> slam.Info:
    in_metres = covariance * np.repeat([size**2, 1], 3)
    return cloud_maps.registered(state, points, normals, size, in_metres)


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
