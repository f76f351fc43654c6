"""Finds the cones that a sensor's beams sweep, from its points alone; on the host."""

import numpy as np

from jaxlidar.depth.beams import Beams

MOST_BEAMS = 128
KNOTS = 12  # cones that stand in for beams which cannot be told apart

_HEIGHTS = np.linspace(-0.25, 0.25, 51)  # of an apex; an HDL-64's upper block is at 0.2 m
_BIN = np.radians(0.05)
_LEAST_SHARE = 0.001  # of the points, for a beam
_LEAST_EXPLAINED = 0.95
_LEAST_GAP = 3 * _BIN
_HEIGHT_PRIOR = 1e-4  # (1 / metres)^2; a beam that sees one range only does not show its apex


def find_cones(points: np.ndarray) -> tuple[Beams, bool]:
    """Cones with no errors for (N, 3) points of many scans, and whether each is one beam.

    They are not where the points lie on no cones: those of a rosette, or of scans that were
    deskewed before they were stored. `KNOTS` cones then span the points' elevations.
    """
    across, up = np.hypot(points[:, 0], points[:, 1]).clip(1e-3), points[:, 2]
    cones = _by_votes(across, up)
    resolved = 2 <= len(cones) <= MOST_BEAMS and np.diff(cones[:, 0]).min() > _LEAST_GAP
    if not resolved:
        low, high = np.percentile(np.arctan2(up, across), (0.5, 99.5))
        cones = np.column_stack([np.linspace(low, max(high, low + 0.01), KNOTS), np.zeros(KNOTS)])
    return Beams(*cones.T, *np.zeros((2, len(cones), 2))), bool(resolved)


def _by_votes(across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Rows of elevation and height by a Hough transform; none unless they explain the points."""
    bins = int(np.pi / _BIN) + 2
    seen = np.arctan2(np.float32(up - _HEIGHTS[:, None]), np.float32(across))
    cells = ((seen + np.pi / 2) / _BIN).astype(np.intp)
    cells += bins * np.arange(len(_HEIGHTS))[:, None]
    votes = np.bincount(cells.ravel(), minlength=bins * len(_HEIGHTS))
    left, cones = np.arange(len(up)), list[tuple[float, float]]()
    while len(left) and len(cones) <= MOST_BEAMS:
        peak = int(np.argmax(votes[:-1] + votes[1:]))
        if votes[peak] + votes[peak + 1] < _LEAST_SHARE * len(up):
            break
        near = np.isin(cells[peak // bins, left] - peak, (0, 1))
        cone = _fitted(across[left[near]], up[left[near]], _HEIGHTS[peak // bins])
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
