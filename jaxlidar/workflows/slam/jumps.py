"""Finds where scans are missing from a recording with no stamps, in a scene that repeats.

The scan after such a gap settles on the next tree or pillar, and fits a little worse than usual. The scans
on each side of that step then agree closely among themselves, and only loosely with those across it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.host_poses import moved, rotation_angles
from jaxlidar.slam import Info

_SIDE, _POINTS = 4, 4000  # scans on each side, and the most points of each
_FIRST_SCATTER, _LEAST_SCATTER, _MEMORY = 0.3, 0.05, 0.9  # of the drops of the score
_SUSPECT = 2.0  # a drop, in those scatters
_CLOSE, _NEAR = 0.25, 2.0  # voxel widths
_SAME_VIEW = 0.8  # of the usual share of near points; in a doorway the view changes
_STRAIGHT = np.radians(10)  # over both sides; in a turn, skewed scans disagree in just this way
_JUMP = 0.95  # that drop times the share of close points that is lost; right real steps reach 0.7


def jumps(
    steps: Sequence[Info], poses: np.ndarray, returns: Callable[[int], np.ndarray]
) -> Iterator[int]:
    """The scans that such a step leads to. `steps` are those of the last scans."""

    def cloud(first: int) -> np.ndarray:
        own = ((poses[row], returns(row)) for row in range(first, first + _SIDE))
        return np.vstack([moved(pose, part[:: len(part) // _POINTS + 1]) for pose, part in own])

    def shares(before: np.ndarray, after: np.ndarray, width: float) -> np.ndarray:
        gaps = KDTree(before).query(after[::2], distance_upper_bound=_NEAR * width)[0]
        near = np.isfinite(gaps).sum() + 1
        return np.array([near / (len(gaps) + 1), (np.sum(gaps < _CLOSE * width) + 1) / near])

    variance = _FIRST_SCATTER**2
    for row, step in enumerate(steps, len(poses) - len(steps)):
        drop = step.score_drop / np.sqrt(variance + _LEAST_SCATTER**2)
        variance += float((1 - _MEMORY) * (step.score_drop**2 - variance) * step.registered)
        if step.registered and drop > _SUSPECT and 2 * _SIDE <= row <= len(poses) - 2 * _SIDE:
            sides = poses[row - _SIDE : row + _SIDE]
            if rotation_angles(np.linalg.solve(sides[0], sides)).max() > _STRAIGHT:
                continue
            clouds = [cloud(row + k * _SIDE) for k in range(-2, 2)]
            pairs, width = itertools.pairwise(clouds), float(step.width)
            before, across, after = (shares(first, second, width) for first, second in pairs)
            near, close = across / np.minimum(before, after)
            if near > _SAME_VIEW and drop * (1 - close) > _JUMP:
                yield row
