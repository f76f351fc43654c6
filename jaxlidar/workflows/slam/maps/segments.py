"""Which of one scan's points moved: the votes of `carving`, pooled over each object in the scan.

A map's trails run into one another, but within a scan a car or a person stands apart once the
ground is taken out. So the parts of it that no other beam crossed can go with the rest.
"""

import numpy as np
from scipy import sparse

from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.workflows.slam.maps.carving import cases_of, may_follow

# Lengths are in map voxels. All were tuned on the four scenes of experiments/moving_objects.py with
# seeds 0 and 1, and on how little they take from `hilti`, `campus`, `orchard` and `kitti_drive`.
_GROUND_CELL, _GROUND_DEPTH, _LEVEL = 24, 1.0, 0.5  # the ground is the lowest layer that is level
_CELL, _TALLER, _NEAR_CELLS = 3, 2, 30  # beams are farther apart than columns, and more so far away
_SUSPECT_SHARE, _DOUBT = 0.3, 3  # of a segment's points that have votes; added to its suspects
# A segment also needs a share of clear cases. As in `carving`, the bar rises with the scan's stray
# suspects: without that, `kitti_drive` loses 1.3% of its returns, and not 0.1%.
_BARS, _BAR_A_SHARE = (0.1, 0.6), 40.0
# A parked car can share a segment with a passing one, so a point also needs passes near it.
_AROUND, _PASSED_SHARE = 6, 0.2


def are_moving(points: np.ndarray, normals: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """For (N, 3) points with z up, in voxels from the sensor, and their (4, N) `moving.Votes`."""
    passes, hits = votes[:2]
    is_flat, is_voted = normals.any(axis=1), passes + hits > 0
    is_suspect, is_clear = cases_of(votes, is_flat)
    if not is_clear.any():
        return is_clear
    is_ground = _are_lowest(points) & (~is_flat | (np.abs(normals[:, 2]) > _LEVEL))
    rows = np.flatnonzero(is_suspect | (~is_ground & may_follow(passes, hits)))
    labels = _segments(points[rows])
    suspects, clear, voted = (
        np.bincount(labels, m[rows]) for m in (is_suspect, is_clear, is_voted)
    )
    is_accused = suspects > _SUSPECT_SHARE * voted
    bar = np.clip(_BAR_A_SHARE * suspects[~is_accused].sum() / is_voted.sum(), *_BARS)
    rows = rows[(is_accused & (clear > bar * (suspects + _DOUBT)))[labels]]
    is_moving = np.zeros(len(points), bool)
    is_moving[rows] = is_suspect[rows]
    for cells in _cells(points[rows] / _AROUND):
        passed, voted = (np.bincount(cells, m[rows]) for m in (passes > 0, is_voted))
        is_moving[rows] |= (passed >= _PASSED_SHARE * voted)[cells]
    return is_moving


def _are_lowest(points: np.ndarray) -> np.ndarray:
    heights, floor = points[:, 2], np.inf
    for cells in _cells(points[:, :2] / _GROUND_CELL):
        lowest = np.full(len(points), np.inf, heights.dtype)
        np.minimum.at(lowest, cells, heights)
        floor = np.minimum(floor, lowest[cells])
    return heights < floor + _GROUND_DEPTH


def _segments(points: np.ndarray) -> np.ndarray:
    """A label for each point, shared by those that a chain of common cells joins."""
    reaches = np.linalg.norm(points, axis=1, keepdims=True) / (_CELL * _NEAR_CELLS)
    doublings = np.ceil(np.log2(np.maximum(reaches, 1)))
    places = points / (_CELL * 2**doublings) / (1, 1, _TALLER)
    (first, second), count = _cells(np.hstack([places, doublings])), len(points)
    links = sparse.coo_array((np.ones(count, bool), (first, count + second)), (2 * count,) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1][first]


def _cells(places: np.ndarray) -> list[np.ndarray]:
    """Unit cells of two staggered grids, numbered exactly: a hash's collisions would join segments."""
    return [np.unique(voxel_keys(places + s, 1.0), return_inverse=True)[1] for s in (0.0, 0.5)]
