"""Algorithm 1 of Bogoslavskyi, Zampogiannis and Phan: connected components along one firing.

A segment joins a valid point to the next valid one; missing returns are skipped. A run of segments
with no bend above the threshold is a component, and its number of segments is its strength.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.vectors import stored
from jaxlidar.normals.lattice import Vec, choose, split

# A scan pays for each array that it carries, so a count and three flags share one integer.
_STARTS, _FAVOURED, _MOVES, _FLAGS, _COUNT_SHIFT = 1, 2, 4, 7, 3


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
    return components(*split(column, valid), threshold)[0]


def components(column: Vec, valid: Array, threshold: float | Array) -> tuple[Components, Vec]:
    """`label_components` for a column that is already split into planes; and Eq. 1's top - bottom.

    In that, the point stands in for a neighbour that has another label.
    """
    present = valid.astype(jnp.int32)  # a CPU vectorizes no loop that also reads bytes
    lines, segments = _encode_lines(column, present, threshold)
    own, tangents = _expand_labels(lines, segments, present)
    labels = jnp.cumsum(valid & (lines & _STARTS > 0), dtype=jnp.int32) + (own & _MOVES > 0)
    strengths = jnp.where(valid, own >> _COUNT_SHIFT, 0)
    return Components(jnp.where(valid, labels, -1), strengths, valid & (strengths <= 1)), tangents


def _encode_lines(column: Vec, valid: Array, threshold: float | Array) -> tuple[Array, Vec]:
    """EncodeLines (lines 5-17): for each point, the run so far and the segment that ends in it.

    A column's first point has none: run 0. The flags say that a segment `_STARTS` a component, and
    that it is `_FAVOURED` for the point before: it is the shorter of the two, or the other is alone.
    """
    angle = jnp.minimum(threshold, jnp.pi)
    cosine, sine = jnp.cos(angle), jnp.where(threshold < jnp.pi, jnp.sin(angle), 0.0)
    cosine, sine = cosine * abs(cosine), sine**2

    def step(carry: tuple, item: tuple[Vec, Array]) -> tuple[tuple, tuple[Array, Vec]]:
        (last, before, line), (point, is_valid) = carry, item
        segment, run = stored(point - last), line >> _COUNT_SHIFT
        across, along = segment.cross(before), segment.dot(before)
        # Eq. 2 by the tangent, which needs no root and resolves small angles where a cosine cannot.
        excess = cosine * across.dot(across) - sine * along * abs(along)
        excess, growth = stored((excess, segment.dot(segment) - before.dot(before)))
        fresh = (1 << _COUNT_SHIFT) + _STARTS + jnp.where((growth < 0) | (run == 1), _FAVOURED, 0)
        line = jnp.where((run > 0) & (excess > 0), fresh, (run + 1) << _COUNT_SHIFT)
        carry = choose(is_valid > 0, (point, segment, line), carry)
        return carry, (carry[2], carry[1])

    origin = Vec(*jnp.zeros(3, column.x.dtype))
    return jax.lax.scan(step, (origin, origin, jnp.int32(-1 << _COUNT_SHIFT)), (column, valid))[1]


def _expand_labels(lines: Array, segments: Vec, valid: Array) -> tuple[Array, Vec]:
    """ExpandLabels (lines 18-31), backwards: a component's last run length is its strength.

    Returns each point's strength, flagged `_MOVES` if the next component took it; and top - bottom.
    """

    def step(carry: tuple[Array, Vec], item: tuple[Array, Vec, Array]) -> tuple[tuple, tuple]:
        (after, to_top), (line, segment, is_valid) = carry, item
        strength = jnp.where(after & _STARTS > 0, line, after) & ~_FLAGS
        moves = after & _MOVES > 0
        takes = (strength > 1 << _COUNT_SHIFT) & (line & _FAVOURED > 0)
        joined = (line > _FLAGS) & ~moves & ((line & _STARTS == 0) | takes)
        from_bottom = segment * stored(jnp.where(joined, 1.0, 0.0))
        here = strength + (line & _STARTS) + jnp.where(takes, _MOVES, 0), from_bottom
        return choose(is_valid > 0, here, carry), (
            jnp.where(moves, after, strength),
            to_top + from_bottom,
        )

    start = jnp.int32(_STARTS), Vec(*jnp.zeros(3, segments.x.dtype))
    return jax.lax.scan(step, start, (lines, segments, valid), reverse=True)[1]
