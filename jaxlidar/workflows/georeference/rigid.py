"""Rigid fits of a path, or of its parts, to measured positions."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlidar.adjust import Problem, Term, absolute_pose, make_problem, make_term, solve
from jaxlidar.adjust.terms import Residual
from jaxlidar.host_poses import following, make_pose, moved, nearest_rotation
from jaxlidar.workflows.adjust.ties import DOWN

_TRIALS = 200
_SHORTEST = 1.0  # metres that a stretch must spread over to show its heading
_BASELINE = 15.0  # voxels
_TOPPLED = 1.0  # chord between two verticals: 60 degrees
_TILT = np.radians(2.0)  # by which the vertical that the map shows may be off
_LOOSE = np.diag(
    np.repeat([100.0, np.radians(5.0)], 3) ** 2
)  # holds what a part's terms leave open


class MisfitError(Exception):
    """Measured positions that cannot be those of this run; the clause says why."""


def near_places(
    problem: Problem, term: Term, vertical: Term, frames: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The problem with each stretch moved rigidly onto a term's places, and the distances that are left.

    A stretch with too few of them is turned as its neighbours are. The distances there are NaN.
    """
    scans, places, poses = term.scans[:, 0], term.measured["places"], problem.poses
    points = residuals_of(problem, term) + places
    downs = np.einsum("nij,nj->ni", poses[vertical.scans[:, 0], :3, :3], vertical.measured)
    main = np.argmax(np.bincount(frames[scans]))
    placed, left = np.full_like(poses, np.nan), np.full(len(scans), np.nan)
    for frame in np.unique(frames[scans]):
        rows, down = (
            frames[scans] == frame,
            np.median(downs[frames[vertical.scans[:, 0]] == frame], 0),
        )
        pose, distances = _robust_fit(points[rows], places[rows], down)
        if frame == main or points[rows].std(axis=0).max() > 3 * np.median(distances) + _SHORTEST:
            placed[frames == frame], left[rows] = pose @ poses[frames == frame], distances
    known = np.flatnonzero(np.isfinite(placed[:, 0, 0]))
    shared, poses = problem.shared | {"down": DOWN}, following(poses, known, placed[known])
    start = dataclasses.replace(problem, poses=poses, shared=shared)
    residuals = residuals_of(start, term)
    for frame in np.unique(frames[scans[np.isnan(left)]]):
        poses[frames == frame, :3, 3] -= np.median(residuals[frames[scans] == frame], axis=0)
    is_main = frames[vertical.scans[:, 0]] == main
    if np.median(np.linalg.norm(residuals_of(start, vertical)[is_main], axis=1)) > _TOPPLED:
        raise MisfitError("fit the path only with the map on its side or upside down")
    return start, left


def well_placed(
    scans: np.ndarray, places: np.ndarray, frames: np.ndarray, voxel_size: float
) -> tuple[int, ...]:
    """One of `scans` for each stretch whose (K, 3) good places lie far enough apart to fix it."""
    own = (frames[scans] == frame for frame in np.unique(frames[scans]))
    return tuple(
        int(scans[rows][0])
        for rows in own
        if np.linalg.norm(np.ptp(places[rows, :2], axis=0)) > _BASELINE * voxel_size
    )


def residuals_of(problem: Problem, term: Term) -> np.ndarray:
    """A term's, in their own units."""
    return np.asarray(term.residual(problem.poses[term.scans], problem.shared, term.measured))


def _robust_fit(
    points: np.ndarray, places: np.ndarray, down: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pose that takes most of (K, 3) `points` to their `places`, and the distances that it leaves.

    It has the least median of squares. `down`, among the points, settles what they leave open.
    """
    count, rng = len(points), np.random.default_rng(0)
    rank = min(max(count // 2, 2), count - 1)

    def fitted(rows: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        ours, theirs = points[rows].mean(axis=0), places[rows].mean(axis=0)
        moments = (places[rows] - theirs).T @ (points[rows] - ours) / len(rows)
        moments += np.outer(DOWN, down) * (error / _TILT) ** 2 + 1e-9 * np.eye(3)
        rotation = nearest_rotation(moments)
        pose = make_pose(rotation, theirs - rotation @ ours)
        return pose, np.linalg.norm(moved(pose, points) - places, axis=1)

    trials = (fitted(rng.choice(count, min(count, 3), False), 0.01)[1] for _ in range(_TRIALS))
    distances = min(trials, key=lambda own: np.partition(own, rank)[rank])
    error = max(np.partition(distances, rank)[rank], 0.01)
    return fitted(np.flatnonzero(distances <= 3 * error), error)


def fitted_in_parts(problem: Problem, term: Term, parts: np.ndarray) -> Problem:
    """The problem at the minimum of a term on single scans, where each of the (N,) `parts` is rigid."""
    _, firsts, counts = np.unique(parts, return_index=True, return_counts=True)
    owners, frames = np.searchsorted(parts[firsts], parts), problem.poses[firsts + counts // 2]
    within = np.linalg.solve(frames[owners], problem.poses)
    on_parts = dataclasses.replace(
        term,
        residual=functools.partial(_through, term.residual),
        scans=owners[term.scans],
        measured=(within[term.scans], term.measured),
    )
    loose = make_term(absolute_pose, np.arange(len(frames)), frames, _LOOSE)
    small = make_problem(frames, on_parts, loose, hold_first=False)
    solved = solve(dataclasses.replace(small, shared=problem.shared, priors=problem.priors))
    return dataclasses.replace(problem, poses=solved.poses[owners] @ within, shared=solved.shared)


def turn_sigmas(places: np.ndarray, sigmas: np.ndarray) -> tuple[float, float]:
    """In radians, how well (K, 3) places with (K, 3) errors show the heading, and the worst tilt."""
    across, up = sigmas[:, 0] ** -2, sigmas[:, 2] ** -2
    level, tilting = (places[:, :2] - np.average(places[:, :2], 0, own) for own in (across, up))
    informations = across @ (level**2).sum(axis=1), np.linalg.eigvalsh(tilting.T * up @ tilting)[0]
    heading, tilt = np.maximum(informations, np.pi**-2) ** -0.5
    return float(heading), float(tilt)


def _through(residual: Residual, poses: Any, shared: Mapping[str, Any], measured: Any) -> Any:
    return residual(poses @ measured[0], shared, measured[1])
