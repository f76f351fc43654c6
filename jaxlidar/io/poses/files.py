"""Pose files in, KITTI and TUM out, and the pairing of poses with scans or with other poses."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose
from jaxlidar.io.files import ENDINGS, PathLike
from jaxlidar.io.gnss.kinds import refuse_as_poses
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.poses import calib as pose_calib
from jaxlidar.io.poses import layout as pose_layout
from jaxlidar.io.poses.header import METRES, POSITION, SECONDS, Layout
from jaxlidar.io.poses.layout import COLUMNS_FLAG, TOLERANCE, taken
from jaxlidar.io.poses.table import PoseTable, cells_of, number, read_table

_TIME_TOLERANCE = 0.01  # seconds
_MOST_FRAMES = 1e7  # a larger whole number before a matrix is a time


class Trajectory(NamedTuple):
    """What a pose file holds.

    Attributes:
      poses: (N, 4, 4) world-from-sensor.
      times: their seconds, if the file has them.
      name: the file.
      ids: their scans' names, if the file has them.
      notices: what a user should know about how it was read.
      has_unit: its header names a unit of length, from which the positions became metres.
    """

    poses: np.ndarray
    times: np.ndarray | None
    name: str
    ids: tuple[str, ...] | None = None
    notices: tuple[str, ...] = ()
    has_unit: bool = False


def read_poses(
    path: PathLike, calib: PathLike | None = None, *, columns: str | None = None
) -> Trajectory:
    """The poses in a text file, read by its header, or else by its values and its width.

    Args:
      path: the file. Rows with times are put in order of time, unless they name their scans.
      calib: KITTI's `calib.txt` or KITTI-360's `calib_cam_to_velo.txt`, if the poses are a camera's.
        The latter is found by itself in its data set's layout.
      columns: names that take the place of a header, such as `time,x,y,z,qw,qx,qy,qz`.

    Raises:
      InputError: a row is no pose, or the file can be read in two ways.
    """
    try:
        return _read_poses(path, calib, columns)
    except InputError:
        if columns is None:
            refuse_as_poses(Path(path), is_unreadable=True)
        raise


def _read_poses(path: PathLike, calib: PathLike | None, columns: str | None) -> Trajectory:
    name, table, of_imu = str(path), _one_pose_a_row(read_table(path)), False
    if (layout := pose_layout.stated_layout(table, columns, name)) is None:
        if table.titles:  # a status of 1 and three small sigmas pass for a quaternion
            refuse_as_poses(Path(path), is_unreadable=False)
        layout = pose_layout.guessed_layout(table, name)
        if _is_kitti_360(table, layout):
            layout["scan"], of_imu = layout.pop("time"), "r33" not in layout
            calib = calib or _kitti_360_calib(name, of_imu)
        elif "id" in layout and "r33" in layout:  # FEE Corridor
            layout["scan"] = layout.pop("id")
    poses, times = _poses_of(table, layout, name), _times_of(table, layout, name)
    ids, notices = _ids_of(table, layout), tuple[str, ...]()
    if times is not None and ids is None:
        order = np.argsort(times, kind="stable")
        poses, times = poses[order], times[order]
    if calib is not None:
        body_from_lidar, notices = pose_calib.read_calib(calib, of_imu)
        poses = poses @ body_from_lidar
        if ids is None:  # KITTI's world is its first camera's frame, with y down
            poses = np.linalg.inv(body_from_lidar) @ poses
    return Trajectory(poses, times, name, ids, notices, has_unit=layout["x"].unit in METRES)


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
    in_order = len(trajectory.poses) == len(names)
    if trajectory.times is None or times is None:
        if not in_order:
            raise InputError(trajectory.name, counts)
        return np.arange(len(names)), trajectory.poses
    nearest, close = _nearest_times(times, trajectory.times)
    # If each scan has a time of its own there, that holds even where the scans' clock stepped back.
    if in_order and len(set(nearest[close])) < len(names):
        return np.arange(len(names)), trajectory.poses
    if 2 * close.sum() < len(close):
        raise InputError(trajectory.name, f"{counts}, and only {close.sum()} of their times agree")
    return np.flatnonzero(close), trajectory.poses[nearest[close]]


def _nearest_times(wanted: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(known, kind="stable")
    nearest = order[np.searchsorted((known[order[1:]] + known[order[:-1]]) / 2, wanted)]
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
    quaternions = pose_layout.scipy_rotation().from_matrix(poses[:, :3, :3]).as_quat()
    tables = {
        "poses_kitti.txt": poses[:, :3].reshape(-1, 12),
        "poses_tum.txt": np.column_stack([times, poses[:, :3, 3], quaternions]),
    }
    for name, table in tables.items():
        write_rows(folder / name, table)


def write_rows(path: Path, table: np.ndarray) -> None:
    """A new text file of numbers, at full precision."""
    with new_file(path, overwrite=False) as file:
        file.writelines((" ".join(map(repr, row)) + "\n").encode() for row in table.tolist())


def _one_pose_a_row(table: PoseTable) -> PoseTable:
    """Joins the lines of matrices that are written four numbers a line: 4x4, or else 3x4."""
    count, width = table.values.shape
    if width != 4:
        return table
    # The fourth line is a 4x4's last, or else a row of the next pose's rotation.
    is_rotation = count > 3 and abs(math.hypot(*table.values[3, :3]) - 1) < TOLERANCE
    height = 3 if count % 3 == 0 and (is_rotation or count % 4) else 4
    if count % height:
        return table
    lines = [";".join(cells_of(row)) for row in table.rows]
    rows = [";".join(lines[at : at + height]) for at in range(0, count, height)]
    return PoseTable(table.values.reshape(len(rows), -1), rows, table.lines[::height], [])


def _is_kitti_360(table: PoseTable, layout: Layout) -> bool:
    """Whether each row is a frame's number and a matrix."""
    if "r00" not in layout or "time" not in layout or layout["r00"].place != 1:
        return False
    frames = table.values[:, 0]
    numbered = np.all((frames == np.round(frames)) & (frames >= 0) & (frames < _MOST_FRAMES))
    return bool(numbered and pose_layout.are_rigid(table.values, layout).any())


