"""The direction of gravity from the normals of walls (sections II-B and II-C)."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, safe_norm, unit
from jaxlidar.settings import UrbanSettings

_DEFAULTS = UrbanSettings()
_DISC = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if i * i + j * j <= 4]  # radius 2 beta
_LEAST_SINE = 0.25  # of the angle between two walls that count as not parallel


class Gravity(NamedTuple):
    """A unit vector that points down, and the wall normals that are perpendicular to it.

    Without two walls that are not parallel, `found` is False and the direction is -z.
    """

    direction: Float[Array, " 3"]
    inliers: Int[Array, ""]
    found: Bool[Array, ""]


@functools.partial(jax.jit, static_argnames="settings")
def estimate_gravity(
    normals: Float[Array, "n 3"],
    variation: Float[Array, " n"],
    valid: Bool[Array, " n"],
    settings: UrbanSettings = _DEFAULTS,
) -> Gravity:
    """Tries the cross product of every pair of maxima of the Extended Gaussian Image.

    `variation` is each point's surface variation, as from `normals.surface_variation`.
    """
    check_shapes(normals=(normals, "n 3"), variation=(variation, "n"), valid=(valid, "n"))
    possible = _possible_walls(normals, variation, valid, settings)
    normals = jnp.where(possible[:, None], normals, 0.0)
    maxima = _egi_maxima(normals, possible, settings)
    first, second = np.array(list(itertools.combinations(range(len(maxima)), 2))).T
    crosses = jnp.cross(maxima[first], maxima[second])
    candidates = unit(jnp.where(crosses[:, 2:] > 0, -crosses, crosses))
    plausible = safe_norm(crosses) > _LEAST_SINE
    plausible &= -candidates[:, 2] > np.cos(np.radians(settings.max_tilt_deg))
    perpendicular = _perpendicular_to(normals, candidates[:, None], settings) & possible
    inliers = jnp.sum(perpendicular, axis=1) * plausible
    best, found = jnp.argmax(inliers), inliers.max() > 0
    return Gravity(
        jnp.where(found, candidates[best], jnp.array([0.0, 0, -1])), inliers[best], found
    )


@functools.partial(jax.jit, static_argnames="settings")
def wall_points(
    normals: Float[Array, "n 3"],
    variation: Float[Array, " n"],
    valid: Bool[Array, " n"],
    gravity: Float[Array, " 3"],
    settings: UrbanSettings = _DEFAULTS,
) -> Bool[Array, " n"]:
    """Section II-C: the flat points whose normal is perpendicular to gravity, within two EGI pixels."""
    check_shapes(
        normals=(normals, "n 3"),
        variation=(variation, "n"),
        valid=(valid, "n"),
        gravity=(gravity, "3"),
    )
    return _possible_walls(normals, variation, valid, settings) & _perpendicular_to(
        normals, gravity, settings
    )


def ground_aided_gravity(normals: np.ndarray, max_tilt: float) -> np.ndarray:
    """Gravity from the (N, 3) normals of flat patches, on the host.

    Walls decide wherever they can. The ground, which may slope, sets only what they leave unobservable.
    """
    up = np.array([0.0, 0.0, 1.0])
    for tolerance in (max_tilt, max_tilt / 2, max_tilt / 5, max_tilt / 10):
        along = normals @ up
        walls, ground = (
            normals[np.abs(along) < np.sin(tolerance)],
            normals[np.abs(along) > np.cos(max_tilt)],
        )
        if len(ground):
            level = np.median(ground * np.sign(ground[:, 2:]), axis=0)
            up = level / np.linalg.norm(level)
        # The ground counts as a few wall patches, or as the noise of many parallel ones.
        worth = 3 + 0.01 * len(walls) + 0.02 * max(len(ground) - 20 * len(walls), 0)
        up = np.linalg.eigh(walls.T @ walls - worth * np.outer(up, up))[1][:, 0]
        up = up * np.sign(up[2])
    return -up


def _possible_walls(
    normals: Array, variation: Array, valid: Array, settings: UrbanSettings
) -> Array:
    upright = jnp.abs(normals[:, 2]) < np.sin(np.radians(settings.max_tilt_deg))
    return valid & upright & (variation < settings.max_variation) & (dot(normals, normals) > 0)


def _perpendicular_to(normals: Array, gravity: Array, settings: UrbanSettings) -> Array:
    return jnp.abs(dot(normals, gravity)) < np.sin(np.radians(2 * settings.egi_pixel_deg))


def _egi_maxima(normals: Array, possible: Array, settings: UrbanSettings) -> Float[Array, "m 3"]:
    """The mean normal around each of the largest local maxima; zero if there are too few."""
    width = round(180 / settings.egi_pixel_deg)
    height = 2 * int(np.ceil(settings.max_tilt_deg / settings.egi_pixel_deg))
    normals = jnp.where(normals[:, 1:2] < 0, -normals, normals)
    column = jnp.arctan2(jnp.abs(normals[:, 1]), normals[:, 0]) * (width / np.pi)
    row = jnp.degrees(jnp.arcsin(normals[:, 2])) / settings.egi_pixel_deg + height / 2
    pixel = row.astype(jnp.int32).clip(0, height - 1), column.astype(jnp.int32).clip(0, width - 1)
    counts = jnp.zeros((height, width)).at[pixel].add(possible * 1.0)

    # Past 180 degrees come the first columns again, upside down, as their normals were flipped.
    padded = jnp.pad(jnp.hstack([counts[::-1, -2:], counts, counts[::-1, :2]]), ((2, 2), (0, 0)))
    around = [padded[2 + i : 2 + i + height, 2 + j : 2 + j + width] for i, j in _DISC]
    peaks = jnp.where(counts >= functools.reduce(jnp.maximum, around), counts, 0)
    heights, places = jax.lax.top_k(peaks.ravel(), settings.egi_maxima)
    azimuth = (places % width + 0.5) * (np.pi / width)
    elevation = jnp.radians((places // width + 0.5 - height / 2) * settings.egi_pixel_deg)
    flat = jnp.cos(elevation)
    centres = jnp.stack([flat * jnp.cos(azimuth), flat * jnp.sin(azimuth), jnp.sin(elevation)], -1)
    cosines = dot(centres[:, None], normals)
    near = jnp.sign(cosines) * (jnp.abs(cosines) > np.cos(np.radians(2 * settings.egi_pixel_deg)))
    return unit(jnp.sum(near[..., None] * normals, axis=1)) * (heights > 0)[:, None]
