"""Our registration: ground-aided gravity, outlines correlated from above, and a short 3D finish."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.geometry.surfaces import Surface
from jaxlidar.host_poses import levelling, moved, planar_pose, rotated
from jaxlidar.runtime.kernels import host
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.settings import UrbanSettings
from jaxlidar.urban import evidence, relief, search, verification
from jaxlidar.urban.gravity import ground_aided_gravity
from jaxlidar.urban.search import Placement
from jaxlidar.workflows.downsampling import evened
from jaxlidar.workflows.urban.survey import Survey

_LEAST_LEAD = 0.1  # of one score over another; closer ones are a tie
_TIED_FIT = 0.85
_MOST_RIVALRY = 0.75  # right places give 0.2 to 0.6, and wrong ones about 1
_CROWN_WORTH = 0.01  # the information in a voxel of foliage, against one of a wall
_POINTS, _VOXELS = 32768, 8192  # for a single scan; a larger cloud gets more
_FARTHEST = 1000.0
_CANDIDATES, _VERIFIED = 40, 5

_voxel_surfels = shard_over_scans(verification.voxel_surfels)
_align_anchors = shard_over_scans(verification.align_anchors)
_align_rough, _weigh = shard_over_scans(evidence.align_rough), shard_over_scans(evidence.weigh)


class Candidate(NamedTuple):
    """survey_from_cloud, its score, the share of the cloud that the survey covers, and its `Evidence`."""

    pose: np.ndarray
    score: float = 0.0
    overlap: float = 0.0
    fit: float = 0.0
    rivalry: float = np.inf
    uncertainty: float = np.inf

    @property
    def is_held(self) -> bool:
        """Whether every pose a metre or two away fits clearly worse."""
        return self.rivalry < _MOST_RIVALRY

    def is_rival_of(self, best: "Candidate") -> bool:
        """Whether, at another place than `best`, it could as well be the right one."""
        is_tie = self.score > best.score - _LEAST_LEAD
        return is_tie and (self.is_held or self.fit > _TIED_FIT * best.fit)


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
            self._voxels, self._surface, surfels = _voxel_surfels(*arrays, capacity=capacity)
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
        raised = features.is_raised.sum()
        self._noise = evidence.TO_PLANES if features.has_walls else evidence.TO_POINTS
        if features.has_walls:
            self._surface = Surface._make(padded(means[planar], normals[planar]))
        self._axes = rotated(level.T, features.axes).astype(np.float32)
        weak, strong = features.information + features.is_wooded * _CROWN_WORTH * raised
        self.flags: tuple[str, ...] = ()
        if strong < 2 or raised < 10:
            self.flags = ("no_walls",)
        elif weak < max(1.0, 0.005 * strong):
            self.flags = ("one_wall_direction",)

    def near(self, survey: Survey, position: np.ndarray, settings: UrbanSettings) -> Candidate:
        """The best place near a guess; the cloud is already turned as the guess has it."""
        limits = int(np.ceil(2 * settings.guess_error)), 1.4 * np.radians(settings.guess_error_deg)
        start = Placement(0, 0, position[:2])
        found = [
            self._finished(survey, search.best_near(*view, start, *limits))
            for view in self._views(survey)
        ]
        return ranked(found)[0]

    def anywhere(self, survey: Survey) -> list[Candidate]:
        """The best distinct places in the whole survey, verified in 3D, best first."""
        found = []
        for view in self._views(survey):
            places = [
                search.best_near(*view, p, 3, 0.05)
                for p in search.best_anywhere(*view, _CANDIDATES)
            ]
            found += [self._finished(survey, p) for p in search.distinct(places, _VERIFIED)]
        return ranked(found)

    def judged(self, survey: Survey, pose: np.ndarray) -> Candidate:
        """Any pose. Its evidence is that of the best fit near it, and its distance from there."""
        best = self._aligned(survey, pose)
        uncertainty = float(np.hypot(best.uncertainty, self.distance(pose, best.pose)))
        score, overlap = self._agreement(survey, pose)
        return best._replace(pose=pose, score=score, overlap=overlap, uncertainty=uncertainty)

    def distance(self, pose: np.ndarray, other: np.ndarray) -> float:
        """The RMS distance between the cloud's voxels at two poses."""
        gaps = moved((pose - other) @ self._level.T, self._features.means)
        return float(np.sqrt(3 * np.mean(gaps**2)))

    def _agreement(self, survey: Survey, pose: np.ndarray) -> tuple[float, float]:
        placed = moved(pose @ self._level.T, self._features.means)
        return verification.agreement(placed, self._features.is_raised, survey.relief)

    def _views(self, survey: Survey) -> Iterator[tuple[search.Template, search.Images]]:
        """What of the cloud is correlated with what of the survey."""
        yield search.make_template(self._features.relief, self._features.walls), survey.images
        if not self._features.has_walls:
            yield search.crown_template(self._features.relief), survey.crowns

    def _finished(self, survey: Survey, place: Placement) -> Candidate:
        """Sets the cloud on the ground, and aligns it in 3D."""
        pose = planar_pose(place.heading, place.position)
        a, b, c = relief.ground_offset(
            moved(pose, self._lowest), survey.relief, about=place.position
        )
        if np.isnan(c):
            return Candidate(pose @ self._level)
        pose[:3, :3] = levelling(np.array([a, b, -1])).T[:3, :3] @ pose[:3, :3]
        pose[2, 3] = c
        if (
            not self._features.has_walls
        ):  # it was the tops that were correlated, so the tilt leaves those
            top = np.median(self._features.relief.at(self._features.relief.top, self._lowest))
            pose[:2, 3] -= top * pose[:2, 2]
            pose[2, 3] += relief.ground_offset(moved(pose, self._lowest), survey.relief)[2]
            if np.isnan(pose[2, 3]):
                return Candidate(planar_pose(place.heading, place.position) @ self._level)
        return self._aligned(survey, pose @ self._level)

    def _aligned(self, survey: Survey, pose: np.ndarray) -> Candidate:
        """Aligns the survey's sparse points to the cloud's dense ones, and weighs the result."""
        lowest = moved(pose @ self._level.T, self._lowest)
        box = lowest.min(axis=0), lowest.max(axis=0)
        around = [tiles.around(*box) for tiles in (survey.upright, survey.flat)]
        if not self._features.has_walls:
            change = host(_align_rough(self._samples(pose, around), self._surface))
            pose = pose @ np.linalg.inv(change)
        if not self._features.is_wooded:
            anchors = self._picked(verification.anchors_on, pose, around)
            pose = pose @ np.linalg.inv(host(_align_anchors(*anchors, self._voxels)))
        found = _weigh(self._samples(pose, around), self._surface, self._axes, noise=self._noise)
        score, overlap = self._agreement(survey, pose)
        fit, rivalry, uncertainty = map(float, jax.device_get(found))
        return Candidate(pose, score, overlap, fit, rivalry, uncertainty)

    def _samples(self, pose: np.ndarray, around: list[np.ndarray]) -> Surface:
        points, valid = self._picked(verification.samples_on, pose, around)
        return Surface(points, np.zeros_like(points), valid)

    def _picked(self, pick: Any, pose: np.ndarray, around: list[np.ndarray]) -> tuple[Any, ...]:
        """Some of the survey's points in the cloud's frame, padded."""
        back = self._level @ np.linalg.inv(pose)
        points = pick(self._features, *(moved(back, part) for part in around))
        return padded(moved(self._level.T, points), least=2 * verification.ANCHORS)


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """Best first: by score, and among those that tie with the best, by their fit in 3D."""
    scores = [one.score * min(2 * one.overlap, 1) for one in candidates]
    keys = [
        (min(score, max(scores) - _LEAST_LEAD), one.fit)
        for score, one in zip(scores, candidates, strict=True)
    ]
    return [candidates[k] for k in sorted(range(len(keys)), key=keys.__getitem__, reverse=True)]
