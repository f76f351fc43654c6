"""Recovers the beams-by-firings grid of a spinning sensor from a cloud, on the host."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlidar.beams import rings
from jaxlidar.beams.rays import TURN, Rays, channels_of, quantile, rays_of, wrapped
from jaxlidar.io.cloud import Cloud

_FEWEST_POINTS = 64
_MOST_COLUMNS = 16384
_LEAST_FILL = 0.03  # a sparser grid is a pattern seen in noise
_GRIDLESS = 8  # scans
_REMEMBERED = 32  # scans
_MOST_SHARING = 3.5  # points an occupied cell; sensors give at most three returns


@dataclasses.dataclass(frozen=True, eq=False)
class BeamGrid:
    """Where each point of a cloud lies in a grid of beams (rows, lowest first) and firings.

    Attributes:
      shape: (H, W).
      cells: (N,) the flat cell of each point, or -1 where there was no return. Several points can
        share a cell, as the returns of one pulse do.
      source: how the rows were found.
      turn: the columns that a full turn would have; W or about that if the scan is one.
    """

    shape: tuple[int, int]
    cells: np.ndarray
    source: str
    turn: float

    @property
    def wraps(self) -> bool:
        """Whether the first column follows the last."""
        return abs(self.turn - self.shape[1]) < 2.5

    def index(self, among: np.ndarray | None = None) -> np.ndarray:
        """(H, W) the first point in each cell, of all or of those listed in `among`; else -1."""
        cells = self.cells if among is None else self.cells[among]
        index = np.full(self.shape[0] * self.shape[1] + 1, -1, np.int32)
        index[cells[::-1]] = (np.arange(len(cells), dtype=np.int32) if among is None else among)[
            ::-1
        ]
        return index[:-1].reshape(self.shape)


class _Layout(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    width: int
    turn: float = math.inf


def recover_grid(cloud: Cloud) -> BeamGrid | None:
    """The beam grid of one scan in the sensor frame, or None if it has none.

    In turn it tries: the cloud's own organization, unless a ring field contradicts it; a ring or
    channel field; firing order with every laser present; ring-by-ring order; the elevations alone.
    """
    return GridFinder()(cloud, *channels_of(cloud.points))


class GridFinder:
    """`recover_grid` for scan after scan: it tries first what worked for the last one.

    After several scans in a row with no grid, it looks only now and then.
    """

    def __init__(self) -> None:
        self._last, self._scans, self._misses = 0, 0, 0

    def __call__(
        self, cloud: Cloud, channels: np.ndarray, distances: np.ndarray
    ) -> BeamGrid | None:
        """`channels` and `distances` are from `channels_of`."""
        self._scans += 1
        period = _GRIDLESS if self._misses < 2 * _GRIDLESS else _REMEMBERED
        if self._misses >= _GRIDLESS and self._scans % period:
            return None
        rays = rays_of(channels, distances)
        is_small = len(rays.index) < _FEWEST_POINTS
        ways = [k for k, (source, _) in enumerate(_WAYS) if source == "organized" or not is_small]
        # Now and then all ways get their turn again, in case the last one only stood in for a better.
        first = self._last if self._scans % _REMEMBERED > 2 else 0
        for way in sorted(ways if len(rays.index) else (), key=lambda way: way != first):
            source, find = _WAYS[way]
            if (layout := find(rays, cloud)) is not None:
                self._last, self._misses = way, 0
                return _finish(rays, layout, len(cloud), source)
        self._misses += not is_small
        return None


def _organized(rays: Rays, cloud: Cloud) -> _Layout | None:
    """Takes beams along either axis of the cloud's shape."""
    if cloud.shape is None:
        return None
    rows, columns = _cells(rays, cloud.shape)
    for layout in (_Layout(rows, columns, cloud.shape[1]), _Layout(columns, rows, cloud.shape[0])):
        if rings.are_level(rays, layout.rows) and not rings.contradicted(
            rays, layout.rows, cloud.fields
        ):
            return _destaggered(rays, layout) or _by_azimuth(rays, layout.rows)
    return None


def _as_image(rays: Rays, cloud: Cloud) -> _Layout | None:
    """An image from a camera or a tilted sensor stays as it is."""
    if cloud.shape is None:
        return None
    across = np.flatnonzero(np.diff(rays.index) == 1)
    steps = np.hypot(
        wrapped(np.diff(rays.azimuth)[across]) * np.cos(rays.elevation[across]),
        np.diff(rays.elevation)[across],
    )
    if not len(steps) or np.median(steps) >= 0.1:
        return None
    rows, columns = _cells(rays, cloud.shape)
    if all(rings.contradicted(rays, axis, cloud.fields) for axis in (rows, columns)):
        return None
    return _Layout(rows, columns, cloud.shape[1])


