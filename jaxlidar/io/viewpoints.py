"""Whether a PCD's VIEWPOINT has been applied to its points.

PCL's normal estimation and DUFOMap take the points to be in the world, seen from the viewpoint.
CloudCompare and PCL's viewer take them to be in the sensor's frame, with the viewpoint as its pose.
"""

import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.io.coordinates import some_returns

_SAMPLE, _FEWEST = 4096, 256
_DECISIVE = 0.6  # the wrong reading of real scans, under real poses, has led by at most 0.35
_NEGLIGIBLE = 1e-3  # metres that a point 10 m away moves


def pose_of(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """The rotation and the position of a cloud's viewpoint. A zero quaternion is no rotation."""
    viewpoint = np.array(cloud.metadata["viewpoint"], float)
    return rotation_of(viewpoint[3:]), viewpoint[:3]


def rotation_of(quaternion: np.ndarray) -> np.ndarray:
    """The matrix of w, x, y, z at any length."""
    if not quaternion.any():
        return np.eye(3)
    quaternion = quaternion / np.abs(quaternion).max()
    w, x, y, z = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross


def is_negligible(cloud: Cloud) -> bool:
    """Whether both readings give the same points."""
    rotation, position = pose_of(cloud)
    return bool(np.abs(position).max() + 10 * np.abs(rotation - np.eye(3)).max() < _NEGLIGIBLE)


def convention_of(cloud: Cloud) -> str | None:
    """`applied` or `unapplied`, by which reading looks more like a scan; None if neither does."""
    points = np.unique(some_returns(cloud, _SAMPLE), axis=0)
    rotation, position = pose_of(cloud)
    if len(points) < _FEWEST or np.abs(position).max() > 1e12:
        return None
    from scipy.spatial import KDTree  # slow to import, and rarely needed

    spacing = KDTree(points).query(points, [5])[0][:, 0]
    scatter, hidden, distance = np.subtract(
        _misfit((points - position) @ rotation, spacing), _misfit(points, spacing)
    )
    # A narrow view is nearer to a place ahead of it, so only a far greater distance counts.
    lead = 10 * _beyond(scatter, 0.05) + hidden + _beyond(distance, 0.9)
    return None if abs(lead) < _DECISIVE else "unapplied" if lead > 0 else "applied"


def _misfit(points: np.ndarray, spacing: np.ndarray) -> tuple[float, float, float]:
    """Three logarithms, each smallest if the points are in their sensor's frame.

    They are of the elevations' scatter about a few beams, of the share of points that lie in line
    with one on another surface, and of the range.
    """
    from scipy.spatial import KDTree

    ranges = np.linalg.norm(points, axis=1) + 1e-9
    rays = points / ranges[:, None]
    heights = np.sort(rays[:, 2])
    narrow, wide = (heights[68:-60] - heights[60:-68]) / 8, (heights[128:] - heights[:-128]) / 128
    in_line = KDTree(rays).query(rays, [2])[1][:, 0]
    hidden = np.linalg.norm(points[in_line] - points, axis=1) > 3 * spacing
    return (
        np.log(narrow / (wide + 1e-11) + 0.01).mean(),
        np.log(hidden.mean() + max(0.005, 8 / len(points))),
        np.log(ranges).mean(),
    )


def _beyond(value: float, margin: float) -> float:
    return value - min(max(value, -margin), margin)
