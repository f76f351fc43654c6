"""Recovers when each ray was fired, from the rays alone: on the host, around a jitted fit.

Drivers save no times, drop the misses, and lose packets. But a ray's distance from the axis gives the
angle between the prisms, and its bearing then gives both angles. The two turn at different rates, so
like a vernier they count the samples in any gap.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from jaxlidar.rosette.prisms import beams
from jaxlidar.rosette.shape import RayPairs, Shape, fit_shape

_PAIRS = 2000
_LONGEST_GAP = 4000  # samples; after a longer one the count starts again
_BAND = (0.15, 0.88)  # of the radius; at the centre and the tips a ray says little about the prisms


class Timing(NamedTuple):
    """Each ray's sample number, and where the count starts again after a gap of unknown length."""

    samples: np.ndarray
    restarts: np.ndarray
    axis: np.ndarray


def centres(rays: np.ndarray) -> list[np.ndarray]:
    """Guesses of the axis as (azimuth, elevation): where the rays are densest, and their middle."""
    mean = rays.mean(axis=0)
    middle = np.array([np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))])
    w = beams(rays[:: len(rays) // 50_000 + 1], middle, np)
    counts, *edges = np.histogram2d(w.real, w.imag, 80)
    peak = np.unravel_index(np.argmax(ndimage.gaussian_filter(counts, 2)), counts.shape)
    densest = [edge[k : k + 2].mean() for edge, k in zip(edges, peak, strict=True)]
    box = [(edge[0] + edge[-1]) / 2 for edge in edges]
    return [middle + np.array(offset) / (np.cos(middle[1]), 1) for offset in (densest, box)]


def recover_timing(rays: np.ndarray, rows: np.ndarray) -> Timing | None:
    """For (N, 3) unit rays in firing order, at `rows` of their file; None if they draw no rosette."""
    guesses = centres(rays)
    runs = _runs(beams(rays, guesses[0], np), rows)
    fits = [fit for axis in guesses if (fit := _fit_shape(rays, rows, runs, axis))]
    if not fits:
        return None
    error, shape = min(fits, key=lambda fit: fit[0])
    w = beams(rays, shape.axis, np)
    anchors, inwards = _anchors(w, runs)
    if not error < 0.02 * np.abs(w).max() or len(anchors) < 50:
        return None
    angles = shape.angles(w[anchors], inwards)
    gaps, unknown = _gaps(
        np.diff(angles, axis=0), np.diff(rows[anchors]), np.diff(runs[anchors]) > 0, shape
    )
    at = np.append(0, np.cumsum(gaps))

    # Any other ray follows its nearer anchor, by as many samples as its row says or else as fit.
    index = np.arange(len(w))
    after = np.searchsorted(anchors, index).clip(1, len(anchors) - 1)
    own = after - (np.abs(anchors[after - 1] - index) <= np.abs(anchors[after] - index))
    own = np.where(
        runs[anchors[after]] == runs,
        after,
        np.where(runs[anchors[after - 1]] == runs, after - 1, own),
    )
    offsets = rows - rows[anchors[own]]
    spare = gaps[after - 1] - np.diff(rows[anchors])[after - 1]
    spare[(index < anchors[0]) | (index > anchors[-1])] = _LONGEST_GAP // 4
    loose = np.flatnonzero((runs[anchors[own]] != runs) & (spare > 0))
    for most in 4 ** np.arange(1, 7):
        some = loose[(spare[loose] < most) & (spare[loose] >= most // 4)]
        for part in np.array_split(some, len(some) * most // 200_000 + 1):
            tried = offsets[part, None] + np.sign(offsets[part, None]) * np.minimum(
                np.arange(most), spare[part, None]
            )
            errors = np.abs(
                shape.at(angles[own[part], None] + tried[..., None] * shape.steps) - w[part, None]
            )
            offsets[part] = np.take_along_axis(tried, errors.argmin(axis=1)[:, None], 1)[:, 0]
    samples = at[own] + offsets
    return Timing(samples - samples.min(), np.append(0, np.cumsum(unknown))[own], shape.axis)


def _runs(w: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Numbers the stretches of rays in which no sample is missing that the rows do not show."""
    speeds = np.diff(w) / np.diff(rows)
    jerks = np.abs(np.diff(speeds))
    slower = np.minimum(np.abs(speeds[1:]), np.abs(speeds[:-1]))
    sudden = np.pad(jerks > 0.4 * slower + 2 * np.median(jerks), 1, constant_values=True)
    long_gap = np.diff(rows) > 20
    return np.append(0, np.cumsum(sudden[1:] | sudden[:-1] | long_gap))


def _anchors(w: np.ndarray, runs: np.ndarray, reach: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """The rays from which the prisms' angles can be read, and whether each is on its way in."""
    radii, index = np.abs(w), np.arange(reach, len(w) - reach)
    shares = radii[index] / np.percentile(radii, 99.5)
    index = index[
        (runs[index - reach] == runs[index + reach]) & (shares > _BAND[0]) & (shares < _BAND[1])
    ]
    return index, radii[index + reach] < radii[index - reach]


def _fit_shape(
    rays: np.ndarray, rows: np.ndarray, runs: np.ndarray, axis: np.ndarray
) -> tuple[float, Shape] | None:
    """The shape that best predicts a ray from an earlier one of its run, and its median error."""
    w, rng = beams(rays, axis, np), np.random.default_rng(0)
    anchors, inwards = _anchors(w, runs)
    if len(anchors) < 50:
        return None
    chosen = rng.integers(0, len(anchors), _PAIRS)
    first, inwards = anchors[chosen], inwards[chosen]
    last_of_run = np.searchsorted(runs, runs[first], side="right") - 1
    half = np.percentile(np.abs(w), 99.5) / 2
    shape = Shape(np.zeros(2), axis, np.array([half, half, 0, 0, 0, 0]))
    turns = shape.angles(w[first + 1], inwards) - shape.angles(w[first], inwards)
    steps = np.median(
        np.angle(np.exp(1j * turns)) / (rows[first + 1] - rows[first])[:, None], axis=0
    )
    if not steps[0] > 1e-4 or not steps[1] < -1e-4:
        return None

    shape = shape._replace(steps=steps)
    for longest, scale in ((60, 0.05), (300, 0.01), (1500, 0.002)):
        reach = np.minimum(last_of_run - first, longest)
        second = first + np.ceil(rng.random(_PAIRS) * reach).astype(int)
        apart = 1.0 * (rows[second] - rows[first])
        pairs = RayPairs(*jax.device_put((rays[first], rays[second], apart, inwards)))
        shape, residuals = jax.device_get(fit_shape(*jax.device_put((shape, pairs, scale * half))))
    return float(np.median(np.abs(residuals))), Shape(*(field.astype(float) for field in shape))


def _gaps(
    turns: np.ndarray, least: np.ndarray, broken: np.ndarray, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """The samples from each anchor to the next, and where no count fits both prisms' turns."""
    gaps, unknown, extra = least.copy(), np.zeros(len(least), bool), np.arange(_LONGEST_GAP)
    waiting, sample = np.flatnonzero(broken), np.hypot(*shape.steps)
    for most in (32, _LONGEST_GAP):
        for part in np.array_split(waiting, len(waiting) * most // 500_000 + 1):
            misses = turns[part, None] - (least[part, None] + extra[:most])[..., None] * shape.steps
            misses = np.linalg.norm((misses + np.pi) % (2 * np.pi) - np.pi, axis=-1) / sample
            best = np.argmin(misses + extra[:most] / _LONGEST_GAP, axis=1)
            unknown[part] = misses[np.arange(len(part)), best] > 1.0
            gaps[part] = least[part] + best
        waiting = np.flatnonzero(unknown)
    return gaps, unknown
