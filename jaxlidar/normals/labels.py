"""Algorithm 1 of Bogoslavskyi, Zampogiannis and Phan: connected components along one firing.

A segment joins a valid point to the next valid one; missing returns are skipped. A run of segments
with no bend above the threshold is a component, and its number of segments is its strength.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.vectors import Vec, choose, stored
from jaxlidar.normals.lattice import shifted, split

# A scan pays for each array that it carries, so a count and three flags share one integer.
_STARTS, _FAVOURED, _MOVES, _FLAGS, _COUNT_SHIFT = 1, 2, 4, 7, 3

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
    channels, valid = split(column[:, None], valid[:, None])
    found, _ = components(channels, valid.astype(float), threshold)
    return Components(*(field[:, 0] for field in found))


def components(grid: Vec, hits: Array, threshold: float | Array) -> tuple[Components, Vec]:
    """`label_components` for every column of a grid of channels; and Eq. 1's top - bottom.

    In that, the point stands in for a neighbour that has another label. `hits` is 1 for a return
    and else 0. The scans only select and count: XLA would split a heavier step over threads, which
    costs more than the step.
    """
    segments = _segments(grid, hits)
    lines = _encode_lines(_bends(segments, threshold), hits)
    marks = _expand_labels(lines, hits)
    after = shifted(marks, 1)
    moves, starts = after & _MOVES > 0, lines & _STARTS > 0
    joined = (lines > _FLAGS) & ~moves & (~starts | (marks & _MOVES > 0))
    from_bottom = segments * stored(jnp.where(joined, 1.0, 0.0))

    valid = hits > 0
    labels = jnp.cumsum(valid & starts, axis=0, dtype=jnp.int32) + moves
    strengths = jnp.where(valid, jnp.where(moves, after, marks) >> _COUNT_SHIFT, 0)
    found = Components(jnp.where(valid, labels, -1), strengths, valid & (strengths <= 1))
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
    """Flags: a segment `_STARTS` a component by its angle; it is `_FAVOURED` as the shorter one."""
    angle = jnp.minimum(threshold, jnp.pi)
    cosine, sine = jnp.cos(angle), jnp.where(threshold < jnp.pi, jnp.sin(angle), 0.0)
    segment, before = Vec(*(s[1:] for s in segments)), Vec(*(s[:-1] for s in segments))
    across, along = segment.cross(before), segment.dot(before)
    # Eq. 2 by the tangent, which needs no root and resolves small angles where a cosine cannot.
    bent = cosine * abs(cosine) * across.dot(across) > sine**2 * along * abs(along)
    shorter = segment.dot(segment) < before.dot(before)
    flags = jnp.where(bent, _STARTS, 0) + jnp.where(shorter, _FAVOURED, 0)
    return jnp.pad(flags, ((1, 0), (0, 0)))


@_each_column
def _encode_lines(bends: Array, hits: Array) -> Array:
    """EncodeLines (lines 5-17): for each point, the run of segments so far; 0 for the first point.

    The flags say that its segment `_STARTS` a component, and that this is `_FAVOURED` for the point
    before: the segment is the shorter of the two, or the other is alone.
    """

    def step(line: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        (bend, hit), run = item, line >> _COUNT_SHIFT
        fresh = (1 << _COUNT_SHIFT) + (bend | jnp.where(run == 1, _FAVOURED, 0))
        longer = jnp.where((run > 0) & (bend & _STARTS > 0), fresh, (run + 1) << _COUNT_SHIFT)
        line = jnp.where(hit > 0, longer, line)
        return line, line

    return jax.lax.scan(step, jnp.int32(-1 << _COUNT_SHIFT), (bends, hits))[1]


@_each_column
def _expand_labels(lines: Array, hits: Array) -> Array:
    """ExpandLabels (lines 18-31), backwards: a component's last run length is its strength.

    Returns each segment's strength, flagged `_MOVES` if its component takes the point before.
    A gap repeats the one after it.
    """

    def step(after: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        line, hit = item
        strength = jnp.where(after & _STARTS > 0, line, after) & ~_FLAGS
        takes = (strength > 1 << _COUNT_SHIFT) & (line & _FAVOURED > 0)
        mark = jnp.where(hit > 0, strength + (line & _STARTS) + jnp.where(takes, _MOVES, 0), after)
        return mark, mark

    return jax.lax.scan(step, jnp.int32(_STARTS), (lines, hits), reverse=True)[1]


@_each_column
def _of_next_return(field: Vec, hits: Array) -> Vec:
    def step(following: Vec, item: tuple[Vec, Array]) -> tuple[Vec, Vec]:
        return choose(item[1] > 0, item[0], following), following

    return jax.lax.scan(step, Vec(*jnp.zeros(3, field.x.dtype)), (field, hits), reverse=True)[1]
