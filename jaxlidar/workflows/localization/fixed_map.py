"""Tracks scans against a map that they do not change."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh
from scipy.spatial import KDTree

from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.host_poses import make_pose, moved, orthonormalized, rotated
from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam.reduction import SURFELS
from jaxlidar.workflows.adjust.links import LEVER
from jaxlidar.workflows.normals.estimation import local_planes
from jaxlidar.workflows.slam import cloud_maps
from jaxlidar.workflows.slam.samples import Sample, thinned

FIT_SIGMA = 0.04  # voxels by which the map's own errors put a fit off
_REACH = 76  # voxels
_MOST_POINTS = 40 * SURFELS
_NEIGHBOURS = 12
_ROUGH = 0.02  # surface variation above which a point gets no normal
_SIGMAS = (0.15, 0.01)  # of a guess: voxels and radians
_FARTHEST, _FARTHEST_WEAK = 1.0, 0.5  # voxels from its guess that a scan may be placed
_LEAST_OVERLAP = 0.3
_LEAST_SUPPORT = 1 / 3  # tuned on six real recordings, where fits at wrong places reach 0.30
_ACROSS = 0.1  # voxels from the map, along a point's normal


class Fit(NamedTuple):
    """map_from_sensor and its covariance; and whether enough fits to prove the place by itself."""

    pose: np.ndarray
    covariance: np.ndarray
    is_proof: bool


class FixedMap:
    """Loads the part of a cloud around a place into the odometry's local map, from any thread."""

    def __init__(self, points: np.ndarray, voxel_size: float, first: np.ndarray) -> None:
        keys = voxel_keys(points - np.median(points[::100], axis=0), voxel_size / 2)
        self._points = points[np.unique(keys, return_index=True)[1]]
        self._tree, self._size = KDTree(self._points, balanced_tree=False), voxel_size
        self._normals = np.full(self._points.shape, np.nan, np.float32)
        self.load(first)

    def load(self, centre: np.ndarray) -> None:
        """For scans near this position."""
        rows = np.array(self._tree.query_ball_point(centre, _REACH * self._size), int)
        offsets = self._points[rows] - centre
        ranges = np.linalg.norm(offsets, axis=1) + self._size
        picked = np.argsort(ranges * np.random.default_rng(0).random(len(rows)))[:_MOST_POINTS]
        new = picked[np.isnan(self._normals[rows[picked], 0])]
        if len(new) and len(rows) > _NEIGHBOURS:
            normals, variation = local_planes(offsets, _NEIGHBOURS, new)
            self._normals[rows[new]] = normals * (variation < _ROUGH)[:, None]
        points, normals = offsets[picked], np.nan_to_num(self._normals[rows[picked]])
        normals *= np.where(np.sum(normals * points, axis=1, keepdims=True) > 0, -1, 1)
        state = cloud_maps.filled(points, normals, self._size)._replace(
            usual_overlap=to_device(1.0),  # or else every scan would be searched for
            usual_score=to_device(-np.inf),
        )
        self._loaded = make_pose(np.eye(3), centre), jax.block_until_ready(state)

    def placed(self, sample: Sample, guess: np.ndarray) -> Fit | None:
        """If the scan fits near the guess, and is held there in every direction."""
        (centre, state), sample = self._loaded, thinned(sample)
        sigmas = np.repeat(_SIGMAS, 3) * np.repeat([self._size, 1], 3)
        state = state._replace(pose=to_device(np.linalg.inv(centre) @ guess))
        fit = cloud_maps.fitted(state, sample, np.diag(sigmas**2))
        pose = centre @ orthonormalized(np.array(fit.pose, float))
        gap = np.linalg.norm((pose - guess)[:3, 3]) / self._size
        if not (gap < _FARTHEST and fit.overlap > _LEAST_OVERLAP and not fit.degenerate):
            return None
        is_proof = self._support(sample, pose) > _LEAST_SUPPORT
        own = pose_covariances(FIT_SIGMA * self._size * (1 if is_proof else 2), LEVER * self._size)
        return (
            Fit(pose, own + fit.covariance, is_proof) if is_proof or gap < _FARTHEST_WEAK else None
        )

    def _support(self, sample: Sample, pose: np.ndarray) -> float:
        """The share on the map of what faces the worst direction, since the ground fits anywhere."""
        points, normals, valid = jax.device_get(sample)
        rows = np.flatnonzero(valid)[:: valid.sum() // SURFELS + 1]
        points, normals = moved(pose, points[rows]), rotated(pose, normals[rows])
        gaps, nearest = self._tree.query(points, distance_upper_bound=self._size)
        across = np.sum(normals * (points - self._points.take(nearest, 0, mode="clip")), axis=1)
        fitting = normals[np.isfinite(gaps) & (np.abs(across) < _ACROSS * self._size)]
        whole = normals.T @ normals + 10 * np.eye(3)  # a few points support no direction
        return float(eigh(fitting.T @ fitting, whole, eigvals_only=True)[0])
