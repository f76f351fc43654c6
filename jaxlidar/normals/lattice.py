"""Arithmetic on a beam grid held as three (H, W) channels of x, y and z.

XLA vectorizes stencils on channels well, and those on (H, W, 3) arrays poorly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import Fields, Vec, inverse_length, stacked, stored, unit

LANES = 16  # a CPU vectorizes rows of whole vectors, also where it splits them over threads


class Normals(NamedTuple):
    """Unit normals that face the sensor; zero where `valid` is False.

    `high_curvature` marks the returns that lie on no smooth surface; `baseline` marks none.
    """

    normals: Float[Array, "*n 3"]
    valid: Bool[Array, "*n"]
    high_curvature: Bool[Array, "*n"]


def split(points: Float[Array, "*n 3"], valid: Bool[Array, "*n"]) -> tuple[Vec, Array]:
    """Points as channels, and which are returns; all others are zero, so that no NaN spreads."""
    points = jnp.asarray(points, jnp.result_type(float))
    channels = Vec(*(points[..., axis] for axis in range(3)))
    valid = valid.astype(bool) & (jax.lax.stop_gradient(channels.dot(channels)) < jnp.inf)
    valid = stored(valid.astype(float)) > 0
    return stored(Vec(*(jnp.where(valid, channel, 0.0) for channel in channels))), valid


def facing_sensor(direction: Vec, points: Vec, valid: Array, high_curvature: Array) -> Normals:
    """The result, from normals of any length and sign."""
    direction = stored(direction)
    scale = jnp.where(direction.dot(points) > 0, -1.0, 1.0)
    scale = stored(jnp.where(valid, scale * inverse_length(direction.dot(direction)), 0.0))
    return Normals(stacked(*direction * scale), scale != 0, high_curvature)


def covers_full_turn(points: Float[Array, "h w 3"], valid: Bool[Array, "h w"]) -> Bool[Array, ""]:
    """Whether the first column follows the last about as each column follows its neighbour."""
    if valid.shape[1] < 4:
        return jnp.array(False)
    ends = jnp.concatenate([points[:, -2:], points[:, :2]], axis=1)
    known = jnp.concatenate([valid[:, -2:], valid[:, :2]], axis=1) & jnp.isfinite(ends).all(-1)
    rays = unit(jnp.where(known[..., None], jax.lax.stop_gradient(ends), 0.0))
    before, seam, after = (rays[:, i + 1] - rays[:, i] for i in range(3))
    step = jnp.where(known[:, :1], before, after)
    votes = known[:, 1] & known[:, 2] & (known[:, 0] | known[:, 3])
    follows = jnp.sum((seam - step) ** 2, axis=-1) < 1.5**2 * jnp.sum(step**2, axis=-1)
    return 2 * jnp.sum(votes & follows) > jnp.sum(votes)


def with_margins(
    points: Float[Array, "h w 3"], valid: Bool[Array, "h w"], left: int, right: int
) -> tuple[Array, Array]:
    """The grid with more columns on each side: the far side's in a full turn, or else no returns."""
    valid = valid.astype(bool)
    height, width = valid.shape
    column = jnp.arange(-left, width + right)
    real = covers_full_turn(points, valid) | ((column >= 0) & (column < width))
    wide = jnp.pad(points.reshape(height, -1), ((0, 0), (3 * left, 3 * right)), "wrap")
    return wide.reshape(height, -1, 3), jnp.pad(valid, ((0, 0), (left, right)), "wrap") & real


def shifted(fields: Fields, rows: int = 0, columns: int = 0) -> Fields:
    """field[i + rows, j + columns] at (i, j), and zero beyond the border, for a tree of fields."""

    def shift(field: Array) -> Array:
        steps = np.clip((rows, columns), np.negative(field.shape), field.shape).tolist()
        return jax.lax.pad(field, jnp.zeros((), field.dtype), [(-s, s, 0) for s in steps])

    return jax.tree.map(shift, fields)


def shifter(fields: Fields, reach: int) -> Callable[[Array | int, Array | int], Fields]:
    """`shifted` for shifts of up to `reach` that are known only inside a loop."""
    shape = jax.tree.leaves(fields)[0].shape
    padded = jax.tree.map(lambda field: jnp.pad(field, reach), fields)

    def shift(rows: Array | int, columns: Array | int) -> Fields:
        corner = [jnp.asarray(reach + step).astype(jnp.uint32) for step in (rows, columns)]
        return jax.tree.map(lambda field: jax.lax.dynamic_slice(field, corner, shape), padded)

    return shift
