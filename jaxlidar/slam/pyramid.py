"""The moments of all mapped points in voxels of every power of two: planes, poles and foliage alike.

The table is a direct-mapped cache. A voxel has one slot, and takes it from whichever voxel held it. So
nothing is searched for, memory is fixed, and what was seen longest ago is the likeliest to be gone.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jaxlidar.geometry.implicit import with_derivative
from jaxlidar.geometry.vectors import SQUARE, UPPER, stacked, stored, stores_result
from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes

_LEAST_COUNT = 1e-3
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_CORNER_KEYS = voxel_hashes(list(_CORNERS.astype(np.int32).T))
# A row holds its count four times, the sum of its offsets twice, and the sum of their products. Two
# weighted sums of rows, with these factors of each voxel's centre, move all to one common centre.
_FIRST = slice(3, 7)  # one count, and one sum of the offsets
_CENTRE_FACTORS = np.array(
    [
        [[1, x, y, z, 1, 1, 1, x, x, x, *[1] * 6] for x, y, z in _CORNERS - 0.5],
        [[x * y, x * z, y * z, 0, y, y, y, z, z, z, *[0] * 6] for x, y, z in _CORNERS - 0.5],
    ],
    np.float32,
)


class Pyramid(NamedTuple):
    """Voxels of all levels in one table of fixed size.

    Attributes:
      keys: a hash of the level and place of the voxel that holds each slot.
      sums: of its points, about its centre and in units of its width.
      unit: the width of level 0, in metres. Each level is twice as wide as the last.
      origin: where the zero of the float coordinates is, in those units.
    """

    keys: UInt[Array, " slots"]
    sums: Float[Array, "slots 16"]
    unit: Float[Array, ""]
    origin: Int[Array, " 3"]


class Gaussians(NamedTuple):
    """The mapped points around each query, with lengths in units of the level's width.

    Attributes:
      counts: their total weight.
      offsets: from their mean to the query.
      covariances: a quarter along any direction in which the points go on evenly.
    """

    counts: Float[Array, " n"]
    offsets: Float[Array, "n 3"]
    covariances: Float[Array, "n 3 3"]


def empty(slots: int, unit: float | Array) -> Pyramid:
    """A table with no voxels. `slots` is a power of two."""
    return Pyramid(
        keys=jnp.zeros(slots, jnp.uint32),
        sums=jnp.zeros((slots, 16)),
        unit=jnp.asarray(unit, jnp.float32),
        origin=jnp.zeros(3, jnp.int32),
    )


def width(pyramid: Pyramid, level: Array) -> Array:
    """Of a level's voxels, in metres."""
    return pyramid.unit * (1 << level)


def add(
    pyramid: Pyramid,
    points: Float[Array, "n 3"],
    weights: Float[Array, " n"],
    level: Int[Array, " n"],
) -> Pyramid:
    """Adds each point that has a weight to its own level."""
    keys, within = _locate(pyramid, points, level, back=0.0)
    nowhere = len(pyramid.keys)
    slots = jnp.where(weights > 0, slots_of(keys, nowhere), nowhere)
    taken = jnp.where(jnp.take(pyramid.keys, slots, mode="clip") == keys, nowhere, slots)
    holders = pyramid.keys.at[taken].set(0, mode="drop").at[taken].max(keys, mode="drop")
    slots = jnp.where(jnp.take(holders, slots, mode="clip") == keys, slots, nowhere)
    d = [axis - 0.5 for axis in within]
    d = stored(d)
    terms = stacked(*[jnp.ones(len(points))] * 4, *d, *d, *(d[i] * d[j] for i, j in UPPER))
    sums, terms = jax.lax.stop_gradient((pyramid.sums, weights[:, None] * terms))
    sums = sums.at[taken].set(0.0, mode="drop").at[slots].add(terms, mode="drop")
    sums = with_derivative(_first_moments, sums, (pyramid.sums, taken, slots, weights, d))
    return pyramid._replace(keys=holders, sums=sums)


def _first_moments(given: tuple[Array, Array, Array, Array, list[Array]]) -> Array:
    """`add` for the only columns whose derivatives are read. Emptying by a product has a cheap one."""
    sums, taken, slots, weights, d = given
    terms = jnp.stack([weights, *(weights * axis for axis in d)], axis=1)
    return sums.at[taken].multiply(0.0, mode="drop").at[slots, _FIRST].add(terms, mode="drop")


