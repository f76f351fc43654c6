"""Edge-map phase correlation (section II-E-1), after Reddy and Chatterji."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jaxlidar.geometry.shapes import check_shapes

_ANGLES = 360  # samples of half a turn
_BAND = 0.15  # cycles a pixel; one-pixel lines have only their staircase above it


class PhaseMatch(NamedTuple):
    """target_from_source: a rotation about the image's centre, then a translation in pixels.

    `peak` is the height of the correlation, which is 1 for identical images.
    """

    angle: Float[Array, ""]
    shift: Float[Array, " 2"]
    peak: Float[Array, ""]


@jax.jit
def empc(
    source: Float[Array, "n n"],
    target: Float[Array, "n n"],
    max_angle: float | Array = np.pi,
    max_shift: float | Array = np.inf,
) -> PhaseMatch:
    """Aligns two square images indexed [x, y], to a fraction of a pixel and within the given limits.

    The polar magnitude spectra give the rotation modulo 180 degrees; both are then tried.
    """
    check_shapes(source=(source, "n n"), target=(target, "n n"))
    source, target = source.astype(jnp.float32), target.astype(jnp.float32)
    spectra = [jnp.fft.rfft(_polar_magnitudes(image), axis=1) for image in (source, target)]
    by_angle = jnp.fft.irfft(jnp.sum(_phases(*spectra), axis=0), _ANGLES)
    steps = jnp.fft.fftfreq(_ANGLES, 1 / _ANGLES)
    best = jnp.argmax(jnp.where(jnp.abs(steps) * np.pi / _ANGLES <= max_angle, by_angle, -jnp.inf))
    angle = (steps[best] + _between(by_angle, best)) * np.pi / _ANGLES

    size, wanted = len(source), jnp.fft.rfft2(target)
    offsets = jnp.fft.fftfreq(size, 1 / size)
    frequencies = jnp.hypot(offsets[:, None], offsets[: size // 2 + 1]) / size
    band = jnp.exp(-0.5 * (frequencies / _BAND) ** 2)

    def shift_at(angle: Array) -> PhaseMatch:
        phases = _phases(jnp.fft.rfft2(rotated_image(source, angle)), wanted)
        surface = (
            jnp.fft.irfft2(phases * band, source.shape) / jnp.fft.irfft2(band, source.shape)[0, 0]
        )
        allowed = jnp.hypot(offsets[:, None], offsets) <= max_shift
        i, j = jnp.unravel_index(jnp.argmax(jnp.where(allowed, surface, -jnp.inf)), surface.shape)
        shift = jnp.stack(
            [offsets[i] + _between(surface[:, j], i), offsets[j] + _between(surface[i], j)]
        )
        return PhaseMatch(angle, shift, surface[i, j])

    both = jax.lax.map(
        shift_at, jnp.stack([angle, jnp.where(angle > 0, angle - np.pi, angle + np.pi)])
    )
    other_way = (both.peak[1] > both.peak[0]) & (jnp.abs(both.angle[1]) <= max_angle)
    return jax.tree.map(lambda pair: jnp.where(other_way, pair[1], pair[0]), both)


def rotated_image(image: Float[Array, "n n"], angle: Array) -> Float[Array, "n n"]:
    """The image rotated anticlockwise about its centre."""
    centre = (len(image) - 1) / 2
    x, y = jnp.indices(image.shape) - centre
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return map_coordinates(
        image, [cosine * x + sine * y + centre, cosine * y - sine * x + centre], 1
    )


def _polar_magnitudes(image: Array) -> Float[Array, "radii angles"]:
    size = len(image)
    # A round window, as the image's own square border would be the strongest edge in it.
    radius = jnp.hypot(*(jnp.indices(image.shape) - (size - 1) / 2)) / (size / 2)
    magnitudes = jnp.abs(jnp.fft.fftshift(jnp.fft.fft2(image * jnp.clip(4 * (1 - radius), 0, 1))))
    radii, angles = np.arange(size // 32, size // 3)[:, None], np.arange(_ANGLES) * np.pi / _ANGLES
    places = [size // 2 + radii * np.cos(angles), size // 2 + radii * np.sin(angles)]
    return map_coordinates(magnitudes, [place.astype(np.float32) for place in places], 1)


def _phases(source: Array, target: Array) -> Array:
    """The cross-power spectrum. Frequencies that hold next to nothing are not blown up."""
    cross = target * jnp.conj(source)
    return cross / (jnp.abs(cross) + 1e-2 * jnp.mean(jnp.abs(cross)) + 1e-20)


def _between(values: Array, index: Array) -> Array:
    """The top of the parabola through a peak and its two neighbours, from the peak."""
    before, here, after = (values[(index + k) % len(values)] for k in (-1, 0, 1))
    return jnp.clip(
        (after - before) / jnp.maximum(2 * (2 * here - before - after), 1e-20), -0.5, 0.5
    )
