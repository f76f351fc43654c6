"""Cuts a Livox's unbroken stream of points into scans; and reads Livox Viewer's CSV as one."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxlidar.io import limits, tables
from jaxlidar.io.cloud import from_columns
from jaxlidar.io.files import opened
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.io.tables import Columns
from jaxlidar.settings import ReadSettings

UTC, PPS = 3, 4  # kinds of time stamp that start again every hour, and every second
_SAMPLE_NANOSECONDS = 10_000  # of a Mid-40 or Mid-70; used only while a stream shows no rate


def scans_of(parts: Iterable[Columns], name: str, settings: ReadSettings) -> Iterator[Frame]:
    """Scans of `scan_seconds` from points whose `timestamp` is their packet's, in nanoseconds.

    Each point gets a time of its own, spread evenly up to the next packet.
    """
    span, waiting, last, start = round(settings.scan_seconds * 1e9), list[Columns](), None, None
    for part in _with_point_times(parts):
        times = part["timestamp"]
        start = times[0] if start is None else start
        slots = (times - start) // span
        for first, stop in _runs(slots):
            if slots[first] != last and waiting:
                yield _frame(waiting)
                waiting = []
            last = slots[first]
            waiting.append({key: values[first:stop] for key, values in part.items()})
            limits.check_points(sum(len(some["x"]) for some in waiting), name, settings)
    if waiting:
        yield _frame(waiting)


def is_viewer_csv(path: Path) -> bool:
    """Whether a table has the columns that Livox Viewer exports."""
    with opened(path) as file:
        start = file.read(1024).replace(b"\0", b"").lower()
    return b"timestamp type" in start and b"reflectivity" in start


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The scans of one sensor in Livox Viewer's CSV."""

    def parts() -> Iterator[Columns]:
        sensor = None
        with opened(path) as file:
            for part in tables.parts_of(file, str(path), settings):
                part = {key.lower(): values for key, values in part.items()}
                sensors = part.get("slot id", 0) * 10 + part.get("lidar index", 0 * part["x"])
                if sensor is None and len(sensors):
                    found = [f"{number:.0f}" for number in np.unique(sensors)]
                    sensor = int(chosen_topic(found, settings.topic, str(path)))
                kept = ("x", "y", "z", "reflectivity", "tag", "timestamp", "timestamp type")
                yield {key: part[key][sensors == sensor] for key in kept if key in part}

    return scans_of(parts(), str(path), settings)


def _with_point_times(parts: Iterable[Columns]) -> Iterator[Columns]:
    step, before, laps, place = float(_SAMPLE_NANOSECONDS), None, 0, 0
    for part in (dict(part) for part in parts if len(part["x"])):
        kind = int(np.nan_to_num(part.pop("timestamp type")[0]))
        stamps = np.nan_to_num(part["timestamp"]).clip(0, 1 << 62).astype(np.int64)
        before = stamps[0] if before is None else before
        changes = np.diff(stamps, prepend=before)
        before, rows = stamps[-1], np.arange(len(stamps))
        if period := {UTC: 3600 * 10**9, PPS: 10**9}.get(kind):
            wraps = laps + np.cumsum(changes < -period // 2)
            stamps, laps = stamps + wraps * period, wraps[-1]
        firsts = np.flatnonzero(changes)
        if len(firsts) > 2:
            step = float(np.clip(np.median(np.diff(stamps[firsts]) / np.diff(firsts)), 0, 1e6))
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
