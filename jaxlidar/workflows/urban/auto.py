"""Our registration: ground-aided gravity, outlines correlated from above, and a short 3D finish."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jaxlidar.geometry import registration, voxel_map
from jaxlidar.geometry.eigen import eigh3
from jaxlidar.runtime.kernels import host
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.settings import IcpSettings, UrbanSettings
from jaxlidar.urban import relief, search
from jaxlidar.urban.gravity import ground_aided_gravity
from jaxlidar.urban.search import Placement
from jaxlidar.workflows.host_poses import levelling, moved, planar_pose
from jaxlidar.workflows.urban.survey import Survey

_VOXEL = 1.25  # metres; holds a dozen airborne points
_POINTS, _VOXELS = 32768, 8192  # for a single scan; a larger cloud gets more
_FARTHEST = 1000.0
_ANCHORS = 1024  # of each kind
_FINISH = IcpSettings(max_iterations=2, tolerance=0.004, min_information=3e-4)
_CANDIDATES, _VERIFIED = 40, 5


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
        arrays, capacity = (
            padded(_evened(points, size * _POINTS), least=size * _POINTS),
            size * _VOXELS,
        )
        self._voxels, stats = _planes(*arrays, capacity=capacity)
        if (count := int(jax.device_get(self._voxels.needed))) > capacity:
            self._voxels, stats = _planes(*arrays, capacity=size * _POINTS)
            count = int(jax.device_get(self._voxels.needed))
        means, normals, flat = (values[:count] for values in jax.device_get(stats))

        self.gravity = ground_aided_gravity(host(normals[flat]), np.radians(settings.max_tilt_deg))
        self._level = levelling(self.gravity)
        self._means, normals = moved(self._level, means), normals @ self._level[:3, :3].T
        self._relief = relief.make_relief(moved(self._level, points))
        self._is_raised = (
            self._means[:, 2] > self._relief.at(self._relief.ground, self._means) + relief.STEP
        )
        self._walls = self._means[flat & self._is_raised & (np.abs(normals[:, 2]) < 0.2)]
        cells = np.argwhere((self._relief.low < np.inf) & ~self._relief.edges)
        self._lowest = np.column_stack(
            [cells + self._relief.corner + 0.5, self._relief.low[*cells.T]]
        )

        self._planar_cells = np.zeros(
            (2, *self._relief.low.shape), bool
        )  # steep planes, and others
        cells = (self._means[flat, :2] - self._relief.corner).astype(int)
        self._planar_cells[(np.abs(normals[flat, 2]) > 0.5).astype(int), *cells.T] = True
        self._planar_cells[0] = ndimage.maximum_filter(self._planar_cells[0], 3)

        sloped = normals[flat & (np.abs(normals[:, 2]) < 0.95), :2]  # walls and pitched roofs
        weak, strong = np.linalg.eigvalsh(sloped.T @ sloped)
        self.flags: tuple[str, ...] = ()
        if strong < 2 or self._is_raised.sum() < 10:
            self.flags = ("no_walls",)
        elif weak < max(1.0, 0.005 * strong):
            self.flags = ("one_wall_direction",)

    @functools.cached_property
    def _template(self) -> Any:
        return search.make_template(self._relief, self._walls)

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
        placed = moved(pose @ self._level.T, self._means)
        return Candidate(pose, *relief.agreement(placed, self._is_raised, survey.relief))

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
        anchors = []
        for tiles, wanted in zip((survey.upright, survey.flat), self._planar_cells, strict=True):
            points = moved(back, tiles.around(*box))
            points = points[self._relief.at(wanted, points)]
            low, top = self._relief.span(points)
            points = points[(points[:, 2] > low - 0.5) & (points[:, 2] < top + 0.5)]
            anchors.append(
                points[np.linspace(0, len(points) - 1, min(len(points), _ANCHORS)).astype(int)]
            )
        source = padded(moved(self._level.T, np.concatenate(anchors)), least=2 * _ANCHORS)
        change = host(_finish(*source, self._voxels))
        return self.judged(survey, pose @ self._level @ np.linalg.inv(change))


def _evened(points: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the points, thinned where they are densest."""
    if len(points) <= most:
        return points
    x, y, z = (np.floor(column / (2 * _VOXEL)).astype(np.int64) for column in points.T)
    cells = (x * 73856093 + y * 19349663 + z * 83492791) % (4 * most)
    counts = np.bincount(cells)
    sizes, caps = counts[counts > 0], np.geomspace(1, counts.max(), 40)
    cap = np.interp(0.99 * most, np.minimum(sizes, caps[:, None]).sum(axis=1), caps)
    total = np.cumsum(np.minimum(cap / counts[cells], 1))
    return points[np.diff(total.astype(int), prepend=0) > 0][:most]


@shard_over_scans
def _planes(points: Any, valid: Any, capacity: int) -> tuple[voxel_map.VoxelMap, tuple]:
    voxels, _ = voxel_map.add(voxel_map.empty(capacity, _VOXEL), points, valid)
    held = voxel_map.moments(voxels)
    values, axes = eigh3(held.covariances)
    flat = (held.weights >= 5) & (values[:, 0] < 0.05 * values[:, 1]) & (values[:, 1] > 0.02)
    return voxels, (held.means, axes[:, :, 0], flat)


@shard_over_scans
def _finish(points: Any, valid: Any, voxels: voxel_map.VoxelMap) -> Any:
    # The ground, which fits at once, narrows the kernel before the few wall points have pulled the
    # cloud home. Each fresh start widens it again.
    def again(_: Any, pose: Any) -> Any:
        return registration.icp(points, valid, voxels, pose, settings=_FINISH).pose

    return jax.lax.fori_loop(0, 3, again, jnp.eye(4))
