"""Seams between the passes of a path, by a judge that shares nothing with the adjustment."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.host_poses import moved, travelled
from lib import peers

_AROUND = 4  # scans to either side
_NEAR, _DETOUR = 4.0, 30.0  # metres between the passes, and along the path
_MOST = 24


def revisits(poses: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of scans at one place, spread over the path."""
    places, along = poses[:, :3, 3], travelled(poses)
    pairs = []
    for new, near in enumerate(KDTree(places).query_ball_point(places, _NEAR)):
        if old := [k for k in near if along[new] - along[k] > _DETOUR]:
            pairs.append((min(old, key=lambda k: np.linalg.norm(places[k] - places[new])), new))
    return pairs[:: len(pairs) // _MOST + 1]


def seams(
    scans: Sequence[np.ndarray], poses: np.ndarray, pairs: Sequence[tuple[int, int]]
) -> np.ndarray:
    """The metres by which small_gicp, from the identity, shifts the sensor of each later pass.

    `scans` are as the map has them: corrected and deskewed.
    """

    def merged(middle: int, frame: int) -> np.ndarray:
        rows = range(max(middle - _AROUND, 0), min(middle + _AROUND + 1, len(poses)))
        return np.vstack([moved(np.linalg.solve(poses[frame], poses[k]), scans[k]) for k in rows])

    found = (
        peers.small_gicp_align(
            merged(new, new), peers.small_gicp_target(merged(old, new), 0.1), np.eye(4), 0.1, 0.5
        )
        for old, new in pairs
    )
    return np.array([np.linalg.norm(pose[:3, 3]) for pose in found])