def _cells(rays: Rays, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    rows = rays.index // shape[1]
    return rows, rays.index - shape[1] * rows


def _in_firing_order(rays: Rays, cloud: Cloud) -> _Layout | None:
    if (period := rings.firing_period(rays, len(cloud))) is None:
        return None
    columns = rays.index // period
    rows = rays.index - period * columns
    layout = _destaggered(rays, _Layout(rows, columns, -(-len(cloud) // period)))
    return layout or _by_azimuth(rays, rows)


_WAYS: tuple[tuple[str, Callable[[Rays, Cloud], _Layout | None]], ...] = (
    ("organized", _organized),
    ("ring field", lambda rays, cloud: _by_azimuth(rays, rings.from_field(rays, cloud.fields))),
    ("firing order", _in_firing_order),
    ("organized", _as_image),
    ("ring order", lambda rays, _: _by_azimuth(rays, rings.from_ring_order(rays))),
    ("elevations", lambda rays, _: _by_azimuth(rays, rings.from_elevations(rays))),
    ("elevations", lambda rays, _: _by_azimuth(rays, rings.from_lasers_off_axis(rays))),
    ("elevations", lambda rays, _: _by_azimuth(rays, rings.from_bent_elevations(rays))),
)


def _destaggered(rays: Rays, layout: _Layout) -> _Layout | None:
    """Shifts rows so that a column looks one way; None unless azimuth follows the columns."""
    rows, columns, width, _ = layout
    azimuth = np.full((rows.max() + 1, width), np.nan, np.float32)
    # Deskewing scatters the azimuth of points on the sensor's own mount.
    far = rays.distance > 0.2 * quantile(rays.distance[::17])
    azimuth.ravel()[rows * width + columns] = np.where(far, rays.azimuth, np.nan)
    steps = wrapped(np.diff(azimuth[:: 1 + len(azimuth) // 16], axis=1))
    steps = steps[np.isfinite(steps)]
    if not len(steps):
        return layout
    step = quantile(steps)
    regular = np.abs(steps - step) < np.abs(step) * 0.75
    if np.mean(regular) < 0.7:  # as with two returns a pulse
        return None
    sample = slice(None, None, 1 + width // 64)
    lead = azimuth[:, sample] - np.float32(step * np.arange(width)[sample])
    lead = np.where(np.isfinite(lead), np.cos(lead) + 1j * np.sin(lead), 0)
    turn = np.sum(lead * lead[np.argmax(np.abs(lead).sum(axis=1))].conj(), axis=1)
    shifts = np.rint(np.angle(turn) / step).astype(np.int32)
    per_turn = TURN / abs(float(np.mean(steps[regular], dtype=np.float64)))
    if width > 0.99 * per_turn - 2:
        per_turn = width if width < 1.01 * per_turn + 2 else per_turn
        columns = columns + (shifts % width)[rows]
        return _Layout(rows, columns - width * (columns >= width), width, per_turn)
    shifts -= shifts.min()
    wider = width + int(shifts.max())
    return _Layout(rows, columns + shifts[rows], wider, per_turn) if wider <= 2 * width else None


def _by_azimuth(rays: Rays, rows: np.ndarray | None) -> _Layout | None:
    """Columns of equal azimuth, as wide as the sensor's own step; None if that is no grid."""
    if rows is None or (turn := _columns_in_a_turn(rays, rows)) is None:
        return None
    width = turn
    position = rays.azimuth * np.float32(width / TURN)
    # Centre the cells on each beam's own firings, which keeps jitter away from their borders.
    sample, height = slice(None, None, 5 if len(rows) < 32768 else 11), rows.max() + 1
    phase = (position[sample] - np.rint(position[sample])) * TURN
    sums = [np.bincount(rows[sample], f(phase), height) for f in (np.sin, np.cos)]
    common = np.arctan2(sums[0].sum(), sums[1].sum())
    offsets = (common + wrapped(np.arctan2(sums[0], sums[1]) - common)) / TURN
    columns = np.rint(position - offsets.astype(np.float32)[rows]).astype(np.int32)
    columns += np.int32(width) * (columns < 0)

    # A partial sweep starts after its gap, and has no columns inside it.
    occupied = np.zeros((height, width + 1), bool)
    occupied.ravel()[rows * (width + 1) + columns] = True
    used = np.flatnonzero(occupied.any(axis=0))
    gaps = np.diff(used, append=used[0] + width)
    if gaps.max() > 8:
        columns -= used[(np.argmax(gaps) + 1) % len(used)]
        columns += np.int32(width) * (columns < 0)
        width -= int(gaps.max()) - 1
    if len(rows) < _LEAST_FILL * height * width:
        return None
    shared = len(rows) > _MOST_SHARING * np.count_nonzero(occupied)
    return None if shared else _Layout(rows, columns, width, turn)


def _columns_in_a_turn(rays: Rays, rows: np.ndarray) -> int | None:
    """From the azimuth steps along the fullest beams; None if those are not regular."""
    fullest = np.argsort(np.bincount(rows[::7]))[-4:]
    short = rows.astype(np.int16)
    steps = np.concatenate(
        [np.diff(np.sort(rays.azimuth.compress(short == int(k)))) for k in fullest]
    )
    steps = steps[steps > TURN / _MOST_COLUMNS]
    if len(steps) < 8:
        return None
    step = quantile(steps, 0.4)
    regular = steps[np.abs(steps - step) < 0.55 * step]
    if len(regular) < 0.6 * len(steps):
        return None
    width = round(TURN / float(np.mean(regular, dtype=np.float64)))
    return width if width >= 8 else None


def _finish(rays: Rays, layout: _Layout, count: int, source: str) -> BeamGrid:
    """Puts rows in order of elevation, which undoes the interleaving of lasers."""
    rows, rank = layout.rows, np.arange(layout.rows.max() + 1)
    if source != "organized" or rings.are_level(rays, rows):
        elevations = rings.mean_elevations(rays, rows)
        present = np.flatnonzero(np.isfinite(elevations))
        rank[:] = 0
        rank[present[np.argsort(elevations[present], kind="stable")]] = np.arange(len(present))
    cells = found = (rank * layout.width)[rows] + layout.columns
    if len(found) < count:
        cells = np.full(count, -1)
        cells[rays.index] = found
    return BeamGrid((int(rank.max()) + 1, layout.width), cells, source, layout.turn)
