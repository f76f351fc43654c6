"""Hard cases for `localize`: a few real scans, and a map made of the scans before and after them."""

import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose, moved, planar_pose
from jaxlidar.workflows.downsampling import downsampled
from lib import robustness_cases

CHANGES = ("plain", "mounted", "guess", "wrong guess", "changed", "storeys", "elsewhere")

_SCANS, _AROUND = 12, 40
_PLOT = 4.0  # metres; the side of a part of the map that changes as one


class Case(NamedTuple):
    """Scans, their map, and their true poses in it, if they have any. A third are `held_out`."""

    name: str
    change: str
    held_out: bool
    scans: list[np.ndarray]
    times: np.ndarray
    map: np.ndarray
    truth: np.ndarray | None
    guess: np.ndarray | None


def hard_cases(data: Path, draws: int, seed: int) -> Iterator[Case]:
    """Every change on every long recording that has times."""
    for name, change, draw in itertools.product(robustness_cases.LONG, CHANGES, range(draws)):
        label = f"{name}-{change}-{draw}"
        rng = np.random.default_rng([zlib.crc32(label.encode()), seed])
        yield Case(label, change, draw % 3 == 2, *_changed(data, name, change, rng))


def _changed(data: Path, name: str, change: str, rng: np.random.Generator) -> tuple:
    whole, poses, times = robustness_cases.load(data, name)
    first = int(rng.integers(_AROUND, len(whole) - _AROUND - _SCANS))
    rows, guess = np.arange(first, first + _SCANS), None
    scans, own_times = [whole[row] for row in rows], np.asarray(times)[rows]
    truth: Any = poses[rows]
    if change == "elsewhere":  # the farthest stretch of the same recording, as in a mirror
        first = int(np.argmax(np.linalg.norm(poses[:, :3, 3] - truth[0, :3, 3], axis=1)))
    others = np.setdiff1d(np.arange(first - _AROUND, first + _SCANS + _AROUND), rows)
    others = others[(others >= 0) & (others < len(whole))]
    points = downsampled(np.vstack([moved(poses[row], whole[row]) for row in others]), 0.1)
    if change == "elsewhere":
        points, truth = points * (1, -1, 1), None
    if change == "mounted":
        mount = make_pose(Rotation.random(None, rng).as_matrix(), 0)
        scans, truth = [moved(mount, scan) for scan in scans], truth @ mount.T
    if change in ("guess", "changed"):
        guess = truth[0]
    if change == "wrong guess":
        guess = truth[0] @ planar_pose(np.pi * rng.integers(2), rng.uniform(-6, 6, 2))
    if change == "changed":
        points = _rearranged(points, 0.5, rng)
    if change == "storeys":  # three, each rearranged a little in its own way
        storey = np.array([0, 0, 1 + np.ptp(np.percentile(points[:, 2], (1, 99)))])
        levels = np.arange(3) - rng.integers(3)
        points = np.vstack([_rearranged(points, 0.15, rng) + level * storey for level in levels])
    return scans, own_times, points, truth, guess


def _rearranged(points: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """With what stands on this share of the plots moved by up to 2 m each way, as parked cars are."""
    plots = np.unique(np.floor(points[:, :2] / _PLOT), axis=0, return_inverse=True)[1].ravel()
    count = plots.max() + 1
    shifts = rng.uniform(-2, 2, (count, 3)) * (1, 1, 0) * (rng.random((count, 1)) < share)
    return points + shifts[plots]
