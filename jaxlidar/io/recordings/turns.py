"""What a topic's messages are: whole scans, sectors of a turn, or two sensors' scans in turn."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.beams.rays import TURN, quantile
from jaxlidar.beams.times import UNITS, span_of, ticks_of
from jaxlidar.io.cloud import Cloud, joined

_SECTORS = 24
_FEWEST_RETURNS = 16
_MORE_ALIKE = 0.6  # as a ratio of differences; a moving sensor's own scans give 1 or more
_SLOWEST_SPIN = 2 * TURN  # radians a second; no platform turns its sensor's view so fast


class Footprint(NamedTuple):
    """Where a message's returns lie; NaN if it has too few.

    Attributes:
      centre: the azimuth in the middle of the arc that holds them.
      width: of that arc.
      ranges: their mean log range in each sector, above and below the horizon.
    """

    centre: float
    width: float
    ranges: np.ndarray


def footprint_of(cloud: Cloud) -> Footprint:
    """From a few thousand of its rows."""
    some = Cloud(cloud.points[:: 1 + 2 * (len(cloud) // 8192)])  # odd, to meet every beam
    x, y, z = some.points[some.valid].T
    if len(x) < _FEWEST_RETURNS:
        return Footprint(np.nan, np.nan, np.full(2 * _SECTORS, np.nan))
    azimuth = np.arctan2(y, x) % TURN
    ordered = np.sort(azimuth)
    gaps = np.diff(ordered, prepend=ordered[-1] - TURN)
    width = TURN - gaps.max()
    cells = (azimuth * (_SECTORS / TURN)).astype(int) % _SECTORS + _SECTORS * (z > 0)
    sums, counts = (np.bincount(cells, w, 2 * _SECTORS) for w in (np.log1p(np.hypot(x, y)), None))
    return Footprint(ordered[gaps.argmax()] + width / 2, width, sums / np.maximum(counts, 1))


def are_sectors(footprints: Sequence[Footprint], stamps: np.ndarray) -> bool:
    """Whether each message covers a part of the turn, and the next one moves on from it."""
    centres, widths = (np.array([footprint[k] for footprint in footprints]) for k in (0, 1))
    steps = _advances(centres)
    if len(steps := steps[np.isfinite(steps)]) < 2 or np.nanmedian(widths) > 0.6 * TURN:
        return False
    step, interval = quantile(steps), quantile(np.diff(stamps))
    # Lasers that look to either side make one packet's arc wider than its step.
    moves_on = step > 0.6 * np.nanmedian(widths) or 0 < _SLOWEST_SPIN * interval < step
    moves_on &= step < 0.7 * TURN  # nearly a whole turn is a fixed view's jitter, backwards
    return bool(moves_on and np.mean(np.abs(steps - step) < step / 2) >= 0.7)


def turn_starts(centres: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The first sector of each turn but the first. A lost sector does not shift the later turns."""
    changes = np.diff(stamps) != 0
    if 0 < 2 * changes.sum() <= len(changes):  # a turn's sectors share its stamp
        return np.flatnonzero(changes) + 1
    seen = np.flatnonzero(np.isfinite(centres))
    steps = _advances(centres[seen])
    step = quantile(steps)
    steps -= TURN * (steps > TURN - step / 2)  # a little backwards, where a sector is half empty
    turns = np.maximum.accumulate((np.cumsum(np.append(0, steps)) + step / 2) // TURN)
    starts = seen[1:][np.diff(turns) > 0]
    if len(starts) and (period := quantile(np.diff(stamps[[0, *starts]]))) > 0:
        starts = np.union1d(starts, np.flatnonzero(np.abs(np.diff(stamps)) > 0.9 * period) + 1)
    return starts


def own_offsets_unit(sectors: Sequence[Cloud], stamps: np.ndarray) -> float | None:
    """Ticks in a second, if each sector counts its points' times from its own stamp."""
    spans = []
    for ticks in filter(None, map(ticks_of, sectors)):
        if span := span_of(ticks.values):
            spans.append((ticks.origin + span[0], span[1] - span[0]))
    if len(spans) < 2 or (interval := quantile(np.diff(stamps))) <= 0:
        return None
    firsts, durations = np.transpose(spans)
    if quantile(np.abs(np.diff(firsts))) > quantile(durations) / 2:
        return None
    return min(UNITS, key=lambda unit: abs(np.log(quantile(durations) / unit / interval)))


def as_turn(sectors: Sequence[Cloud], stamps: np.ndarray, unit: float | None, name: str) -> Cloud:
    """One scan. Given the `unit` of the sectors' own offsets, all count from the first stamp."""
    parts = [(s, stamp - stamps[0]) for s, stamp in zip(sectors, stamps, strict=True) if len(s)]
    ticks = next(filter(None, map(ticks_of, sectors)), None) if unit else None
    if unit and ticks:
        parts = [(_delayed(sector, ticks.field, delay * unit), 0) for sector, delay in parts]
    return joined([sector for sector, _ in parts], name)


def are_two_sensors(footprints: Sequence[Footprint]) -> bool:
    """Whether each scan is far more like the one before the last than like the last."""
    ranges = np.array([footprint.ranges for footprint in footprints])
    if len(ranges) < 6:
        return False
    next_one, next_but_one = (np.abs(ranges[k:] - ranges[:-k]).mean(axis=1) for k in (1, 2))
    # Scans that repeat exactly were copied, not measured.
    return bool(0 < np.median(next_but_one) < _MORE_ALIKE * np.median(next_one) > 0.04)


def sensor_numbers(footprints: Sequence[Footprint]) -> list[int]:
    """0 or 1 for each scan: the other sensor than the last, unless it is far more like that."""
    last, numbers = np.nan_to_num([footprint.ranges for footprint in footprints[:2]]), [0, 1]
    for _, _, ranges in footprints[2:]:
        same, unlike = numbers[-1], np.abs(last - ranges).sum(axis=1)
        numbers.append(same if unlike[same] < _MORE_ALIKE * unlike[1 - same] else 1 - same)
        if np.isfinite(ranges).all():
            last[numbers[-1]] = ranges
    return numbers


def _advances(centres: np.ndarray) -> np.ndarray:
    """The angle from each centre to the next, the way that they mostly go."""
    steps = np.diff(centres)
    return (steps if np.nansum(np.sin(steps)) > 0 else -steps) % TURN


def _delayed(cloud: Cloud, field: str, ticks: float) -> Cloud:
    if field not in cloud.fields:
        return cloud
    times = cloud.fields[field]
    times = times + ticks if times.dtype.kind == "f" else times.astype(np.int64) + round(ticks)
    return dataclasses.replace(cloud, fields={**cloud.fields, field: times})
