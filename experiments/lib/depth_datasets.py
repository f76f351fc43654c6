"""The depth paper's two data sets, in their own layouts, cut as its section IV-B says."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxlidar
from jaxlidar.io.poses.files import poses_for, read_poses

_FEE_PARTS = 4  # of each of its two sequences
_KITTI_TRAINING, _KITTI_MAPPED = slice(102, 152, 5), slice(1, 501)  # of the frames with a pose
_KITTI_DRIVES = ("0000", "0003", "0004", "0005", "0006", "0007", "0009", "0010")


class Sequence(NamedTuple):
    """Scans' files with their world-from-LiDAR poses."""

    name: str
    scans: list[Path]
    poses: np.ndarray

    def part(self, rows: slice) -> "Sequence":
        """Only these scans."""
        return self._replace(scans=self.scans[rows], poses=self.poses[rows])


class Dataset(NamedTuple):
    """The sub-sequences that are cross-validated, and the sequences that are mapped."""

    training: list[Sequence]
    mapped: list[Sequence]


def read(folder: Path) -> Dataset:
    """A folder of FEE Corridor or of KITTI-360; whatever sequences it has."""
    if stops := sorted(folder.glob("**/static_ouster_points")):
        return _fee_corridor([scans.parent for scans in stops])
    drives = sorted(folder.glob("data_3d_raw/*_sync"))
    if drives := [drive for drive in drives if drive.name.split("_")[-2] in _KITTI_DRIVES]:
        return _kitti_360(folder, drives)
    raise jaxlidar.InputError(
        folder, "has neither FEE Corridor's static_ouster_points nor KITTI-360's data_3d_raw"
    )


def _fee_corridor(folders: list[Path]) -> Dataset:
    """It is mapped from the scans that were taken on the move, if those are there."""
    training, mapped = [], []
    for folder in folders:
        stops = _posed(
            folder.name, folder / "static_ouster_points", folder / "poses/static_poses.csv"
        )
        ends = np.linspace(0, len(stops.scans), _FEE_PARTS + 1).round().astype(int)
        training += [stops.part(slice(*ends[k : k + 2])) for k in range(_FEE_PARTS)]
        moving = folder / "ouster_points", folder / "poses/poses.csv"
        mapped.append(_posed(folder.name, *moving) if all(map(Path.exists, moving)) else stops)
    return Dataset(training, mapped)


def _kitti_360(folder: Path, drives: list[Path]) -> Dataset:
    whole = [
        _posed(
            drive.name,
            drive / "velodyne_points/data",
            folder / "data_poses" / drive.name / "cam0_to_world.txt",
        )
        for drive in drives
    ]
    for drive in whole:
        if len(drive.scans[_KITTI_TRAINING]) < 2:
            raise jaxlidar.InputError(drive.name, "has too few poses: frames 102 to 151 are needed")
    return Dataset(*([d.part(rows) for d in whole] for rows in (_KITTI_TRAINING, _KITTI_MAPPED)))


def _posed(name: str, scans: Path, poses: Path) -> Sequence:
    recording = jaxlidar.read_sequence(scans)
    rows, found = poses_for(read_poses(poses), recording.names, recording.times)
    return Sequence(name, [recording.paths[row] for row in rows], found)
