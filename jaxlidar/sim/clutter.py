"""Bushes beside a route, and people and vehicles that travel along it."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.sim.builder import SceneBuilder
from jaxlidar.sim.raycast import Scene, Solids
from jaxlidar.sim.returns import Movers
from jaxlidar.sim.routes import Route

_BEYOND = 5.0  # metres before and after the sensor's stretch of the route that are also used
_INSTANT = 0.02  # seconds


class Traffic:
    """`count` people or vehicles, spread over the first `stretch` metres and going either way."""

    def __init__(
        self, route: Route, vehicles: bool, count: int, stretch: float, rng: np.random.Generator
    ) -> None:
        offset = route.lane if vehicles else route.footway
        if offset is None:
            raise InputError("vehicles", "need a scene with a lane: hangar or city")
        self._route, self._shape = route, _vehicle() if vehicles else _person()
        sides = rng.choice([-1.0, 1.0], count)
        self._offsets = sides * offset
        slowest, fastest = (4.0, 12.0) if vehicles else (0.8, 1.6)
        self._speeds = -sides * rng.uniform(slowest, fastest, count)
        self._starts = rng.uniform(-_BEYOND, stretch + _BEYOND, count)

    def at(self, seconds: float, sweep_seconds: float) -> Movers:
        """Where they are, and how far they go in a sweep."""
        times = seconds + np.array([[-_INSTANT], [0.0], [_INSTANT]])
        distances = (self._starts + self._speeds * times).ravel()
        before, now, after = np.split(_beside(self._route, distances, np.tile(self._offsets, 3)), 3)
        velocities = (after - before)[:, :3, 3] / (2 * _INSTANT)
        return Movers(self._shape, jnp.float32(now), jnp.float32(velocities * sweep_seconds))


def with_bushes(
    crowns: Solids, route: Route, count: int, stretch: float, rng: np.random.Generator
) -> Solids:
    """A scene's ellipsoids, and `count` more just beyond the footway."""
    builder, sizes = SceneBuilder(), rng.uniform((0.7, 0.7, 1.0), (1.4, 1.4, 2.2), (count, 3))
    offsets = rng.choice([-1, 1], count) * (route.footway + sizes[:, 1] / 2)
    feet = _beside(route, rng.uniform(-_BEYOND, stretch + _BEYOND, count), offsets)[:, :3, 3]
    for foot, size in zip(feet, sizes, strict=True):
        builder.ellipsoid(np.add(foot, (0, 0, size[2] / 2)), size)
    bushes = builder.build().ellipsoids
    return Solids(*(jnp.concatenate(pair) for pair in zip(crowns, bushes, strict=True)))


def _beside(route: Route, distances: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Level poses on the ground, to the left of the route; the ground is at 0 where that starts."""
    poses = dataclasses.replace(route, sway=0.0, glance=None).poses(distances)
    poses[:, :3, 3] += offsets[:, None] * poses[:, :3, 1] - (0, 0, route.waypoints[0][2])
    return poses


def _person() -> Scene:
    builder = SceneBuilder()
    for side in (-0.1, 0.1):
        builder.cylinder((0, side, 0), 0.08, 0.95)
    builder.ellipsoid((0, 0, 1.15), (0.3, 0.5, 0.8))
    builder.ellipsoid((0, 0, 1.63), (0.2, 0.17, 0.24))
    return builder.build()


def _vehicle() -> Scene:
    builder = SceneBuilder()
    builder.box((0, 0, 0.55), (4.4, 1.8, 0.7))
    builder.box((0, 0, 1.15), (2.3, 1.6, 0.55))
    return builder.build()
