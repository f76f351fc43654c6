"""When each point was measured, in units of the time from one scan to the next."""

import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.io.rays import TURN, wrapped
from jaxlidar.io.times import point_times


class SweepClock:
    """Follows one recording. A sweep is taken to last until the next scan, unless stamps say otherwise."""

    def __init__(self, mode: str, stamps: np.ndarray | None) -> None:
        self._mode, self._period = mode, 0.0
        self._interval = None
        if stamps is not None and len(stamps) > 1 and np.median(np.diff(stamps)) > 0:
            self._interval = float(np.median(np.diff(stamps)))

    def phases(self, cloud: Cloud, share_of_turn: float) -> np.ndarray | None:
        """(N,) from the middle of the sweep; None if the scan is not to be deskewed."""
        if self._mode == "azimuth":
            return _from_azimuth(cloud)
        times = None if self._mode == "off" else point_times(cloud)
        if times is None:
            return None
        duration = float(times.max())
        self._period = max(self._period, duration / share_of_turn)
        # Stamps that disagree with the points' times by much are in another unit, or only count.
        known = self._interval is not None and 0.5 < self._interval / self._period < 30
        return (times - duration / 2) / (
            self._interval if known and self._interval else self._period
        )


def intervals(stamps: np.ndarray | None, index: int) -> float:
    """How many usual intervals lie between a scan and the one before: 2 after a dropped scan."""
    if stamps is None or not 0 < index < len(stamps):
        return 1.0
    usual = np.median(np.diff(stamps[max(index - 20, 0) : index + 20]))
    return (
        float(np.clip(np.round((stamps[index] - stamps[index - 1]) / usual), 1, 20))
        if usual > 0
        else 1.0
    )


def velocities(poses: np.ndarray, stamps: np.ndarray | None) -> np.ndarray:
    """Each scan's motion over one usual interval, from the poses on both sides of it."""
    from scipy.spatial.transform import Rotation  # slow to import, and mapping does not need it

    from jaxlidar.geometry.pose_graph import as_poses

    gaps = np.cumsum([intervals(stamps, index) for index in range(len(poses))])
    before, after = ((np.arange(len(poses)) + k).clip(0, len(poses) - 1) for k in (-1, 1))
    motions = np.linalg.inv(poses[before]) @ poses[after]
    steps = np.column_stack(
        [motions[:, :3, 3], Rotation.from_matrix(motions[:, :3, :3]).as_rotvec()]
    )
    steps /= np.maximum(gaps[after] - gaps[before], 1)[:, None]
    steps[:, :3] -= (
        0.5 * np.cross(steps[:, 3:], steps[:, :3]) * (after - before > 1)[:, None]
    )  # a shorter arc's chord
    return as_poses(steps)


def _from_azimuth(cloud: Cloud) -> np.ndarray:
    """The sweep starts at the first return, and turns the way that the rows mostly do."""
    valid, phases = cloud.valid, np.zeros(len(cloud))
    azimuth = np.arctan2(cloud.points[valid, 1], cloud.points[valid, 0])
    steps = wrapped(np.diff(azimuth))
    way = 1 if np.sum(steps[np.abs(steps) < 0.1]) > 0 else -1
    phases[valid] = (way * (azimuth - azimuth[0]) + 0.01) % TURN / TURN
    return (phases - phases.max() / 2) * valid
