"""IMU samples in a text table, whose header says which column is which."""

import contextlib
import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.files import opened
from jaxlidar.io.imu.cleaning import DEGREE, STANDARD_GRAVITY, Raw
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.settings import ReadSettings

_LINES_SEARCHED = 200
_SHORTEST_INTERVAL = 2e-4  # seconds; an IMU's is between this and 1000 times as much

# Names and units are compared in lower case, with only their letters and digits.
_SECONDS = {
    spelling: scale
    for scale, spellings in (
        (1.0, "s sec secs seconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1e-6, "us usec micros microseconds"),
        (1e-9, "ns nsec nanos nanoseconds"),
    )
    for spelling in spellings.split()
}
_GYRO_UNITS = dict.fromkeys(("rad", "rads", "rads1", "radsec", "radps", "radianss"), 1.0)
_GYRO_UNITS |= dict.fromkeys(("deg", "degs", "degs1", "degsec", "dps", "degreess"), DEGREE)
_ACCEL_UNITS = dict.fromkeys(("ms2", "mss", "mps2", "msec2"), 1.0)
_ACCEL_UNITS |= {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000}
_GYRO = "w|wrss|g|gyr|gyro|gyroscope|omega|angvel|angularvel(?:ocity)?|angularrate|rotationrate"
_ACCEL = "a|arss|acc|accel|accelerometer|acceleration|linacc|linearacc(?:el|eleration)?"
_TIMES = ("headerstamp", "timestamp|stamp", "time|t|ts", "sec|secs|seconds")  # the best first
_WHOLE, _FRACTION = "(?:header)?(?:stamp)?secs?", "(?:header)?(?:stamp)?(?:nanosec|nsec)s?"
_EXAMPLE = "time,wx,wy,wz,ax,ay,az"


class _Column(NamedTuple):
    place: int
    unit: float | None


def read(path: Path, settings: ReadSettings) -> Raw:
    """Rows that are cut short at the file's end, or have an empty cell, are left out."""
    name = str(path)
    with opened(path) as file:
        lines = "".join(text.blocks(file, name, settings)).rstrip().split("\n")
    dialect = text.dialect_of(lines[:_LINES_SEARCHED])
    first, columns = _header(lines[:_LINES_SEARCHED], dialect, name)
    values = _numbers(lines, first, dialect, [column.place for column in columns], name)
    *clock, gyro, _, _, accel, _, _ = columns
    for one, others in ((gyro, columns[-5:-3]), (accel, columns[-2:])):
        if any(other.unit not in (None, one.unit) for other in others):
            raise InputError(name, "gives the axes of one sensor different units")
    if len(clock) == 2:
        times = values[:, 0] + 1e-9 * values[:, 1]
    else:
        times = values[:, 0] * (clock[0].unit or _time_unit(values[:, 0]))
    return Raw(np.column_stack([times, values[:, -6:]]), gyro.unit, accel.unit)


def write_imu(path: Path, imu: Imu, overwrite: bool = False) -> None:
    """A CSV file with its units in the header; the mount is not in it."""
    names = ["time [s]", *(f"w{a} [rad/s]" for a in "xyz"), *(f"a{a} [m/s^2]" for a in "xyz")]
    rows = np.column_stack([imu.times, imu.angular_velocity, imu.acceleration])
    with new_file(path, overwrite) as file:
        np.savetxt(file, rows, "%.9f", ",", header=",".join(names), comments="")


def _header(lines: list[str], dialect: text.Dialect, name: str) -> tuple[int, list[_Column]]:
    """The header's line, and its one or two columns of time, then the gyro's and accelerometer's."""
    missing, most = f"has no header that names its columns, such as {_EXAMPLE}", 1
    for number, line in enumerate(lines):
        if dialect.numbers_in(line) >= 7:
            break
        if dialect.separator is None:  # a unit stays with its name
            line = re.sub(r"\s*[\[(][^\])]*[\])]", lambda m: "".join(m[0].split()), line)
        cells = dialect.cells(line.lstrip("#%/ "))
        whole, fraction = _find(cells, _WHOLE, {}, name), _find(cells, _FRACTION, {}, name)
        found = {"seconds": whole, "nanoseconds": fraction}
        if not (whole and fraction):
            clocks = (_find(cells, pattern, _SECONDS, name) for pattern in _TIMES)
            found = {"time": next(filter(None, clocks), None)}
        for kind, stem, units in (("w", _GYRO, _GYRO_UNITS), ("a", _ACCEL, _ACCEL_UNITS)):
            for axis in "xyz":
                found[kind + axis] = _find(cells, f"(?:{stem}){axis}|{axis}(?:{stem})", units, name)
        columns = list(filter(None, found.values()))
        if len(columns) == len(found):
            return number, columns
        if len(columns) > most:
            absent = ", ".join(key for key, column in found.items() if not column)
            most, missing = len(columns), f"has no column for {absent}; name them as in {_EXAMPLE}"
    raise InputError(name, missing)


def _find(cells: list[str], pattern: str, units: dict[str, float], name: str) -> _Column | None:
    """The first column of that name. Its unit may be in brackets, or end the name."""
    for place, cell in enumerate(cells):
        spelled = cell.lower().replace("°", "deg").replace("²", "2")
        parts = re.split(r"[\[(]", re.sub("[µμ]", "u", spelled), maxsplit=1)
        title, unit, *_ = (re.sub("[^a-z0-9]", "", part) for part in (*parts, ""))
        if match := re.fullmatch(f"(?:field|imu)*(?:{pattern})({'|'.join(units)})?", title):
            if unit and units and unit not in units:
                raise InputError(name, f"has the column {cell[:40]!r}, whose unit is not known")
            return _Column(place, units.get(unit or match[1]))
    return None


def _numbers(
    lines: list[str], header: int, dialect: text.Dialect, places: list[int], name: str
) -> np.ndarray:
    body = lines[header + 1 :]
    if dialect.decimal == ".":
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return np.loadtxt(body, delimiter=dialect.separator, usecols=places, ndmin=2)
    rows = []
    for number, line in zip(itertools.count(header + 2), body):
        cells = dialect.cells(text.without_comment(line))
        if not cells or line == lines[header]:
            continue
        row = [dialect.number(cells[place]) if place < len(cells) else np.nan for place in places]
        if None not in row:
            rows.append(row)
        elif number < len(lines):
            cell = cells[places[row.index(None)]]
            raise InputError(name, f"line {number} has {cell[:40]!r} where a number should be")
    return np.array(rows, float).reshape(-1, len(places))


def _time_unit(times: np.ndarray) -> float:
    """The one of s, ms, µs and ns that gives an IMU's rate."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    usual = np.median(steps) if len(steps) else 0.0
    return next((u for u in (1e-9, 1e-6, 1e-3) if usual * u >= _SHORTEST_INTERVAL), 1.0)
