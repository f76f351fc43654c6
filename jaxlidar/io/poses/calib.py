"""The calibration files of KITTI and KITTI-360, which lead from a camera or a vehicle to the LiDAR."""

from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import PathLike
from jaxlidar.io.poses.layout import TOLERANCE
from jaxlidar.io.poses.table import cells_of, lines_of, number

KITTI_360 = "calib_cam_to_velo.txt"


def find_kitti_360(poses: PathLike) -> Path | None:
    """Its calibration, beside a pose file or where the data set keeps it."""
    folders = Path(poses).absolute().parents[:3]
    places = (folder / inner / KITTI_360 for folder in folders for inner in ("", "calibration"))
    return next(filter(Path.is_file, places), None)


def read_calib(path: PathLike, of_imu: bool = False) -> tuple[np.ndarray, tuple[str, ...]]:
    """body_from_lidar for the body whose poses are given, and any notice.

    KITTI's line `Tr` is just that. KITTI-360's bare line is lidar_from_camera for the camera before
    rectification; the files beside it lead on to the rectified camera, or to the IMU if `of_imu`.
    """
    if (pose := _transform(path, "Tr", "Tr_velo_to_cam")) is not None:
        return pose, ()
    if (lidar_from_camera := _transform(path, "")) is None:
        raise InputError(path, "has no line 'Tr:', nor a bare one, with the 12 numbers of a pose")
    camera_from_lidar = np.linalg.inv(lidar_from_camera)
    name, key = (
        ("calib_cam_to_pose.txt", "image_00") if of_imu else ("perspective.txt", "R_rect_00")
    )
    beside = Path(path).with_name(name)
    if not of_imu and not beside.exists():
        notice = f"{beside} is missing, so KITTI-360's rectification (0.45 degrees) is left out"
        return camera_from_lidar, (notice,)
    if (body_from_camera := _transform(beside, key)) is None:
        raise InputError(beside, f"has no line '{key}:' with a rotation or a pose")
    return body_from_camera @ camera_from_lidar, ()


def _transform(path: PathLike, *keys: str) -> np.ndarray | None:
    """The 3x4 pose, or for `R_…` the 3x3 rotation, on the first line with one of these keys."""
    for line in lines_of(path):
        key, _, rest = line.rpartition(":")
        numbers, width = list(map(number, cells_of(rest))), 3 if keys[0].startswith("R_") else 4
        if key.strip() in keys and len(numbers) == 3 * width and np.all(np.abs(numbers) < 1e30):
            pose = np.eye(4)
            pose[:3, :width] = np.reshape(numbers, (3, width))
            if abs(np.linalg.det(pose) - 1) < TOLERANCE:
                return pose
    return None
