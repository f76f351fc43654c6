"""Step one of `adaptive`: a denoised point and a tangent for every few firings of each beam.

Means of points on a plane, and chords between such means, lie in that plane, however the points are
spaced. So nothing here depends on exact firing angles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxlidar.geometry.vectors import Vec, choose, safe_sqrt, stored
from jaxlidar.normals.lattice import shifter

BLOCK = 4  # firings that share one line
REACHES = (1, 2, 4)  # blocks, or beams, from the middle of a window to its ends
IMPOSSIBLE = 1e4  # the squared misfit of a window that has a gap

_NOISE_FLOOR = 1e-3  # metres
_ANGLE_NOISE = 3e-4  # radians; makes far returns noisier
_BEND_WEIGHT = 4.0  # a bend counts this much more than noise of the same size
_WORST_TANGENT = 0.3  # squared radians


class Lines(NamedTuple):
    """For each block of firings, the line that best follows its beam; all zero if there is none."""

    point: Vec
    tangent: Vec
    point_variance: Array
    tangent_variance: Array  # predicted, in squared radians
    known: Array  # 1 or 0


class Blocks(NamedTuple):
    """What the returns of each block say on their own."""

    mean: Vec
    count: Array  # type: ignore[assignment]
    slope: Vec  # sum of (firing - mean firing) * point
    scatter: Array  # sum of (firing - mean firing)^2
    residual: Array  # sum of squared range residuals from a straight line


def pool(firings: list[Vec]) -> Blocks:
    """Pools the `BLOCK` firings of each block, which are zero where there is no return."""
    ranges = stored([safe_sqrt(point.dot(point)) for point in firings])
    hits = [jnp.where(distance > 0, 1.0, 0.0) for distance in ranges]
    count = stored(sum(hits[1:], hits[0]))
    share = 1 / jnp.maximum(count, 1)
    middle = stored(sum(k * hit for k, hit in enumerate(hits)) * share)
    offsets = [(k - middle) * hit for k, hit in enumerate(hits)]
    scatter = stored(sum((offset**2 for offset in offsets), jnp.zeros(())))
    moments = [point * offset for point, offset in zip(firings, offsets, strict=True)]

    # On a plane it is the inverse range that is linear in the angle.
    inverses = [hit / jnp.maximum(r, 1e-3) for hit, r in zip(hits, ranges, strict=True)]
    level = sum(inverses) * share
    rate = sum(q * offset for q, offset in zip(inverses, offsets, strict=True)) / (scatter + 1e-6)
    misses = (w * (q - level) - rate * k for w, q, k in zip(hits, inverses, offsets, strict=True))
    residual = sum(miss**2 for miss in misses) / jnp.maximum(level, 1e-4) ** 4
    mean, slope = sum(firings[1:], firings[0]) * share, sum(moments[1:], moments[0])
    return Blocks(stored(mean), count, stored(slope), scatter, residual)


def range_variance(blocks: Blocks, noise: float | Array | None) -> Array:
    """The variance of one range in each block; `noise` is measured where it is None."""
    if noise is None:
        # With two degrees of freedom a residual is exponential: 40% are below 1.02 variances.
        variance = low_quantile(blocks.residual, blocks.count == BLOCK) / 1.02
    else:
        variance = jnp.square(noise)
    return stored(variance + _NOISE_FLOOR**2 + _ANGLE_NOISE**2 * blocks.mean.dot(blocks.mean))


def low_quantile(squares: Array, counted: Array) -> Array:
    """The 40% quantile of squared lengths, roughly: a sort would cost more than the normals."""
    squares, counted = jax.lax.stop_gradient(squares).ravel(), counted.ravel()
    stride = len(squares) // 2048 | 1
    levels = jnp.arange(-16.0, -2.0, 0.5)
    below = jnp.sum((squares[::stride] < jnp.exp(levels)[:, None]) & counted[::stride], axis=1)
    missing = 0.4 * jnp.sum(counted[::stride]) - below[:-1]
    steps = jnp.sum(jnp.clip(missing / (jnp.diff(below) + 1e-3), 0, 1))
    return jnp.exp(levels[0] + 0.5 * steps)


def worst_within(misfit: Array, rows: Array | int, columns: Array | int) -> Array:
    """The worst of the three half-size windows inside a window, which see what its ends miss."""
    shift = shifter(misfit, max(REACHES) // 2)
    return jnp.maximum(misfit, jnp.maximum(shift(rows, columns), shift(-rows, -columns)))


def fit_lines(blocks: Blocks, variance: Array) -> Lines:
    """Takes for each block the centred window whose tangent has the least predicted error.

    Noise favours wide windows, and a bend or a jump within one counts against it.
    """
    mean, ray = blocks.mean, stored(blocks.mean.unit())
    mean_variance = variance / jnp.maximum(blocks.count, 1)
    impurity = jnp.maximum(blocks.residual - 4 * variance, 0) / BLOCK
    impurity = stored(jnp.where(blocks.count > 0, impurity, IMPOSSIBLE))
    alone = (variance + _BEND_WEIGHT * BLOCK * impurity) * blocks.scatter
    alone /= blocks.slope.dot(blocks.slope) + 1e-12
    alone += jnp.select([blocks.count < 2, blocks.count < 3], [IMPOSSIBLE, 0.02])  # unchecked
    neighbour = shifter((mean, mean_variance, impurity, blocks.count), max(REACHES))

    def widen(carry: tuple, reach: Array) -> tuple[tuple, None]:
        best, inner = carry
        left, left_variance, left_impurity, left_count = neighbour(0, -reach)
        right, right_variance, right_impurity, right_count = neighbour(0, reach)
        chord, ends = right - left, left_variance + right_variance
        across = ray.cross(chord)
        bend = (mean - left).cross(chord).dot(across) / (across.dot(across) + 1e-12)  # in range
        misfit = jnp.maximum(bend**2 - 2 * (mean_variance + ends / 4), 0)
        misfit += worst_within(inner, 0, reach // 2)
        misfit += jnp.maximum(left_impurity, right_impurity)
        misfit = stored(jnp.where(left_count * right_count > 0, misfit, IMPOSSIBLE))
        error = (ends + _BEND_WEIGHT * misfit) / (chord.dot(chord) + 1e-12)
        window = (left + right + mean * 2.0) * 0.25, chord, (ends + 4 * mean_variance) / 16, error
        return (choose(error < best[3], window, best), misfit), None

    start = (mean, blocks.slope, mean_variance, alone), impurity
    ((point, chord, point_variance, error), _), _ = jax.lax.scan(widen, start, jnp.array(REACHES))
    known = jnp.where(error < _WORST_TANGENT, 1.0, 0.0)
    return stored(
        Lines(point * known, chord.unit() * known, point_variance * known, error * known, known)
    )
