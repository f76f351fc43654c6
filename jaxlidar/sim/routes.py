"""Smooth paths for a sensor to follow."""

import dataclasses

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose


@dataclasses.dataclass(frozen=True)
class Route:
    """A path through waypoints with rounded corners; the sensor faces along it and sways.

    Attributes:
      waypoints: (x, y, z) of the sensor. If the last is the first, the route is a loop.
      step: the usual distance between scans.
      rounding: about how far before a corner the turn begins.
      sway: amplitude of roll and pitch, in radians.
      glance: if given, the sensor does not turn with the path: it looks along +x, give or take this.
      footway: how far to each side people walk.
      lane: how far to each side vehicles drive; None if there is no room for them.
    """

    waypoints: tuple[tuple[float, float, float], ...]
    step: float
    rounding: float = 0.6
    sway: float = 0.03
    glance: float | None = None
    footway: float = 0.8
    lane: float | None = None

    @property
    def length(self) -> float:
        """Metres from the first waypoint to the last."""
        return float(self._stations()[-1])

    def poses(self, distances: np.ndarray) -> np.ndarray:
        """(N, 4, 4) world-from-sensor poses. At its end a loop goes on, and a line backs up."""
        spacing, closed = self.rounding / 50, self.waypoints[0] == self.waypoints[-1]
        along = np.linspace(0, self.length, int(self.length / spacing) + 2)
        path = np.stack([np.interp(along, self._stations(), c) for c in np.array(self.waypoints).T])
        if closed:
            path = gaussian_filter1d(path[:, :-1], 50, mode="wrap")
            path, place = np.column_stack([path, path[:, 0]]), distances % self.length
        else:
            path = gaussian_filter1d(path, 50, mode="nearest")
            place = np.abs((distances + self.length) % (2 * self.length) - self.length)
        heading = np.unwrap(np.arctan2(np.gradient(path[1]), np.gradient(path[0])))
        swing = self.sway * np.sin(distances[:, None] / self.step * (0.23, 0.37))
        angles = np.column_stack([np.interp(place, along, heading) * (self.glance is None), swing])
        if self.glance is not None:
            angles[:, :2] += (
                self.glance * np.sin(distances[:, None] / self.step * (0.31, 0.43)) * (1, 0.3)
            )
        positions = np.column_stack([np.interp(place, along, c) for c in path])
        return make_pose(Rotation.from_euler("ZYX", angles).as_matrix(), positions)

    def _stations(self) -> np.ndarray:
        legs = np.linalg.norm(np.diff(self.waypoints, axis=0), axis=1)
        return np.append(0, np.cumsum(legs))
