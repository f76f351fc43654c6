"""Edge-based 2D ICP (section II-E-2)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import stored
from jaxlidar.settings import UrbanSettings

_DEFAULTS = UrbanSettings()
_MOST_ITERATIONS = 50
_PARTS = 16
_TOLERANCE = 5e-3  # metres that the points move in a step
_LEAST_SPREAD = 1e-8  # square metres


class PlanarIcp(NamedTuple):
    """target_from_source, as a rotation about the origin and then a translation; and whether to trust it."""

    angle: Float[Array, ""]
    shift: Float[Array, " 2"]
    converged: Bool[Array, ""]
    inliers: Int[Array, ""]
    rms: Float[Array, ""]


_Carry = tuple[PlanarIcp, Array, Array, Array]


def rotated(points: Float[Array, "n 2"], angle: Array) -> Float[Array, "n 2"]:
    """Points rotated anticlockwise about the origin."""
    cosine, sine, (x, y) = jnp.cos(angle), jnp.sin(angle), points.T
    return jnp.stack([cosine * x - sine * y, sine * x + cosine * y], axis=-1)


@functools.partial(jax.jit, static_argnames="settings")
def icp2d(
    source: Float[Array, "n 2"],
    source_valid: Bool[Array, " n"],
    target: Float[Array, "m 2"],
    target_valid: Bool[Array, " m"],
    settings: UrbanSettings = _DEFAULTS,
    *,
    weights: Float[Array, " n"] | None = None,
) -> PlanarIcp:
    """Aligns two edge clouds whose origin is the sensor's coarse position.

    The first gate grows with the range r, as 2 d + 2 r sin(alpha / 2); later ones are fixed.
    `weights` scale each source point's part in the cost. The angle and the shift have derivatives with
    respect to both clouds and the weights: those of the optimum, with its matches held.
    """
    check_shapes(
        source=(source, "n 2"),
        source_valid=(source_valid, "n"),
        target=(target, "m 2"),
        target_valid=(target_valid, "m"),
        weights=(weights, "n"),
    )
    source = jnp.where(source_valid[:, None], source, 0.0)
    target = jnp.where(target_valid[:, None], target, 1e4)
    weights = jnp.ones(len(source)) if weights is None else weights
    weights = jnp.where(source_valid & (weights >= 0), weights, 0.0)
    found, rows, inside = _iterated(*jax.lax.stop_gradient((source, weights, target)), settings)
    # With its matches held, the optimum is in closed form, and so is its derivative.
    angle, shift = _best_fit(source, target[rows], weights * inside)
    return found._replace(angle=angle, shift=shift)


def _iterated(
    source: Array, weights: Array, target: Array, settings: UrbanSettings
) -> tuple[PlanarIcp, Array, Array]:
    """The result, each point's last match, and whether that was within the gate."""
    sine = np.sin(np.radians(settings.guess_error_deg) / 2)
    first_gate = 2 * settings.guess_error + 2 * jnp.hypot(*source.T) * sine

    def iterate(carry: _Carry) -> _Carry:
        before, *_, done = carry
        moved = rotated(source, before.angle) + before.shift
        rows = _nearest(moved, target)
        squared = jnp.sum((target[rows] - moved) ** 2, axis=1)
        inside = squared < jnp.where(done == 0, first_gate, settings.max_distance) ** 2
        inliers, share = jnp.sum(inside & (weights > 0), dtype=jnp.int32), _shares(weights * inside)
        angle, shift = _best_fit(source, target[rows], share)
        step = jnp.sum(share[:, None] * (rotated(source, angle) + shift - moved) ** 2)
        converged, rms = (step < _TOLERANCE**2) & (inliers > 0), jnp.sqrt(jnp.sum(share * squared))
        return PlanarIcp(angle, shift, converged, inliers, rms), rows, inside, done + 1

    start = PlanarIcp(jnp.zeros(()), jnp.zeros(2), jnp.array(False), jnp.int32(0), jnp.zeros(()))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].converged & (carry[3] < _MOST_ITERATIONS),
        iterate,
        (start, jnp.zeros(len(source), jnp.int32), jnp.zeros(len(source), bool), jnp.int32(0)),
    )[:3]


def _shares(weights: Array) -> Array:
    total = jnp.sum(weights)
    return weights / jnp.where(total > 0, total, 1)


def _best_fit(source: Array, partners: Array, weights: Array) -> tuple[Array, Array]:
    """The angle and shift of least weighted squares; no angle if the points all coincide."""
    share = _shares(weights)[:, None]
    ours, theirs = jnp.sum(share * source, axis=0), jnp.sum(share * partners, axis=0)
    a, b = (source - ours) * share, partners - theirs
    sine, cosine = jnp.sum(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), jnp.sum(a * b)
    turns = jnp.abs(sine) + jnp.abs(cosine) > _LEAST_SPREAD
    angle = jnp.arctan2(jnp.where(turns, sine, 0), jnp.where(turns, cosine, 1))
    return angle, theirs - rotated(ours[None], angle)[0]


def _nearest(points: Array, target: Array) -> Array:
    """By brute force. A distance's leading bits and an index share an integer, for a plain minimum."""
    mask, (x, y) = (1 << (len(target) - 1).bit_length()) - 1, stored(tuple(points.T))

    def packed(part: Array, numbers: np.ndarray) -> Array:
        squared = (x - part[:, :1]) ** 2 + (y - part[:, 1:]) ** 2
        bits = jax.lax.bitcast_convert_type(squared.astype(jnp.float32), jnp.int32)
        return bits & ~mask | numbers[:, None]

    # The parts' minimum is taken as they are computed, so that few distances are ever stored.
    numbers = np.resize(np.arange(len(target), dtype=np.int32), (_PARTS, -(-len(target) // _PARTS)))
    least = functools.reduce(jnp.minimum, map(packed, target[numbers], numbers))
    return jnp.min(least, axis=0) & mask
