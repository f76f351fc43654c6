"""Recovers the beams-by-firings grid of a spinning sensor from a cloud, on the host."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxlidar.io import beams
from jaxlidar.io.beams import TURN, Rays, wrapped
from jaxlidar.io.cloud import Cloud

_FEWEST_POINTS = 64
_MOST_COLUMNS = 16384
_LEAST_FILL = 0.03  # a sparser grid is a pattern seen in noise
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
        among = np.arange(len(self.cells), dtype=np.int32) if among is None else among
        index = np.full(self.shape[0] * self.shape[1] + 1, -1, np.int32)
        index[self.cells[among][::-1]] = among[::-1]
        return index[:-1].reshape(self.shape)


class _Layout(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    width: int
    turn: float = math.inf


def recover_grid(cloud: Cloud) -> BeamGrid | None:
    """The beam grid of one scan in the sensor frame, or None if it has none.

    In turn it tries: the cloud's own organization; a ring or channel field; firing order with
    every laser present; ring-by-ring order; the elevations alone.
    """
    valid = cloud.valid
    rays = beams.rays(cloud.points, valid)
    if cloud.shape is not None and len(rays.index):
        grid = _organized(rays, cloud.shape)
        if grid is not None:
            return _finish(rays, grid, len(cloud), "organized")
    if len(rays.index) < _FEWEST_POINTS:
        return None
    ring = beams.from_field(rays, cloud.fields)
    if ring is not None and (grid := _by_azimuth(rays, ring)):
        return _finish(rays, grid, len(cloud), "ring field")
    period = beams.firing_period(rays, len(cloud))
    if period is not None:
        columns, rows = np.divmod(rays.index, period)
        grid = _destaggered(rays, _Layout(rows, columns, -(-len(cloud) // period)))
        if grid := grid or _by_azimuth(rays, rows):
            return _finish(rays, grid, len(cloud), "firing order")
    for source, find_rows in (
        ("ring order", beams.from_ring_order),
        ("elevations", beams.from_elevations),
        ("elevations", beams.from_bent_elevations),
    ):
        found = find_rows(rays)
        if found is not None and (grid := _by_azimuth(rays, found)):
            return _finish(rays, grid, len(cloud), source)
    return None


def _organized(rays: Rays, shape: tuple[int, int]) -> _Layout | None:
    """Takes beams along either axis; an image from a camera or a tilted sensor stays as it is."""
    rows, columns = np.divmod(rays.index, shape[1])
    given, turned = _Layout(rows, columns, shape[1]), _Layout(columns, rows, shape[0])
    for layout in (given, turned):
        if beams.are_level(rays, layout.rows):
            return _destaggered(rays, layout) or _by_azimuth(rays, layout.rows)
    across = np.flatnonzero(np.diff(rays.index) == 1)
    steps = np.hypot(
        wrapped(np.diff(rays.azimuth)[across]) * np.cos(rays.elevation[across]),
        np.diff(rays.elevation)[across],
    )
    return given if len(steps) and np.median(steps) < 0.1 else None


def _destaggered(rays: Rays, layout: _Layout) -> _Layout | None:
    """Shifts rows so that a column looks one way; None unless azimuth follows the columns."""
    rows, columns, width, _ = layout
    azimuth = np.full((rows.max() + 1, width), np.nan, np.float32)
    # Deskewing scatters the azimuth of points on the sensor's own mount.
    far = rays.distance > 0.2 * np.median(rays.distance[::17])
    azimuth[rows, columns] = np.where(far, rays.azimuth, np.nan)
    steps = wrapped(np.diff(azimuth[:: 1 + len(azimuth) // 16], axis=1))
    steps = steps[np.isfinite(steps)]
    if not len(steps):
        return layout
    step = np.median(steps)
    regular = np.abs(steps - step) < np.abs(step) * 0.75
    if np.mean(regular) < 0.7:  # as with two returns a pulse
        return None
    sample = slice(None, None, 1 + width // 64)
    lead = np.nan_to_num(np.exp(1j * (azimuth[:, sample] - step * np.arange(width)[sample])))
    turn = np.sum(lead * lead[np.argmax(np.abs(lead).sum(axis=1))].conj(), axis=1)
    shifts = np.rint(np.angle(turn) / step).astype(np.int32)
    per_turn = TURN / abs(float(np.mean(steps[regular], dtype=np.float64)))
    if width > 0.99 * per_turn - 2:
        per_turn = width if width < 1.01 * per_turn + 2 else per_turn
        return _Layout(rows, (columns + shifts[rows]) % width, width, per_turn)
    shifts -= shifts.min()
    wider = width + int(shifts.max())
    return _Layout(rows, columns + shifts[rows], wider, per_turn) if wider <= 2 * width else None


def _by_azimuth(rays: Rays, rows: np.ndarray) -> _Layout | None:
    """Columns of equal azimuth, as wide as the sensor's own step; None if that is no grid."""
    turn = _columns_in_a_turn(rays, rows)
    if turn is None:
        return None
    width = turn
    position = rays.azimuth * np.float32(width / TURN)
    # Centre the cells on each beam's own firings, which keeps jitter away from their borders.
    sample, height = slice(None, None, 5), rows.max() + 1
    phase = (position[sample] - np.rint(position[sample])) * TURN
    sums = [np.bincount(rows[sample], f(phase), height) for f in (np.sin, np.cos)]
    common = np.arctan2(sums[0].sum(), sums[1].sum())
    offsets = (common + wrapped(np.arctan2(sums[0], sums[1]) - common)) / TURN
    columns = np.rint(position - offsets.astype(np.float32)[rows]).astype(np.int32)
    columns += np.int32(width) * (columns < 0)

    # A partial sweep starts after its gap, and has no columns inside it.
    used = np.flatnonzero(np.bincount(columns, minlength=width))
    gaps = np.diff(used, append=used[0] + width)
    if gaps.max() > 8:
        columns -= used[(np.argmax(gaps) + 1) % len(used)]
        columns += np.int32(width) * (columns < 0)
        width -= int(gaps.max()) - 1
    if len(rows) < _LEAST_FILL * height * width:
        return None
    occupied = np.zeros(height * width, bool)
    occupied[rows * width + columns] = True
    shared = len(rows) > _MOST_SHARING * np.count_nonzero(occupied)
    return None if shared else _Layout(rows, columns, width, turn)


