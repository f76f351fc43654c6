"""Finds a template in an image seen from above, at any heading and shift, by FFT."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

_BLOCK = 8  # pixels to a side, within which there is one peak


class Peaks(NamedTuple):
    """Of the correlations, heading after heading.

    Attributes:
      scores: their values.
      pixels: where the template's origin then lies; the image is periodic.
      headings: by which the template is turned.
      spreads: the standard deviation of each heading's correlation.
    """

    scores: Float[Array, "headings peaks"]
    pixels: Int[Array, "headings peaks 2"]
    headings: Float[Array, " headings"]
    spreads: Float[Array, " headings"]


def spectra(
    places: Complex[Array, " n"], values: Float[Array, "layers n"], side: int
) -> Complex[Array, "layers side half"]:
    """Of periodic images that sum `values` at the pixels nearest to `places`, given as x + iy."""
    x, y = (jnp.round(part).astype(jnp.int32) % side for part in (places.real, places.imag))
    return jnp.fft.rfft2(jnp.zeros((len(values), side, side)).at[:, x, y].add(values))


def correlate(
    image: Complex[Array, "layers side half"],
    template: Callable[[Complex[Array, ""]], Complex[Array, "layers side half"]],
    headings: Float[Array, " half_headings"],
    count: int,
    *,
    allowed: Bool[Array, "side side"] | bool = True,
    whitening: float = 0.0,
) -> Peaks:
    """The `count` highest peaks at each of `headings`, and then at half a turn more than each.

    Args:
      image: the spectra of its layers.
      template: its `spectra`, once its places are multiplied by this unit complex number.
      headings: in radians.
      count: of the peaks at each.
      allowed: where the template's origin may lie.
      whitening: the power of the magnitudes that is divided out; 1 gives phase correlation.
    """
    side = image.shape[1]

    def peaks(own: Array) -> tuple[Array, Array, Array]:
        product = sum(a * b for a, b in zip(image, own, strict=True))
        product = product / (jnp.abs(product) + 1e-6) ** whitening if whitening else product
        scores = jnp.fft.irfft2(product, (side, side))
        return *_highest(jnp.where(allowed, scores, -jnp.inf), count), scores.std()

    def opposite_pair(heading: Array) -> list[tuple[Array, Array, Array]]:
        own = template(jax.lax.complex(jnp.cos(heading), jnp.sin(heading)))
        return [peaks(jnp.conj(own)), peaks(own)]  # half a turn conjugates a spectrum

    halves = zip(*jax.lax.map(opposite_pair, headings), strict=True)
    scores, pixels, spreads = map(jnp.concatenate, halves)
    both = jnp.concatenate([headings, headings + jnp.pi])
    return Peaks(scores=scores, pixels=pixels, headings=both, spreads=spreads)


def _highest(
    scores: Float[Array, "n n"], count: int
) -> tuple[Float[Array, " count"], Int[Array, "count 2"]]:
    """The values and pixels of an image's highest maxima, at most one in each block."""
    size = len(scores)
    blocks = (
        scores.reshape(size // _BLOCK, _BLOCK, size).max(axis=1).reshape(-1, _BLOCK).max(axis=1)
    )
    best, which = jax.lax.top_k(blocks, count)
    corners = jnp.stack(jnp.divmod(which, size // _BLOCK), axis=-1) * _BLOCK
    within = jax.vmap(lambda c: jax.lax.dynamic_slice(scores, c, (_BLOCK,) * 2).argmax())(corners)
    return best, corners + jnp.stack(jnp.divmod(within, _BLOCK), axis=-1).astype(corners.dtype)
