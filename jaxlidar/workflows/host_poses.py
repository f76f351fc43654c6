"""Poses in float64, on the host."""

from typing import Any

import numpy as np


def levelling(gravity: np.ndarray) -> np.ndarray:
    """The pose of the least turn that makes `gravity` point down."""
    from scipy.spatial.transform import Rotation  # slow to import, and mapping does not need it

    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors([0, 0, -1], gravity)[0].as_matrix()
    return pose


def planar_pose(heading: float, position: Any) -> np.ndarray:
    """A turn about z, then a shift in x and y."""
    pose = np.eye(4)
    pose[:2, :2] = (np.cos(heading), -np.sin(heading)), (np.sin(heading), np.cos(heading))
    pose[:2, 3] = position[:2]
    return pose


def moved(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points in the pose's target frame."""
    return (pose[:3, :3] @ points.T + pose[:3, 3:]).T  # this way round, columns stay contiguous


def rigid(pose: np.ndarray) -> np.ndarray:
    """Takes float32's rounding out of the rotation."""
    rotation = pose[:3, :3]
    pose[:3, :3] = rotation @ (1.5 * np.eye(3) - 0.5 * rotation.T @ rotation)
    return pose


def following(initial: np.ndarray, rows: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    """All poses, once those in `rows` are corrected: each other blends what its two neighbours imply."""
    place = np.interp(np.arange(len(initial)), rows, np.arange(len(rows)))
    changes, share = corrected @ np.linalg.inv(initial[rows]), (place % 1)[:, None, None]
    poses = (
        (1 - share) * changes[place.astype(int)] + share * changes[np.ceil(place).astype(int)]
    ) @ initial
    u, _, vt = np.linalg.svd(poses[:, :3, :3])
    poses[:, :3, :3] = u @ vt
    poses[rows] = corrected
    return poses
