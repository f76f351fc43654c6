"""Pairs of scans for registration with no guess: of one place, and of two."""

import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import make_pose, moved, planar_pose
from lib import robustness_cases

RECORDINGS = ("kitti", "kitti_drive", "campus", "arcade")
HARD_RECORDINGS = ("kitti_drive", "campus", "arcade", "nclt", "orchard", "kitti_loops", "nuscenes")
CHANGES = ("plain", "thinned", "mounted", "in a map", "scaled", "elsewhere", "wrong guess")

_APART = 10.0  # metres between the sensors, at most
_ELSEWHERE = 150.0  # and at least, for two places of one drive


class Pair(NamedTuple):
    """Two clouds, and target_from_source if they show one place."""

    source: np.ndarray
    target: np.ndarray
    truth: np.ndarray | None


def turned(source: np.ndarray, target: np.ndarray, truth: np.ndarray | None, seed: int) -> Pair:
    """With the source at a random heading, and tilted by up to 10 degrees."""
    heading, axis, tilt = np.random.default_rng(seed).uniform(
        0, (2 * np.pi, 2 * np.pi, np.radians(10))
    )
    lean = Rotation.from_rotvec(tilt * np.array([np.cos(axis), np.sin(axis), 0]))
    turn = make_pose((lean * Rotation.from_rotvec([0, 0, heading])).as_matrix(), 0)
    return Pair(moved(turn, source), target, None if truth is None else truth @ turn.T)


def of_one_place(data: Path, name: str, count: int, seed: int) -> Iterator[Pair]:
    """Scans whose distances are spread evenly up to 10 m, wherever the sensor then pointed."""
    poses, rng = robustness_cases.reference_poses(data, name), np.random.default_rng(seed)
    for wanted in np.linspace(0, _APART, count + 1)[1:]:
        first = rng.integers(len(poses))
        apart = np.linalg.norm(poses[:, :3, 3] - poses[first, :3, 3], axis=1)
        second = np.argmin(
            np.where((apart > 0) & (apart <= _APART), np.abs(apart - wanted), np.inf)
        )
        truth = np.linalg.inv(poses[second]) @ poses[first]
        source, target = (_scan(data, name, row) for row in (first, second))
        yield turned(source, target, truth, int(rng.integers(1 << 30)))


def of_two_places(data: Path, count: int, seed: int) -> Iterator[Pair]:
    """Half are streets of one drive, which look alike; the others are from two recordings."""
    rng = np.random.default_rng(seed)
    poses = {name: robustness_cases.reference_poses(data, name) for name in RECORDINGS[1:]}
    drive = poses["kitti_drive"][:, :3, 3]
    far = np.argwhere(np.linalg.norm(drive[:, None] - drive, axis=-1) > _ELSEWHERE)
    for index in range(count):
        if index % 2:
            names = rng.permutation(list(poses))[:2]
            clouds = [_scan(data, name, rng.integers(len(poses[name]))) for name in names]
        else:
            clouds = [_scan(data, "kitti_drive", row) for row in rng.choice(far)]
        yield turned(clouds[0], clouds[1], None, int(rng.integers(1 << 30)))


class Case(NamedTuple):
    """A hard pair, perhaps with a guess. A third are `held_out` of development."""

    name: str
    change: str
    held_out: bool
    pair: Pair
    guess: np.ndarray | None


def hard_cases(data: Path, draws: int, seed: int) -> Iterator[Case]:
    """Every change on every recording. No pose is right for a cloud that is scaled or from elsewhere."""
    for name, change, draw in itertools.product(HARD_RECORDINGS, CHANGES, range(draws)):
        label = f"{name}-{change}-{draw}"
        rng = np.random.default_rng([zlib.crc32(label.encode()), seed])
        pair, guess = _changed(data, name, change, rng), None
        if change == "wrong guess":
            guess = pair.truth @ planar_pose(np.pi * rng.integers(2), rng.uniform(-6, 6, 2))
        yield Case(label, change, draw % 3 == 2, pair, guess)


def _changed(data: Path, name: str, change: str, rng: np.random.Generator) -> Pair:
    poses = robustness_cases.reference_poses(data, name)
    first = int(rng.integers(len(poses) - 16))
    apart = np.linalg.norm(poses[:, :3, 3] - poses[first, :3, 3], axis=1)
    later = np.arange(first + 1, min(first + 40, len(poses)))
    second = later[np.argmin(np.abs(apart[later] - rng.uniform(0.5, 5)))]

    def submap(key: int, rows: range) -> np.ndarray:
        own = np.linalg.solve(poses[key], poses)
        return np.vstack([moved(own[k], _scan(data, name, k)) for k in rows if 0 <= k < len(own)])

    source, target = _scan(data, name, first), _scan(data, name, second)
    truth = np.linalg.solve(poses[second], poses[first])
    if change == "thinned":
        source, target = (cloud[rng.permutation(len(cloud))[:1500]] for cloud in (source, target))
    if change == "in a map":
        target = submap(second, range(first - 19, first + 20, 2))
    if change == "scaled":
        source = submap(first, range(first, first + 16, 2)) * rng.choice([0.97, 1.02, 1.05])
        target = submap(second, range(first + 1, first + 16, 2))
    if change == "elsewhere":
        far = np.flatnonzero(apart > _ELSEWHERE)
        target = _scan(data, name, rng.choice(far)) if len(far) else _scan(data, "nclt", first)
    if change == "mounted":  # the source anyhow, and every other target too
        ours, theirs = make_pose(Rotation.random(2, rng).as_matrix(), np.zeros((2, 3)))
        theirs = theirs if rng.integers(2) else np.eye(4)
        return Pair(moved(ours, source), moved(theirs, target), theirs @ truth @ ours.T)
    is_rigid = change not in ("scaled", "elsewhere")
    return turned(source, target, truth if is_rigid else None, int(rng.integers(1 << 30)))


def simulated(count: int, seed: int, scene: str = "office", step: float = 2.0) -> Iterator[Pair]:
    """Scans that are `step` metres apart."""
    recording = sim.simulate(scene, scans=count + 1, step=step, seed=seed)
    clouds = [jaxlidar.Cloud(np.asarray(sweep.points).reshape(-1, 3)) for sweep in recording]
    scans, poses = [cloud.points[cloud.valid] for cloud in clouds], recording.poses
    for k in range(count):
        yield turned(scans[k + 1], scans[k], np.linalg.inv(poses[k]) @ poses[k + 1], seed + k)


def _scan(data: Path, name: str, row: int | np.integer) -> np.ndarray:
    cloud = jaxlidar.read_sequence(robustness_cases.scans_folder(data, name))[int(row)]
    return np.asarray(cloud.points[cloud.valid], float)
