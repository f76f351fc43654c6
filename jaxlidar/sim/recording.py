"""A whole simulated recording: a sensor carried along a scene's route."""

import math
from collections.abc import Iterator
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses
from jaxlidar.keywords import SimulationKeywords, resolved
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim import city, clutter, indoor
from jaxlidar.sim.builder import SceneBuilder, within_reach
from jaxlidar.sim.motions import GAITS, CarriedPath
from jaxlidar.sim.raycast import Scene, Solids
from jaxlidar.sim.returns import RichSweep, World, rich_sweep
from jaxlidar.sim.routes import Route
from jaxlidar.sim.sensors import Sensor, Sweep, make_sensor, sweep

_SCENES = {
    "office": indoor.office,
    "corridor": indoor.corridor,
    "ring_corridor": indoor.ring_corridor,
    "room": indoor.room,
    "hangar": indoor.hangar,
    "city": city.city,
    "stairwell": indoor.stairwell,
    "tunnel": indoor.tunnel,
}


class Recording:
    """Sweeps that are cast as they are asked for, as NumPy arrays; the same ones every time.

    They are `RichSweep`s if the settings ask for anything of `sim.returns`.

    Attributes:
      scene: what is scanned.
      sensor: what scans it, as in the first sweep.
      settings: how.
      poses: (N, 4, 4) true world-from-sensor poses, at the middle of each sweep.
      times: (N,) the seconds of those poses.
      trajectory: (N,) seconds to (N, 4, 4) true poses; None without a `motion` or an `imu`.
    """

    def __init__(self, scene: Scene, route: Route, settings: SimulationSettings) -> None:
        self.scene, self.settings = scene, settings
        self.sensor = self._sensor_at(0.0)
        step = route.step if settings.step is None else settings.step
        count = settings.scans or int(route.length / (step or route.step)) + 1
        self.times = settings.sweep_seconds * np.arange(count)
        self.trajectory: CarriedPath | None = None
        if settings.motion or settings.imu:
            gait, speed = GAITS[settings.motion or "steady"], step / settings.sweep_seconds
            self.trajectory = CarriedPath(route, gait, speed, self.times[-1], settings.seed)
            self.poses = self.trajectory(self.times)
        else:
            distances = step * np.arange(count)
            self.poses = route.poses(distances)
            start, end = route.poses(distances - step / 2), route.poses(distances + step / 2)
            self._motions = np.linalg.inv(start) @ end
        stretch, rng = step * count, np.random.default_rng([settings.seed, 2])
        self._traffic = [
            clutter.Traffic(route, vehicles, number, stretch, rng)
            for vehicles, number in ((False, settings.people), (True, settings.vehicles))
            if number
        ]
        self._foliage: Solids | None = None
        if bushes := settings.foliage:
            self._foliage = clutter.with_bushes(scene.ellipsoids, route, bushes, stretch, rng)

    @property
    def is_skewed(self) -> bool:
        """Whether the sensor moves during a sweep."""
        return self.settings.sweep_motion or self.trajectory is not None

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[Sweep | RichSweep]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Sweep | RichSweep:
        index, settings = range(len(self))[index], self.settings
        pose, twist, sensor = self.poses[index], None, self._sensor_at(self.times[index])
        scene = within_reach(self.scene, pose[:3, 3], 1.05 * sensor.max_range)
        if self.trajectory is not None:
            firings = np.atleast_2d(np.asarray(sensor.phases, float))[0]  # the same for all beams
            pose = self.trajectory(self.times[index] + settings.sweep_seconds * firings)
        elif settings.sweep_motion:
            twist = _twist(jnp.float32(self._motions[index]))
        key = jax.random.fold_in(jax.random.key(settings.seed), index)
        errors: dict[str, Any] = {
            "noise": settings.noise,
            "dropout": settings.dropout,
            "bias": jax.tree_util.Partial(_quartic_bias, settings.bias),
        }
        firing_poses = jnp.float32(pose)
        is_rich = settings.roughness or settings.divergence_deg or settings.intensity
        if not (is_rich or settings.foliage or self._traffic):
            return jax.device_get(sweep(key, scene, sensor, firing_poses, twist=twist, **errors))
        if twist is not None:
            firing_poses = _along(firing_poses, twist, sensor.phases)
        if self._foliage is not None:  # which has taken the place of the ellipsoids
            scene = scene._replace(ellipsoids=Solids(*(part[:0] for part in scene.ellipsoids)))
        movers = tuple(t.at(self.times[index], settings.sweep_seconds) for t in self._traffic)
        world = World(scene, settings.roughness, self._foliage, movers)
        divergence = math.radians(settings.divergence_deg) or None
        return jax.device_get(
            rich_sweep(key, world, sensor, firing_poses, divergence=divergence, **errors)
        )

    def _sensor_at(self, seconds: float) -> Sensor:
        sensor = make_sensor(self.settings.sensor, seconds, self.settings.sweep_seconds)
        return sensor._replace(max_range=self.settings.max_range or sensor.max_range)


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


@jax.jit
def _along(pose: jax.Array, twist: jax.Array, phases: jax.Array) -> jax.Array:
    return poses.compose(pose, poses.exp(phases[..., None] * twist))


def _quartic_bias(at_80_deg: float, _: jax.Array, angle: jax.Array) -> jax.Array:
    return at_80_deg * (angle / jnp.radians(80.0)) ** 4
