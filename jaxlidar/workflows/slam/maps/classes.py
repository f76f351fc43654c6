"""A LAS class for each return of a scan: still, moving, on the sensor's carrier, or noise."""

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.host_poses import levelling
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.maps.carrier import Carrier
from jaxlidar.workflows.slam.maps.placed import PlacedScans
from jaxlidar.workflows.slam.maps.segments import are_moving
from jaxlidar.workflows.slam.maps.voters import Voters

STILL, LOW_NOISE, HIGH_NOISE = 1, 7, 18  # LAS 1.4 calls the first "unclassified"
MOVING, CARRIER = 64, 65  # it leaves those from 64 on to its users

_VOTERS = 32  # `segments` was tuned with so many

# Noise has no neighbour within so many map voxels, nor within so many of the angles between returns
# that fill so many steradians. With them the simulated scenes, which have none, lose under 0.02%.
_ALONE_VOXELS, _ALONE_SPACINGS, _FIELD = 5, 4, 4.0
_MOST_ECHOES = 2  # of one pulse


def by_name(counts: np.ndarray) -> dict[str, int]:
    """The counts of a histogram of classes."""
    still, moving, carried, *noise = counts[
        [STILL, MOVING, CARRIER, LOW_NOISE, HIGH_NOISE]
    ].tolist()
    return {"still": still, "moving": moving, "carrier": carried, "noise": sum(noise)}


class Classifier:
    """Classes a recording's scans, which should come in order. `ups` (N, 3) are in their frames."""

    def __init__(
        self, clouds: Clouds, scans: PlacedScans, voxel_size: float, ups: np.ndarray
    ) -> None:
        self._size, self._ups = voxel_size, ups
        self._carrier = Carrier(clouds, scans, voxel_size)
        self._voters = Voters(scans, voxel_size, _VOTERS)

    def __call__(
        self, index: int, points: np.ndarray, normals: np.ndarray, measured: np.ndarray
    ) -> np.ndarray:
        """For (N, 3) deskewed points, their normals or zeros, and the same points as measured.

        One return stands for those of this scan in its voxel; one with a normal, if there is any.
        """
        _, rows, counts = np.unique(
            voxel_keys(points, self._size), return_inverse=True, return_counts=True
        )
        chosen, flat = np.empty(len(counts), np.intp), np.flatnonzero(normals.any(axis=1))
        chosen[rows] = np.arange(len(rows))
        chosen[rows[flat]] = flat
        points, normals = (a.take(chosen, axis=0).astype(np.float32) for a in (points, normals))
        votes = self._voters.votes(index, points, normals)
        turn = np.float32(levelling(-self._ups[index])[:3, :3].T)
        level = points @ (turn / np.float32(self._size))
        classes = np.where(are_moving(level, normals @ turn, votes), MOVING, STILL)
        _, hits, _, occupied = votes
        is_unseen = hits + occupied == 0
        lone = np.flatnonzero(is_unseen & (counts <= _MOST_ECHOES))
        noise = _alone(level, lone, np.sqrt(_FIELD / len(rows)))
        classes[noise] = np.where(level[noise, 2] > 0, HIGH_NOISE, LOW_NOISE)
        is_carried = self._carrier.holds(measured, ((classes != STILL) | is_unseen)[rows])
        return np.where(is_carried, CARRIER, classes[rows]).astype(np.uint8)


def _alone(points: np.ndarray, rows: np.ndarray, spacing: float) -> np.ndarray:
    """Those of `rows` that have no other point near. `points` are in voxels from the sensor."""
    if not len(rows):
        return rows
    gaps = KDTree(points, 64, False, balanced_tree=False).query(points[rows], [2])[0][:, 0]
    reaches = _ALONE_SPACINGS * spacing * np.linalg.norm(points[rows], axis=1)
    return rows[gaps > np.maximum(reaches, _ALONE_VOXELS)]
