"""The moments of all mapped points in voxels of every power of two: planes, poles and foliage alike.

The table is a direct-mapped cache. A voxel has one slot, and takes it from whichever voxel held it. So
nothing is searched for, memory is fixed, and what was seen longest ago is the likeliest to be gone.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt

from jaxlidar.geometry.vectors import SQUARE, UPPER, stacked, stored

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_PRIMES = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F], np.uint32)
_CORNER_KEYS = (_CORNERS.astype(np.uint32) * _PRIMES[:3]).sum(axis=1, dtype=np.uint32)
# A row holds its count four times, the sum of its offsets twice, and the sum of their products. Two
# weighted sums of rows, with these factors of each voxel's centre, move all to one common centre.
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
    pyramid: Pyramid, points: Float[Array, "n 3"], valid: Bool[Array, " n"], level: Int[Array, " n"]
) -> Pyramid:
    """Adds each valid point to its own level."""
    keys, within = _locate(pyramid, points, level, back=0.0)
    nowhere = len(pyramid.keys)
    slots = jnp.where(valid, _slots(pyramid, keys), nowhere)
    taken = jnp.where(jnp.take(pyramid.keys, slots, mode="clip") == keys, nowhere, slots)
    holders = pyramid.keys.at[taken].set(0, mode="drop").at[taken].max(keys, mode="drop")
    sums = pyramid.sums.at[taken].set(0.0, mode="drop")
    slots = jnp.where(jnp.take(holders, slots, mode="clip") == keys, slots, nowhere)
    d = stored([axis - 0.5 for axis in within])
    terms = stacked(*[jnp.ones(len(points))] * 4, *d, *d, *(d[i] * d[j] for i, j in UPPER))
    return pyramid._replace(keys=holders, sums=sums.at[slots].add(terms, mode="drop"))


def counts(pyramid: Pyramid, points: Float[Array, "n 3"], level: Array) -> Float[Array, " n"]:
    """How many mapped points share each point's voxel."""
    keys, _ = _locate(pyramid, points, level, back=0.0)
    slots = _slots(pyramid, keys)
    return jnp.where(_rows(pyramid.keys, slots) == keys, pyramid.sums[slots, 0], 0.0)


def around(pyramid: Pyramid, points: Float[Array, "n 3"], level: Int[Array, "#n"]) -> Gaussians:
    """The eight voxels nearest to each point, merged with trilinear weights.

    The window moves with the point, so the voxels' borders leave no mark on the result.
    """
    first_keys, within = _locate(pyramid, points, level, back=0.5)
    within, keys = stored(within), first_keys + _CORNER_KEYS[:, None]
    slots = _slots(pyramid, keys)
    weights = (_rows(pyramid.keys, slots) == keys) * 1.0
    for axis in range(3):
        weights *= jnp.where(_CORNERS[:, axis, None], within[axis], 1 - within[axis])
    a, b = _weighted_rows(pyramid.sums, slots, stored(weights))

    share = stored(1 / jnp.maximum(a[:, 0], 1e-6))
    mean = stored([(a[:, 1 + axis] + a[:, 4 + axis]) * share for axis in range(3)])
    mixed = a[:, 7:10], b[:, 4:7], b[:, 7:10]
    centres = a[:, 0] / 4, b[:, 0], b[:, 1], a[:, 0] / 4, b[:, 2], a[:, 0] / 4
    spread = stored(
        [
            (a[:, 10 + k] + mixed[i][:, j] + mixed[j][:, i] + centres[k]) * share
            - mean[i] * mean[j]
            for k, (i, j) in enumerate(UPPER)
        ]
    )
    return Gaussians(
        counts=a[:, 0],
        offsets=stacked(*(within[axis] - 0.5 - mean[axis] for axis in range(3))),
        covariances=stacked(*(spread[k] for k in SQUARE)).reshape(-1, 3, 3),
    )


def _weighted_rows(sums: Array, slots: Array, weights: Array) -> list[Array]:
    """Both sums of `_CENTRE_FACTORS`.

    A CPU fuses and vectorizes a gather of rows only if it has one reader, which is three times as
    fast. The needless `abs` keeps XLA from sharing the gathers between the two sums.
    """
    return [
        stored(
            functools.reduce(
                jnp.add, (_rows(sums, at[c]) * (weights[c, :, None] * factors[c]) for c in range(8))
            )
        )
        for at, factors in zip((slots, jnp.abs(slots)), _CENTRE_FACTORS, strict=True)
    ]


def _locate(
    pyramid: Pyramid, points: Array, level: Array, back: float
) -> tuple[Array, list[Array]]:
    """The key of the voxel at `back` widths behind each point, and the place in it on each axis."""
    keys, within = jnp.asarray(level, jnp.uint32) * _PRIMES[3], []
    for axis in range(3):
        rest = pyramid.origin[axis] & ((1 << level) - 1)
        place = stored((points[:, axis] / pyramid.unit + rest) / (1 << level) - back)
        cell = jnp.floor(place)
        index = cell.astype(jnp.int32) + (pyramid.origin[axis] >> level)
        keys += index.astype(jnp.uint32) * _PRIMES[axis]
        within.append(place - cell)
    return keys, within


def _slots(pyramid: Pyramid, keys: Array) -> Array:
    mixed = (keys ^ (keys >> 15)) * _PRIMES[1]
    return (mixed >> (33 - len(pyramid.keys).bit_length())).astype(jnp.int32)


def _rows(table: Array, slots: Array) -> Array:
    return table.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
