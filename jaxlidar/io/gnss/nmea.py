"""NMEA 0183 logs: GGA for the fix, RMC for the date and GST for the noise, from any talker."""

import datetime
import functools
import operator
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import opened
from jaxlidar.io.gnss import cleaning, clocks
from jaxlidar.io.gnss.cleaning import Raw
from jaxlidar.settings import ReadSettings

_SENTENCE = re.compile(rb"\$([A-Z]{2}(?:GGA|RMC|GST),[ -#%-)+-~]*)(?:\*([0-9A-Fa-f]{2}))?")


def read(path: Path, settings: ReadSettings) -> Raw:
    """A sentence without a checksum is taken for one cut short, unless none has one."""
    with opened(path) as file:
        data = file.read().replace(b"\0", b"")  # which also makes UTF-16 plain
    found = _SENTENCE.findall(data)
    has_sums = any(checksum for _, checksum in found)
    good = [body for body, given in found if not has_sums or given.upper() == _checksum(body)]
    sentences = list(_parsed(good))
    notices = []
    if damaged := len(found) - len(sentences):
        notices.append(f"{damaged} sentences are damaged or fail their checksum, and are skipped")
    if re.search(rb"[\x01-\x08\x0e-\x19]", data):
        notices.append("binary data between its sentences is skipped")
    kinds = np.array([kind for kind, _ in sentences])
    if "GGA" not in kinds.tolist():
        raise InputError(path, "has no whole GGA sentence; only those give NMEA's heights")
    values = np.array([numbers + [np.nan] * (6 - len(numbers)) for _, numbers in sentences])
    times, period = _times(values[:, 0], np.where(kinds == "RMC", values[:, 1], np.nan))
    stated = dict(zip(times[kinds == "GST"].round(3), values[kinds == "GST", 1:4], strict=True))
    times, gga = times[kinds == "GGA"], values[kinds == "GGA"]
    errors = np.array([stated.get(time, (np.nan,) * 3) for time in times.round(3)])
    sigmas, grades = cleaning.sigmas_of(*errors.T**2), gga[:, 5]
    places, heights = cleaning.with_separations(gga[:, 1:4], gga[:, 4], grades)
    return Raw(np.column_stack([times, places, sigmas, grades]), heights, period, tuple(notices))


def _checksum(body: bytes) -> bytes:
    return b"%02X" % functools.reduce(operator.xor, body)


def _parsed(bodies: list[bytes]) -> Iterator[tuple[str, list[float]]]:
    """Each sentence's kind, its seconds since midnight and its numbers, unless it is malformed."""
    for body in bodies:
        address, *cells = body.decode().split(",")
        try:
            clock = _number(cells[0])  # hhmmss.ss
            seconds = clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100
            yield address[2:], [seconds, *_numbers(address[2:], cells)]
        except (ValueError, IndexError):
            continue


def _numbers(kind: str, cells: list[str]) -> list[float]:
    if kind == "GST":
        return [_number(cells[place]) for place in (6, 5, 7)]  # east, north, up
    if kind == "RMC":  # until it has a fix, a receiver may not know the date
        return [_midnight(cells[8]) if cells[1] == "A" and cells[8] else np.nan]
    grade = cleaning.GGA_GRADES.get(int(cells[5] or 0), np.nan)
    place = _degrees(cells[3], cells[4]), _degrees(cells[1], cells[2]), _number(cells[8])
    return [*place, _number(cells[10]), grade]


def _number(cell: str) -> float:
    return float(cell or "nan")


def _degrees(cell: str, side: str) -> float:
    """From dddmm.mmmm."""
    degrees, minutes = divmod(_number(cell), 100)
    return (degrees + minutes / 60) * (-1 if side in ("S", "W") else 1)


@functools.lru_cache(1)
def _midnight(date: str) -> float:
    return datetime.datetime.strptime(f"{date} Z", "%d%m%y %z").timestamp()


def _times(of_day: np.ndarray, midnights: np.ndarray) -> tuple[np.ndarray, float]:
    """Each epoch counts on from the last one that has a date. Also the times' period."""
    times, dated = clocks.unwrapped(of_day, clocks.DAY), np.isfinite(of_day + midnights)
    if not dated.any():
        return times, clocks.DAY
    epochs = np.cumsum(np.diff(of_day, prepend=np.nan) != 0)
    last = np.maximum(np.searchsorted(epochs[dated], epochs, "right") - 1, 0)
    return times + (midnights + of_day - times)[dated][last].round(), 0.0
