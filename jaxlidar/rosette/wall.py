"""The farthest wall that faces the sensor, found in a scan reduced to a fixed image of directions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.vectors import dot, matmul, unit
from jaxlidar.rosette.prisms import rose

SIZE = 120  # pixels across the image
TOLERANCE = 0.07  # metres from a plane within which a point is on it

_SAMPLES, _TRIALS = 1024, 128
_FACING = np.cos(np.radians(42))
_LEAST_SUPPORT = 0.025  # share of the view
_ROSE_K, _ROSE_SAMPLES = 100, 1021  # section 3's k; a prime count visits every part of a petal
_GRAZING = 0.1


class Image(NamedTuple):
    """One of the scan's points for each pixel that has any, and the rim of its field of view."""

    points: Float[Array, "size size 3"]
    valid: Bool[Array, "size size"]
    on_rim: Bool[Array, "size size"]


class Wall(NamedTuple):
    """normal . x = distance, with the normal pointing away from the sensor."""

    normal: Float[Array, " 3"]
    distance: Float[Array, ""]
    found: Bool[Array, ""]


def to_image(points: Float[Array, "n 3"], valid: Bool[Array, " n"], radius: float | Array) -> Image:
    """The one pass over the points. `radius` is that of the field of view, about +x."""
    x, y, z = points.T
    scale = SIZE / 2 / jnp.tan(radius) / jnp.maximum(x, 1e-6)
    row, column = (
        jnp.floor(c * scale + SIZE / 2).astype(jnp.int32).clip(0, SIZE - 1) for c in (z, y)
    )
    pixel = jnp.where(valid & (x > 0), row * SIZE + column, SIZE**2)
    index = (
        jnp.full(SIZE**2, -1, jnp.int32)
        .at[pixel]
        .max(jnp.arange(len(x), dtype=jnp.int32), mode="drop")
    )
    index = index.reshape(SIZE, SIZE)
    on_rim = np.hypot(*(np.indices((SIZE, SIZE)) - (SIZE - 1) / 2)) > 0.46 * SIZE
    return Image(
        jnp.where(index[..., None] >= 0, points[index], 0.0), index >= 0, jnp.asarray(on_rim)
    )


def farthest_wall(image: Image) -> Wall:
    """Tries planes through fixed triples of samples, then fits the farthest well supported one."""
    points, valid = image.points.reshape(-1, 3), image.valid.ravel()
    rng = np.random.default_rng(0)
    order = jnp.asarray(rng.permutation(SIZE**2)[: 8 * _SAMPLES])
    order = order[jnp.nonzero(valid[order], size=_SAMPLES, fill_value=0)[0]]
    samples = points[order]
    # Half of the triples come from the far part of the view, where the wall may be a small patch.
    is_far = samples[:, 0] >= 0.8 * jax.lax.top_k(samples[:, 0], 12)[0][-1]
    far = samples[jnp.nonzero(is_far, size=_SAMPLES // 8)[0]]
    far = far[jnp.arange(len(far)) % jnp.maximum(jnp.sum(is_far), 1)]
    triples = [pool[rng.integers(0, len(pool), (3, _TRIALS // 2))] for pool in (samples, far)]
    a, b, c = jnp.concatenate(triples, axis=1)
    normals = unit(jnp.cross(b - a, c - a))
    normals *= jnp.sign(normals[:, :1])
    distances = dot(normals, a)
    heights = dot(normals[:, None], samples) - distances[:, None]
    support = jnp.mean(jnp.abs(heights) < TOLERANCE, axis=1)
    good = (normals[:, 0] > _FACING) & (jnp.abs(normals[:, 2]) < 0.5) & (support > _LEAST_SUPPORT)
    behind = jnp.mean(heights > 3 * TOLERANCE, axis=1)
    best = jnp.argmax(jnp.where(good, support - 3 * behind, -jnp.inf))

    def refit(_: Array, plane: tuple[Array, Array]) -> tuple[Array, Array]:
        normal, distance = plane
        weights = valid * jnp.maximum(1 - ((dot(points, normal) - distance) / TOLERANCE) ** 2, 0)
        return principal_plane(points, weights, distance * normal)

    normal, distance = jax.lax.fori_loop(0, 3, refit, (normals[best], distances[best]))
    found = (
        good[best]
        & (behind[best] < 0.15)
        & (normal[0] > _FACING)
        & (jnp.sum(valid) > _SAMPLES // 2)
    )
    return Wall(jnp.where(found, normal, jnp.eye(3)[0]), distance * found, found)


def ideal_scan(wall: Wall, radius: float | Array) -> tuple[Float[Array, "n 3"], Bool[Array, " n"]]:
    """Section 4's reconstructed scan: the rose of Eqs. 2 to 4 on the wall, and the rays that reach it."""
    theta = jnp.arange(_ROSE_SAMPLES) * (2 * np.pi / _ROSE_SAMPLES)
    rays = jnp.pad(rose(jnp.tan(radius), _ROSE_K, theta), ((0, 0), (1, 0)), constant_values=1.0)
    along = dot(rays, wall.normal)
    return rays * (wall.distance / jnp.maximum(along, _GRAZING))[:, None], along > _GRAZING


def principal_plane(
    points: Float[Array, "n 3"], weights: Float[Array, " n"], near: Float[Array, " 3"]
) -> tuple[Float[Array, " 3"], Float[Array, ""]]:
    """Eq. 5: the PCA normal, away from the sensor, and the plane's distance. Sums are about `near`."""
    lifted = jnp.vstack([jnp.ones(len(points)), (points - near).T])
    sums = matmul(lifted * weights, lifted.T) / (jnp.sum(weights) + 1e-9)
    mean = sums[0, 1:]
    normal = eigh3(sums[1:, 1:] - jnp.outer(mean, mean))[1][:, 0]
    normal *= jnp.sign(normal[0])
    return normal, dot(normal, mean + near)
