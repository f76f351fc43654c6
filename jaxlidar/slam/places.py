"""Place recognition: submaps seen from above, compared by their spectra.

A Fourier magnitude does not change with a shift, and turns with the image. So it ranks the earlier
places and gives the heading, whatever the drift; phase correlation then gives the shift. All but
that is NumPy, on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float
from scipy import fft, ndimage

from jaxlidar.geometry import correlation, poses
from jaxlidar.host_poses import levelling, moved

_SIDE = 128  # pixels
_HEADINGS = 120  # in half a turn
_RINGS = np.arange(4, 44, 2)  # spatial frequencies, in cycles an image
_WHITENING = 0.75  # nearly phase correlation, but weak frequencies stay weaker
_LAYERS = 8  # most occupied heights that a pixel counts
_LEVEL = np.cos(np.radians(30))  # normals this near the rough vertical refine it


class Place(NamedTuple):
    """A submap as an image of how much stands upright.

    Attributes:
      level_from_submap: turns the vertical to z, and puts the middle of the sensor's path at zero.
      image: (side, side).
      spectrum: (rings, headings), of unit length.
      pixel: in metres.
    """

    level_from_submap: Any
    image: np.ndarray
    spectrum: np.ndarray
    pixel: float


def vertical(clouds: list[np.ndarray]) -> np.ndarray:
    """The direction in the sensor's frame in which submaps extend least, however it is mounted."""
    spread = sum(np.cov(points.T) / np.trace(np.cov(points.T)) for points in clouds)
    axis = np.linalg.eigh(spread)[1][:, 0]
    return axis if axis[2] >= 0 else -axis


def describe(
    points: np.ndarray, normals: np.ndarray, middle: np.ndarray, up: np.ndarray, pixel: float
) -> Place:
    """`normals` are zero for rough points, and `up` need only be roughly right."""
    for _ in range(2):
        along = normals @ up
        level = (normals * np.sign(along)[:, None])[np.abs(along) > _LEVEL]
        up = np.median(level, axis=0) if len(level) > len(points) / 50 else up
        up = up / np.linalg.norm(up)
    pose = levelling(-up)
    pose[:3, 3] = -pose[:3, :3] @ middle
    cells = np.floor(moved(pose, points) / pixel + _SIDE / 2).astype(int)
    cells = cells[((cells >= 0) & (cells < _SIDE)).all(axis=1)]
    occupied = np.unique(np.ravel_multi_index(tuple(cells.T), (_SIDE,) * 3))
    layers = np.bincount(occupied // _SIDE, minlength=_SIDE**2).reshape(_SIDE, _SIDE)
    image = np.sqrt(np.clip(layers - 1, 0, _LAYERS)).astype(np.float32)  # the ground is one layer

    magnitude = np.log1p(np.abs(fft.fftshift(fft.fft2(image))))
    angles = np.arange(_HEADINGS) * np.pi / _HEADINGS
    rings = _SIDE // 2 + _RINGS[:, None] * np.array([np.cos(angles), np.sin(angles)])[:, None]
    spectrum = ndimage.map_coordinates(magnitude, rings, order=1)
    spectrum -= spectrum.mean(axis=1, keepdims=True)
    return Place(pose, image, spectrum / (np.linalg.norm(spectrum) + 1e-9), pixel)


def likeness(new: Place, old: list[Place]) -> np.ndarray:
    """(places, headings) correlations of the spectra, up to 1."""
    theirs = fft.rfft(np.array([place.spectrum for place in old]))
    return fft.irfft((theirs * fft.rfft(new.spectrum).conj()).sum(axis=1), _HEADINGS)


def aligned(new: Place, old: Place, likenesses: Float[Array, " headings"]) -> tuple[Array, Array]:
    """old_from_new at the best of the two likeliest headings, either way round; and its peak.

    The peak is in standard deviations of the phase correlation. This is a pure JAX function.
    """
    is_peak = (likenesses >= jnp.roll(likenesses, 1)) & (likenesses >= jnp.roll(likenesses, -1))
    headings = jax.lax.top_k(jnp.where(is_peak, likenesses, -jnp.inf), 2)[1] * (np.pi / _HEADINGS)
    padded, middle = (2 * _SIDE, 2 * _SIDE), (_SIDE - 1) / 2
    pixels = jax.lax.complex(*(jnp.indices((_SIDE, _SIDE)) - middle))

    def turned(turn: Array) -> Array:
        before = pixels * jnp.conj(turn)
        image = map_coordinates(new.image, [before.real + middle, before.imag + middle], order=1)
        return jnp.fft.rfft2(image, padded)[None]

    theirs = jnp.fft.rfft2(old.image, padded)[None]
    peaks = correlation.correlate(theirs, turned, headings, 1, whitening=_WHITENING)
    scores = peaks.scores[:, 0] / (peaks.spreads + 1e-12)
    best = jnp.argmax(scores)
    corner = peaks.pixels[best, 0] - (best >= 2) * (_SIDE - 1)  # half a turn swaps the corners
    shift = ((corner + _SIDE) % (2 * _SIDE) - _SIDE) * new.pixel
    turn = poses.rotation_matrix(jnp.eye(3)[2] * peaks.headings[best])
    level_from_new = poses.compose(
        poses.make_pose(turn, jnp.pad(shift, (0, 1))), new.level_from_submap
    )
    return poses.compose(poses.invert(old.level_from_submap), level_from_new), scores[best]
