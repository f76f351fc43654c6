"""Finds a levelled scan in a survey by correlating what both look like from above."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from jaxlidar.geometry import correlation
from jaxlidar.urban.relief import STEP, Relief

REACH = 64.0  # metres from the scan's centre that take part

_COARSE = 2  # metres a pixel in the search of the whole survey
_HEADINGS = 120
_LARGEST_TILE = 640  # pixels
_MARGIN = int(REACH / _COARSE) + 1
_PEAKS_A_HEADING = 3
_CROWN = 4.0  # metres; the radius of a large one
_TALL_WORTH, _HEIGHT_WORTH = 0.5, 1.5  # against an edge


class Template(NamedTuple):
    """A scan from above, about its centre.

    Attributes:
      places: (N, 2).
      weights: of those; positive on edges and tall things, negative on open ground.
      tops: (M, 3) tall things, with their height above the ground.
    """

    places: np.ndarray
    weights: np.ndarray
    tops: np.ndarray


class Images(NamedTuple):
    """A survey from above: what a template is correlated with, and heights above the ground."""

    corner: np.ndarray
    field: np.ndarray
    heights: np.ndarray


class Placement(NamedTuple):
    """A rotation about the scan's centre, and where that centre then is."""

    score: float
    heading: float
    position: np.ndarray


def survey_images(relief: Relief) -> Images:
    """The field is the blurred edges, and a little for roofs and trees."""
    heights = np.subtract(
        relief.top, relief.ground, np.zeros_like(relief.top), where=relief.low < np.inf
    )
    blurred = np.minimum(2.5 * ndimage.gaussian_filter(relief.edges.astype(np.float32), 0.9), 1.0)
    return Images(
        relief.corner, np.maximum(blurred, np.float32(_TALL_WORTH) * (heights > STEP)), heights
    )


