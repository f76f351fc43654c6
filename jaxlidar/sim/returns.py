"""Returns as a real sensor gets them: from rough walls, leaves and traffic, by a beam with width."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import dot, unit
from jaxlidar.sim.raycast import Hits, Scene, Solids, cast_rays, first_leaf
from jaxlidar.sim.sensors import Sensor, measure

_FREE_PATH = 0.6  # mean metres that a ray travels in foliage
_PULSE = 0.75  # metres within which echoes merge into one return
_STEEPEST = 0.2  # the least cosine of incidence by which a bump is stretched along a ray
_BUMPS, _PATCHES = (0.05, 0.4), (1.5, 5.0)  # wavelengths in metres
_DARK, _BRIGHT, _LEAF, _MOVER = 0.25, 0.6, 0.45, 0.35  # reflectances
# A beam's axis and three rays around it, in units of its divergence.
_SUB_RAYS = np.array([(0, 0), (0.4, 0), (-0.2, 0.346), (-0.2, -0.346)], np.float32)


class Movers(NamedTuple):
    """Copies of one shape, as they are at the middle of a sweep; velocities are in metres a sweep."""

    shape: Scene
    world_from_mover: Float[Array, "m 4 4"]
    velocities: Float[Array, "m 3"]


class World(NamedTuple):
    """Opaque solids with bumps of `roughness` metres RMS, ellipsoids of leaves, and what moves."""

    scene: Scene
    roughness: float
    foliage: Solids | None
    movers: tuple[Movers, ...]


class RichSweep(NamedTuple):
    """A `Sweep` with an intensity from 0 to 255, and which returns are from something moving.

    The truth is that of the beam's axis. True normals are those of the surface without its bumps.
    """

    points: Float[Array, "*n 3"]
    valid: Bool[Array, "*n"]
    true_points: Float[Array, "*n 3"]
    true_normals: Float[Array, "*n 3"]
    intensity: Float[Array, "*n"]
    moving: Bool[Array, "*n"]


class _Echo(NamedTuple):
    hits: Hits
    brightness: Array  # reflectance times the cosine of incidence
    moving: Array


@jax.jit
def rich_sweep(
    key: Array,
    world: World,
    sensor: Sensor,
    world_from_sensor: Float[Array, "... 4 4"],
    *,
    divergence: float | None,
    noise: float,
    dropout: float,
    bias: Callable[[Array, Array], Array] | None,
) -> RichSweep:
    """One scan, as by `sweep`. `divergence` is a beam's full angle in radians; None for no width.

    A return's range is the mean, by power, of the echoes within a pulse of the strongest.
    """
    rays = poses.rotate(world_from_sensor, sensor.rays)
    origins = jnp.broadcast_to(world_from_sensor[..., :3, 3], rays.shape)
    bundle = rays[None] if divergence is None else _bundle(rays, divergence)
    echoes = _echoes(jax.random.fold_in(key, 1), world, origins, bundle, sensor.phases)
    distances = echoes.hits.distances
    power = jnp.where(echoes.hits.valid, echoes.brightness / (distances**2 + 1e-6) + 1e-12, 0.0)
    strongest = jnp.argmax(power, axis=0)[None]
    merged = jnp.abs(distances - jnp.take_along_axis(distances, strongest, 0)) < _PULSE
    power = jnp.where(merged, power, 0.0)
    ranges = jnp.sum(power * distances, axis=0) / (jnp.sum(power, axis=0) + 1e-30)
    axis = Hits(*(values[0] for values in echoes.hits))
    scan = measure(key, sensor, world_from_sensor, axis, ranges, noise, dropout, bias)
    speckle = 1 + 0.05 * jax.random.normal(jax.random.fold_in(key, 2), ranges.shape)
    intensity = 255 * speckle * jnp.mean(echoes.brightness * (power > 0), axis=0)
    return RichSweep(
        *scan,
        intensity=jnp.where(scan.valid, jnp.clip(intensity, 0, 255), 0.0),
        moving=scan.valid & jnp.take_along_axis(echoes.moving, strongest, 0)[0],
    )


def _bundle(rays: Array, divergence: float) -> Array:
    aside = unit(jnp.cross(rays, jnp.array([1e-3, 0.0, 1.0])))
    up = jnp.cross(aside, rays)
    return jnp.stack([unit(rays + divergence * (a * up + b * aside)) for a, b in _SUB_RAYS])


def _echoes(key: Array, world: World, origins: Array, rays: Array, phases: Array) -> _Echo:
    """What each ray meets first."""
    hits = cast_rays(world.scene, origins, rays)
    # Texture is looked up on the axis alone: a real footprint averages what is finer than itself.
    places = origins + hits.distances[0][..., None] * rays[0]
    cosines = jnp.abs(dot(hits.normals, rays))
    bumps = world.roughness * _texture(places, _BUMPS) / jnp.maximum(cosines, _STEEPEST)
    first = _Echo(
        hits._replace(distances=hits.distances - bumps * hits.valid),
        brightness=jnp.where(_texture(places, _PATCHES) > 0, _BRIGHT, _DARK) * cosines,
        moving=jnp.zeros_like(hits.valid),
    )
    if world.foliage is not None and len(world.foliage.centres):
        depth_key, normal_key = jax.random.split(key)
        depths = _FREE_PATH * jax.random.exponential(depth_key, hits.distances.shape)
        distances = first_leaf(world.foliage, origins, rays, depths)
        normals = unit(jax.random.normal(normal_key, rays.shape))
        normals *= -jnp.sign(dot(normals, rays))[..., None]
        leaves = Hits(distances, normals, jnp.isfinite(distances))
        first = _nearer(first, leaves, rays, _LEAF, moving=False)
    for movers in world.movers:
        first = _with_movers(first, movers, origins, rays, phases)
    return first


def _with_movers(first: _Echo, movers: Movers, origins: Array, rays: Array, phases: Array) -> _Echo:
    def visit(echo: _Echo, mover: tuple[Array, Array]) -> tuple[_Echo, None]:
        pose, velocity = mover
        back = poses.invert(pose)
        starts = poses.rotate(back, origins - pose[:3, 3] - phases[..., None] * velocity)
        hits = cast_rays(movers.shape, starts, poses.rotate(back, rays))
        hits = hits._replace(normals=poses.rotate(pose, hits.normals))
        return _nearer(echo, hits, rays, _MOVER, moving=True), None

    return jax.lax.scan(visit, first, (movers.world_from_mover, movers.velocities))[0]


def _nearer(echo: _Echo, hits: Hits, rays: Array, reflectance: float, moving: bool) -> _Echo:
    wins = hits.valid & (~echo.hits.valid | (hits.distances < echo.hits.distances))
    return _Echo(
        Hits(
            jnp.where(wins, hits.distances, echo.hits.distances),
            jnp.where(wins[..., None], hits.normals, echo.hits.normals),
            wins | echo.hits.valid,
        ),
        brightness=jnp.where(wins, reflectance * jnp.abs(dot(hits.normals, rays)), echo.brightness),
        moving=jnp.where(wins, moving, echo.moving),
    )


def _texture(places: Array, wavelengths: tuple[float, float], waves: int = 12) -> Array:
    """A random field of unit variance that is fixed in the world: a sum of plane waves."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(waves, 3))
    lengths = np.linalg.norm(vectors, axis=1) * np.geomspace(*wavelengths, waves)
    angles = dot(places[..., None, :], jnp.float32(2 * np.pi * vectors / lengths[:, None]))
    shifts = jnp.float32(rng.uniform(0, 2 * np.pi, waves))
    return jnp.sum(jnp.sin(angles + shifts), axis=-1) * (2 / waves) ** 0.5
