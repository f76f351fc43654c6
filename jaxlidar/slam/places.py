"""Place recognition: submaps seen from above, compared by their spectra. NumPy, on the host.

A Fourier magnitude does not change with a shift, and turns with the image. So it ranks the earlier
places and gives the heading, whatever the drift; phase correlation then gives the shift.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

_SIDE = 128  # pixels
_HEADINGS = 120  # in half a turn
_RINGS = np.arange(4, 44, 2)  # spatial frequencies, in cycles an image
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

    level_from_submap: np.ndarray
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
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors([0, 0, 1], up)[0].as_matrix()
    pose[:3, 3] = -pose[:3, :3] @ middle
    cells = np.floor((points @ pose[:3, :3].T + pose[:3, 3]) / pixel + _SIDE / 2).astype(int)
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


def aligned(new: Place, old: Place, headings: np.ndarray) -> tuple[np.ndarray, float]:
    """old_from_new at the best of the two likeliest `headings`, either way round; and its peak.

    The peak is in standard deviations of the phase correlation.
    """
    is_peak = (headings >= np.roll(headings, 1)) & (headings >= np.roll(headings, -1))
    peaks = np.argsort(np.where(is_peak, -headings, np.inf))[:2]
    theirs, best = fft.rfft2(old.image, (2 * _SIDE,) * 2), (np.eye(4), -np.inf)
    for angle in np.append(peaks, peaks + _HEADINGS) * np.pi / _HEADINGS:
        turned = ndimage.rotate(new.image, np.degrees(angle), reshape=False, order=1)
        product = theirs * fft.rfft2(turned, (2 * _SIDE,) * 2).conj()
        surface = fft.irfft2(product / (np.abs(product) + 1e-6) ** 0.75)
        peak = float(surface.max() / (surface.std() + 1e-12))
        if peak > best[1]:
            pose = np.eye(4)
            pose[:3, :3] = Rotation.from_rotvec([0, 0, angle]).as_matrix()
            at = np.array(np.unravel_index(surface.argmax(), surface.shape))
            pose[:2, 3] = ((at + _SIDE) % (2 * _SIDE) - _SIDE) * new.pixel
            best = pose, peak
    return np.linalg.inv(old.level_from_submap) @ best[0] @ new.level_from_submap, best[1]