def make_template(relief: Relief, walls: np.ndarray) -> Template:
    """From a scan's relief and its (N, 2+) wall points."""
    edges = relief.edges.copy()
    edges[*(walls[:, :2] - relief.corner).astype(int).clip(0, np.array(edges.shape) - 1).T] = True
    seen, tall = relief.low < np.inf, relief.top > relief.ground + STEP
    open_ = seen & ~ndimage.maximum_filter(edges, 3) & (relief.top < relief.ground + 1)

    def some(group: np.ndarray, most: int) -> np.ndarray:
        places = np.argwhere(group) + relief.corner + 0.5
        places = places[np.hypot(*places.T) < REACH]
        return places[:: len(places) // most + 1]

    places = some(edges, 400), some(tall & ~edges, 200), some(open_, 300)
    totals = min(len(places[0]) / 100, 1), 0.5 * min(len(places[1]) / 100, 1), -1.0
    weights = [
        np.full(len(p), total / max(len(p), 1)) for p, total in zip(places, totals, strict=True)
    ]
    tops = some(tall & seen, 500)
    heights = relief.at(relief.top, tops) - relief.at(relief.ground, tops)
    return Template(
        np.concatenate(places),
        np.concatenate(weights, dtype=np.float32),
        np.column_stack([tops, heights]),
    )


def crown_template(relief: Relief) -> Template:
    """For a scan with no walls: the `contrast` of its crowns and terrain."""
    places = np.argwhere(relief.low < np.inf) + relief.corner + 0.5
    places = places[np.hypot(*places.T) < REACH]
    places = places[:: len(places) // 2048 + 1]
    weights = relief.at(contrast(relief), places) / np.float32(max(len(places), 1))
    return Template(places, weights, np.zeros((0, 3)))


def contrast(relief: Relief) -> np.ndarray:
    """How far each cell's top stands above those around it, in their standard deviations."""
    seen = (relief.low < np.inf).astype(np.float32)
    share = ndimage.gaussian_filter(seen, _CROWN) + np.float32(1e-6)
    tops = np.where(seen, relief.top, 0)
    above = seen * (tops - ndimage.gaussian_filter(tops, _CROWN) / share)
    return above / np.sqrt(ndimage.gaussian_filter(above**2, _CROWN) / share + np.float32(0.1))


def best_near(
    template: Template, survey: Images, start: Placement, metres: int, angle: float
) -> Placement:
    """The best of all translations by whole metres and rotations by about a degree around `start`.

    Beside the correlation, it counts against a place if the scan stands taller than the survey there.
    """
    headings = start.heading + np.linspace(-angle, angle, 2 * int(np.ceil(angle / 0.025)) + 1)
    half, side = int(REACH) + metres + 2, 2 * metres + 1
    origin = np.floor(start.position - survey.corner).astype(int) - half

    def under(image: np.ndarray, places: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(
            _crop(image, origin, 2 * half + 1), (side, side)
        )
        spots = np.exp(1j * headings)[:, None] * (places[:, :2] @ (1, 1j))
        spots += (start.position - survey.corner - origin - metres) @ (1, 1j)
        return windows[spots.real.astype(int), spots.imag.astype(int)]

    scores = np.einsum("n,hnij->hij", template.weights, under(survey.field, template.places))
    excess = np.float32(template.tops[:, 2, None, None]) - under(survey.heights, template.tops)
    scores -= excess.clip(0, STEP, out=excess).sum(axis=1) * (
        _HEIGHT_WORTH / STEP / (len(template.tops) + 1)
    )
    best = np.unravel_index(np.argmax(scores), scores.shape)
    fine = [
        index + _top(np.moveaxis(scores, k, -1)[best[:k] + best[k + 1 :]], index)
        for k, index in enumerate(best)
    ]
    heading = float(np.interp(fine[0], np.arange(len(headings)), headings))
    return Placement(float(scores[best]), heading, start.position + np.array(fine[1:]) - metres)


def best_anywhere(template: Template, survey: Images, count: int) -> list[Placement]:
    """The best distinct places over all headings, by FFT on a coarser grid."""
    corner, field, _ = survey
    even = np.pad(field, [(0, -n % _COARSE) for n in field.shape])
    coarse = even.reshape(len(even) // _COARSE, _COARSE, -1, _COARSE).mean(axis=(1, 3))
    size = min(-(-(max(coarse.shape) + 2 * _MARGIN) // 128) * 128, _LARGEST_TILE)
    spare = ((0, -len(template.weights) % 2048), (0, 0))
    packed = np.pad(np.column_stack([template.places / _COARSE, template.weights]), spare).astype(
        np.float32
    )
    found = []
    for tile in np.ndindex(*(-(-n // (size - 2 * _MARGIN)) for n in coarse.shape)):
        origin = np.array(tile) * (size - 2 * _MARGIN) - _MARGIN
        if (image := _crop(coarse, origin, size)).any():
            scores, pixels = jax.device_get(correlate(image, packed))
            positions = (pixels + origin + 0.5) * _COARSE + corner
            found += [
                Placement(s, 2 * np.pi * k[0] / _HEADINGS, positions[k])
                for k, s in np.ndenumerate(scores)
            ]
    return distinct(found, count)


def distinct(placements: list[Placement], count: int) -> list[Placement]:
    """The best few, of which no two are within 6 m and 10 degrees."""
    kept: list[Placement] = []
    for new in sorted(placements, key=lambda placement: -placement.score):
        if len(kept) == count:
            break
        if not any(
            np.hypot(*(new.position - old.position)) < 6
            and np.cos(new.heading - old.heading) > 0.985
            for old in kept
        ):
            kept.append(new)
    return kept


@jax.jit
def correlate(
    image: Float[Array, "n n"], template: Float[Array, "m 3"]
) -> tuple[Float[Array, "headings peaks"], Int[Array, "headings peaks 2"]]:
    """The highest peaks of each heading, for a template of rows (x, y, weight) in pixels."""
    size, (x, y, weights) = len(image), template.T
    inner = jnp.abs(jnp.arange(size) - (size - 1) / 2) < size / 2 - _MARGIN
    peaks = correlation.correlate(
        jnp.fft.rfft2(image)[None],
        lambda turn: correlation.spectra(jax.lax.complex(x, y) * turn, weights[None], size),
        jnp.arange(_HEADINGS // 2) * (2 * np.pi / _HEADINGS),
        _PEAKS_A_HEADING,
        allowed=inner[:, None] & inner,
    )
    return peaks.scores, peaks.pixels


def _crop(image: np.ndarray, origin: np.ndarray, size: int) -> np.ndarray:
    """A square of the image, with zeros where it sticks out."""
    result = np.zeros((size, size), np.float32)
    start, stop = np.clip(origin, 0, image.shape), np.clip(origin + size, 0, image.shape)
    if np.all(stop > start):
        result[*map(slice, start - origin, stop - origin)] = image[*map(slice, start, stop)]
    return result


def _top(values: np.ndarray, index: np.intp) -> float:
    """The top of the parabola through a peak and its neighbours, from the peak."""
    if not 0 < index < len(values) - 1:
        return 0.0
    before, here, after = values[index - 1 : index + 2]
    return float((after - before) / max(2 * (2 * here - before - after), 1e-9))
