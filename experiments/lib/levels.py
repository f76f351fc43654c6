"""How far `--level` leaves the map of a tilted sensor from level."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar.host_poses import nearest_rotation
from jaxlidar.io import read_poses


def tilt(degrees: float, heading_deg: float) -> np.ndarray:
    """The rotation about a level axis."""
    heading = np.radians(heading_deg)
    axis = np.array([np.cos(heading), np.sin(heading), 0])
    return Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()


def error_deg(scans: Sequence[np.ndarray], down: np.ndarray, turn: np.ndarray) -> float:
    """For (N, 3) scans that are turned so; `down` is gravity in the first one's frame as it was."""
    result = jaxlidar.build_map([scan @ turn.T for scan in scans], level=True, keep_moving=True)
    return float(np.degrees(np.arccos(min(-result.poses[0, 2, :3] @ turn @ down, 1))))


def true_gravity(folder: Path) -> np.ndarray:
    """In the first scan's frame, from the fixes and the poses of one INS, whose path must bend."""
    _, latitudes, longitudes, heights = np.loadtxt(folder / "gnss.csv", delimiter=",", skiprows=1).T
    plane = pyproj.Proj(proj="tmerc", lat_0=latitudes[0], lon_0=longitudes[0], ellps="WGS84")
    fixes = np.column_stack([*plane(longitudes, latitudes), heights])
    places = (read_poses(folder / "poses.txt").poses @ np.loadtxt(folder / "lidar_from_imu.txt"))[
        :, :3, 3
    ]
    return -nearest_rotation((fixes - fixes.mean(axis=0)).T @ (places - places.mean(axis=0)))[2]
