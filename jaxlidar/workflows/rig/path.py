"""The first LiDAR's pose at any instant, and the track of another that is fixed to it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from jaxlidar.host_poses import make_pose
from jaxlidar.io.stamps import usual_interval
from jaxlidar.workflows.slam.maps.placed import Track
from jaxlidar.workflows.slam.sweeps import SWEEP_NODES, fitted_sweeps

_FARTHEST = 0.75  # usual intervals from the nearest scan, beyond which the path is not known well


class Mount(NamedTuple):
    """(4, 4) first_from_this, and what is added to this LiDAR's times.

    It `is_shown` if the two LiDARs' paths alone give all of it.
    """

    pose: np.ndarray
    time_offset: float = 0.0
    is_shown: bool = False


class Path:
    """Cubic splines through poses at (N,) times, which may count scans. `track` says which are sound."""

    def __init__(self, times: np.ndarray, poses: np.ndarray, track: Track) -> None:
        self.times, self.poses, self._track = times, poses, track
        self.interval = usual_interval(times) or 1.0
        since, rows = np.unique(times - times[0], return_index=True)
        if len(rows) == 1:
            since, rows = np.arange(2.0), rows.repeat(2)
        self._places = CubicSpline(since, poses[rows, :3, 3])
        self._turns: Any = RotationSpline(since, Rotation.from_matrix(poses[rows, :3, :3]))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(..., 4, 4) at those times."""
        reach = self.times[0] - 2 * self.interval, self.times[-1] + 2 * self.interval
        since = np.clip(times, *reach).ravel() - self.times[0]
        poses = make_pose(self._turns(since).as_matrix(), self._places(since))
        return poses.reshape(*np.shape(times), 4, 4)

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """The scan for each of those."""
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)

    def track_of(self, mount: Mount, times: np.ndarray, interval: float) -> Track:
        """Of scans at those times of their own, which are an `interval` apart as a rule."""
        times = times + mount.time_offset
        nodes = self(times[:, None] + interval * SWEEP_NODES / 2) @ mount.pose
        owners, first = self.nearest(times), self._track
        after = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
        is_near = np.abs(self.times[owners] - times) < _FARTHEST * self.interval
        used = first.used[owners] & ~first.doubtful[after] & is_near
        stretches = np.cumsum(first.doubtful)[owners]
        return Track(*fitted_sweeps(nodes, 0.5), used, np.diff(stretches, prepend=stretches[0]) > 0)
