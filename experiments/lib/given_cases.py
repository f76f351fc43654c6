"""Right and wrong poses for stretches of the real recordings, as a user might give them to `map`."""

import itertools
import zlib
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar.host_poses import as_poses, make_pose, motions, moved, planar_pose, scaled, travelled
from lib import robustness_cases as cases

RIGHT = ("reference", "ours", "projected", "noisy")
# Each with words of the message that names it; empty where there is no cause to name.
WRONG = {
    "long": "scale",
    "short": "scale",
    "delay": "scans late",
    "turned": "turned by",
    "mirrored": "mirrored",
    "inverse": "invert",
    "world": "world frame",
    "jump": "",
    "drift": "",
    "elsewhere": "",
}

_SCANS = 36
_CLIPS = ("kitti", "courtyard", "nuscenes")  # the reference of `hilti` doubles its walls


def all_cases() -> list[cases.Case]:
    """Every kind, on two stretches of each long recording and on three clips."""
    stretches = [*itertools.product(cases.LONG, (0, 1)), *itertools.product(_CLIPS, (0,))]
    return [
        cases.Case(recording, kind, stretch, held_out=(row + column) % 3 == 2)
        for row, (recording, stretch) in enumerate(stretches)
        for column, kind in enumerate((*RIGHT, *WRONG))
    ]


def planted(case: cases.Case, reference: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the case's scans in their recording, and the poses that are given for them."""
    rng = np.random.default_rng([zlib.crc32(case.name.encode()), seed])
    count, halves = min(_SCANS, len(reference) - 3), 1 + (case.recording in cases.LONG)
    first = 3 + int((len(reference) - 3 - count) * (case.stretch + rng.uniform()) / halves)
    rows, heading = first + np.arange(count), rng.uniform(0, 2 * np.pi)
    poses, anywhere = reference[rows], planar_pose(heading, (0, 0))
    match case.change:
        case "projected":
            poses = planar_pose(heading, (612_345, 5_812_345)) @ poses
        case "noisy":
            poses = poses @ as_poses(rng.normal(0, np.repeat([0.01, 0.001], 3), (count, 6)))
        case "long":
            poses = scaled(poses, (rng.choice([1.05, 1.1, 1 / 0.3048], p=[0.5, 0.3, 0.2]),))
        case "short":
            poses = scaled(poses, (rng.choice([0.95, 0.9, 0.5], p=[0.5, 0.3, 0.2]),))
        case "delay":
            poses = reference[rows - rng.integers(1, 4)]
        case "turned":
            poses = poses @ make_pose(
                Rotation.create_group("O")[rng.integers(1, 24)].as_matrix(), 0
            )
        case "inverse":
            poses = np.linalg.inv(anywhere @ poses)
        case "jump":
            poses[rng.integers(5, count - 5) :, :3, 3] += rng.uniform(1, 3) * anywhere[:3, 0]
        case "drift":
            bends = np.radians(rng.uniform(0.3, 1)) * np.diff(travelled(poses))
            steps = motions(poses) @ [planar_pose(bend, (0, 0)) for bend in bends]
            poses = np.array([*itertools.accumulate(steps, np.matmul, initial=poses[0])])
        case "elsewhere":
            is_long = case.recording in cases.LONG
            poses = reference[(first + len(reference) // 2) % (len(reference) - count) :][:count]
            poses = poses if is_long else reference[rows[::-1]]
    return rows, poses


def make(data: Path, case: cases.Case, seed: int = 0) -> cases.Recording | None:
    """The scans with the poses to give. None if those are ours, and `map` does not trust them."""
    whole = cases.load(data, case.recording)
    rows, poses = planted(case, whole.poses, seed)
    scans, times = (
        [whole.scans[k] for k in rows],
        None if whole.times is None else whole.times[rows],
    )
    if case.change == "mirrored":
        scans = [scan * (1, -1, 1) for scan in scans]
    if case.change == "world":
        poses = np.linalg.inv(poses[0]) @ poses
        scans = list(map(moved, poses, scans))
    if case.change == "ours":
        ours = jaxlidar.build_map(scans, times=times, keep_moving=True)
        return cases.Recording(scans, ours.poses, times) if ours.trusted else None
    return cases.Recording(scans, poses, times)
