"""Fits the two-prism model to timed rays: rates from the spectrum, then nonlinear least squares."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import matmul
from jaxlidar.rosette.prisms import ORDERS, beams, terms

_BIN, _BINS = 2e-4, 1 << 14  # seconds; the spectrum reaches 2.5 kHz in steps of 0.3 Hz
_SLOWEST = 5.0  # Hz
_ITERATIONS = 14


class PrismFit(NamedTuple):
    """A fitted pattern, in radians and Hz.

    Attributes:
      rates: of the prism that turns from +y to +z, and of the other, which is negative.
      amplitudes: of the terms in `prisms.ORDERS`.
      axis: (azimuth, elevation) of the pattern's centre.
      radius: of the field of view.
      beams: the rays, as `prisms.beams` gives them.
      misses: those less the model's; zero where not valid.
    """

    rates: Float[Array, " 2"]
    amplitudes: Complex[Array, " 6"]
    axis: Float[Array, " 2"]
    radius: Float[Array, ""]
    beams: Complex[Array, " n"]
    misses: Complex[Array, " n"]


@functools.partial(jax.jit, static_argnames="count")
def fit_prisms(
    rays: Float[Array, "n 3"],
    times: Float[Array, " n"],
    valid: Bool[Array, " n"],
    axis: Float[Array, " 2"],
    stretches: Int[Array, " n"] | None = None,
    count: int = 1,
) -> PrismFit:
    """Fits rates, amplitudes and axis.

    Args:
      rays: unit vectors.
      times: seconds from the scan's start.
      valid: which of them count.
      axis: a guess, good to a few degrees.
      stretches: numbers below `count` that cut the scan in time. Each stretch has its own two
        phases, which lets the motors wander and forgives a gap of unknown length. By default there
        is one, which suits a tenth of a second.
      count: how many there may be.
    """
    check_shapes(
        rays=(rays, "n 3"),
        times=(times, "n"),
        valid=(valid, "n"),
        axis=(axis, "2"),
        stretches=(stretches, "n"),
    )
    stretches = jnp.zeros(len(times), jnp.int32) if stretches is None else stretches
    rays, times = jnp.where(valid[:, None], rays, 1.0), jnp.where(valid, times, 0.0)
    total = functools.partial(jax.ops.segment_sum, segment_ids=stretches, num_segments=count)
    sizes, seen = total(valid * 1.0), beams(rays, axis) * valid
    rates = _spectral_rates(seen, times)
    times = 2 * np.pi * (times - (total(times) / jnp.maximum(sizes, 1))[stretches])
    matched = total(seen[:, None] * jnp.exp(-1j * times[:, None] * rates))
    amplitudes = jnp.pad(jnp.abs(matched).sum(axis=0) / jnp.maximum(sizes.sum(), 1), (0, 10))
    # In a short stretch the two tones overlap. Left mixed, they can start the beam the wrong way.
    overlap = total(valid * jnp.exp(1j * times * (rates[1] - rates[0])))
    leaked = jnp.stack([overlap, overlap.conj()], axis=1) * matched[:, ::-1]
    unmixed = 1.0001 * sizes[:, None] * matched - leaked

    def misses(shared: Array, phases: Array) -> tuple[Array, Array, Array]:
        phasors = terms(*(times[:, None] * shared[:2] + phases[stretches]).T)
        parts = phasors * (shared[4:10] + 1j * shared[10:])
        return beams(rays, shared[2:4]) - parts.sum(axis=1), phasors, parts

    def improve(_: Array, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        shared, phases = unknowns
        miss, phasors, parts = misses(shared, phases)
        by_phase = 1j * jnp.sum(parts[:, :, None] * ORDERS, axis=1)
        by_axis = -jax.jacfwd(lambda axis: beams(rays, axis))(shared[2:4])
        slopes = jnp.hstack(
            [by_phase * times[:, None], by_axis, phasors, 1j * phasors, miss[:, None]]
        )
        size = jnp.abs(miss)
        weights = valid / (1 + (size * jnp.sum(valid) / (3 * jnp.sum(size * valid) + 1e-9)) ** 2)

        # Each stretch's phases are eliminated, which leaves 16 unknowns however long the scan is.
        weighted = by_phase.conj()[:, :, None] * weights[:, None, None]
        own = total((weighted * by_phase[:, None]).real)
        own += (1e-3 * jnp.trace(own, axis1=1, axis2=2) + 1e-6)[:, None, None] * jnp.eye(2)
        coupling = total((weighted * slopes[:, None]).real)
        follow = jnp.linalg.solve(own, coupling)
        system = sum(matmul(part.T * weights, part) for part in (slopes.real, slopes.imag))
        system -= matmul(coupling.reshape(-1, 17).T, follow.reshape(-1, 17))
        scale = 1 / jnp.sqrt(jnp.diag(system)[:16].clip(1e-9))
        scaled = system[:16, :16] * scale * scale[:, None] + 1e-4 * jnp.eye(16)
        step = scale * jnp.linalg.solve(scaled, scale * system[:16, 16])
        return shared + step, phases + follow[..., 16] - matmul(follow[..., :16], step)

    start = jnp.concatenate([rates, axis, amplitudes]), jnp.angle(unmixed)
    shared, phases = jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    amplitudes, between = shared[4:10] + 1j * shared[10:], jnp.linspace(-np.pi, np.pi, 721)
    radius = jnp.abs(jnp.sum(terms(0 * between, between) * amplitudes, axis=1)).max()
    return PrismFit(
        shared[:2],
        amplitudes,
        shared[2:4],
        radius,
        beams(rays, shared[2:4]),
        misses(shared, phases)[0] * valid,
    )


def _spectral_rates(seen: Complex[Array, " n"], times: Array) -> Float[Array, " 2"]:
    """The strongest positive and the strongest negative frequency."""
    signal = (
        jnp.zeros(_BINS, seen.dtype).at[(times / _BIN).astype(jnp.int32)].add(seen, mode="drop")
    )
    power, hertz = jnp.abs(jnp.fft.fft(signal)), jnp.fft.fftfreq(_BINS, _BIN)
    return jnp.stack([hertz[jnp.argmax(power * (sign * hertz > _SLOWEST))] for sign in (1, -1)])
