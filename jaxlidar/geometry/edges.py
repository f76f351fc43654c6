"""The edge map of section II-D, on the host. It is sparse: only its set pixels are ever touched."""

import functools

import numpy as np
from scipy import ndimage

from jaxlidar.errors import InputError
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.settings import UrbanSettings

_DEFAULTS = UrbanSettings()
_RADIUS = 3  # of the dilation, in pixels
_AROUND = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))  # anticlockwise


def edge_map(walls: np.ndarray, settings: UrbanSettings = _DEFAULTS) -> np.ndarray:
    """Projects (N, 2+) wall points, dilates, thins, and drops short components.

    Returns:
      (M, 2) the centres of the edge pixels, in the points' coordinates: the paper's edge cloud.
    """
    if not len(walls):
        return np.zeros((0, 2))
    check_shapes(walls=(walls, "n 2" if np.shape(walls)[1:] < (2,) else "n columns"))
    pixels = np.floor(np.asarray(walls, float)[:, :2] / settings.pixel_size).astype(np.int64)
    corner = pixels.min(axis=0) - _RADIUS - 1
    shape = pixels.max(axis=0) + _RADIUS + 2 - corner
    if shape.astype(float).prod() > settings.max_cells:
        raise InputError(
            "walls",
            f"span {shape[0]} x {shape[1]} pixels; remove far outliers, or raise --max-cells",
        )
    image = np.zeros(shape, bool)
    x, y = np.divmod(np.unique((pixels - corner) @ (shape[1], 1)), shape[1])
    for i, j in np.argwhere(
        np.hypot(*np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]) <= _RADIUS
    ):
        image[x + i - _RADIUS, y + j - _RADIUS] = True
    pixels = thin(image)
    labels = ndimage.label(image, np.ones((3, 3)))[0][*pixels.T] - 1
    long_enough = _major_axes(pixels, labels) * settings.pixel_size >= settings.min_edge_length
    return (pixels[long_enough[labels]] + corner + 0.5) * settings.pixel_size


def thin(image: np.ndarray) -> np.ndarray:
    """Thins an image with an empty border in place, as MATLAB does; returns its set pixels."""
    flat, steps = image.reshape(-1), np.array(_AROUND) @ (image.shape[1], 1)
    places, before = np.flatnonzero(flat), -1
    while len(places) != before:
        before = len(places)
        for table in _removable():
            remove = table[
                np.packbits(flat[places[:, None] + steps], axis=1, bitorder="little")[:, 0]
            ]
            flat[places[remove]] = False
            places = places[~remove]
    return np.column_stack(np.divmod(places, image.shape[1]))


@functools.cache
def _removable() -> tuple[np.ndarray, np.ndarray]:
    """Guo and Hall's two passes, for each of the 256 neighbourhoods."""
    n = (np.arange(256) >> np.arange(8)[:, None] & 1).astype(bool)
    sides, corners, next_sides = n[0::2], n[1::2], np.roll(n[0::2], -1, axis=0)
    pairs = np.minimum((sides | corners).sum(axis=0), (corners | next_sides).sum(axis=0))
    simple = ((~sides & (corners | next_sides)).sum(axis=0) == 1) & (pairs >= 2) & (pairs <= 3)
    return simple & ~((n[1] | n[2] | ~n[7]) & n[0]), simple & ~((n[5] | n[6] | ~n[3]) & n[4])


def _major_axes(pixels: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of the ellipse with each component's second moments, in pixels."""
    counts = np.bincount(labels)
    x, y = (c - (np.bincount(labels, c) / counts)[labels] for c in pixels.T)
    xx, yy, xy = (np.bincount(labels, product) / counts for product in (x * x, y * y, x * y))
    return 4 * np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy) + 1 / 12)
