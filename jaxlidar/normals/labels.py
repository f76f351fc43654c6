"""Algorithm 1 of Bogoslavskyi, Zampogiannis and Phan: connected components along one firing.

A segment joins a valid point to the next valid one; missing returns are skipped. A run of segments
with no bend above the threshold is a component, and its number of segments is its strength.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import Vec, choose, stored
from jaxlidar.normals.lattice import shifted, split

_each_column = functools.partial(jax.vmap, in_axes=1, out_axes=1)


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
    check_shapes(column=(column, "n 3"), valid=(valid, "n"))
    channels, valid = split(column[:, None], valid[:, None])
    found, _ = components(channels, valid.astype(float), threshold)
    return Components(*(field[:, 0] for field in found))


class _Segment(NamedTuple):
    """What Algorithm 1 knows of the segment that ends in a point.

    Attributes:
      strength: of its component.
      starts: it is its component's first.
      takes_point: its component also gets the point that it starts from.
    """

    strength: Any
    starts: Any
    takes_point: Any


_BEFORE_THE_FIRST = _Segment(strength=-1, starts=False, takes_point=False)  # no segment ends in it
_AFTER_THE_LAST = _Segment(strength=0, starts=True, takes_point=False)


def _encode_line(before: _Segment, bend: _Segment) -> _Segment:
    """EncodeLines (lines 5-17), from the first segment on. A strength is the count so far."""
    starts, is_shorter = bend.starts & (before.strength > 0), bend.takes_point
    return _Segment(
        strength=jnp.where(starts, 0, before.strength) + 1,
        starts=starts,
        takes_point=starts & ((before.strength == 1) | is_shorter),
    )


def _expand_label(after: _Segment, line: _Segment) -> _Segment:
    """ExpandLabels (lines 18-31), from the last segment back. Only a strong component takes a point."""
    strength = jnp.where(after.starts, line.strength, after.strength)
    return line._replace(strength=strength, takes_point=(strength > 1) & line.takes_point)


def components(grid: Vec, hits: Array, threshold: float | Array) -> tuple[Components, Vec]:
    """`label_components` for every column of a grid of channels; and Eq. 1's top - bottom.

    In that, the point stands in for a neighbour that has another label. `hits` is 1 for a return
    and else 0.
    """
    segments, valid = _segments(grid, hits), hits > 0
    lines = _over_returns(_encode_line, _BEFORE_THE_FIRST, _bends(segments, threshold), hits)
    expanded = _over_returns(_expand_label, _AFTER_THE_LAST, lines, hits, reverse=True)
    line, own, after = map(_unpacked, (lines, expanded, shifted(expanded, 1)))

    labels = jnp.cumsum(valid & line.starts, axis=0, dtype=jnp.int32) + after.takes_point
    strengths = jnp.where(valid, jnp.where(after.takes_point, after.strength, own.strength), 0)
    found = Components(
        labels=jnp.where(valid, labels, -1),
        strengths=strengths,
        high_curvature=valid & (strengths <= 1),
    )
    same_label = (line.strength > 0) & ~after.takes_point & (~line.starts | own.takes_point)
    from_bottom = segments * stored(jnp.where(same_label, 1.0, 0.0))
    return found, from_bottom + _of_next_return(from_bottom, hits)


@_each_column
def _segments(column: Vec, hits: Array) -> Vec:
    """The segment that ends in each return; a gap repeats the one before it."""

    def step(carry: tuple[Vec, Vec], item: tuple[Vec, Array]) -> tuple[tuple[Vec, Vec], Vec]:
        point, hit = item
        carry = choose(hit > 0, (point, point - carry[0]), carry)
        return carry, carry[1]

    origin = Vec(*jnp.zeros(3, column.x.dtype))
    return jax.lax.scan(step, (origin, origin), (column, hits))[1]


def _bends(segments: Vec, threshold: float | Array) -> Array:
    """Packed: `starts` if a segment bends from the one before, and `takes_point` if it is shorter."""
    angle = jnp.minimum(threshold, jnp.pi)
    cosine, sine = jnp.cos(angle), jnp.where(threshold < jnp.pi, jnp.sin(angle), 0.0)
    segment, before = Vec(*(s[1:] for s in segments)), Vec(*(s[:-1] for s in segments))
    across, along = segment.cross(before), segment.dot(before)
    # Eq. 2 by the tangent, which needs no root and resolves small angles where a cosine cannot.
    bent = cosine * abs(cosine) * across.dot(across) > sine**2 * along * abs(along)
    shorter = segment.dot(segment) < before.dot(before)
    bends = _Segment(strength=0, starts=bent, takes_point=shorter)
    return jnp.pad(_packed(bends), ((1, 0), (0, 0)))


def _over_returns(
    step: Callable[[_Segment, _Segment], _Segment],
    start: _Segment,
    items: Array,
    hits: Array,
    reverse: bool = False,
) -> Array:
    """`lax.scan` of `step` along each column of packed segments; a missing return repeats the state.

    Keep a step to selecting and counting: XLA splits a heavier one over threads, at a loss.
    """

    def packed_step(state: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        state = jnp.where(item[1] > 0, _packed(step(_unpacked(state), _unpacked(item[0]))), state)
        return state, state

    def along(*column: Array) -> Array:
        return jax.lax.scan(packed_step, _packed(start), column, reverse=reverse)[1]

    return _each_column(along)(items, hits)


def _packed(segment: _Segment) -> Array:
    """One integer for all three fields, since a scan pays for each array that it carries."""
    strength, starts, takes_point = map(jnp.int32, segment)
    return strength << 2 | starts << 1 | takes_point


def _unpacked(bits: Array) -> _Segment:
    return _Segment(strength=bits >> 2, starts=bits & 2 > 0, takes_point=bits & 1 > 0)


@_each_column
def _of_next_return(field: Vec, hits: Array) -> Vec:
    def step(following: Vec, item: tuple[Vec, Array]) -> tuple[Vec, Vec]:
        return choose(item[1] > 0, item[0], following), following

    return jax.lax.scan(step, Vec(*jnp.zeros(3, field.x.dtype)), (field, hits), reverse=True)[1]
