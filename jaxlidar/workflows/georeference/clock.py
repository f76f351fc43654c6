"""Brings fixes onto the clock of the scans."""

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import Fixes

_GPS_EPOCH = 315_964_800.0  # in Unix time
_SHIFTS = np.arange(-40, 40.1, 0.25)  # seconds; they span GPS time's 18 and TAI's 37
_LEAP = 18.0
_CHORD = 5.0  # seconds
_CLEARLY = 0.7  # ratio of two misfits


def on_scans_clock(fixes: Fixes, times: np.ndarray | None, count: int) -> np.ndarray | None:
    """Their times, in the day, week and epoch of the scans'; None to pair them with `count` scans in order.

    Raises:
      InputError: they can be paired in neither way.
    """
    if fixes.times is not None and times is not None:
        apart = np.median(times) - np.median(fixes.times)
        whole = fixes.period * np.round(apart / fixes.period) if fixes.period else 0.0
        for shifted in (fixes.times + whole, fixes.times + _GPS_EPOCH - _LEAP):
            if shifted[0] - _SHIFTS[-1] < times.max() and times.min() < shifted[-1] + _SHIFTS[-1]:
                return shifted
    if len(fixes.places) == count and (fixes.times is None or times is None or times[0] < 1e8):
        return None
    if fixes.times is None or times is None:
        lack = (
            "it has no column of times" if fixes.times is None else "give their times with --times"
        )
        raise InputError(fixes.name, f"has {len(fixes.places)} rows for {count} scans; {lack}")
    spans = (f"{own.min():.0f} to {own.max():.0f} s" for own in (fixes.times, times))
    cause = "has fixes from {}, for scans from {}; put both on one clock".format(*spans)
    raise InputError(fixes.name, cause)


def clock_shift(
    times: np.ndarray, places: np.ndarray, instants: np.ndarray, path: np.ndarray
) -> float | None:
    """The seconds to add to the `times` of level `places`, so that they move as the `path` does.

    It is zero unless another fits clearly better, and None if a wrong clock would not show.
    """
    chord = min(_CHORD, np.ptp(instants) / 4)
    ends = np.searchsorted(times, times + chord).clip(max=len(times) - 1)
    theirs, ours = places[:, :2] @ (1, 1j), path[:, :2] @ (1, 1j)
    theirs, misfits, counts = theirs[ends] - theirs, [], []
    for shift in _SHIFTS:
        along = np.interp(times + shift, instants, ours, np.nan, np.nan)
        rows = np.flatnonzero(np.isfinite(along + along[ends]) & (times[ends] > times))
        mine = (along[ends] - along)[rows]
        turn = np.exp(1j * np.angle(np.sum(np.exp(1j * np.angle(theirs[rows])) * mine.conj())))
        gaps = np.sort(np.abs(theirs[rows] - turn * mine))[: len(rows) * 4 // 5]  # less outliers
        misfits.append(gaps.mean() if len(gaps) else np.inf)
        counts.append(len(rows))
    found = np.where(np.array(counts) > max(counts) / 2, misfits, np.inf)
    at_zero = found[_SHIFTS == 0][0]
    if found.min() < _CLEARLY * at_zero:
        return float(_SHIFTS[np.argmin(found)])
    return None if _CLEARLY * found[np.abs(_SHIFTS) == _LEAP].min() < at_zero < np.inf else 0.0
