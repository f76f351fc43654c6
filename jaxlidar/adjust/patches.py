"""Cuts the map into planar patches and weighs their points; on the host."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxlidar.adjust.problem import PlanarPatches, Problem
from jaxlidar.adjust.sensor import in_world, per_point
from jaxlidar.adjust.threads import each
from jaxlidar.geometry.vectors import UPPER, Vec
from jaxlidar.geometry.voxel_map import face_of

_BLOCK = 32768  # points, whose arrays fit in a cache
_TILE = 5  # bits; the patches of a block are neighbours, so few scans see it
_FEWEST_POINTS = 6
# Tuned on the real recordings. At 0.03, too few patches of thin scans and orchards are left.
_FLATNESS = 0.1  # most for eigenvalue 1 over 2
_LEAST_WIDTH = 0.1  # of a voxel: the standard deviation along a patch's shorter side
_LEAST_COSINE = 0.03  # of the incidence; a scan line and its range noise lie in a plane of rays
_OUTLIER = 3.0  # standard deviations of its patch, at which a point's weight is a quarter
# A real surface is no plane, so its points' errors are not independent. These two are set so that
# `position_sigma` covers the true error on rough simulated scenes; the minimum hardly depends on them.
_FULL_PATCH, _INFLATION = 100, 3.0  # points beyond which more add little; a factor on the variance


class Sample(NamedTuple):
    """Points of many scans, in their sensor frames.

    Attributes:
      points: (3, n).
      normals: (3, n) facing the sensor; zero where there is none.
      phases: (n,) as in `PlanarPatches`.
      scans: (n,) each point's scan.
    """

    points: np.ndarray
    normals: np.ndarray
    phases: np.ndarray
    scans: np.ndarray

    def some(self, rows: np.ndarray | slice) -> "Sample":
        """Only these points."""
        if isinstance(rows, slice):
            return Sample._make(array[..., rows] for array in self)
        return Sample._make(array.take(rows, axis=-1) for array in self)


class Planes(NamedTuple):
    """Of patches, with axes in the order of their rising variances.

    Attributes:
      totals: (P,) of the weights.
      variances: (3, P).
      axes: (3, 3, P) the normal, and two directions in the plane.
      places: (3, n) of the points along their patch's axes, from its mean.
    """

    totals: np.ndarray
    variances: np.ndarray
    axes: np.ndarray
    places: np.ndarray


def fit_planes(points: np.ndarray, owners: np.ndarray, weights: np.ndarray) -> Planes:
    """For (3, n) points whose `owners` rise from 0 with no gap."""
    starts = first_points(owners)
    totals = np.add.reduceat(weights, starts, dtype=float)
    offsets = points - (np.add.reduceat(points * weights, starts, axis=1) / totals).take(owners, 1)
    scatter, weighted = np.zeros((len(starts), 3, 3)), offsets * weights
    for i, j in UPPER:
        scatter[:, j, i] = np.add.reduceat(weighted[i] * offsets[j], starts) / totals
    variances, axes = np.linalg.eigh(scatter)
    axes = np.ascontiguousarray(axes.transpose(2, 1, 0))
    places = np.einsum("ijn,jn->in", axes.take(owners, axis=2), offsets)
    return Planes(totals=totals, variances=variances.T.clip(0), axes=axes, places=places)


def voxel_blocks(
    problem: Problem, sample: Sample, size: float, frames: np.ndarray, shift: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the sample's rows, ordered by voxel and facing side; and their voxels, counted from 0.

    Scans share a voxel only if they have the same number in `frames`. The grid lies `shift` voxels off
    the first scan.
    """
    origin = problem.poses[0, :3, 3] + size * shift

    def keys_of(first: int) -> np.ndarray:
        part = sample.some(slice(first, first + _BLOCK))
        world = np.array(in_world(part, problem.poses, problem.velocities, problem.shared))
        cells = np.floor((world - origin[:, None]) / size).astype(np.int64)
        turns = (per_point(problem.poses[:, k, :3], part.scans) for k in range(3))
        faces = face_of(np.array([Vec(*row).dot(Vec(*part.normals)) for row in turns]).T, np)
        (x, y, z), (i, j, k) = cells >> _TILE, cells & (1 << _TILE) - 1
        tiles = (x & 0xFFF) << 20 | (y & 0xFFF) << 8 | z & 0xFF  # they repeat after 131,072 voxels
        within = ((i << _TILE | j) << _TILE | k) << 3 | faces
        return (frames[part.scans].astype(np.int64) << 32 | tiles) << 3 * _TILE + 3 | within

    if not len(sample.scans):
        return []
    keys = np.concatenate(each(keys_of, range(0, len(sample.scans), _BLOCK)))
    order = np.argsort(keys)
    voxels = np.cumsum(np.diff(keys[order], prepend=-1) != 0)
    is_filled = np.bincount(voxels)[voxels] >= _FEWEST_POINTS
    order, voxels = order[is_filled], voxels[is_filled]
    cuts = np.unique([*np.searchsorted(voxels, voxels[::_BLOCK]), len(voxels)])
    return [(order[a:b], _renumbered(voxels[a:b])) for a, b in itertools.pairwise(cuts)]


