"""Poses in float64, on the host."""

from typing import Any

import numpy as np


def make_pose(rotation: np.ndarray, translation: Any) -> np.ndarray:
    """(..., 4, 4) poses from (..., 3, 3) rotations and their translations."""
    pose = np.tile(np.eye(4), (*rotation.shape[:-2], 1, 1))
    pose[..., :3, :3], pose[..., :3, 3] = rotation, translation
    return pose


def as_poses(steps: np.ndarray) -> np.ndarray:
    """[Exp(w), t] for (..., 6) rows of (t, w)."""
    from scipy.spatial.transform import Rotation  # slow to import, so not before the first scan

    turns = Rotation.from_rotvec(np.array(steps[..., 3:], float).reshape(-1, 3)).as_matrix()
    return make_pose(turns.reshape(*steps.shape[:-1], 3, 3), steps[..., :3])


def as_steps(poses: np.ndarray) -> np.ndarray:
    """The inverse of `as_poses`."""
    return np.concatenate([poses[..., :3, 3], rotation_vectors(poses)], axis=-1)


def rotation_vectors(poses: np.ndarray) -> np.ndarray:
    """Of (..., 4, 4) poses or (..., 3, 3) rotations."""
    from scipy.spatial.transform import Rotation  # slow to import, so not before the first scan

    turns = Rotation.from_matrix(poses[..., :3, :3].reshape(-1, 3, 3)).as_rotvec()
    return turns.reshape(*poses.shape[:-2], 3)


def motions(poses: np.ndarray) -> np.ndarray:
    """previous_from_current of each pose but the first."""
    return np.linalg.inv(poses[:-1]) @ poses[1:]


def travelled(poses: np.ndarray) -> np.ndarray:
    """Metres along the path to each pose."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)))


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The projection onto SO(3) of (..., 3, 3) matrices.

    Of the sum of b aᵀ, it is the rotation that brings vectors a closest to vectors b (Kabsch).
    """
    u, _, vt = np.linalg.svd(matrix)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


def rotation_angles(poses: np.ndarray) -> np.ndarray:
    """Each pose's rotation angle, in radians."""
    r = poses[..., :3, :3]
    sine = np.linalg.norm(r - np.swapaxes(r, -1, -2), axis=(-2, -1)) / np.sqrt(8)
    return np.arctan2(sine, (np.trace(r, axis1=-2, axis2=-1) - 1) / 2)


def levelling(gravity: np.ndarray) -> np.ndarray:
    """The pose of the least rotation that makes `gravity` point down."""
    from scipy.spatial.transform import Rotation  # slow to import, so not before the first scan

    return make_pose(Rotation.align_vectors([0, 0, -1], gravity)[0].as_matrix(), 0)


def planar_pose(heading: float, position: Any) -> np.ndarray:
    """A rotation about z, then a translation in x and y."""
    pose = np.eye(4)
    pose[:2, :2] = (np.cos(heading), -np.sin(heading)), (np.sin(heading), np.cos(heading))
    pose[:2, 3] = position[:2]
    return pose


def moved(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points in the pose's target frame."""
    return (pose[:3, :3] @ points.T + pose[:3, 3:]).T  # this way round, columns stay contiguous


def rotated(pose: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Directions in the pose's target frame."""
    return vectors @ pose[:3, :3].T


def orthonormalized(pose: np.ndarray) -> np.ndarray:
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
    poses[:, :3, :3] = nearest_rotation(poses[:, :3, :3])
    poses[rows] = corrected
    return poses


def interpolated(
    times: np.ndarray, poses: np.ndarray, wanted: np.ndarray, beyond: float = 0.0
) -> np.ndarray:
    """Poses on straight lines and great circles, which go on for `beyond` past either end."""
    if len(times) < 2:
        return np.repeat(poses, len(wanted), axis=0)
    wanted = np.clip(wanted, times[0] - beyond, times[-1] + beyond)
    after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    shares = ((wanted - times[after - 1]) / (times[after] - times[after - 1]))[:, None]
    first, last = poses[after - 1], poses[after]
    return first @ as_poses(shares * as_steps(np.linalg.solve(first, last)))


def scaled(poses: np.ndarray, factors: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """(..., 4, 4) poses with their translations in another unit."""
    changed = np.array(poses, float)
    changed[..., :3, 3] *= factors
    return changed
