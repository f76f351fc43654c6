"""Takes the drift in roll and pitch out of a long trajectory, by the gravity seen along it."""

import numpy as np
from scipy.spatial.transform import Rotation

_SPAN = 100.0  # voxels of path over which gravity is averaged
_IMU_TILT = np.radians(0.15)  # a drift must clearly exceed this error of the IMU's own


def levelled(
    poses: np.ndarray, rows: np.ndarray, gravity: np.ndarray, voxel_size: float
) -> np.ndarray:
    """The poses, with each step tilted so that gravity keeps its direction. The first stays.

    Args:
      poses: (N, 4, 4) from the odometry.
      rows: the scans at which gravity is known.
      gravity: there, in the sensor's frame.
      voxel_size: of the odometry.
    """
    steps = np.diff(poses[:, :3, 3], axis=0)
    path = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1))) / (_SPAN * voxel_size)
    if np.ptp(path[rows]) < 2:
        return poses
    down = np.einsum("nij,nj->ni", poses[rows, :3, :3], gravity)
    knots = np.linspace(path[rows[0]], path[rows[-1]], 2 + int(4 * np.ptp(path[rows])))
    smooth = np.array([_local_mean(path[rows] - knot, down) for knot in knots])
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)
    tilts = np.cross(smooth, smooth[0])
    tilts *= max(1 - _IMU_TILT**2 / (np.sum(tilts**2, axis=1).max() + 1e-12), 0)
    turns = Rotation.from_rotvec(np.column_stack([np.interp(path, knots, t) for t in tilts.T]))
    level = poses.copy()
    level[:, :3, :3] = turns.as_matrix() @ poses[:, :3, :3]
    level[1:, :3, 3] = poses[0, :3, 3] + np.cumsum(turns[:-1].apply(steps), axis=0)
    return level


def _local_mean(distances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With Gaussian weights, or of the nearest values if none is near."""
    squares = distances**2
    return np.average(values, axis=0, weights=np.exp((squares.min() - squares) / 2))
