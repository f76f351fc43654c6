"""Tracks scans against a map that they do not change."""

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.host_poses import make_pose, orthonormalized
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam.reduction import SURFELS
from jaxlidar.workflows.normals.estimation import local_planes
from jaxlidar.workflows.slam import cloud_maps
from jaxlidar.workflows.slam.samples import Sample, thinned

_REACH = 70  # voxels from the path
_MOST_POINTS = 40 * SURFELS
_NEIGHBOURS = 12
_ROUGH = 0.02  # surface variation above which a point gets no normal
_SIGMAS = (0.15, 0.01)  # of a guess: voxels and radians
_FARTHEST = 1.0  # voxels from its guess that a scan may be placed
_LEAST_OVERLAP = 0.3


class FixedMap:
    """Loads the part of a cloud around a stretch of path into the odometry's local map."""

    def __init__(self, cloud: Cloud, voxel_size: float) -> None:
        points = cloud.points[cloud.valid]
        keys = voxel_keys(points - np.median(points[::100], axis=0), voxel_size / 2)
        self._points = points[np.unique(keys, return_index=True)[1]]
        self._tree, self._size = KDTree(self._points), voxel_size
        self._normals = np.full(self._points.shape, np.nan, np.float32)
        self._centre, self._state = np.eye(4), cloud_maps.filled(points[:0], points[:0], voxel_size)

    def load(self, path: np.ndarray) -> None:
        """For scans at these (N, 3) positions."""
        self._centre = make_pose(np.eye(3), path.mean(axis=0))
        reach = _REACH * self._size + np.linalg.norm(np.ptp(path, axis=0)) / 2
        rows = np.array(self._tree.query_ball_point(path.mean(axis=0), reach), int)
        offsets = self._points[rows] - path.mean(axis=0)
        ranges = np.linalg.norm(offsets, axis=1) + self._size
        picked = np.argsort(ranges * np.random.default_rng(0).random(len(rows)))[:_MOST_POINTS]
        new = picked[np.isnan(self._normals[rows[picked], 0])]
        if len(new) and len(rows) > _NEIGHBOURS:
            normals, variation = local_planes(offsets, _NEIGHBOURS, new)
            self._normals[rows[new]] = normals * (variation < _ROUGH)[:, None]
        points, normals = offsets[picked], np.nan_to_num(self._normals[rows[picked]])
        normals *= np.where(np.sum(normals * points, axis=1, keepdims=True) > 0, -1, 1)
        self._state = cloud_maps.filled(points, normals, self._size)._replace(
            usual_overlap=to_device(1.0),  # or else every scan would be searched for
            usual_score=to_device(-np.inf),
        )

    def placed(self, sample: Sample, guess: np.ndarray) -> np.ndarray | None:
        """map_from_sensor, if the scan fits near the guess in every direction."""
        start = np.linalg.inv(self._centre) @ guess
        sigmas = np.repeat(_SIGMAS, 3) * np.repeat([self._size, 1], 3)
        state = self._state._replace(pose=to_device(start))
        fit = cloud_maps.fitted(state, thinned(sample), np.diag(sigmas**2))
        pose = orthonormalized(np.array(fit.pose, float))
        is_near = np.linalg.norm((pose - start)[:3, 3]) < _FARTHEST * self._size
        fits = is_near and fit.overlap > _LEAST_OVERLAP and not fit.degenerate
        return self._centre @ pose if fits else None
