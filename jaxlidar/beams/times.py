"""The time of each point within its scan, from whatever field and unit a driver chose."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlidar.io.cloud import Cloud

UNITS = {1.0: "s", 1e3: "ms", 1e6: "µs", 1e9: "ns"}  # by ticks in a second

# Field names in lower case, without separators or CloudCompare's prefix.
_WHOLE = re.compile(r"t|(offset|gps|point|rel|relative)?time(stamp)?(offset)?([mun]?s)?")
_SECONDS = re.compile(r"(|t|time|stamp|timestamp)sec(?:ond)?s?")
_FRACTIONS = {"nsec": 1e9, "nsecs": 1e9, "nanosec": 1e9, "usec": 1e6, "usecs": 1e6}
# Counters start again each second, minute, hour, day or GPS week, or when 32 bits are full.
_WRAPS = sorted({s * unit for s in (1, 60, 3600, 86400, 604800) for unit in UNITS} | {2.0**32})
_USUAL_SWEEP = 0.1  # seconds
_FASTEST = 1e7  # returns a second, above any sensor's


class Ticks(NamedTuple):
    """A scan's time field in its own unit, with a wrap of its counter undone.

    Attributes:
      field: its name.
      valid: (N,) the rows with a return.
      origin: subtracted from the values: nanoseconds since 1970 have more digits than a float64.
      values: of the rows with a return; not always finite.
    """

    field: str
    valid: np.ndarray
    origin: float
    values: np.ndarray


def point_times(cloud: Cloud) -> np.ndarray | None:
    """(N,) seconds from a lone scan's first return; None if there are no times, or all are equal."""
    if (ticks := ticks_of(cloud)) is None or (span := span_of(ticks.values)) is None:
        return None
    first, last = span
    seconds = np.zeros(len(cloud))
    seconds[ticks.valid] = without_outliers(ticks.values, first, last) - first
    return seconds / ticks_per_second(last - first, len(ticks.values))


def has_time_field(cloud: Cloud) -> bool:
    """Whether a field is named as times are, whatever it holds."""
    return any(_time_fields(cloud))


def ticks_of(cloud: Cloud, field: str | None = None) -> Ticks | None:
    """From `field`, or else from the first time field whose values differ."""
    valid = None
    for name, fraction in _time_fields(cloud):
        if field not in (None, name):
            continue
        valid = cloud.valid if valid is None else valid
        known = cloud.fields[name][valid]
        if not len(known):
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            wide = known.astype(float if known.dtype.kind == "f" else np.int64)
            origin = np.nan_to_num(np.sort(wide[:: 1 + len(wide) // 16])[min(len(wide), 9) // 2])
            values = (wide - origin).astype(float, copy=False)
            if fraction:
                values += cloud.fields[fraction[0]][valid] / np.float64(fraction[1])
            extent = np.fmax.reduce(values) - np.fmin.reduce(values)
            # Unix time in float32 steps by minutes, and says nothing about a sweep.
            is_rounded = known.dtype.kind == "f" and not fraction
            if extent > is_rounded * 4 * np.spacing(abs(known.dtype.type(origin))):
                return Ticks(name, valid, float(origin), _unwrapped(values, extent))
    return None


def span_of(values: np.ndarray) -> tuple[float, float] | None:
    """The first and last time but for outliers, which a long gap parts from the central 80%."""
    ordered = np.sort(values[np.isfinite(values)])
    low, high = len(ordered) // 10, len(ordered) - 1 - len(ordered) // 10
    if 2 * len(ordered) <= len(values) or ordered[low] == ordered[high]:
        return None
    gaps = np.flatnonzero(np.diff(ordered) > ordered[high] - ordered[low])
    first, last = gaps[gaps < low].max(initial=-1) + 1, gaps[gaps >= high].min(initial=len(values))
    return float(ordered[first]), float(ordered[min(last, len(ordered) - 1)])


def without_outliers(values: np.ndarray, first: float, last: float) -> np.ndarray:
    """A time outside the span, which must hold some, becomes that of the nearest row inside it."""
    inside = (values >= first) & (values <= last)
    if inside.all():
        return values
    good, bad, mended = np.flatnonzero(inside), np.flatnonzero(~inside), values.copy()
    mended[bad] = values[good[np.searchsorted((good[1:] + good[:-1]) / 2, bad)]]
    return mended


def ticks_per_second(duration: float, returns: int) -> float:
    """The unit in which a scan lasts most nearly a tenth of a second, at a possible rate."""
    possible = [unit for unit in UNITS if returns * unit <= _FASTEST * duration] or [1.0]
    return min(possible, key=lambda unit: abs(np.log(duration / unit / _USUAL_SWEEP)))


def _time_fields(cloud: Cloud) -> Iterator[tuple[str, tuple[str, float] | None]]:
    """Each one's name; and for whole seconds, the field with their fraction and its unit."""
    names = {
        re.sub(r"^scalar|[\W_]", "", name.lower()): name
        for name, values in cloud.fields.items()
        if values.ndim == 1 and values.dtype.kind in "fiu"
    }
    for plain, name in names.items():
        if seconds := _SECONDS.fullmatch(plain):
            found = [(names.get(seconds[1] + end), unit) for end, unit in _FRACTIONS.items()]
            yield name, next(((key, unit) for key, unit in found if key), None)
        elif _WHOLE.fullmatch(plain):
            yield name, None


def _unwrapped(values: np.ndarray, extent: float) -> np.ndarray:
    """Joins two groups of times that lie at the two ends of a counter's range."""
    wrap = next((wrap for wrap in _WRAPS if extent * (1 - 1e-6) <= wrap < 1.5 * extent), None)
    if wrap is None:
        return values
    is_early = values > np.nanmin(values) + wrap / 2
    joined = values - wrap * is_early
    duration = np.nanmax(joined) - np.nanmin(joined)
    # Groups that a wrap would not bring together, or one lone value, are a scan and its outliers.
    is_lone = any(len(np.unique(values[group])) == 1 for group in (is_early, ~is_early))
    if is_lone or duration > wrap / 3 or wrap - extent > duration / 4 > wrap / 400:
        return values
    return joined + wrap * (np.mean(is_early) > 0.5)
