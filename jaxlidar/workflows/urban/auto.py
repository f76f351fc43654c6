"""Our registration: ground-aided gravity, outlines correlated from above, and a short 3D finish."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.host_poses import levelling, moved, planar_pose, rotated
from jaxlidar.runtime.kernels import host
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.settings import UrbanSettings
from jaxlidar.urban import relief, search, verification
from jaxlidar.urban.gravity import ground_aided_gravity
from jaxlidar.urban.search import Placement
from jaxlidar.workflows.downsampling import evened
from jaxlidar.workflows.urban.survey import Survey

_POINTS, _VOXELS = 32768, 8192  # for a single scan; a larger cloud gets more
_FARTHEST = 1000.0
_CANDIDATES, _VERIFIED = 40, 5

_voxel_surfels = shard_over_scans(verification.voxel_surfels)
_align_anchors = shard_over_scans(verification.align_anchors)


class Candidate(NamedTuple):
    """survey_from_cloud, how well it fits, and the share of the cloud that the survey covers."""

    pose: np.ndarray
    score: float
    overlap: float


class Local:
    """What is known of a cloud about its centre before it is placed.

    Attributes:
      gravity: in the cloud's frame.
      flags: `no_walls` or `one_wall_direction`, if it has too little to be placed by.
    """

    def __init__(self, points: np.ndarray, settings: UrbanSettings) -> None:
        size = 1 if len(points) < 150_000 else 4
        points = points[np.hypot(points[:, 0], points[:, 1]) < _FARTHEST]
        most = size * _POINTS
        arrays = padded(evened(points, most, 2 * verification.VOXEL), least=most)
        for capacity in (size * _VOXELS, most):
            self._voxels, surfels = _voxel_surfels(*arrays, capacity=capacity)
            if (count := int(jax.device_get(self._voxels.needed))) <= capacity:
                break
        means, normals, planar = (values[:count] for values in jax.device_get(surfels))

        self.gravity = ground_aided_gravity(
            host(normals[planar]), np.radians(settings.max_tilt_deg)
        )
        self._level = level = levelling(self.gravity)
        self._features = features = verification.features_of(
            moved(level, points),
            verification.Surfels(moved(level, means), rotated(level, normals), planar),
        )
        self._lowest = features.relief.lowest_points(without=features.relief.edges)
        weak, strong = features.information
        self.flags: tuple[str, ...] = ()
        if strong < 2 or self._features.is_raised.sum() < 10:
            self.flags = ("no_walls",)
        elif weak < max(1.0, 0.005 * strong):
            self.flags = ("one_wall_direction",)

    @functools.cached_property
    def _template(self) -> Any:
        return search.make_template(self._features.relief, self._features.walls)

    def near(self, survey: Survey, position: np.ndarray, settings: UrbanSettings) -> Candidate:
        """The best place near a guess; the cloud is already turned as the guess has it."""
        limits = int(np.ceil(2 * settings.guess_error)), 1.4 * np.radians(settings.guess_error_deg)
        found = search.best_near(
            self._template, survey.images, Placement(0, 0, position[:2]), *limits
        )
        return self._finished(survey, found)

    def anywhere(self, survey: Survey) -> list[Candidate]:
        """The best distinct places in the whole survey, verified in 3D, best first."""
        images = self._template, survey.images
        places = [
            search.best_near(*images, p, 3, 0.05)
            for p in search.best_anywhere(*images, _CANDIDATES)
        ]
        found = [self._finished(survey, place) for place in search.distinct(places, _VERIFIED)]
        return sorted(found, key=lambda candidate: -candidate.score * min(2 * candidate.overlap, 1))

    def judged(self, survey: Survey, pose: np.ndarray) -> Candidate:
        """Any pose, with its score."""
        placed = moved(pose @ self._level.T, self._features.means)
        return Candidate(
            pose, *verification.agreement(placed, self._features.is_raised, survey.relief)
        )

    def _finished(self, survey: Survey, place: Placement) -> Candidate:
        """Sets the cloud on the ground, then aligns the survey's sparse points to its dense planes."""
        pose = planar_pose(place.heading, place.position)
        lowest = moved(pose, self._lowest)
        a, b, c = relief.ground_offset(lowest, survey.relief, about=place.position)
        if np.isnan(c):
            return Candidate(pose @ self._level, 0.0, 0.0)
        pose[:3, :3] = levelling(np.array([a, b, -1])).T[:3, :3] @ pose[:3, :3]
        pose[2, 3] = c
        back, box = np.linalg.inv(pose), (lowest.min(axis=0), lowest.max(axis=0))
        nearby = (moved(back, tiles.around(*box)) for tiles in (survey.upright, survey.flat))
        anchors = moved(self._level.T, verification.anchors_on(self._features, *nearby))
        source = padded(anchors, least=2 * verification.ANCHORS)
        change = host(_align_anchors(*source, self._voxels))
        return self.judged(survey, pose @ self._level @ np.linalg.inv(change))
