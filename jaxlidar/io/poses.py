"""Pose files: KITTI, TUM and 4x4 matrices in; KITTI and TUM out."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.atomic import new_file
from jaxlidar.io.files import PathLike, opened
from jaxlidar.settings import ReadSettings

_ROTATION_TOLERANCE = 0.02  # files printed to three decimals stay well inside it
_TIME_TOLERANCE = 0.01  # seconds


class Trajectory(NamedTuple):
    """(N, 4, 4) world-from-sensor poses; their seconds and scans' names if the file has them."""

    poses: np.ndarray
    times: np.ndarray | None
    name: str
    ids: tuple[str, ...] | None = None


def read_poses(path: PathLike, calib: PathLike | None = None) -> Trajectory:
    """The poses in a text file, whose format is told by the numbers in a row.

    Those are 12 (KITTI), 8 (TUM), 16 or 4 (4x4 matrices), 17 (KITTI-360's `cam0_to_world.txt`) or
    18 (FEE Corridor's `poses.csv`).

    Args:
      path: the file. TUM rows are put in order of time.
      calib: KITTI's `calib.txt` or KITTI-360's `calib_cam_to_velo.txt`, if the poses are a camera's.
        The latter is found by itself in its data set's layout.
    """
    table, lines, first_words = _table(path)
    width, times, ids = table.shape[1], None, None
    if width == 4 and len(table) % 4 == 0:
        table, lines, width = table.reshape(-1, 16), lines[::4], 16
    if width == 13:
        raise InputError(path, "has KITTI-360's poses of the IMU; give its cam0_to_world.txt")
    if width in (17, 18):
        times, ids, table = table[:, 1] if width == 18 else None, first_words, table[:, -16:]
        if width == 17:
            calib = calib or _kitti_360_calib(path)
        width = 16
    poses = np.tile(np.eye(4), (len(table), 1, 1))
    if width in (12, 16):
        poses[:, : width // 4] = table.reshape(len(table), -1, 4)
        rotations = poses[:, :3, :3]
        error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        error += np.abs(poses[:, 3] - (0, 0, 0, 1)).max(axis=1) + (np.linalg.det(rotations) < 0)
        _require(error < _ROTATION_TOLERANCE, lines, path, "is not a rigid pose")
    elif width == 8:
        error = np.abs(np.linalg.norm(table[:, 4:], axis=1) - 1)
        _require(error < _ROTATION_TOLERANCE, lines, path, "does not end in a unit quaternion")
        table = table[np.argsort(table[:, 0], kind="stable")]
        times, poses[:, :3, 3] = table[:, 0], table[:, 1:4]
        poses[:, :3, :3] = _rotations().from_quat(table[:, 4:]).as_matrix()
    else:
        raise InputError(path, f"has {width} numbers a row; expected 12 (KITTI), 8 (TUM) or 16")
    if calib is not None:
        camera_from_lidar = _read_calib(calib)
        poses = poses @ camera_from_lidar
        if ids is None:  # KITTI's world is its first camera's frame, with y down
            poses = np.linalg.inv(camera_from_lidar) @ poses
    return Trajectory(poses, times, str(path), ids)


def poses_for(
    trajectory: Trajectory, names: Sequence[str], times: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which of a recording's scans have a pose, and those poses: by name, in order, or by time."""
    counts = f"has {len(trajectory.poses)} poses for {len(names)} scans"
    if trajectory.ids is not None:
        known = {key.lstrip("0"): row for row, key in enumerate(trajectory.ids)}
        rows = np.array([known.get(Path(name).stem.lstrip("0"), -1) for name in names])
        if np.any(rows >= 0):
            return np.flatnonzero(rows >= 0), trajectory.poses[rows[rows >= 0]]
    if len(trajectory.poses) == len(names):
        return np.arange(len(names)), trajectory.poses
    if trajectory.times is None or times is None:
        raise InputError(trajectory.name, counts)
    nearest, close = _nearest_times(times, trajectory.times)
    if 2 * close.sum() < len(close):
        raise InputError(trajectory.name, f"{counts}, and only {close.sum()} of their times agree")
    return np.flatnonzero(close), trajectory.poses[nearest[close]]


def _nearest_times(wanted: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
    return nearest, np.abs(known[nearest] - wanted) <= _TIME_TOLERANCE


def paired(ours: Trajectory, theirs: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The poses that belong together: row by row, or by time where the counts differ."""
    if len(ours.poses) == len(theirs.poses):
        return ours.poses, theirs.poses
    counts = f"has {len(ours.poses)} poses, but {theirs.name} has {len(theirs.poses)}"
    if ours.times is None or theirs.times is None:
        raise InputError(ours.name, counts)
    if len(ours.poses) > len(theirs.poses):
        return paired(theirs, ours)[::-1]
    nearest, close = _nearest_times(ours.times, theirs.times)
    if 2 * close.sum() < len(close):
        raise InputError(ours.name, f"{counts}, and only {close.sum()} of their times agree")
    return ours.poses[close], theirs.poses[nearest[close]]


def write_poses(folder: Path, poses: np.ndarray, times: np.ndarray | None = None) -> None:
    """Writes `poses_kitti.txt` and `poses_tum.txt`; without times, TUM rows count from 0."""
    times = np.arange(len(poses), dtype=float) if times is None else times
    quaternions = _rotations().from_matrix(poses[:, :3, :3]).as_quat()
    tables = {
        "poses_kitti.txt": poses[:, :3].reshape(-1, 12),
        "poses_tum.txt": np.column_stack([times, poses[:, :3, 3], quaternions]),
    }
    for name, table in tables.items():
        with new_file(folder / name, overwrite=False) as file:
            file.writelines((" ".join(map(repr, row)) + "\n").encode() for row in table.tolist())


def _rotations() -> Any:
    """SciPy's Rotation, which takes longer to import than most commands need to read a scan."""
    from scipy.spatial.transform import Rotation

    return Rotation


def _text(path: PathLike) -> str:
    with opened(path) as file:
        return "".join(text.blocks(file, str(path), ReadSettings()))


def _words(line: str) -> list[str]:
    """Commas separate numbers, unless something else does: then they are decimal commas."""
    line = re.sub("[\"']", "", line.partition("#")[0])
    words = line.replace(";", " ").split()
    if len(words) > 1 and all(re.fullmatch(r"[^,.]+(,[^,.]+)?", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return line.replace(";", " ").replace(",", " ").split()


def _table(path: PathLike) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The rows of numbers in a text file, below any titles; each one's line and first word."""
    first_words = []
    rows: dict[int, list[float]] = {}
    for line, words in enumerate(map(_words, _text(path).splitlines()), 1):
        numbers = [number for word in words if (number := _number(word)) is not None]
        if not words or (not rows and 2 * len(numbers) <= len(words)):
            continue
        if len(numbers) < len(words):
            bad = next(word for word in words if _number(word) is None)
            raise InputError(path, f"line {line} has {bad[:40]!r} where a number belongs")
        width = len(next(iter(rows.values()), numbers))
        if len(numbers) != width:
            raise InputError(path, f"line {line} has {len(numbers)} numbers, the first has {width}")
        rows[line] = numbers
        first_words.append(words[0])
    if not rows:
        raise InputError(path, "holds no poses")
    table, lines = np.array(list(rows.values())), np.array(list(rows))
    _require((np.abs(table) < 1e30).all(axis=1), lines, path, "has a NaN or an infinite value")
    return table, lines, tuple(first_words)


def _number(word: str) -> float | None:
    try:
        return float(word)  # also takes <sec>_<nsec>, which is only ever used as a word
    except ValueError:
        return None


def _require(good: np.ndarray, lines: np.ndarray, path: PathLike, cause: str) -> None:
    if not good.all():
        raise InputError(path, f"line {lines[np.argmin(good)]} {cause}")


def _kitti_360_calib(poses: PathLike) -> Path:
    for folder in Path(poses).absolute().parents[:3]:
        for path in (
            folder / "calib_cam_to_velo.txt",
            folder / "calibration/calib_cam_to_velo.txt",
        ):
            if path.is_file():
                return path
    raise InputError(poses, "has KITTI-360's camera poses; name calib_cam_to_velo.txt with --calib")


def _read_calib(path: PathLike) -> np.ndarray:
    """camera_from_lidar: KITTI's line `Tr`, or the inverse of KITTI-360's bare line."""
    for line in _text(path).splitlines():
        key, _, rest = line.rpartition(":")
        numbers = [_number(word) for word in _words(rest)]
        if (
            key.strip() in ("Tr", "Tr_velo_to_cam", "")
            and len(numbers) == 12
            and None not in numbers
        ):
            pose = np.array([*numbers, 0, 0, 0, 1], float).reshape(4, 4)
            if np.isfinite(pose).all() and abs(np.linalg.det(pose) - 1) < _ROTATION_TOLERANCE:
                return pose if key else np.linalg.inv(pose)
    raise InputError(path, "has no line 'Tr:', nor a bare one, with the 12 numbers of a pose")
