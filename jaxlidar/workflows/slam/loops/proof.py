"""Proves that two submaps show one place, where no odometry says so.

`revisits.verified` is not enough there: it takes one street for another.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxlidar.host_poses import levelling, moved
from jaxlidar.workflows.pairs.registration import register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.slam.breaks import conflict
from jaxlidar.workflows.slam.loops.revisits import Outline
from jaxlidar.workflows.slam.maps.placed import PlacedScans
from jaxlidar.workflows.slam.samples import ODOMETRY_POINTS, Sample

# Wrong matches between real streets reach that rivalry, but have a conflict of 0.011 or more; right ones in
# a simulated office have up to 0.78 and 0.002.
_MOST_RIVALRY, _MOST_CONFLICT, _LOOKING = 0.85, 0.005, 12
# With no close rival: right matches of real runs have up to 0.03, and wrong ones in a courtyard 0.2 or more.
_MOST_CONFLICT_BY_SUPPORT = 0.1
_AGREEING = 2.0  # voxels between two methods' poses


class Side(NamedTuple):
    """An outline in the frame of a scan, and the direction that is up there."""

    scan: int
    outline: Outline
    up: np.ndarray


class Proof(NamedTuple):
    """Among scans whose poses are right within each of their (N,) `frames`."""

    scans: PlacedScans
    frames: np.ndarray
    voxel_size: float

    def found_again(self, old: Side, new: Side, guess: np.ndarray) -> np.ndarray | None:
        """old_from_new, if `register` proves the same pose without the guess."""
        pose, is_trusted = self.registered(old, new, None)
        apart = np.linalg.norm(moved(pose - guess, new.outline.points), axis=1)
        return pose if is_trusted and np.median(apart) < _AGREEING * self.voxel_size else None

    def registered(self, old: Side, new: Side, guess: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """old_from_new by `register`, and whether it is proved.

        Free space must agree. In a room any turn by a right angle fits the walls, so there it decides.
        """
        first, second = levelling(-old.up), levelling(-new.up)
        clouds = Target(moved(second, new.outline.points)), Target(moved(first, old.outline.points))
        start = None if guess is None else first @ guess @ second.T
        found = register_to(*clouds, start, is_upright=True)
        pose = first.T @ found.pose @ second
        if found.trusted:
            most = _MOST_CONFLICT_BY_SUPPORT * found.support
        elif found.flags == ("ambiguous",) and found.rival_support <= _MOST_RIVALRY * found.support:
            most = _MOST_CONFLICT
        else:
            return pose, False
        both = self._conflict(old, new, pose), self._conflict(new, old, np.linalg.inv(pose))
        return pose, max(both) < most

    def _conflict(self, one: Side, other: Side, one_from_other: np.ndarray) -> float:
        """The share of `other` that the first scans of `one` saw through."""
        points, poses = (
            np.resize(other.outline.points, (ODOMETRY_POINTS, 3)),
            self.scans.track.poses,
        )
        sample, shares = Sample(*jax.device_put((points, points, points.any(axis=1)))), []
        for row in range(one.scan, len(poses))[:_LOOKING:3]:
            if self.frames[row] == self.frames[one.scan] and (own := self.scans.sample(row)):
                pose = np.linalg.solve(poses[row], poses[one.scan]) @ one_from_other
                shares.append(conflict(jax.device_put(own), sample, pose, self.voxel_size))
        return float(np.mean(shares or [1.0]))
