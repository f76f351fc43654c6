"""One clock for a recording: what its first scans say about the times of all its points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.beams.rays import TURN, quantile, wrapped
from jaxlidar.beams.times import span_of, ticks_of, ticks_per_second
from jaxlidar.io.cloud import Cloud

_HOUR = 3600.0  # sensors count from the top of the hour, and time zones differ by whole ones
_LATENCY = 0.5  # seconds; stamps that are further from their points' times are on another clock


class SweepTimes(NamedTuple):
    """What one scan shows of the clock, in the unit of its time field.

    Attributes:
      row: of the scan in its recording.
      field: the name of its time field.
      centre: halfway between its first and its last time.
      duration: from the first to the last.
      returns: how many it has.
      restarts: whether its times start again many times in a turn, as with each packet.
    """

    row: int
    field: str
    centre: float
    duration: float
    returns: int
    restarts: bool


class Clock(NamedTuple):
    """How to read a recording's point times.

    Attributes:
      field: the one that holds them.
      unit: its ticks in a second.
      duration: seconds from the first to the last point of a usual scan.
      are_offsets: whether they count from each scan's own stamp.
      middle: seconds from a usual scan's stamp to its middle; None if the two share no clock.
      restarts: whether they start again many times in a turn, and so cannot deskew it.
    """

    field: str
    unit: float
    duration: float
    are_offsets: bool
    middle: float | None
    restarts: bool


def sweep_of(cloud: Cloud, row: int) -> SweepTimes | None:
    """None if the scan has no point times, or all are equal."""
    if (ticks := ticks_of(cloud)) is None or (span := span_of(ticks.values)) is None:
        return None
    first, last = span
    times = ticks.values[(ticks.values >= first) & (ticks.values <= last)]
    steps_back = np.count_nonzero(np.diff(times) < (first - last) / 2)
    restarts = steps_back > 8 and _is_one_turn(cloud.points[ticks.valid])
    centre = ticks.origin + (first + last) / 2
    return SweepTimes(row, ticks.field, centre, last - first, len(times), bool(restarts))


def settled(sweeps: Sequence[SweepTimes], stamps: np.ndarray | None) -> Clock:
    """The clock that most of these scans agree on, so that no short or damaged one decides."""
    usual = sorted(sweeps, key=lambda sweep: sweep.duration)[len(sweeps) // 2]
    sweeps = [sweep for sweep in sweeps if sweep.field == usual.field]
    unit = ticks_per_second(usual.duration, usual.returns)
    duration, centres = usual.duration / unit, np.array([s.centre for s in sweeps]) / unit
    scatter = np.sort(np.abs(centres - usual.centre / unit))[len(sweeps) // 2]
    are_offsets = bool(scatter < duration / 2 and abs(usual.centre) < 4 * usual.duration)
    middle = None
    if are_offsets:
        whole = [abs(sweep.duration / usual.duration - 1) < 0.1 for sweep in sweeps]
        middle = quantile(centres[whole])
    elif stamps is not None and sweeps[-1].row < len(stamps):
        lead = quantile(within_the_hour(centres - [stamps[sweep.row] for sweep in sweeps]))
        middle = lead if abs(lead) < _LATENCY + duration else None
    restarts = 2 * sum(sweep.restarts for sweep in sweeps) > len(sweeps)
    return Clock(usual.field, unit, duration, are_offsets, middle, restarts)


def within_the_hour(seconds: np.ndarray) -> np.ndarray:
    """Differences of time, without whole hours."""
    return seconds - _HOUR * np.rint(seconds / _HOUR)


def _is_one_turn(points: np.ndarray) -> bool:
    """Whether the rows go once around the sensor, as they do firing by firing."""
    steps = wrapped(np.diff(np.arctan2(points[:, 1], points[:, 0])))
    return bool(quantile(np.abs(steps)) < 0.2 and 0.5 < abs(steps.sum()) / TURN < 1.5)
