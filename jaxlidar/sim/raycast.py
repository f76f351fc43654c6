"""Exact ray casting against boxes, cylinders and ellipsoids."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import dot, unit

Components = tuple[Array, Array, Array]


class Solids(NamedTuple):
    """Stretched and posed copies of one unit shape, which spans -1 to 1 on every axis.

    A point p of the world is at `unit_from_world @ (p - centres)` in the shape's own frame.
    """

    centres: Float[Array, "k 3"]
    unit_from_world: Float[Array, "k 3 3"]


class Scene(NamedTuple):
    """Opaque solids. A cylinder's axis is its own z."""

    boxes: Solids
    cylinders: Solids
    ellipsoids: Solids


class Hits(NamedTuple):
    """Where rays first meet a scene; normals face the ray's origin. Zeros where they miss."""

    distances: Float[Array, "*n"]
    normals: Float[Array, "*n 3"]
    valid: Bool[Array, "*n"]


@jax.jit
def cast_rays(scene: Scene, origins: Float[Array, "*n 3"], rays: Float[Array, "*n 3"]) -> Hits:
    """Casts unit `rays`. From inside a solid, a ray meets its inner surface."""
    origins = jnp.broadcast_to(origins, rays.shape)
    distances, normals = jnp.full(rays.shape[:-1], jnp.inf), jnp.zeros_like(rays)
    for solids, (span, gradient) in zip(scene, _SHAPES, strict=True):
        if not len(solids.centres):
            continue
        found, which = _nearest(solids, span, origins, rays)
        to_unit = solids.unit_from_world[which]
        reach = jnp.where(jnp.isfinite(found), found, 0.0)[..., None]
        local = dot(to_unit, (origins - solids.centres[which] + reach * rays)[..., None, :])
        outward = dot(jnp.swapaxes(to_unit, -1, -2), gradient(local)[..., None, :])
        normals = jnp.where((found < distances)[..., None], unit(outward), normals)
        distances = jnp.minimum(found, distances)
    valid = jnp.isfinite(distances)
    normals = jnp.where(dot(normals, rays)[..., None] > 0, -normals, normals)
    return Hits(jnp.where(valid, distances, 0.0), normals, valid)


def first_leaf(
    foliage: Solids, origins: Float[Array, "... 3"], rays: Float[Array, "*n 3"], depths: Array
) -> Float[Array, "*n"]:
    """The distance at which each ray is `depths` inside an ellipsoid; inf if none is so thick."""

    def span(o: Components, d: Components) -> tuple[Array, Array]:
        enter, leave = _round(o, d)
        return jnp.maximum(enter, 0) + depths + 1e-6, leave

    return _nearest(foliage, span, jnp.broadcast_to(origins, rays.shape), rays)[0]


def _nearest(
    solids: Solids, span: Callable[..., tuple[Array, Array]], origins: Array, rays: Array
) -> tuple[Array, Array]:
    """The distance to the first solid along each ray, and which one it is."""
    starts, heads = jnp.moveaxis(origins, -1, 0), jnp.moveaxis(rays, -1, 0)

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, m = solids.centres[index], solids.unit_from_world[index]
        o = tuple(sum(m[i, j] * (starts[j] - centre[j]) for j in range(3)) for i in range(3))
        d = tuple(sum(m[i, j] * heads[j] for j in range(3)) for i in range(3))
        enter, leave = span(o, d)
        distance = jnp.where(enter > 0, enter, leave)
        nearer = (enter <= leave) & (distance > 0) & (distance < carry[0])
        return jnp.where(nearer, distance, carry[0]), jnp.where(nearer, index, carry[1])

    nothing = jnp.full(rays.shape[:-1], jnp.inf), jnp.zeros(rays.shape[:-1], jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), len(solids.centres), visit, nothing)


def _slab(o: Array, d: Array) -> tuple[Array, Array]:
    """The stretch of a ray on which one coordinate is between -1 and 1."""
    inverse = 1 / jnp.where(jnp.abs(d) < 1e-20, 1e-20, d)
    a, b = (-1 - o) * inverse, (1 - o) * inverse
    return jnp.minimum(a, b), jnp.maximum(a, b)


def _round(o: tuple[Array, ...], d: tuple[Array, ...]) -> tuple[Array, Array]:
    """The stretch of a ray inside the unit circle or sphere."""
    speed = sum(x * x for x in d) + 1e-30
    middle = -sum(x * y for x, y in zip(o, d, strict=True)) / speed
    room = 1 - sum((x + middle * y) ** 2 for x, y in zip(o, d, strict=True))
    half = jnp.sqrt(jnp.maximum(room, 1e-30) / speed)
    return jnp.where(room > 0, middle - half, jnp.inf), middle + half


def _overlap(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1])


def _box_span(o: Components, d: Components) -> tuple[Array, Array]:
    return _overlap(_overlap(_slab(o[0], d[0]), _slab(o[1], d[1])), _slab(o[2], d[2]))


def _cylinder_span(o: Components, d: Components) -> tuple[Array, Array]:
    return _overlap(_round(o[:2], d[:2]), _slab(o[2], d[2]))


def _box_gradient(p: Array) -> Array:
    return jax.nn.one_hot(jnp.argmin(jnp.abs(jnp.abs(p) - 1), axis=-1), 3)


def _cylinder_gradient(p: Array) -> Array:
    on_cap = jnp.abs(jnp.abs(p[..., 2]) - 1) < jnp.abs(jnp.hypot(p[..., 0], p[..., 1]) - 1)
    return p * jnp.where(on_cap[..., None], jnp.array([0.0, 0, 1]), jnp.array([1.0, 1, 0]))


_SHAPES = ((_box_span, _box_gradient), (_cylinder_span, _cylinder_gradient), (_round, unit))
