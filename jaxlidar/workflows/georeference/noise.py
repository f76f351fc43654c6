"""How good a receiver's fixes are, from what it states and from how they fit the path.

An error has a white part, and a slow one that many fixes share. The first shows from fix to fix. The
second is what is left in a part of the path that is fitted rigidly, beyond what drift explains. An error
that all fixes share cannot show, so any that are not clearly RTK count as those of a plain receiver.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlidar.adjust import Problem, Term
from jaxlidar.host_poses import travelled
from jaxlidar.workflows.georeference.rigid import fitted_in_parts, residuals_of

# Per axis and metre of a part, after a rigid fit; the real recordings' ATEs reach half of it. Beyond
# `_STRAIGHT` metres it grows with the square, as a bend does.
_DRIFT, _STRAIGHT = 0.001, 100.0
_PARTS = (25.0, 100.0, 400.0)  # metres
_UNSEEN = 1.5  # a slow error over what the fit leaves of it
_LEAST = 0.01  # metres, of either part
_PLAIN = np.array([1.5, 1.5, 3.0])  # metres; the slow error of a receiver with no corrections
# RTK has a slow error below these metres, and nine in ten fixes within those of a short part's fit.
_RTK_SLOW, _RTK_SCATTER = np.array([0.06, 0.06, 0.12]), 0.3
_OVERSTATED = 3.0  # measured over stated error, beyond which the statement counts for nothing
_FEWEST = 10  # fixes that show their noise
_GRADE = 4.0  # ratio of stated errors within which fixes are judged together
_KERNEL = 4.0  # standard deviations
CLOSE = 0.06  # metres within which the map need not follow the fixes; any closer, it takes up their noise
_MAD = 1.4826


class Noise(NamedTuple):
    """(K, 3) standard deviations in metres, east, north and up; and how many fixes share a slow error."""

    white: np.ndarray
    slow: np.ndarray
    sharing: np.ndarray

    @property
    def single(self) -> np.ndarray:
        """Of one fix."""
        return np.hypot(self.white, self.slow)

    @property
    def effective(self) -> np.ndarray:
        """With which the fixes can count as independent."""
        return np.sqrt(self.white**2 + self.slow**2 * self.sharing)

    def applied(self, term: Term, reach: float) -> Term:
        """A term of fixes with these errors, which pull from `reach` metres away at first."""
        effective = self.effective
        return dataclasses.replace(
            term,
            whitening=np.eye(3) / effective[:, None],
            kernel=_KERNEL * (np.maximum(self.single, CLOSE) / effective).max(axis=1),
            reach=reach / effective[:, 0],
        )


def part_fit(
    problem: Problem, term: Term, frames: np.ndarray, stated: np.ndarray, length: float = _STRAIGHT
) -> tuple[Problem, np.ndarray]:
    """With each part of about that length on its fixes by itself; and the (K, 3) errors beyond drift.

    Those are the residuals, less what a common error of the LiDAR's scale explains.
    """
    along, scans = travelled(problem.poses), term.scans[:, 0]
    count = max(round(along[-1] / length), 1)
    numbers = along // (along[-1] / count + 1e-6) + count * frames
    parts = np.cumsum(np.diff(numbers, prepend=-1) != 0)
    residuals, poses, arms = residuals_of(problem, term), problem.poses.copy(), []
    for part in np.unique(parts[scans]):
        rows = parts[scans] == part
        poses[parts == part, :3, 3] -= np.median(residuals[rows], axis=0)
        arms.append(poses[scans[rows], :3, 3] - poses[scans[rows], :3, 3].mean(axis=0))
    white = np.fmax(np.fmax(_white(residuals, stated), stated[:, [0, 0, 1]]), _LEAST)
    noise = Noise(white, np.full_like(white, _drift(along, length)), np.ones_like(white))
    start = dataclasses.replace(problem, poses=poses)
    fit, arm = fitted_in_parts(start, noise.applied(term, length / 10), parts), np.vstack(arms)
    left, squares = residuals_of(fit, term), np.sum(arm**2, axis=1) + 1e-9
    scale = np.median((np.sum(left * arm, axis=1) / squares)[squares >= np.median(squares)])
    return fit, left - np.clip(scale, -0.02, 0.02) * arm


def measured_noise(problem: Problem, term: Term, frames: np.ndarray, stated: np.ndarray) -> Noise:
    """Of a term's fixes, for a problem that is near them. `stated` is as `Fixes.sigmas`."""
    along = travelled(problem.poses)
    white, slow = _white(residuals_of(problem, term), stated), np.zeros((len(stated), 3))
    lengths = [own for own in _PARTS if own == _PARTS[0] or own < 3 * along[-1]]
    lefts = [part_fit(problem, term, frames, stated, length)[1] for length in lengths]
    for length, left in zip(lengths, lefts, strict=True):
        excess = _by_grade(left, stated) ** 2 - white**2 - _drift(along, length) ** 2
        slow = np.fmax(slow, _UNSEEN * np.sqrt(excess.clip(0)))
    claimed, sharing = stated[:, [0, 0, 1]], np.ones_like(slow)
    for rows in _grades(stated):
        scatter = np.quantile(np.linalg.norm(lefts[0][rows], axis=1), 0.9)
        is_rtk = np.all(slow[rows] <= _RTK_SLOW)
        if np.isnan(claimed[rows, 0]).all():
            is_rtk &= rows.sum() >= _FEWEST and scatter < _RTK_SCATTER
        if not (is_rtk or np.all(slow[rows] <= _OVERSTATED * claimed[rows].max(axis=0))):
            claimed[rows] = np.fmax(claimed[rows], np.hypot(np.fmax(white[rows], 0), _PLAIN))
        white[rows] = np.fmax(white[rows], _LEAST)
        rest = np.sqrt((claimed[rows] ** 2 - white[rows] ** 2).clip(0))
        slow[rows] = np.fmax(np.fmax(slow[rows], rest), _LEAST)
        # Fixes count as one for as far as the path is better than they are.
        own, reach = along[term.scans[rows, 0]], slow[rows] / _DRIFT / 2
        sharing[rows] = np.subtract(
            *(np.searchsorted(own, own[:, None] + w * reach) for w in (1, -1))
        )
    return Noise(white=white, slow=slow, sharing=sharing)


def _drift(along: np.ndarray, length: float) -> float:
    actual = float(along[-1] / max(round(along[-1] / length), 1))
    return _DRIFT * actual * max(actual / _STRAIGHT, 1)


def _grades(stated: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the fixes that are stated to be about as good as each other."""
    logs = np.log(stated[:, 0] / np.fmin.reduce(stated[:, 0])) / np.log(_GRADE)
    grades = np.nan_to_num(np.floor(logs), nan=-1)
    return (grades == grade for grade in np.unique(grades))


def _white(residuals: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """By second differences, which neither drift nor slow errors reach."""
    return _by_grade(residuals, stated, order=2) / np.sqrt(6)


def _by_grade(residuals: np.ndarray, stated: np.ndarray, order: int = 0) -> np.ndarray:
    """For each fix, the robust standard deviations among those of its grade; NaN if they are too few."""
    found = np.full(residuals.shape, np.nan)
    for rows in (rows for rows in _grades(stated) if rows.sum() >= _FEWEST):
        sizes = np.abs(np.diff(residuals[rows], order, axis=0))
        across = np.median(np.hypot(*sizes[:, :2].T)) / np.sqrt(2 * np.log(2))
        found[rows] = across, across, _MAD * np.median(sizes[:, 2])
    return found