def _kitti_360_calib(name: str, of_imu: bool) -> Path:
    body, matrix = ("IMU", "3x4") if of_imu else ("camera", "4x4")
    if (found := pose_calib.find_kitti_360(name)) is None:
        raise InputError(
            name,
            f"may hold KITTI-360's {body} poses (name {pose_calib.KITTI_360} with --calib) "
            f"or a LiDAR's numbered poses (pass {COLUMNS_FLAG} scan,{matrix})",
        )
    return found


def _poses_of(table: PoseTable, layout: Layout, name: str) -> np.ndarray:
    for place in sorted(c.place for role, c in layout.items() if role not in ("scan", "id")):
        if not (finite := np.abs(table.values[:, place]) < 1e30).all():
            cell = table.words(place)[np.argmin(finite)]
            is_number = cell.lower().lstrip("+-") == "nan" or not np.isnan(number(cell))
            cause = (
                "a NaN or an infinite value"
                if is_number
                else f"{cell[:40]!r} where a number belongs"
            )
            _require(finite, table, name, f"has {cause}")
    cause = "has no unit quaternion" if "qw" in layout else "is not a rigid pose"
    remedy = f"if the columns are others, name them with {COLUMNS_FLAG}"
    _require(pose_layout.are_rigid(table.values, layout), table, name, f"{cause}; {remedy}")
    rotations = pose_layout.rotations_of(table.values, layout, name)
    scales = [METRES.get(layout[axis].unit or "m", 1.0) for axis in POSITION]
    return make_pose(rotations, taken(table.values, layout, POSITION) * scales)


def _times_of(table: PoseTable, layout: Layout, name: str) -> np.ndarray | None:
    """From their column; or from a matrix's last cell, where BALM keeps them."""
    if "r33" in layout:
        last = table.values[:, layout["r33"].place]
        ones = np.abs(last - 1) < TOLERANCE
        if (
            "time" not in layout
            and not ones.all()
            and 2 * len(np.unique(last)) > len(last) + ones.sum()
        ):
            return _in_seconds(last, None)
        _require(ones | ~last.any(), table, name, "is not a rigid pose")
    if "time" not in layout:
        return None
    times = table.values[:, layout["time"].place]
    if "nsec" in layout and np.all((times == np.round(times)) & (times < 1e11)):
        return times + 1e-9 * table.values[:, layout["nsec"].place]
    return _in_seconds(times, layout["time"].unit)


def _in_seconds(times: np.ndarray, unit: str | None) -> np.ndarray:
    """With no unit named, Unix times show theirs by their size, and nanoseconds by their steps."""
    if unit in SECONDS:
        return times * SECONDS[unit]
    step = np.median(np.abs(np.diff(times))) if len(times) > 1 else 0.0
    for scale in SECONDS.values():
        if 1e9 < np.median(times) * scale < 1e10 and step * scale < 3600:
            return times * scale
    return times * 1e-9 if step > 5e5 else times


def _ids_of(table: PoseTable, layout: Layout) -> tuple[str, ...] | None:
    """The scans' names. A plain count of the rows is none, and nor is one word in every row."""
    column = layout.get("scan") or layout.get("id")
    if column is None:
        return None
    ids = table.words(column.place)
    numbers = table.values[:, column.place]
    with np.errstate(all="ignore"):
        if "scan" not in layout and np.all(np.diff(numbers) == 1):
            return None
    if len(set(ids)) == 1 < len(ids):
        return None
    return tuple(
        f"{value:.0f}" if value.is_integer() and value < _MOST_FRAMES else _stem(word)
        for word, value in zip(ids, numbers.tolist(), strict=True)
    )


def _stem(word: str) -> str:
    return Path(word).stem if Path(word).suffix.lower() in ENDINGS else word


def _require(good: np.ndarray, table: PoseTable, name: str, cause: str) -> None:
    if not good.all():
        raise InputError(name, f"line {table.lines[np.argmin(good)]} {cause}")