def grid_shift(seed: int) -> np.ndarray:
    """That of `with_patches`."""
    return np.random.default_rng(seed).random(3)


def with_patches(
    problem: Problem, sample: Sample, size: float, frames: np.ndarray, seed: int = 0
) -> Problem:
    """The problem with the patches that its map has, in voxels of `size` on a grid that `seed` shifts."""
    blocks = voxel_blocks(problem, sample, size, frames, grid_shift(seed))
    found = each(lambda block: _flat(problem, sample, block[0], block[1], size), blocks)
    found = [(patches, variances) for patches, variances in found if patches.count]
    if not found:
        return dataclasses.replace(problem, patches=())
    usual = np.median(np.concatenate([variances for _, variances in found])) + 1e-7
    weighed = []
    for patches, variances in found:
        crowds = np.bincount(patches.owners) / _FULL_PATCH
        own = 1 / (_INFLATION * (variances + usual) * (1 + crowds))
        weighed.append(dataclasses.replace(patches, weights=patches.weights * own[patches.owners]))
    return dataclasses.replace(problem, patches=tuple(weighed))


def _flat(
    problem: Problem, whole: Sample, members: np.ndarray, owners: np.ndarray, size: float
) -> tuple[PlanarPatches, np.ndarray]:
    """The voxels that are flat and that several scans see, with robust weights; and their variances."""
    sample = whole.some(members)
    world = np.array(in_world(sample, problem.poses, problem.velocities, problem.shared))
    planes = fit_planes(world, owners, np.ones(len(owners)))
    counts, (least, middle, _) = planes.totals, planes.variances
    least = least * counts / (counts - 3)
    rays = world - per_point(problem.poses[:, :3, 3], sample.scans)
    cosines = np.sum(rays * planes.axes[0].take(owners, axis=1), axis=0)
    cosines /= np.linalg.norm(rays, axis=0)
    side = np.sign(
        np.bincount(owners, np.sign(cosines))
    )  # the other side of a wall is not this one
    is_flat = (least < _FLATNESS * middle) & (middle > (_LEAST_WIDTH * size) ** 2)
    kept = is_flat[owners] & (cosines * side[owners] > _LEAST_COSINE)
    others = sample.scans != sample.scans[first_points(owners)][owners]
    is_patch = np.bincount(owners, kept) >= _FEWEST_POINTS
    is_patch &= np.bincount(owners, kept & others) > 0
    rows = np.flatnonzero(kept & is_patch[owners])
    squares = planes.places[0, rows] ** 2 / (least[owners[rows]] + 1e-8)
    part = sample.some(rows)
    patches = PlanarPatches(
        points=part.points,
        phases=part.phases,
        scans=part.scans,
        owners=_renumbered(owners[rows]),
        weights=(1 + squares / _OUTLIER**2) ** -2,
        count=int(is_patch.sum()),
        rows=members[rows].astype(np.int32),
    )
    return patches, least[is_patch]


def first_points(owners: np.ndarray) -> np.ndarray:
    """The row at which each patch starts."""
    return np.flatnonzero(np.diff(owners, prepend=-1))


def _renumbered(owners: np.ndarray) -> np.ndarray:
    return np.cumsum(np.diff(owners, prepend=owners[:1]) != 0, dtype=np.int32)
