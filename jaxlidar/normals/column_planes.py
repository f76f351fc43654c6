"""Step two of `adaptive`: planes through the lines of neighbouring beams."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxlidar.geometry.vectors import Vec, choose, stored
from jaxlidar.normals.lattice import shifted, shifter
from jaxlidar.normals.row_lines import IMPOSSIBLE, REACHES, Lines, low_quantile, worst_within

# Errors are predicted angles of the normal, in squared radians.
_BEND_WEIGHT = 8.0
_WORST_ERROR = 0.03
_PAIR_ERROR = 0.015  # of a plane through two beams, which no third can confirm
_BEST_ERROR = 1e-4
_SAME_SURFACE = 0.1  # squared distance between unit normals that are averaged
_AVERAGED = ((0, 1), (0, -1), (0, 3), (0, -3), (1, 2), (-1, -2), (1, -2), (-1, 2))


class Planes(NamedTuple):
    """normal . x = offset for each block, with 1 / predicted error as weight; or weight zero."""

    normal: Vec
    offset: Array
    weight: Array


def beam_variance(lines: Lines) -> Array:
    """The variance of the range offsets between beams, which no averaging along a row removes."""
    below, above = shifted(lines, -1), shifted(lines, 1)
    normal = stored(lines.tangent.cross(above.point - below.point).unit())
    bend = _squared_bend(normal, lines.point, below.point)
    # 40% of squared Gaussians are below 0.275 variances; a bend has those of 1.5 points.
    total = low_quantile(bend, lines.known * below.known * above.known > 0) / (0.275 * 1.5)
    explained = jnp.sum(lines.point_variance) / (jnp.sum(lines.known) + 1)
    return jax.lax.stop_gradient(jnp.maximum(total - explained, 0))


def fit_planes(lines: Lines) -> Planes:
    """Takes for each block the centred window of beams with the least predicted error.

    As in the paper's labeling, three beams in line are a strong component. Two are a weak one,
    used only where their tangents agree and no strong one is near.
    """
    pull = stored(lines.tangent * (lines.known / (lines.tangent_variance + 1e-5)))
    neighbour = shifter((lines, pull), max(REACHES))

    def widen(carry: tuple, reach: Array) -> tuple[tuple, None]:
        best, inner = carry
        (below, below_pull), (above, above_pull) = neighbour(-reach, 0), neighbour(reach, 0)
        tangent = (pull + below_pull + above_pull).unit()
        normal = stored(tangent.cross(above.point - below.point))
        squared_length, normal = normal.dot(normal), stored(normal.unit())
        ends = below.point_variance + above.point_variance
        bend = _squared_bend(normal, lines.point, below.point)
        misfit = jnp.maximum(bend - 3 * (lines.point_variance + ends / 4), 0)
        misfit += worst_within(inner, reach // 2, 0)
        misfit = stored(jnp.where(lines.known * below.known * above.known > 0, misfit, IMPOSSIBLE))
        error = (ends + _BEND_WEIGHT * misfit) / (squared_length + 1e-12)
        error = stored(error + sum(_twist(normal, line) for line in (below, lines, above)))
        window = normal, (below.point + lines.point + above.point) * (1 / 3), error
        return (choose(error < best[2], window, best), misfit), None

    zero = jnp.zeros_like(lines.known)
    start = (Vec(zero, zero, zero), lines.point, zero + IMPOSSIBLE), zero
    (strong, _), _ = jax.lax.scan(widen, start, jnp.array(REACHES))
    weak = _pairs(lines, pull, strong[2])
    normal, point, error = stored(choose(weak[2] < strong[2], weak, strong))
    weight = 1 / (error + 0.3 * lines.tangent_variance + _BEST_ERROR)
    weight = stored(jnp.where(error < _WORST_ERROR, weight, 0.0))
    normal = _averaged(stored(normal * jnp.where(normal.dot(point) > 0, -1.0, 1.0)), weight)
    return Planes(normal, stored(normal.dot(point)), weight)


def _squared_bend(normal: Vec, point: Vec, on_plane: Vec) -> Array:
    """How far `point` is from a plane along its own ray, so that a jump in depth shows."""
    squared_range = point.dot(point)
    squared_cosine = normal.dot(point) ** 2 / (squared_range + 1e-9)
    return normal.dot(point - on_plane) ** 2 / (squared_cosine + 1e-4)


def _twist(normal: Vec, line: Lines) -> Array:
    """The squared angle, beyond its noise, at which a tangent leaves a plane."""
    return jnp.maximum(normal.dot(line.tangent) ** 2 - 2 * line.tangent_variance, 0)


def _pairs(lines: Lines, pull: Vec, strong_error: Array) -> tuple[Vec, Vec, Array]:
    """The plane through each beam and the next: its normal, a point on it, and its error."""
    above = shifted(lines, 1)
    normal = stored(
        stored((pull + shifted(pull, 1)).unit().cross(above.point - lines.point)).unit()
    )
    # Two surfaces, one behind the other, make a plane that the rays graze.
    squared_cosine = normal.dot(lines.point) ** 2 / (lines.point.dot(lines.point) + 1e-9)
    error = _PAIR_ERROR + _twist(normal, lines) + _twist(normal, above)
    error += 2e-4 / (squared_cosine + 1e-4)
    free = lines.known * above.known > 0
    for rows in (-1, 0, 1, 2):
        free &= ~shifted(strong_error < _PAIR_ERROR / 2, rows)
    return normal, lines.point, stored(jnp.where(free, error, IMPOSSIBLE))


def _averaged(normal: Vec, weight: Array) -> Vec:
    """Averages each normal with those nearby that are nearly the same."""
    neighbour = shifter((normal, weight), 3)

    def add(total: Vec, offset: Array) -> tuple[Vec, None]:
        other, other_weight = neighbour(offset[0], offset[1])
        likeness = jnp.maximum(1 - (other - normal).dot(other - normal) / _SAME_SURFACE, 0)
        return total + other * (other_weight * likeness), None

    return stored(jax.lax.scan(add, normal * weight, jnp.array(_AVERAGED))[0].unit())
