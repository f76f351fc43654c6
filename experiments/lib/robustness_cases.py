"""Hard cases cut from the real recordings, and the rule by which a run on one has failed."""

import functools
import itertools
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate

SHORT = ("kitti", "courtyard", "nuscenes", "hilti")
LONG = ("arcade", "orchard", "nclt", "kitti_drive", "campus")
LEAST_TUNED = ("kitti_loops", "kitti_gnss")  # they shaped the adjustment, and not the odometry
CHANGES = ("thinned", "cone", "second", "third", "dropped", "reversed", "tilted", "start")
WRONG_STEP = 1.0  # metres

_SCANS = 80  # most in a case


class Recording(NamedTuple):
    """Scans as (N, 3) returns, their reference poses, and their times if they have any."""

    scans: list[np.ndarray]
    poses: np.ndarray
    times: np.ndarray | None


class Case(NamedTuple):
    """One change to one stretch of a recording. A third of the cases are `held_out` of development."""

    recording: str
    change: str
    stretch: int
    held_out: bool

    @property
    def name(self) -> str:
        """Also the seed of its random choices."""
        return f"{self.recording}-{self.change}-{self.stretch}"


def all_cases() -> list[Case]:
    """Every change, on two stretches of each long recording and on each short clip."""
    stretches = [*itertools.product(LONG, (0, 1)), *itertools.product(SHORT, (0,))]
    return [
        Case(recording, change, stretch, held_out=(row + column) % 3 == 2)
        for row, (recording, stretch) in enumerate(stretches)
        for column, change in enumerate(CHANGES)
    ]


def scans_folder(data: Path, name: str) -> Path:
    """Where a recording keeps its scans."""
    return data / name / ("velodyne" if name == "kitti" else "scans")


def reference_poses(data: Path, name: str) -> np.ndarray:
    """The best that a recording has."""
    return read_poses(data / name / ("poses_balm2.txt" if name == "campus" else "poses.txt")).poses


@functools.lru_cache(1)
def load(data: Path, name: str) -> Recording:
    """A whole recording."""
    scans = [scan.points[scan.valid] for scan in jaxlidar.read_sequence(scans_folder(data, name))]
    times = np.loadtxt(data / name / "times.txt") if name in LONG else None
    return Recording(scans, reference_poses(data, name), times)


def make(data: Path, case: Case, seed: int = 0) -> Recording:
    """The case's scans. Stretch 0 starts in the first half of the possible starts, 1 in the second."""
    whole = load(data, case.recording)
    rng = np.random.default_rng([zlib.crc32(case.name.encode()), seed])
    every = {"second": 2, "third": 3}.get(case.change, 1)
    latest = max(
        len(whole.scans) - every * _SCANS, len(whole.scans) // 4 * (case.change == "start")
    )
    first = int(latest * (case.stretch + rng.uniform(0.1, 1)) / (1 + (case.recording in LONG)))
    rows = np.arange(first, len(whole.scans), every)[:_SCANS]
    if case.change == "dropped":  # runs of one to four scans
        starts = rng.choice(np.arange(3, len(rows) - 5), 1 + len(rows) // 20, replace=False)
        rows = np.delete(rows, [k + j for k in starts for j in range(rng.integers(1, 5))])
    rows = rows[::-1] if case.change == "reversed" else rows
    scans, poses = [whole.scans[row] for row in rows], whole.poses[rows]
    if case.change == "thinned":
        scans = [scan[np.sort(rng.permutation(len(scan))[:2000])] for scan in scans]
    if case.change == "cone":  # 70 degrees wide, about the x axis
        scans = [s[s[:, 0] > np.cos(np.radians(35)) * np.linalg.norm(s, axis=1)] for s in scans]
    if case.change == "tilted":
        mount = np.eye(4)
        angles = rng.uniform(-180, 180), rng.uniform(20, 60)
        mount[:3, :3] = Rotation.from_euler("zy", angles, degrees=True).as_matrix()
        scans, poses = [scan @ mount[:3, :3].T for scan in scans], poses @ mount.T
    times = None if whole.times is None else np.abs(whole.times[rows] - whole.times[rows[0]])
    return Recording(scans, np.linalg.inv(poses[0]) @ poses, times)


def step_errors(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Metres by which each step is wrong; the first leads to scan 1."""
    ours, theirs = ((np.linalg.inv(p[:-1]) @ p[1:])[:, :3, 3] for p in (poses, reference))
    return np.linalg.norm(ours - theirs, axis=1)


def has_failed(poses: np.ndarray, reference: np.ndarray) -> bool:
    """Whether the ATE exceeds both 1% of the path and 0.2 m, or a step is 1 m wrong."""
    if not np.isfinite(poses).all():
        return True
    path = np.linalg.norm(np.diff(reference[:, :3, 3], axis=0), axis=1).sum()
    drifted = ate(poses, reference) > max(0.01 * path, 0.2)
    return bool(drifted or step_errors(poses, reference).max() > WRONG_STEP)
