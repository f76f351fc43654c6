"""Marks the trails of moving things in submaps, by the scans of the submaps around each.

Scans that are close in time share their drift, so a place that is mapped twice never erases itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes
from jaxlidar.geometry.voxel_map import face_of
from jaxlidar.runtime.kernels import in_background, in_parallel, kernel, to_device
from jaxlidar.slam import moving
from jaxlidar.workflows.slam.samples import Sample

_VIEWS = 16  # of a submap's scans, spread evenly
_REACH = 2  # submaps to either side whose scans vote
_SCREENING = 3  # every so many of those scans pick the points that all then vote on
CHUNK, _LEAST_ROWS = 16384, 16384
_MOST_VOTERS = 255  # that a byte of a tally can count

_PASSES_A_HIT = 0.6  # that make a point a suspect
_FEWEST_CLEAR, _CLEAR_AN_OCCUPIED = 2, 0.5  # that make its case clear
_CLEAR_A_PASS = 0.8  # that do so for a flat point too, as in a lane that is seldom empty
# Suspects go where enough of those in a region are clear cases. Foliage, thinned scans and blurred
# walls have many suspects and few clear cases, so the bar rises with the submap's share of those.
_REGION, _BARS, _DOUBTFUL_BELOW, _BAR_A_SHARE = 20, (0.15, 0.6), 0.4, 60.0
# A point then follows those in its cell that face its way, unless it has too many hits.
_CELL, _CELL_SHARE, _ROUNDS = 6, 0.25, 2
_CONFIRMING_HITS, _HITS_A_PASS = 10, 3
# Without this, a simulated railing beside walkers loses nearly half of its points.
_POROUS_CELL, _POROUS_HITS, _POROUS_SHARE = 7, 2, 0.45  # voxels, hits, share of the passed points

_TABLE = 1 << 18


class _Voter(NamedTuple):
    view: moving.View
    sensor_from_world: np.ndarray


class _Part(NamedTuple):
    """A submap's (6, N) points and normals, its mask of moving points, and its scans."""

    channels: np.ndarray
    world_from_submap: np.ndarray
    is_moving: np.ndarray
    voters: list[_Voter]


