"""What the adjustment keeps of the scans: a few thousand averaged points of each."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxlidar.adjust import Problem, Sample
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.geometry.voxel_map import face_of
from jaxlidar.workflows.slam.sweeps import sweeps_of

# On the real recordings 1,500 points a scan are no better, and take half as long again.
_POINTS_A_SCAN, _LEAST_POINTS = 1000, 150_000  # a short recording gets more from each scan
_MOST_POINTS = 3_600_000  # of all scans; a step of the adjustment needs about 200 bytes for each
_CELL = 0.5  # voxels within which a scan's points are averaged
_GRID_OFFSET = 0.37  # cells; a floor on their border would have its noise cut in two
_PLANAR_ODDS = 2.0  # of being kept, for a point with a normal

Part = tuple[np.ndarray, np.ndarray]  # (3, n) points of a scan, and their normals
NOTHING: Part = np.zeros((3, 0), np.float32), np.zeros((3, 0), np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """With a `Problem`, all that the adjustment needs.

    Attributes:
      sample: averaged points of the scans.
      frames: (N,) scans share patches only if they have the same number here.
      instants: (N,) of the scans, in usual intervals; None if they have no stamps.
      voxel_size: of the odometry.
      share: of their usual points that the scans gave.
    """

    sample: Sample
    frames: np.ndarray
    instants: np.ndarray | None
    voxel_size: float
    share: float = 1.0

    def thinned(self, most: int) -> Sample:
        """At most about that many points, of all scans alike."""
        count = len(self.sample.scans)
        if count <= most:
            return self.sample
        return self.sample.some(np.arange(most) * count // most)

    def with_velocities(self, problem: Problem) -> Problem:
        """The problem with each scan's twist over a usual interval, from the poses around it."""
        count = len(problem.poses)
        instants = np.arange(count) if self.instants is None else self.instants
        runs = np.split(np.arange(count), 1 + np.flatnonzero(np.diff(self.frames)))
        twists = [sweeps_of(problem.poses[rows], instants[rows])[:, 0] for rows in runs]
        return dataclasses.replace(problem, velocities=np.concatenate(twists))


def quota(scans: int) -> int:
    """How many points each of so many scans gives."""
    return max(_POINTS_A_SCAN, _LEAST_POINTS // scans)


def affordable_share(scans: int) -> float:
    """The share of their quotas that so many scans have room for."""
    return min(_MOST_POINTS / (scans * quota(scans)), 1.0)


def averaged(
    points: np.ndarray, normals: np.ndarray, voxel_size: float, most: int, seed: int
) -> Part:
    """The means of a scan's (n, 3) points by cell and facing side, in random order; `most` of them."""
    if not len(points):
        return NOTHING
    size = _CELL * voxel_size
    keys = voxel_keys(points + np.float32(_GRID_OFFSET * size), size) * 8 + face_of(normals, np)
    keys, rows, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(rows, column) for column in (*points.T, *normals.T)])
    draws = np.random.default_rng(seed).random(len(keys))
    kept = np.argsort(draws / np.where(sums[3:].any(axis=0), _PLANAR_ODDS, 1))[:most]
    means = (sums[:, kept] / counts[kept]).astype(np.float32)
    return means[:3], means[3:]


def as_sample(parts: Sequence[Part]) -> Sample:
    """Of one part for each scan, with every phase at zero."""
    points, normals = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    scans = np.repeat(np.arange(len(parts), dtype=np.int32), [p.shape[1] for p, _ in parts])
    return Sample(points=points, normals=normals, phases=np.zeros_like(points[0]), scans=scans)
