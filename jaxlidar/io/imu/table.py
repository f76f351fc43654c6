"""IMU samples in a text table, whose header says which column is which."""

import contextlib
import itertools
import re
import warnings
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.columns import (
    FRACTION,
    LINES_SEARCHED,
    SECONDS,
    TIMES,
    WHOLE,
    Column,
    find,
    titles_in,
)
from jaxlidar.io.files import text_lines
from jaxlidar.io.imu.cleaning import DEGREE, STANDARD_GRAVITY, Raw
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.stamps import unit_of
from jaxlidar.settings import ReadSettings

_SHORTEST_INTERVAL = 2e-4  # seconds; an IMU's is between this and 1000 times as much

_GYRO_UNITS = dict.fromkeys(("rad", "rads", "rads1", "radsec", "radps", "radianss"), 1.0)
_GYRO_UNITS |= dict.fromkeys(("deg", "degs", "degs1", "degsec", "dps", "degreess"), DEGREE)
_ACCEL_UNITS = dict.fromkeys(("ms2", "mss", "mps2", "msec2"), 1.0)
_ACCEL_UNITS |= {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000}
_GYRO = "w|wrss|g|gyr|gyro|gyroscope|omega|angvel|angularvel(?:ocity)?|angularrate|rotationrate"
_ACCEL = "a|arss|acc|accel|accelerometer|acceleration|alpha|linacc|linearacc(?:el|eleration)?"
_EXAMPLE = "time,wx,wy,wz,ax,ay,az"


def read(path: Path, settings: ReadSettings) -> Raw:
    """Rows that are cut short at the file's end, or have an empty cell, are left out."""
    name = str(path)
    lines = text_lines(path, settings)
    dialect = text.dialect_of(lines[:LINES_SEARCHED])
    first, columns = _header(lines[:LINES_SEARCHED], dialect, name)
    values = _numbers(lines, first, dialect, [column.place for column in columns], name)
    *clock, gyro, _, _, accel, _, _ = columns
    for one, others in ((gyro, columns[-5:-3]), (accel, columns[-2:])):
        if any(other.unit not in (None, one.unit) for other in others):
            raise InputError(name, "gives the axes of one sensor different units")
    if len(clock) == 2:
        times = values[:, 0] + 1e-9 * values[:, 1]
    else:
        times = values[:, 0] * (clock[0].unit or unit_of(values[:, 0], _SHORTEST_INTERVAL))
    return Raw(np.column_stack([times, values[:, -6:]]), gyro.unit, accel.unit)


def write_imu(path: Path, imu: Imu, overwrite: bool = False) -> None:
    """A CSV file with its units in the header; the mount is not in it."""
    names = ["time [s]", *(f"w{a} [rad/s]" for a in "xyz"), *(f"a{a} [m/s^2]" for a in "xyz")]
    rows = np.column_stack([imu.times, imu.angular_velocity, imu.acceleration])
    with new_file(path, overwrite) as file:
        np.savetxt(file, rows, "%.9f", ",", header=",".join(names), comments="")


def _header(lines: list[str], dialect: text.Dialect, name: str) -> tuple[int, list[Column]]:
    """The header's line, and its one or two columns of time, then the gyro's and accelerometer's."""
    missing, most = f"has no header that names its columns, such as {_EXAMPLE}", 1
    for number, line in enumerate(lines):
        if dialect.numbers_in(line) >= 7:
            break
        cells = _of_one_topic(titles_in(line, dialect), name)
        stated = text.with_units(cells, dialect.cells("".join(lines[number + 1 : number + 2])))
        cells = stated or cells
        whole, fraction = find(cells, WHOLE, {}, name), find(cells, FRACTION, {}, name)
        found = {"seconds": whole, "nanoseconds": fraction}
        if not (whole and fraction):
            clocks = (find(cells, pattern, SECONDS, name) for pattern in TIMES)
            found = {"time": next(filter(None, clocks), None)}
        for kind, stem, units in (("w", _GYRO, _GYRO_UNITS), ("a", _ACCEL, _ACCEL_UNITS)):
            for axis in "xyz":
                found[kind + axis] = find(cells, f"(?:{stem}){axis}|{axis}(?:{stem})", units, name)
        columns = list(filter(None, found.values()))
        if len(columns) == len(found):
            return number + bool(stated), columns
        if len(columns) > most:
            absent = ", ".join(key for key, column in found.items() if not column)
            most, missing = len(columns), f"has no column for {absent}; name them as in {_EXAMPLE}"
    raise InputError(name, missing)


def _of_one_topic(titles: list[str], name: str) -> list[str]:
    """PlotJuggler puts its topic before each name, and may export other topics beside the IMU's."""
    paths = [title.lstrip("/") for title in titles]
    topics = [m[1] for path in paths if (m := re.fullmatch(r"(.+/)angular_velocity[/.]x", path))]
    if len(topics) > 1:
        raise InputError(name, f"has several IMUs ({', '.join(topics)}); export only one")
    return [path.removeprefix(topics[0]) for path in paths] if topics else titles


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