class Carver:
    """Follows a `Fuser`, and keeps only the last few submaps' scans.

    It works on one submap in a second thread while the next one fills.
    """

    def __init__(self, voxel_size: float) -> None:
        self._size = voxel_size
        self._parts: list[_Part] = []
        self._scans: list[tuple[Sample, np.ndarray]] = []
        self._seen, self._stride = 0, 1
        self._wait: Callable[[], None] = lambda: None

    @property
    def waiting(self) -> int:
        """How many of the last submaps' masks are still to be filled in."""
        return min(len(self._parts), _REACH + 1)

    def look(self, sample: Sample, world_from_sensor: np.ndarray) -> None:
        """Offers a scan of the open submap."""
        if self._seen % self._stride == 0:
            self._scans.append((sample, world_from_sensor))
        self._seen += 1
        if len(self._scans) == 2 * _VIEWS:
            self._scans, self._stride = self._scans[::2], 2 * self._stride

    def forget(self) -> None:
        """At a step that is in doubt: no scan before it votes on what comes after, or the reverse."""
        self.judge_last()
        self._parts, self._scans, self._seen, self._stride = [], [], 0, 1

    def close(
        self, points: np.ndarray, normals: np.ndarray, world_from_submap: np.ndarray
    ) -> np.ndarray:
        """Takes the open submap. Returns its mask of moving points, which later calls fill in."""
        rows = np.linspace(0, len(self._scans) - 1, min(len(self._scans), _VIEWS)).round()
        scans = [self._scans[int(row)] for row in rows]
        self._scans, self._seen, self._stride = [], 0, 1
        channels = np.empty((6, len(points)), np.float32)
        channels[:3], channels[3:] = points.T, normals.T
        part = _Part(channels, world_from_submap, np.zeros(len(points), bool), [])
        self._wait()
        self._parts = [*self._parts[-2 * _REACH :], part]
        self._wait = in_background(self._take_in, scans)
        return part.is_moving

    def judge_last(self) -> None:
        """Fills in the masks of the submaps that are still waiting for later scans."""
        self._wait()
        list(in_parallel(self._judge, range(len(self._parts))[-_REACH:]))

    def _take_in(self, scans: list[tuple[Sample, np.ndarray]]) -> None:
        self._parts[-1].voters.extend(
            _Voter(view_of(sample, self._size), np.linalg.inv(pose)) for sample, pose in scans
        )
        if len(self._parts) > _REACH:
            self._judge(len(self._parts) - 1 - _REACH)

    def _judge(self, index: int) -> None:
        part = self._parts[index]
        voters = [
            voter
            for k, other in enumerate(self._parts)
            if abs(k - index) <= _REACH
            for voter in other.voters[:: max(abs(k - index), 1)]
        ]
        if len(voters) < _FEWEST_CLEAR or not len(part.is_moving):
            return
        placed = [(own.view, own.sensor_from_world @ part.world_from_submap) for own in voters]
        stride = min(-(-len(voters) // _VIEWS), _SCREENING)
        votes = tally(part.channels, placed[::stride], self._size)
        if stride > 1 and len(rows := np.flatnonzero(votes[0])):
            rest = [pair for k, pair in enumerate(placed) if k % stride]
            votes[1, votes[0] == 0] *= stride
            votes[:, rows] += tally(part.channels[:, rows], rest, self._size)
        part.is_moving[:] = _trails(part.channels, self._size, *votes)


def view_of(sample: Sample, voxel_size: float, nearest: float = 0.0) -> moving.View:
    """What a deskewed scan saw, and saw through. It may be on the host."""
    sizes = np.float32(voxel_size), np.float32(nearest)
    return _view_of(*jax.device_put((*_in_one_shape(sample), *sizes)))


def _in_one_shape(sample: Sample) -> Sample:
    """Thin scans, whose sizes vary, share one kernel."""
    if (missing := _LEAST_ROWS - len(sample.valid)) <= 0:
        return sample
    return Sample._make(
        np.concatenate([a, np.zeros((missing, *a.shape[1:]), a.dtype)])
        for a in jax.device_get(sample)
    )


def tally(
    channels: np.ndarray,
    views: Sequence[tuple[moving.View, np.ndarray]],
    voxel_size: float,
    chunk: int = CHUNK,
) -> np.ndarray:
    """(4, N) `moving.Votes` on (6, N) points and normals, by views with their sensor-from-points."""
    count = channels.shape[1]
    padded = np.pad(channels, ((0, 0), (0, -count % chunk)))
    poses = np.zeros((_MOST_VOTERS, 4, 4))
    poses[: len(views)] = np.reshape([pose for _, pose in views], (-1, 4, 4))
    size, stack, chunks = to_device((voxel_size, poses, np.split(padded, -(-count // chunk), 1)))
    tallies = [jax.device_put(np.zeros(chunk, np.int32))] * len(chunks)
    for row, (view, _) in enumerate(views):  # in this order a view stays in the processor's cache
        given = view, stack, _on_device(row), size
        tallies = [_vote(t, c, *given) for t, c in zip(tallies, chunks, strict=True)]
    return np.array(moving.votes_of(np.hstack(jax.device_get(tallies))[:count]))


@functools.cache
def _on_device(row: int) -> Array:
    return jax.device_put(np.int32(row))


@kernel
def _vote(
    counts: Array, channels: Array, view: moving.View, poses: Array, row: Array, size: Array
) -> Array:
    """All poses come in one array, since a transfer for each costs as much as a thin scan's vote."""
    return moving.vote(counts, view, poses[row], channels, size)


def cases_of(votes: Any, is_flat: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which points are suspects by their own `moving.Votes`, and which of those are clear cases."""
    passes, hits, clear, occupied = votes
    is_suspect = passes > _PASSES_A_HIT * hits
    is_rare = (clear >= _FEWEST_CLEAR) & (clear > _CLEAR_AN_OCCUPIED * occupied)
    is_solid = (clear > _FEWEST_CLEAR) & (clear >= _CLEAR_A_PASS * passes) & is_flat
    return is_suspect, is_suspect & (is_rare | is_solid)


def may_follow(passes: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """Which points have too few hits to stay when their neighbours go."""
    return hits <= _CONFIRMING_HITS + _HITS_A_PASS * passes


def _are_porous(places: np.ndarray, is_flat: Any, votes: Any) -> np.ndarray:
    """Which of (3, N) points, in voxels, lie among rough ones that beams both pass and keep hitting."""
    passed, is_porous = np.flatnonzero(votes[0]), np.zeros(len(is_flat), bool)
    for cells in _cells(places, 0, _POROUS_CELL):
        margins = (~is_flat & (votes[1] >= _POROUS_HITS))[passed] - _POROUS_SHARE
        is_porous |= (np.bincount(cells[passed], margins, _TABLE) > _POROUS_SHARE).take(cells)
    return is_porous


def _trails(channels: np.ndarray, size: float, *votes: np.ndarray) -> np.ndarray:
    """Which points moved, by their votes and by their neighbours'."""
    passes, hits = votes[:2]
    is_moving = np.zeros(len(passes), bool)
    is_suspect, is_clear = cases_of(votes, channels[3:].any(0))
    suspects, is_clear = np.flatnonzero(is_suspect), is_clear[is_suspect]
    regions = _cells(channels[:3, suspects], 0, _REGION * size)
    support = np.mean([_counts(own, is_clear) / (_counts(own) + 3) for own in regions], axis=0)
    bar = _BAR_A_SHARE * np.sum(support < _DOUBTFUL_BELOW) / len(passes)
    is_moving[suspects] = support > np.clip(bar, *_BARS)
    if is_moving.any():  # wheels and feet, which no beam passes under, go with what is above them
        cells = _cells(channels[:3], face_of(channels[3:].T, np), _CELL * size)
        least = [_CELL_SHARE * (_counts(own) + 1) for own in cells]
        is_open = may_follow(passes, hits)
        for _ in range(_ROUNDS):
            first, second = (_counts(own, is_moving) for own in cells)
            is_moving |= is_open & ((first > least[0]) | (second > least[1]))
        rows = np.flatnonzero(is_moving | (passes > 0))
        own = channels[:3, rows] / size, channels[3:, rows].any(0), (passes[rows], hits[rows])
        is_moving[rows[_are_porous(*own)]] = False
    return is_moving


def _cells(places: np.ndarray, kinds: np.ndarray | int, size: float) -> list[np.ndarray]:
    """Each of (3, N) points' entry in a hash table, for each of two staggered grids."""
    grids = (np.floor(places / size + shift).astype(np.int32) for shift in (0.0, 0.5))
    hashes = (voxel_hashes([*cells, np.atleast_1d(kinds)]) for cells in grids)
    return [slots_of(own, _TABLE).astype(np.intp) for own in hashes]


def _counts(cells: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """For each point, how many of the chosen share its cell."""
    return np.bincount(cells[chosen], minlength=_TABLE).take(cells)


_view_of = kernel(moving.view_of)
