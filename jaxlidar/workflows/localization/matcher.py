"""Follows an odometry through a fixed map, and searches the map when its scans stop fitting."""

import dataclasses
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxlidar.host_poses import make_pose, moved, rotated
from jaxlidar.workflows.localization.anchoring import SLACK
from jaxlidar.workflows.localization.fixed_map import FixedMap
from jaxlidar.workflows.pairs.registration import PairResult, register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.slam.samples import Sample

_RELOAD = 8.0  # voxels from the centre of what is loaded, which its normals face
_BRIDGED = 50.0  # voxels of path, over which 1% of drift is half of what a fit can mend
_PAUSE, _MOST_PAUSES = 4.0, 6  # voxels of path before a search; each failure adds a pause
_LEAST_PACE = 0.3  # voxels that a scan counts for in a pause, so that a sensor at rest is found too
_LEVERS = (8, 8, 8, 1)  # metres at which a pose's axes are weighed against its position
# With no guess. Like parts of real buildings reach a support of 0.47, and leave 0.17 or more over.
_CLEAR_SUPPORT, _MOST_LEFT_OVER = 0.5, 0.15
_VOUCHED = 30.0  # voxels of path after a search, over which a scan need not prove its place


class Matcher:
    """Matches a scan only near a pose that `initial`, a match or two searches that agree vouch for.

    `pose` is the last such map_from_sensor, carried on by the odometry for `way` voxels of path;
    that is infinite across a break. Unless it `waits`, two threads load the map and search it.
    `doubted` is the best search of the whole map that was not trusted, as map_from_odometry.
    """

    def __init__(self, points: np.ndarray, size: float, initial: Any, waits: bool) -> None:
        self._centre = points[0] if initial is None else initial[:3, 3]
        self._map, self._target = FixedMap(points, size, self._centre), Target(points)
        self._size, self._loading = size, _now(lambda: None)
        self._search_size: float | None = None
        self._load, self._search = (_now if waits else ThreadPoolExecutor(1).submit for _ in "ls")
        self._searching: Future[np.ndarray | None] | None = None
        self._unmatched = deque[np.ndarray](maxlen=24)  # scans, in the odometry's frame
        self._odometry, self._hint = np.eye(4), initial  # map_from_odometry, to be borne out
        self.pose: np.ndarray = np.eye(4) if initial is None else initial
        self.way = np.inf if initial is None else _BRIDGED - _PAUSE  # a wrong one gets few tries
        self._pause, self._failures, self._since_search = _PAUSE, 0, np.inf
        self._since_vouched = np.inf
        self.doubted: PairResult | None = None

    def move(self, step: np.ndarray, is_break: bool) -> None:
        """Goes on to the next scan, by the odometry's previous_from_current."""
        way = np.inf if is_break else float(np.linalg.norm(step[:3, 3])) / self._size
        self.pose, self._odometry = self.pose @ step, self._odometry @ step
        self.way, self._since_search = self.way + way, self._since_search + way
        self._since_vouched += way
        self._pause = _PAUSE if is_break else self._pause - max(way, _LEAST_PACE)
        if is_break:
            self._unmatched.clear()

    def hold(self, pose: np.ndarray, since_vouched: float = 0.0) -> None:
        """Takes this map_from_sensor for a match that is beyond doubt."""
        self._follow(pose)
        self._pause, self._since_vouched = _PAUSE, since_vouched
        self._unmatched.clear()

    def _follow(self, pose: np.ndarray) -> None:
        self.pose, self._hint = pose, pose @ np.linalg.inv(self._odometry)
        self.way, self._failures = 0.0, 0

    def match(self, sample: Sample) -> np.ndarray | None:
        """Fits the present scan. If it matches, `pose` is that fit, and its covariance is returned."""
        if self._searching and self._searching.done():
            searched, self._searching = self._searching, None
            self._weigh(searched.result())
        fit = None
        if self.way < _BRIDGED:
            is_far = np.linalg.norm(self.pose[:3, 3] - self._centre) > _RELOAD * self._size
            if is_far and self._loading.done():
                last, self._centre = self._loading, self.pose[:3, 3]
                self._loading = self._load(self._map.load, self._centre)
                last.result()  # raises what went wrong
            fit = self._map.placed(sample, self.pose)
        if fit and fit.is_proof:
            self.hold(fit.pose, self._since_vouched)
            return fit.covariance
        if fit := fit if self._since_vouched < _VOUCHED else None:  # the searches go on
            self._follow(fit.pose)
        self._unmatched.append(moved(self._odometry, np.asarray(sample.points)[sample.valid]))
        if self._pause <= 0 and self._searching is None:
            tries: list[Any] = [self._hint] * (self._hint is not None)
            tries += [None] * (self._failures > 0 or self.way == np.inf)
            self._searching = self._search(self._found, list(self._unmatched), tries)
            self._since_search = 0.0
            self._unmatched.clear()  # the search that is to bear this one out sees other scans
        return fit and fit.covariance

    def searched(self, points: np.ndarray, guess: np.ndarray | None) -> PairResult:
        """`register` to the map. Its poses are for the points as turned by the guess, if there is one."""
        if guess is not None:
            points, guess = rotated(guess, points), make_pose(np.eye(3), guess[:3, 3])
        size, source = self._search_size, Target(points)
        found = register_to(source, self._target, guess, size, is_upright=guess is not None)
        is_weak = guess is None and found.trusted and found.support < _CLEAR_SUPPORT
        if is_weak and self._left_over(source, found) > _MOST_LEFT_OVER:
            found = dataclasses.replace(found, flags=("poor_fit",))
        self._search_size = found.voxel_size if found.trusted else size  # the map is prepared once
        return found

    def _left_over(self, source: Target, found: PairResult) -> float:
        """Of the points within four voxels of the map, the share that is not on it."""
        ours, theirs = (cloud.at(found.voxel_size or 1.0) for cloud in (source, self._target))
        gaps = theirs.gaps(moved(found.pose, ours.sample[0] + ours.origin) - theirs.origin, 4)[0]
        return float(np.mean(gaps[np.isfinite(gaps)] > 1.5 * theirs.voxel_size))

    def _found(self, scans: list[np.ndarray], tries: list[Any]) -> np.ndarray | None:
        """The first trusted map_from_odometry. A try is a guess, or None for the whole map."""
        for guess in tries:
            found = self.searched(np.vstack(scans), guess)
            if found.trusted:
                return found.pose if guess is None else found.pose @ make_pose(guess[:3, :3], 0)
            if guess is None and found.support > (self.doubted.support if self.doubted else 0):
                self.doubted = found
        return None

    def _weigh(self, found: np.ndarray | None) -> None:
        """What a search found becomes the hint, and is believed if it agrees with the one before."""
        self._failures += found is None
        self._pause = _PAUSE * (min(self._failures + 1, _MOST_PAUSES) if found is None else 1)
        if found is None and self.way == np.inf:
            self._hint = None  # it has had its try
        if found is not None:
            gap = np.inf if self._hint is None else (found - self._hint) @ self._odometry * _LEVERS
            is_agreed, self._since_vouched = np.linalg.norm(gap) < SLACK, np.inf
            if is_agreed and self._since_search < self.way:
                self.pose, self.way = found @ self._odometry, self._since_search
            if is_agreed and self.way < _BRIDGED:
                self._pause, self._since_vouched = _VOUCHED / 3, self._since_search
            self._hint = found


def _now(work: Callable[..., Any], *args: Any) -> Future[Any]:
    (done := Future[Any]()).set_result(work(*args))
    return done
