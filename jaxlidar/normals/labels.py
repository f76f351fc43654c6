"""Algorithm 1 of Bogoslavskyi, Zampogiannis and Phan: connected components along one firing.

A segment joins a valid point to the next valid one; missing returns are skipped. A run of segments
with no bend above the threshold is a component, and its number of segments is its strength.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.normals.lattice import Vec, choose, split


class Components(NamedTuple):
    """Algorithm 1's result for each point of a column.

    Attributes:
      labels: the point's component, counted from 0; -1 where there is no return.
      strengths: the number of segments in that component; 0 where there is no return.
      high_curvature: the point touches no strong component (section III-C).
    """

    labels: Int[Array, " n"]
    strengths: Int[Array, " n"]
    high_curvature: Bool[Array, " n"]


@jax.jit
def label_points(
    column: Float[Array, "n 3"], valid: Bool[Array, " n"], threshold: float | Array
) -> Int[Array, " n"]:
    """LabelPoints: each point's component, or -1 where not valid. `threshold` is in radians."""
    return label_components(column, valid, threshold).labels


@jax.jit
def label_components(
    column: Float[Array, "n 3"], valid: Bool[Array, " n"], threshold: float | Array
) -> Components:
    """`label_points`, with the strengths and the high-curvature mark."""
    return components(*split(column, valid), threshold)


def components(column: Vec, valid: Array, threshold: float | Array) -> Components:
    """`label_components` for a column that is already split into planes."""
    lines = _encode_lines(jax.lax.stop_gradient(column), valid, threshold)
    return _expand_labels(lines, valid)


class _Lines(NamedTuple):
    """For each point, the segment that ends in it. A column's first point has none: run 0."""

    label: Array
    run: Array  # segments of its component so far
    shorter: Array  # than the segment before it


def _encode_lines(column: Vec, valid: Array, threshold: float | Array) -> _Lines:
    """EncodeLines (lines 5-17); the carry is the last valid point and the segment before it."""
    # Eq. 2 as a chord between unit vectors, which resolves small angles where a cosine cannot.
    chord = jnp.where(threshold < jnp.pi, 2 * jnp.sin(threshold / 2), jnp.inf)

    def step(carry: tuple, item: tuple[Vec, Array]) -> tuple[tuple, _Lines]:
        (last, before, label, run), (point, is_valid) = carry, item
        segment = point - last
        turn = segment.unit() - before.unit()
        length, length_before = segment.dot(segment), before.dot(before)
        bends = (run > 0) & (turn.dot(turn) > chord**2) & (length > 0) & (length_before > 0)
        label = jnp.where(is_valid, label + bends, label)
        run = jnp.where(is_valid, jnp.where(bends, 1, run + 1), run)
        carry = choose(is_valid, point, last), choose(is_valid, segment, before), label, run
        return carry, _Lines(label, run, length < length_before)

    origin = Vec(*jnp.zeros(3, column.x.dtype))
    return jax.lax.scan(step, (origin, origin, jnp.int32(0), jnp.int32(-1)), (column, valid))[1]


def _expand_labels(lines: _Lines, valid: Array) -> Components:
    """ExpandLabels (lines 18-31), backwards: a component's last run length is its strength."""

    def step(carry: tuple, item: tuple[_Lines, Array]) -> tuple[tuple, Components]:
        (label_after, strength_after, nearer_after), (line, is_valid) = carry, item
        disputed = label_after != line.label
        strength = jnp.where(disputed, line.run, strength_after)
        moves = disputed & (strength_after > 1) & ((strength == 1) | nearer_after)
        own = jnp.where(moves, strength_after, strength)
        result = Components(
            jnp.where(is_valid, jnp.where(moves, label_after, line.label), -1),
            jnp.where(is_valid, own, 0),
            is_valid & (own <= 1),
        )
        here = line.label, strength, line.shorter
        return choose(is_valid, here, carry), result

    nothing = jnp.int32(-1), jnp.int32(0), jnp.array(False)
    return jax.lax.scan(step, nothing, (lines, valid), reverse=True)[1]
