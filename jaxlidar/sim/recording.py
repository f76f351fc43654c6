"""A whole simulated recording: a sensor carried along a scene's route."""

from collections.abc import Iterator
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses
from jaxlidar.keywords import SimulationKeywords, resolved
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim import city, indoor
from jaxlidar.sim.builder import SceneBuilder, within_reach
from jaxlidar.sim.raycast import Scene
from jaxlidar.sim.routes import Route
from jaxlidar.sim.sensors import Sweep, make_sensor, sweep

_SCENES = {
    "office": indoor.office,
    "corridor": indoor.corridor,
    "ring_corridor": indoor.ring_corridor,
    "room": indoor.room,
    "hangar": indoor.hangar,
    "city": city.city,
}


class Recording:
    """Sweeps that are cast as they are asked for, as NumPy arrays; the same ones every time.

    Attributes:
      scene: what is scanned.
      sensor: what scans it, as in the first sweep.
      settings: how.
      poses: (N, 4, 4) true world-from-sensor poses, at the middle of each sweep.
      times: (N,) the seconds of those poses.
    """

    def __init__(self, scene: Scene, route: Route, settings: SimulationSettings) -> None:
        self.scene, self.sensor, self.settings = (
            scene,
            make_sensor(settings.sensor, 0, settings.sweep_seconds),
            settings,
        )
        step = route.step if settings.step is None else settings.step
        count = settings.scans or int(route.length / (step or route.step)) + 1
        distances = step * np.arange(count)
        self.poses, self.times = route.poses(distances), settings.sweep_seconds * np.arange(count)
        start, end = route.poses(distances - step / 2), route.poses(distances + step / 2)
        self._motions = np.linalg.inv(start) @ end

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[Sweep]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Sweep:
        index, settings = range(len(self))[index], self.settings
        pose = self.poses[index]
        result = sweep(
            jax.random.fold_in(jax.random.key(settings.seed), index),
            within_reach(self.scene, pose[:3, 3], 1.05 * self.sensor.max_range),
            make_sensor(settings.sensor, self.times[index], settings.sweep_seconds),
            jnp.float32(pose),
            twist=_twist(jnp.float32(self._motions[index])) if settings.sweep_motion else None,
            noise=settings.noise,
            dropout=settings.dropout,
            bias=jax.tree_util.Partial(_quartic_bias, settings.bias),
        )
        return jax.device_get(result)


def make_scene(name: str, seed: int = 0) -> tuple[Scene, Route]:
    """One of the named scenes, and a route through it."""
    if name not in _SCENES:
        raise InputError("scene", f"must be one of {', '.join(_SCENES)}, not {name!r}")
    builder = SceneBuilder()
    route = _SCENES[name](builder, np.random.default_rng(seed))
    return builder.build(), route


def simulate(
    scene: str,
    *,
    settings: SimulationSettings | None = None,
    **keywords: Unpack[SimulationKeywords],
) -> Recording:
    """A recording of a named scene. Keywords override `settings`."""
    chosen = resolved(SimulationSettings, settings, keywords)
    return Recording(*make_scene(scene, chosen.seed), chosen)


_twist = jax.jit(poses.log)


def _quartic_bias(at_80_deg: float, _: jax.Array, angle: jax.Array) -> jax.Array:
    return at_80_deg * (angle / jnp.radians(80.0)) ** 4
