"""Sensors, and one sweep of one through a scene."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import dot, safe_norm
from jaxlidar.sim.raycast import Hits, Scene, cast_rays

# Elevations in degrees, firings a turn, and the nearest and farthest range in metres.
_MODELS = {
    "vlp16": (np.linspace(-15, 15, 16), 1800, 0.4, 100.0),
    "os0_32": (np.linspace(-45, 45, 32), 1024, 0.3, 50.0),
    "os0_64": (np.linspace(-45, 45, 64), 1024, 0.3, 50.0),
    "os0_128": (np.linspace(-45, 45, 128), 1024, 0.3, 50.0),
    "hdl64": (np.r_[np.linspace(-24.33, -8.83, 32), np.linspace(-8.33, 2, 32)], 2048, 0.9, 120.0),
}

# A Livox: the rates of its prisms in Hz, and degrees of f1, f2, 2 f1 - f2, 2 f2 - f1, 3 f1 - 2 f2 and
# 3 f2 - 2 f1. The Mid-70's were measured on a real unit; the Mid-40's are fitted to a real scan.
_ROSETTES = {
    "mid70": ((121.566, -77.734), (17.09, 16.36, 1.143, 0.350, 0.113, 0.037)),
    "mid40": ((77.759, -121.640), (9.544, 9.728, 0.128, 0.044, 0.004, 0.0)),
}
_ROSETTE_ORDERS = np.array([(1, 0), (0, 1), (2, -1), (-1, 2), (3, -2), (-2, 3)])
_ROSETTE_RATE = 100_000


class Sensor(NamedTuple):
    """Unit rays in the sensor frame, and when each fires, in sweeps from the sweep's middle."""

    rays: Float[Array, "*n 3"]
    phases: Float[Array, "*n"]
    min_range: float
    max_range: float


class Sweep(NamedTuple):
    """A scan as the sensor reports it, and the truth behind it. Zeros where there is no return.

    Points and normals are in the frame that the sensor had at the moment of each firing.
    """

    points: Float[Array, "*n 3"]
    valid: Bool[Array, "*n"]
    true_points: Float[Array, "*n 3"]
    true_normals: Float[Array, "*n 3"]


def make_sensor(name: str, start: float = 0.0, seconds: float = 0.1) -> Sensor:
    """A spinning sensor or a Livox.

    The first has rays of shape (beams, firings), lowest beam first, and turns clockwise from behind
    itself. The second has a list of rays, which never repeats: those from `start` for `seconds`.
    """
    if name in _ROSETTES:
        rates, amplitudes_deg = _ROSETTES[name]
        elapsed = np.arange(round(seconds * _ROSETTE_RATE)) / _ROSETTE_RATE
        w = np.exp(2j * np.pi * np.outer(start + elapsed, _ROSETTE_ORDERS @ rates)) @ np.radians(
            amplitudes_deg
        )
        aside = np.sin(np.abs(w)) * np.exp(1j * np.angle(w))
        rays = np.column_stack([np.cos(np.abs(w)), aside.real, aside.imag])
        return Sensor(jnp.float32(rays), jnp.float32(elapsed / seconds - 0.5), 0.1, 130.0)
    if name not in _MODELS:
        raise InputError("sensor", f"must be one of {', '.join(_MODELS | _ROSETTES)}, not {name!r}")
    elevations_deg, firings, min_range, max_range = _MODELS[name]
    elevation, phase = np.meshgrid(
        np.radians(elevations_deg), np.arange(firings) / firings - 0.5, indexing="ij"
    )
    flat, azimuth = np.cos(elevation), -2 * np.pi * phase
    rays = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], axis=-1)
    return Sensor(jnp.float32(rays), jnp.float32(phase), min_range, max_range)


@jax.jit
def sweep(
    key: Array,
    scene: Scene,
    sensor: Sensor,
    world_from_sensor: Float[Array, "... 4 4"],
    *,
    twist: Float[Array, " 6"] | None = None,
    noise: float = 0.0,
    dropout: float = 0.0,
    bias: Callable[[Array, Array], Array] | None = None,
) -> Sweep:
    """One scan.

    Args:
      key: random key for the noise and the dropped returns.
      scene: what is scanned.
      sensor: what scans it.
      world_from_sensor: the pose at the middle of the sweep, or one for each firing.
      twist: the motion over one sweep, in the sensor frame; None to stand still.
      noise: standard deviation of a range.
      dropout: share of the returns that are lost.
      bias: (true range, incidence angle) -> error added to the range, as a `jax.tree_util.Partial`.
    """
    pose = world_from_sensor
    if twist is not None:
        pose = poses.compose(pose, poses.exp(sensor.phases[..., None] * twist))
    hits = cast_rays(scene, pose[..., :3, 3], poses.rotate(pose, sensor.rays))
    return measure(key, sensor, pose, hits, hits.distances, noise, dropout, bias)


def measure(
    key: Array,
    sensor: Sensor,
    world_from_sensor: Float[Array, "... 4 4"],
    hits: Hits,
    ranges: Float[Array, "*n"],
    noise: float,
    dropout: float,
    bias: Callable[[Array, Array], Array] | None,
) -> Sweep:
    """What the sensor reports of echoes from `ranges`, where the truth is `hits`."""
    normals = poses.rotate(poses.invert(world_from_sensor), hits.normals)
    noise_key, dropout_key = jax.random.split(key)
    ranges += noise * jax.random.normal(noise_key, hits.distances.shape)
    if bias is not None:
        across = safe_norm(jnp.cross(sensor.rays, normals))
        ranges += bias(hits.distances, jnp.arctan2(across, -dot(sensor.rays, normals)))
    valid = hits.valid & (ranges >= sensor.min_range) & (ranges <= sensor.max_range)
    valid &= jax.random.uniform(dropout_key, valid.shape) >= dropout
    kept = valid[..., None]
    return Sweep(
        jnp.where(kept, sensor.rays * ranges[..., None], 0.0),
        valid,
        jnp.where(kept, sensor.rays * hits.distances[..., None], 0.0),
        jnp.where(kept, normals, 0.0),
    )
