"""Checks poses against free space, which no calibration optimises.

A beam that returns from behind a surface shows that the surface is not there. The solver sees only
the patches that scans share, so it is content with a common floor while the walls stand apart.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxlidar.host_poses import moved, rotated
from jaxlidar.workflows.depth.scans import CalibrationScans

_MOST_PAIRS, _FEWEST_PAIRS = 48, 8  # in all, and of each sequence
_BASELINE = 1.5  # metres between a pair's scans; closer ones would agree under any mounting
_PROBES = 2000  # planar points of one scan that are tried against the other's beams
_BEAMS, _BEAM_ANGLE = 6, np.radians(3)  # the nearest beams to a probe, and how far they may be
_SLACK, _SLACK_SHARE = 0.15, 0.02  # a surface's thickness: metres, and a share of its range
_LEAST_EVIDENCE = 20.0  # probes that face one way

MOST_CONFLICT = (
    0.3  # real scans show up to 0.2 under good poses, and mostly 0.5 to 0.9 under wrong ones
)


class Pair(NamedTuple):
    """Two scans by their place in the calibration: all points of the first, planar ones of the second."""

    first: int
    second: int
    returns: np.ndarray
    probes: np.ndarray
    normals: np.ndarray

    def in_first(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probes and their normals in the first scan's frame."""
        first_from_second = np.linalg.inv(poses[self.first]) @ poses[self.second]
        return moved(first_from_second, self.probes), rotated(first_from_second, self.normals)


def pairs_of(scans: CalibrationScans, sequence: int) -> list[Pair]:
    """Pairs of scans a few steps apart, spread over a sequence. Every process gets all of them."""
    members = np.flatnonzero(scans.sequences == sequence)
    legs = np.linalg.norm(np.diff(scans.poses[members, :3, 3], axis=0), axis=1)
    travelled = np.append(0, np.cumsum(legs))
    count = min(max(_MOST_PAIRS // (scans.sequences.max() + 1), _FEWEST_PAIRS), len(members) - 1)
    firsts = np.linspace(0, len(members) - 2, count).round().astype(int)
    seconds = np.minimum(
        np.searchsorted(travelled, travelled[firsts] + _BASELINE), len(members) - 1
    )
    unbroken = scans.segments[members[firsts]] == scans.segments[members[seconds]]
    firsts, seconds = firsts[unbroken], seconds[unbroken]
    needed = np.union1d(members[firsts], members[seconds])
    shared = scans.processes.gather(
        lambda: [
            part
            for scan in np.intersect1d(needed, scans.own).astype(int)
            for part in jax.device_get(scans.straightened(scan))[:3]
        ]
    )
    parts = itertools.chain(*shared)
    samples = dict(zip(needed, zip(parts, parts, parts, strict=True), strict=True))
    return [_pair(i, j, samples) for i, j in zip(members[firsts], members[seconds], strict=True)]


def conflict(pair: Pair, poses: np.ndarray) -> float:
    """The share of the second scan's surfaces that the first one's beams pass through.

    It is taken among the surfaces that face along each principal axis, and the worst counts.
    """
    probes, normals = pair.in_first(poses)
    ranges = np.linalg.norm(probes, axis=1, keepdims=True)
    beams = pair.returns / np.linalg.norm(pair.returns, axis=1, keepdims=True)
    angles, rows = KDTree(beams, balanced_tree=False).query(
        probes / np.maximum(ranges, 1e-9), _BEAMS, distance_upper_bound=_BEAM_ANGLE
    )
    seen = np.isfinite(angles).all(axis=1)
    probes, normals, rows = probes[seen], normals[seen], rows[seen]
    away = normals * np.sign(np.sum(normals * probes, axis=1, keepdims=True))
    behind = np.einsum("nki,ni->nk", pair.returns[rows] - probes[:, None], away)
    slack = _SLACK + _SLACK_SHARE * ranges[seen]
    pierced = np.all(behind > slack, axis=1)
    judged = pierced | np.any(np.abs(behind) <= slack, axis=1)  # the rest is hidden
    return float(_shares_by_axis(normals[judged], pierced[judged]).max())


def overlap(pair: Pair, poses: np.ndarray) -> float:
    """The share of the second scan's surfaces that lie at the first one's, along the worst axis."""
    probes, normals = pair.in_first(poses)
    distances, _ = KDTree(pair.returns, balanced_tree=False).query(
        probes, distance_upper_bound=2 * _SLACK
    )
    return float(_shares_by_axis(normals, np.isfinite(distances)).min())


def _shares_by_axis(normals: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    facing = (normals @ np.linalg.eigh(normals.T @ normals)[1]) ** 2
    return facing[chosen].sum(axis=0) / np.maximum(facing.sum(axis=0), _LEAST_EVIDENCE)


def _pair(first: int, second: int, samples: dict[int, Any]) -> Pair:
    (returns, _, is_return), (points, normals, valid) = samples[first], samples[second]
    planar = np.flatnonzero(valid & normals.any(axis=1))
    planar = planar[:: len(planar) // _PROBES + 1]
    return Pair(first, second, returns[is_return], points[planar], normals[planar])
