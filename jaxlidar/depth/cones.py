"""Finds the cones that a sensor's beams sweep, from its points alone; on the host."""

import numpy as np

from jaxlidar.depth.beams import Beams

MOST_BEAMS = 128
KNOTS = 12  # cones that stand in for beams which cannot be told apart

_HEIGHTS = np.linspace(-0.25, 0.25, 51)  # of an apex; an HDL-64's upper block is at 0.2 m
_BIN = np.radians(0.05)
_BINS = int(np.pi / _BIN) + 2
_WIDTHS = (1, 2, 4, 8, 16)  # bins over which the elevations are smoothed
_CLEAR = 4.0  # standard deviations of the counts by which a peak stands out
_LEAST_NEAR = 0.65  # of the points, in the half of a gap that is nearest its cones; 0.5 by chance
_LEAST_SHARE = 0.001  # of the points, for a beam
_LEAST_EXPLAINED = 0.95
_MOST_CROWDED = 0.2  # share of the cones that nearly touch the next; more are a blur's
_HEIGHT_PRIOR = 1e-4  # (1 / metres)^2; a beam that sees one range only does not show its apex


def find_cones(points: np.ndarray) -> tuple[Beams, bool]:
    """Cones with no errors for (N, 3) points of many scans, and whether each is one beam.

    Deskewing blurs the cones. Where they then merge, and for a rosette, `KNOTS` cones span the points'
    elevations.
    """
    across, up = np.hypot(points[:, 0], points[:, 1]).clip(1e-3), points[:, 2]
    for search in (_by_votes, _by_peaks):
        cones = search(across, up)
        gaps = np.diff(cones[:, 0], prepend=-np.inf)
        cones = cones[gaps > _BIN]  # nearer beams share their offsets
        if resolved := 2 <= len(cones) <= MOST_BEAMS and np.mean(gaps < 3 * _BIN) < _MOST_CROWDED:
            break
    else:
        low, high = np.percentile(np.arctan2(up, across), (0.5, 99.5))
        cones = np.column_stack([np.linspace(low, max(high, low + 0.01), KNOTS), np.zeros(KNOTS)])
    return Beams(*cones.T, *np.zeros((2, len(cones), 3))), bool(resolved)


def _by_peaks(across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The same from the peaks of the elevations, each as wide as its neighbours leave room for."""
    elevations = np.arctan2(up, across)
    counts = np.bincount(((elevations + np.pi / 2) / _BIN).astype(np.intp), minlength=_BINS)
    peaks = np.zeros(0, int)
    for width in _WIDTHS:
        bell = np.exp(-0.5 * (np.arange(-3 * width, 3 * width + 1) / width) ** 2)
        density = np.convolve(counts, bell, "same")
        around = np.lib.stride_tricks.sliding_window_view(np.pad(density, 4 * width), 4 * width + 1)
        sides = around[:_BINS], around[4 * width :]
        rise = density - np.maximum(*(side.min(axis=1) for side in sides))
        is_peak = density >= np.maximum(*(side[:, width:-width].max(axis=1) for side in sides))
        is_peak &= (density > np.roll(density, 1)) & (density >= np.roll(density, -1))
        found = np.flatnonzero(is_peak & (rise > np.maximum(_CLEAR * density**0.5, density / 3)))
        gaps = np.abs(found[:, None] - peaks).min(axis=1, initial=_BINS)
        peaks = np.union1d(peaks, found[gaps > 4 * width])
    if len(peaks) < KNOTS:
        return np.zeros((0, 2))
    cones = (peaks + 0.5) * _BIN - np.pi / 2
    places = np.interp(elevations, cones, np.arange(len(cones)))[
        (elevations > cones[0]) & (elevations < cones[-1])
    ]
    is_near = np.abs(places - np.round(places)) < 0.25
    return np.column_stack([cones, 0 * cones])[: len(cones) * (is_near.mean() > _LEAST_NEAR)]


def _by_votes(across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Rows of elevation and height by a Hough transform; none unless they explain the points."""
    seen = np.arctan2(np.float32(up - _HEIGHTS[:, None]), np.float32(across))
    cells = ((seen + np.pi / 2) / _BIN).astype(np.intp)
    cells += _BINS * np.arange(len(_HEIGHTS))[:, None]
    votes = np.bincount(cells.ravel(), minlength=_BINS * len(_HEIGHTS))
    left, cones = np.arange(len(up)), list[tuple[float, float]]()
    while len(left) and len(cones) <= MOST_BEAMS:
        peak = int(np.argmax(votes[:-1] + votes[1:]))
        if votes[peak] + votes[peak + 1] < _LEAST_SHARE * len(up):
            break
        near = np.isin(cells[peak // _BINS, left] - peak, (0, 1))
        cone = _fitted(across[left[near]], up[left[near]], _HEIGHTS[peak // _BINS])
        near |= np.abs(np.arctan2(up[left] - cone[1], across[left]) - cone[0]) < 1.5 * _BIN
        np.subtract.at(votes, cells[:, left[near]].ravel(), 1)
        left = left[~near]
        cones.append(cone)
    explained = len(left) <= (1 - _LEAST_EXPLAINED) * len(up)
    return np.array(sorted(cones) * explained).reshape(-1, 2)


def _fitted(across: np.ndarray, up: np.ndarray, height: float) -> tuple[float, float]:
    """The cone through some points, with its apex near `height`: a line in 1 / across."""
    nearness, slopes = 1 / across, (up - height) / across
    centred = nearness - nearness.mean()
    more = np.mean(centred * slopes) / (centred.var() + _HEIGHT_PRIOR)
    return float(np.arctan(np.mean(slopes - more * nearness))), float(height + more)
