"""Cuts a Livox's unbroken stream of points into scans; and reads Livox Viewer's CSV as one."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import from_columns
from jaxlidar.io.files import opened
from jaxlidar.io.formats import tables
from jaxlidar.io.formats.tables import Columns
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.settings import ReadSettings

UTC, PPS = 3, 4  # kinds of time stamp that start again every hour, and every second
PERIODS = {UTC: 3600 * 10**9, PPS: 10**9}
_NEEDED = ("x", "y", "z", "timestamp", "timestamp type")
_MOST_SENSORS = 32  # that a hub takes, and a few more
_SAMPLE_NANOSECONDS = 10_000  # of a Mid-40 or Mid-70; used only while a stream shows no rate
_SLOWEST_NANOSECONDS = 200_000  # from point to point; longer steps come of damaged stamps


def scans_of(parts: Iterable[Columns], name: str, settings: ReadSettings) -> Iterator[Frame]:
    """Scans of `scan_seconds` from points whose `timestamp` is their packet's, in nanoseconds.

    Each point gets a time of its own, spread evenly up to the next packet.
    """
    span, waiting, count = round(settings.scan_seconds * 1e9), list[Columns](), 0
    last = start = None
    for part in _with_point_times(parts):
        times = part["timestamp"]
        start = times[0] if start is None else start
        slots = (times - start) // span
        for first, stop in _runs(slots):
            if slots[first] != last and waiting:
                yield _frame(waiting)
                waiting, count = [], 0
            last, count = slots[first], count + stop - first
            waiting.append({key: values[first:stop] for key, values in part.items()})
            limits.check_points(count, name, settings)
    if waiting:
        yield _frame(waiting)


def is_viewer_csv(path: Path) -> bool:
    """Whether a table has the columns that Livox Viewer exports."""
    with opened(path) as file:
        start = file.read(1024).replace(b"\0", b"").lower()
    return b"timestamp type" in start and b"reflectivity" in start


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The scans of one sensor in Livox Viewer's CSV."""

    def parts() -> Iterator[tuple[str, Columns]]:
        with opened(path) as file:
            for table in tables.parts_of(file, str(path), settings):
                part = {k.lower(): v for k, v in table.items() if v.dtype.kind in "fiu"}
                if missing := [key for key in _NEEDED if key not in part]:
                    raise InputError(path, f"has no column of numbers named {missing[0]!r}")
                numbers = part.get("slot id", 0) * 10 + part.get("lidar index", 0)
                sensors = np.broadcast_to(np.nan_to_num(numbers), len(part["x"]))
                kept = [key for key in (*_NEEDED, "reflectivity", "tag") if key in part]
                for sensor in np.unique(sensors)[:_MOST_SENSORS]:
                    yield f"{sensor:.0f}", {key: part[key][sensors == sensor] for key in kept}

    return scans_of(of_one_sensor(parts(), settings, str(path)), str(path), settings)


def of_one_sensor(
    parts: Iterable[tuple[str, Columns]], settings: ReadSettings, name: str
) -> Iterator[Columns]:
    """The parts of the only sensor or of the one that `--topic` names, however late others start."""
    seen: set[str] = set()
    for sensor, part in parts:
        seen.add(sensor)
        if sensor == settings.topic or (settings.topic is None and len(seen) == 1):
            yield part
        elif len(seen) >= _MOST_SENSORS and settings.topic is None:
            break
    if seen:
        chosen_topic(seen, settings.topic, name)


def _with_point_times(parts: Iterable[Columns]) -> Iterator[Columns]:
    step, before, laps, place = float(_SAMPLE_NANOSECONDS), None, 0, 0
    for part in (dict(part) for part in parts if len(part["x"])):
        kind = int(np.nan_to_num(part.pop("timestamp type")[0]))
        stamps = np.nan_to_num(part["timestamp"]).clip(0, 1 << 62).astype(np.int64)
        before = stamps[0] if before is None else before
        changes = np.diff(stamps, prepend=before)
        before, rows = stamps[-1], np.arange(len(stamps))
        if period := PERIODS.get(kind):
            wraps = laps + np.cumsum(changes < -period // 2)
            stamps, laps = stamps + wraps * period, wraps[-1]
        firsts = np.flatnonzero(changes)
        if len(firsts) > 2:
            shown = float(np.median(np.diff(stamps[firsts]) / np.diff(firsts)))
            step = shown if 0 < shown <= _SLOWEST_NANOSECONDS else step
        places = rows - np.maximum.accumulate(np.where(changes != 0, rows, -place))
        place = places[-1] + 1  # a packet can go on in the next part
        yield part | {"timestamp": stamps + np.rint(places * step).astype(np.int64)}


def _runs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    borders = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return itertools.pairwise(borders)


def _frame(parts: list[Columns]) -> Frame:
    shared = [key for key in parts[0] if all(key in part for part in parts)]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in shared}
    return Frame(columns["timestamp"][0] / 1e9, functools.partial(from_columns, columns))
