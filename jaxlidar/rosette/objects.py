"""The objects in front of the wall, and their boxes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.rosette.wall import SIZE, TOLERANCE

MOST = 16

_POOL = 3  # pixels along a cell; cells bridge the gaps between petals
_CELLS = SIZE // _POOL
_FEWEST_PIXELS = 8
_NEAR = [(i, j) for i in range(-1, 2) for j in range(-1, 2)] + [(0, 2), (0, -2), (2, 0), (-2, 0)]


class Boxes(NamedTuple):
    """Bounding boxes in the wall's frame: x to the wall, y to the left, z up."""

    centres: Float[Array, "most 3"]
    sizes: Float[Array, "most 3"]
    valid: Bool[Array, " most"]


def find_objects(
    points: Float[Array, "size size 3"],
    in_front: Bool[Array, "size size"],
    valid: Array,
    on_rim: Array,
) -> Boxes:
    """Boxes around each object's own points; a hole in the wall is only its shadow, and has parallax.

    The floor, the ceiling and the side walls are left out, as are objects that the rim cuts.
    """
    for axis in (1, 2):
        for values in (points[..., axis], -points[..., axis]):
            in_front &= values < jnp.max(jnp.where(valid, values, -jnp.inf)) - 2.5 * TOLERANCE
    depths = jnp.where(in_front, points[..., 0], jnp.inf)
    nearest = depths.reshape(_CELLS, _POOL, _CELLS, _POOL).min(axis=(1, 3))
    labels = _components(nearest)

    def per_pixel(cells: Array) -> Array:
        return jnp.repeat(jnp.repeat(cells, _POOL, 0), _POOL, 1)

    own = in_front & (depths < per_pixel(nearest + _slack(nearest)))
    owners, count = jnp.where(own, per_pixel(labels), _CELLS**2).ravel(), _CELLS**2
    facts = jnp.concatenate([points, -points, on_rim[..., None]], axis=-1).reshape(-1, 7)
    extremes = jax.ops.segment_max(facts, owners, count)
    sizes = jax.ops.segment_sum(jnp.ones(len(owners)), owners, count) * (extremes[:, 6] < 1)
    pixels, largest = jax.lax.top_k(sizes, MOST)
    whole = pixels >= _FEWEST_PIXELS
    extremes = jnp.where(whole[:, None], extremes[largest], 0.0)
    high, low = extremes[:, :3], -extremes[:, 3:6]
    # In depth only the near face is seen whole.
    return Boxes(((high + low) / 2).at[:, 0].set(low[:, 0]), high - low, whole)


def _slack(depths: Array) -> Array:
    return 0.2 + 0.04 * depths


def _components(depths: Float[Array, "cells cells"]) -> Array:
    """Gives neighbouring cells at about the same depth the least of their numbers."""

    def around(image: Array, fill: float) -> list[Array]:
        padded = jnp.pad(image, 2, constant_values=fill)
        return [padded[2 + i : 2 + i + _CELLS, 2 + j : 2 + j + _CELLS] for i, j in _NEAR]

    joined = [
        jnp.abs(other - depths) < _slack(jnp.minimum(other, depths))
        for other in around(depths, jnp.inf)
    ]

    def propagate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = carry[0]
        offers = (
            jnp.where(j, other, labels) for j, other in zip(joined, around(labels, 0), strict=True)
        )
        lower = functools.reduce(jnp.minimum, offers)
        return lower.ravel()[lower], jnp.any(lower < labels)  # with pointer jumping

    start = jnp.arange(_CELLS**2, dtype=jnp.int32).reshape(_CELLS, _CELLS), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[1], propagate, start)[0]