def _columns_in_a_turn(rays: Rays, rows: np.ndarray) -> int | None:
    """From the azimuth steps along the fullest beams; None if those are not regular."""
    fullest = np.argsort(np.bincount(rows[::7]))[-4:]
    steps = np.concatenate([np.diff(np.sort(rays.azimuth[rows == row])) for row in fullest])
    steps = steps[steps > TURN / _MOST_COLUMNS]
    if len(steps) < 8:
        return None
    step = np.percentile(steps, 40)
    regular = steps[np.abs(steps - step) < 0.55 * step]
    if len(regular) < 0.6 * len(steps):
        return None
    width = round(TURN / float(np.mean(regular, dtype=np.float64)))
    return width if width >= 8 else None


def _finish(rays: Rays, layout: _Layout, count: int, source: str) -> BeamGrid:
    """Puts rows in order of elevation, which undoes the interleaving of lasers."""
    rows = layout.rows
    if source != "organized" or beams.are_level(rays, rows):
        elevations = beams.mean_elevations(rays, rows)
        present = np.flatnonzero(np.isfinite(elevations))
        rank = np.zeros(len(elevations), np.int32)
        rank[present[np.argsort(elevations[present], kind="stable")]] = np.arange(len(present))
        rows = rank[rows]
    cells = np.full(count, -1, np.int32)
    cells[rays.index] = rows * layout.width + layout.columns
    return BeamGrid((int(rows.max()) + 1, layout.width), cells, source, layout.turn)
