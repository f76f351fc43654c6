"""The vehicle or person that carries the sensor: what moves through the map, yet stays beside it.

A floor or a corridor's wall also keeps its place in the sensor's frame, but no beam passes through
it. A sensor that goes nowhere has no carrier.
"""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

# Metres; chosen on the car of `nuscenes`, and the people who carry `hilti` and `campus`.
REACH, _CELL, _SWAY = 4.0, 0.1, 0.3
_PROBES, _FEWEST_PROBES, _APART = 12, 4, 0.3
_SHARE = 0.5  # of the probes in which a cell must hold something that moves
_SHAPE = (round(2 * REACH / _CELL) + 2,) * 3


def probes_of(places: np.ndarray) -> np.ndarray:
    """A few of the sensor's (N, 3) places that are spread along its path; none if it is too short."""
    rows = [0]
    for row, place in enumerate(places):
        rows += [row] * bool(np.linalg.norm(place - places[rows[-1]]) > _APART)
    count = min(len(rows), _PROBES) * (len(rows) >= _FEWEST_PROBES)
    return np.array(rows)[np.linspace(0, len(rows) - 1, count).round().astype(int)]


class Carrier:
    """Made from each probe's (N, 3) moving returns, as they were measured: it has no skew."""

    def __init__(self, probes: Iterable[np.ndarray]) -> None:
        counts, total = np.zeros(_SHAPE, np.uint8), 0
        for points in probes:
            counts[_cells(points[np.abs(points).max(axis=1) < REACH])] += 1  # once for a cell
            total += 1
        self._body = counts > _SHARE * total
        self._around = ndimage.maximum_filter(self._body, 2 * round(_SWAY / _CELL) + 1)

    def holds(self, points: np.ndarray, is_moving: np.ndarray) -> np.ndarray:
        """Which of a scan's returns are on it: those in its cells, and moving ones near those."""
        found, (x, y, z) = np.zeros(len(points), bool), np.abs(points.T) < REACH
        rows = np.flatnonzero(x & y & z)
        cells = _cells(points[rows])
        found[rows] = self._body[cells] | (self._around[cells] & is_moving[rows])
        return found


def _cells(points: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(((points.T + REACH) / _CELL).astype(np.intp))
