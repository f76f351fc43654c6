"""Tells a file of fixes by its first lines: for its reader, and where it is given as something else."""

import contextlib
import re
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import columns, places, text
from jaxlidar.io.coordinates import REPROJECT
from jaxlidar.io.files import opened

RTKLIB_HEADER = re.compile(
    r"(?m)^%\s*(GPST|UTC|JST)[\s,;]+(latitude\(d'|latitude\(deg|x-ecef|e-baseline)"
)
_RTKLIB_ROW = r"(?m)\A\s*(\d{4}/\d\d/\d\d \d\d:\S+|\d{4} +\d+\.\d+)( +-?\d+\.\d+){3} +\d +\d+ "
_SIGNS = {
    "gpx": r"<(\w+:)?gpx[\s>]",
    "rtklib": RTKLIB_HEADER.pattern,
    "nmea": r"\$[A-Z]{2}(GGA|RMC),",
}
_ENDINGS = {".gpx": "gpx", ".nmea": "nmea", ".nma": "nmea"}
_NAMES = {"gpx": "a GPX track", "rtklib": "RTKLIB", "nmea": "NMEA", "oxts": "KITTI's oxts"}
_ONLY_OF_FIXES = r"(?i)status|quality|hdop|accuracy|\b(sd[enu]|[hv]_?acc)\b"
_ORIENTATION = r"(?i)^q.?[wxyz\d]|quat|orient|rot|yaw|heading|\d\d$|^r?w$|^rz"
_TIME_AND_DEGREES = r"(?m)^ *(\d{5,}\.?\d*)" + r"[,;\t ]+(-?\d+\.\d{5,})" * 2 + r"[,;\t ]"
_DEGREES_A_SECOND = 1e-3  # about 100 m/s
_FASTEST = 250.0  # fixes a second; a cloud has far more points


def kind_of(path: Path) -> str:
    """The module of this package that reads a file, or an `oxts` folder; "" for other folders."""
    if path.is_dir():
        return "oxts" if oxts_files(path) else ""
    start = _start(path)
    for kind, sign in _SIGNS.items():
        if re.search(sign, start):
            return kind
    if oxts_row(start.lstrip().partition("\n")[0]):
        return "oxts"
    return "rtklib" if re.match(_RTKLIB_ROW, start) else _ENDINGS.get(path.suffix.lower(), "table")


def oxts_files(folder: Path) -> list[Path]:
    """Those in a drive's folder, its `oxts`, or the `data` in that."""
    for inner in (folder / "oxts" / "data", folder / "data", folder):
        files = [file for file in inner.glob("[0-9]*.txt") if file.stem.isdecimal()]
        if files and oxts_row(_start(min(files)).lstrip().partition("\n")[0]):
            return sorted(files, key=lambda file: int(file.stem))
    return []


def oxts_row(line: str) -> list[float] | None:
    """Its 30 numbers, which start with a latitude and end with three modes; else None."""
    try:
        row = list(map(float, line.replace(",", " ").split(maxsplit=30)))
    except ValueError:
        return None
    is_oxts = len(row) == 30 and not abs(row[0]) > 90 and all(v.is_integer() for v in row[27:])
    return row if is_oxts else None


def refuse_as_poses(path: Path, is_unreadable: bool) -> None:
    """Raises if a file holds fixes. One that can be read as poses must show that beyond doubt."""
    if not (path.is_file() or path.is_dir()):  # a pipe can be read only once
        return
    kind, titles = kind_of(path), list[str]()
    if kind == "table" and (table := _first_rows(path)):
        titles = table.titles
    is_turned = any(re.search(_ORIENTATION, title) for title in titles)
    if (
        kind in _NAMES
        or (is_unreadable and _is_bare_track(path))
        or places.names_places(titles, [places.GEOGRAPHIC])
        or (not is_turned and re.search(_ONLY_OF_FIXES, " ".join(titles)))
        or (not is_turned and is_unreadable and 0 < len(titles) <= 6)
    ):
        what = _NAMES.get(kind, "positions with no orientation, or in degrees")
        raise InputError(path, f"holds no poses, but {what}; give GNSS fixes to 'map' with --gnss")


def refuse_as_survey(path: Path) -> None:
    """Raises if a file holds fixes: a log, or a table in degrees or at a receiver's rate."""
    cause = "holds GNSS fixes, not a survey's points; give it to 'map' with --gnss"
    if (kind := kind_of(path)) in _NAMES or _is_bare_track(path):
        raise InputError(path, cause)
    if kind != "table" or not (table := _first_rows(path)):
        return
    steps = np.zeros(0)
    with contextlib.suppress(InputError):
        clock = table.take(*columns.TIMES, "(?:gps|utc)(?:t|time)?|tow|sow", units=columns.SECONDS)
        steps = np.diff(table.seconds(clock))
    if len(steps) > 1 and np.all(steps > 1 / _FASTEST):
        raise InputError(path, cause)
    if not places.names_places(table.titles, places.GRIDS):
        remedy = f"give GNSS fixes to 'map' with --gnss; if it is a survey, {REPROJECT}"
        raise InputError(path, f"is in degrees: {remedy}")


def _is_bare_track(path: Path) -> bool:
    """Whether rows with no header start with a time and then degrees, which barely change."""
    rows = re.findall(_TIME_AND_DEGREES, _start(path)) if path.is_file() else []
    steps = np.abs(np.diff(found := np.array(rows, float).reshape(-1, 3), axis=0))
    is_placed = len(rows) > 2 and np.all((np.abs(found[:, 1:]) > 1) & (np.abs(found[:, 1:]) <= 180))
    return bool(is_placed and np.all(steps[:, 1:] < _DEGREES_A_SECOND * steps[:, :1]))


def _start(path: Path) -> str:
    with opened(path) as file:
        start = file.read(1 << 16)
    has_bom = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    decoded = start.decode(text.encoding_of(start) if has_bom else "utf-8-sig", "replace")
    return re.sub("\r\n?", "\n", decoded.replace("\0", ""))


def _first_rows(path: Path) -> columns.Table | None:
    lines = _start(path).split("\n")[:-1]
    header = columns.header_of(lines, places.names_places)
    if header is None:
        return None
    table = columns.Table(path, lines, *header)  # a remark above the rows can name coordinates too
    fits = len(table.titles) == max(map(len, table.rows), default=0)
    return table if fits and not table.dialect.numbers_in(lines[header[0]]) else None
