"""How a sensor is carried along a route: its pose as a smooth function of time."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from jaxlidar.sim.routes import Route

_KNOT_SECONDS = 0.02
_SMOOTHING_SECONDS = 0.1  # of the route, so that turning back at its end takes a finite force
_MARGIN_SECONDS = 4.0  # covers half of the longest sweep
_SURGE_HZ = 1 / 6


class Gait(NamedTuple):
    """Sine waves on top of a route.

    Attributes:
      turn_deg: amplitudes of yaw, pitch and roll.
      turn_hz: their frequencies.
      bounce: amplitude of the height, in metres; the sideways sway is half of it.
      step_hz: its frequency.
      surge: amplitude of the speed, as a share of its mean.
    """

    turn_deg: tuple[float, float, float]
    turn_hz: tuple[float, float, float]
    bounce: float = 0.0
    step_hz: float = 1.8
    surge: float = 0.0


GAITS = {
    "steady": Gait(turn_deg=(0, 1, 1), turn_hz=(0, 0.37, 0.59)),
    "walk": Gait(turn_deg=(5, 5, 5), turn_hz=(1.0, 1.9, 1.3), bounce=0.03),
    "swing": Gait(turn_deg=(50, 14, 14), turn_hz=(0.6, 1.0, 0.85), bounce=0.02),
    "carry": Gait(turn_deg=(20, 8, 4), turn_hz=(0.3, 0.5, 0.9), bounce=0.02),
    "surge": Gait(turn_deg=(2, 1, 1), turn_hz=(0.4, 0.9, 0.7), bounce=0.005, surge=0.35),
}


class CarriedPath:
    """World-from-sensor poses with a continuous acceleration, from time 0 to `seconds`.

    The sensor is already moving at time 0, at a mean of `speed` m/s. `seed` sets the waves' phases.
    """

    def __init__(self, route: Route, gait: Gait, speed: float, seconds: float, seed: int) -> None:
        knots = np.arange(-_MARGIN_SECONDS, seconds + _MARGIN_SECONDS, _KNOT_SECONDS)
        rate = 2 * np.pi * _SURGE_HZ
        distances = speed * (knots + gait.surge * (np.cos(rate * knots) - 1) / rate)
        if route.waypoints[0] != route.waypoints[-1]:
            distances += 3 * route.rounding  # a line is slow near its ends
        level = dataclasses.replace(route, sway=0.0).poses(distances)
        heading = np.unwrap(np.arctan2(level[:, 1, 0], level[:, 0, 0]))
        course = np.column_stack([level[:, :3, 3], heading])
        smooth = gaussian_filter1d(course, _SMOOTHING_SECONDS / _KNOT_SECONDS, axis=0)
        self._course, self._gait = CubicSpline(knots, smooth), gait
        self._phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 5)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(N, 4, 4) poses at (N,) seconds."""
        gait, times = self._gait, np.asarray(times, float)
        course = self._course(times)
        rates = 2 * np.pi * np.array([*gait.turn_hz, gait.step_hz, gait.step_hz / 2])
        waves = np.sin(times[:, None] * rates + self._phases)
        heading, up, aside = course[:, 3], waves[:, 3], waves[:, 4] / 2
        angles = np.radians(gait.turn_deg) * waves[:, :3] + heading[:, None] * (1, 0, 0)
        shift = np.column_stack([-aside * np.sin(heading), aside * np.cos(heading), up])
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3] = Rotation.from_euler("ZYX", angles).as_matrix()
        poses[:, :3, 3] = course[:, :3] + gait.bounce * shift
        return poses
