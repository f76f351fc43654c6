"""Finds the poses at which a source fits a target: near a guess, or in any window and orientation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.geometry.pairs import alignment
from jaxlidar.geometry.pairs.alignment import SurfaceRegistration
from jaxlidar.geometry.pairs.search import MAX_TILT
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.host_poses import levelling, make_pose, moved, rotated
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.workflows.pairs.target import WINDOW, Prepared

Progress = Callable[[int, int], object]  # takes the windows that are done, and their number

_CONTENDERS = 12
_AXES = 3  # of a source, that are each tried both ways up
_UPRIGHT_GAIN = 1.5  # by which a direction near z is preferred as a target's vertical
_CLEAR = 0.5  # support of an upright pose, from which other orientations are tried only around it

# Apart, so that a search and a guess share the larger ones' compilation.
_first_poses, _finalists = kernel(alignment.first_poses), kernel(alignment.finalists)
_finished = kernel(alignment.finished)


class Candidate(NamedTuple):
    """A target_from_source, and its support."""

    pose: np.ndarray
    support: float


class Search:
    """Of windows of a target. Poses are between the two clouds' origins, in float64."""

    def __init__(self, source: Prepared, target: Prepared, is_upright: bool) -> None:
        self._source, self._target, self._size = source.as_source, target, target.voxel_size
        (self._points, self._normals), self._is_upright = source.sample, is_upright

    def near(self, pose: np.ndarray) -> list[Candidate]:
        """Around a guess."""
        surfaces = self._around(pose)
        return by_support(_refined(surfaces, _first_poses(*surfaces, _turn_of(pose)), pose[:3, 3]))

    def anywhere(self, centres: np.ndarray, progress: Progress) -> list[Candidate]:
        """In the windows about these centres. The likeliest orientation goes first through all."""
        upright, *others = self._orientations()
        found, rounds = list[Candidate](), 1 + bool(others)
        for done, centre in enumerate(centres):
            progress(done, rounds * len(centres))
            found += self._within(centre, [upright])
        best = by_support(found)[0]
        rest = best.pose[None, :3, 3] if best.support > _CLEAR else centres
        for done, centre in enumerate(rest if others else (), rounds * len(centres) - len(rest)):
            progress(done, rounds * len(centres))
            found += self._within(centre, others)
        return by_support(found)

    def finished(self, pose: np.ndarray) -> SurfaceRegistration:
        """In a window of its own, since that of the search may have cut the place, or thinned it."""
        found = jax.tree.map(host, _finished(*self._around(pose), _turn_of(pose)))
        found.pose[:3, 3] += pose[:3, 3]
        return found

    def distinct(self, found: Sequence[Candidate]) -> list[Candidate]:
        """The first few of these that are not one with an earlier."""
        kept = list[Candidate]()
        for one in found:
            gaps = (moved(one.pose - other.pose, self._points[::8]) / self._size for other in kept)
            if all(np.sqrt(3 * np.mean(gap**2)) > alignment.DISTINCT for gap in gaps):
                kept.append(one)
            if len(kept) == _CONTENDERS:
                break
        return kept

    def _around(self, pose: np.ndarray) -> tuple[Surface, Surface, jax.Array]:
        reach = np.abs(rotated(pose, self._points)).max() + 16 * self._size
        return self._on_device(self._source, self._target.window(pose[:3, 3], reach))

    def _on_device(self, *surfaces: Surface) -> tuple[Surface, Surface, jax.Array]:
        return *jax.device_put(surfaces), to_device(self._size)

    def _within(self, centre: np.ndarray, turns: Sequence[np.ndarray]) -> list[Candidate]:
        window, found = self._target.window(centre, WINDOW * self._size), []
        for ours, theirs in turns:
            level = self._on_device(_turned(ours, self._source), _turned(theirs, window))
            starts = to_device(theirs.T @ host(_first_poses(*level, None)) @ ours)
            found += _refined(self._on_device(self._source, window), starts, centre)
        return found

    def _orientations(self) -> list[np.ndarray]:
        """Pairs of turns, of the source and of the target, after which both may be upright."""
        found = [np.array([np.eye(4)] * 2)]
        if not self._is_upright:
            (up,) = _axes(self._target.sample[1], 1, _UPRIGHT_GAIN)
            is_level, ours = up[2] > np.cos(MAX_TILT), _axes(self._normals, _AXES, 1.0)
            theirs = np.eye(4) if is_level else levelling(-up)
            for axis in (sign * axis for axis in ours for sign in (1, -1)):
                if not (is_level and axis[2] > np.cos(MAX_TILT / 2)):
                    found.append(np.array([levelling(-axis), theirs]))
        return found


def by_support(found: Sequence[Candidate]) -> list[Candidate]:
    """The best first."""
    return sorted(found, key=lambda one: -one.support)


def _axes(normals: np.ndarray, count: int, gain: float) -> list[np.ndarray]:
    """Distinct directions along or across which most normals lie; those near z count `gain` times."""
    tried, found = Rotation.random(2000, 0).apply((0, 0, 1)), []
    tried *= np.sign(tried[:, 2:])
    planar = normals[normals.any(axis=1)]
    along = np.square(tried @ planar[:: len(planar) // 256 + 1].T) / 0.1**2
    votes = np.sum(np.exp((along - 100) / 2) + 0.5 * np.exp(-along), axis=1) + 1
    votes *= np.where(tried[:, 2] > np.cos(MAX_TILT), gain, 1)
    for _ in range(count):
        found.append(tried[np.argmax(votes)])
        votes *= np.abs(tried @ found[-1]) < np.cos(1.5 * MAX_TILT)
    return found


def _refined(
    surfaces: tuple[Surface, Surface, jax.Array], starts: jax.Array, at: np.ndarray
) -> list[Candidate]:
    poses, supports = map(host, _finalists(*surfaces, starts))
    poses[:, :3, 3] += at
    return list(map(Candidate, poses, supports))


def _turn_of(pose: np.ndarray) -> jax.Array:
    return to_device(make_pose(pose[:3, :3], 0))


def _turned(turn: np.ndarray, surface: Surface) -> Surface:
    points, normals = (part @ turn[:3, :3].T.astype(np.float32) for part in surface[:2])
    return Surface(points, normals, surface.valid)