def counts(pyramid: Pyramid, points: Float[Array, "n 3"], level: Array) -> Float[Array, " n"]:
    """How many mapped points share each point's voxel."""
    keys, _ = _locate(pyramid, points, level, back=0.0)
    slots = slots_of(keys, len(pyramid.keys))
    return jnp.where(_rows(pyramid.keys, slots) == keys, pyramid.sums[slots, 0], 0.0)


def around(pyramid: Pyramid, points: Float[Array, "n 3"], level: Int[Array, "#n"]) -> Gaussians:
    """The eight voxels nearest to each point, merged with trilinear weights.

    The window moves with the point, so the voxels' borders leave no mark on the result. Only the offsets
    have a derivative, which is that with the window held.
    """
    first_keys, within = _locate(pyramid, points, level, back=0.5)
    within, keys = stored(within), first_keys + _CORNER_KEYS[:, None]
    slots = slots_of(keys, len(pyramid.keys))
    weights = (_rows(pyramid.keys, slots) == keys) * 1.0
    for axis in range(3):
        weights *= jnp.where(_CORNERS[:, axis, None], within[axis], 1 - within[axis])
    sums, weights = jax.lax.stop_gradient((pyramid.sums, stored(weights)))
    a, b = _weighted_rows(sums, slots, weights)

    share = 1 / jnp.maximum(a[:, 0], 1e-6)
    share = stored(share)
    mean = _mean(a, share)
    spread = _spread(a, b, share, mean)
    mean = with_derivative(_mean_of_rows, mean, (pyramid.sums, slots, weights))
    return Gaussians(
        counts=a[:, 0],
        offsets=stacked(*(within[axis] - 0.5 - mean[axis] for axis in range(3))),
        covariances=stacked(*(spread[k] for k in SQUARE)).reshape(-1, 3, 3),
    )


def _mean_of_rows(given: tuple[Array, Array, Array]) -> list[Array]:
    """From a single gather, whose transpose is a single scatter into the whole table."""
    sums, slots, weights = given
    rows = sums.at[slots, _FIRST].get(mode="promise_in_bounds", wrap_negative_indices=False)
    counts, *offsets = (weights * column for column in jnp.unstack(rows, axis=-1))
    total = jnp.maximum(sum(counts), _LEAST_COUNT)
    centres = (_CORNERS - 0.5).T[..., None].astype(np.float32)
    return [
        sum(own + counts * centre) / total for own, centre in zip(offsets, centres, strict=True)
    ]


@stores_result
def _mean(a: Array, share: Array) -> list[Array]:
    return [(a[:, 1 + axis] + a[:, 4 + axis]) * share for axis in range(3)]


@stores_result
def _spread(a: Array, b: Array, share: Array, mean: list[Array]) -> list[Array]:
    """The upper triangle of the covariance."""
    mixed = a[:, 7:10], b[:, 4:7], b[:, 7:10]
    centres = a[:, 0] / 4, b[:, 0], b[:, 1], a[:, 0] / 4, b[:, 2], a[:, 0] / 4
    return [
        (a[:, 10 + k] + mixed[i][:, j] + mixed[j][:, i] + centres[k]) * share - mean[i] * mean[j]
        for k, (i, j) in enumerate(UPPER)
    ]


@stores_result
def _weighted_rows(sums: Array, slots: Array, weights: Array) -> list[Array]:
    """Both sums of `_CENTRE_FACTORS`.

    A CPU fuses and vectorizes a gather of rows only if it has one reader, which is three times as
    fast. The needless `abs` keeps XLA from sharing the gathers between the two sums.
    """
    return [
        functools.reduce(
            jnp.add, (_rows(sums, at[c]) * (weights[c, :, None] * factors[c]) for c in range(8))
        )
        for at, factors in zip((slots, jnp.abs(slots)), _CENTRE_FACTORS, strict=True)
    ]


def _locate(
    pyramid: Pyramid, points: Array, level: Array, back: float
) -> tuple[Array, list[Array]]:
    """The key of the voxel at `back` widths behind each point, and the place in it on each axis."""
    cells, within = [], []
    for axis in range(3):
        rest = pyramid.origin[axis] & ((1 << level) - 1)
        place = (points[:, axis] / pyramid.unit + rest) / (1 << level) - back
        place = stored(place)
        cells.append(jnp.floor(place).astype(jnp.int32) + (pyramid.origin[axis] >> level))
        within.append(place - jnp.floor(place))
    return voxel_hashes([*cells, jnp.asarray(level)]), within


def _rows(table: Array, slots: Array) -> Array:
    return table.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
