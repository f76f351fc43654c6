"""Files that hold a time for each scan, one a line: seconds, or dates as KITTI writes them."""

import datetime
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.files import text_lines
from jaxlidar.settings import ReadSettings

_NAMES = ("times.txt", "timestamps.txt")  # KITTI's odometry and raw data
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d([.,]\d+)? ?(Z|[-+]\d\d:?\d\d)?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_UNIX_SECONDS = (5e8, 5e9)  # the years 1985 to 2128


def given_times(path: Path, count: int, settings: ReadSettings, of: str = "scans") -> np.ndarray:
    """(count,) seconds from a file; a date without a zone is taken as UTC."""
    times: list[float] = []
    for number, line in enumerate(text_lines(path, settings), 1):
        cell = text.without_comment(line).strip(" \t,;\"'")
        if (seconds := seconds_in(cell)) is not None:
            times.append(seconds)
        elif cell and (times or not cell[0].isalpha()):  # words above the times are a title
            raise InputError(
                path,
                f"line {number} has {cell[:40]!r}; expected one time a line, "
                "in seconds or as a date such as 2011-09-26 13:02:25.964",
            )
    if len(times) != count:
        raise InputError(path, f"has {len(times)} times for {count} {of}")
    return np.array(times) / ticks_per_second(times)


def times_beside(
    paths: Sequence[Path], settings: ReadSettings
) -> tuple[np.ndarray | None, list[str]]:
    """The times in or beside the folder of these scans, or else why a file there was not used."""
    folders = {path.absolute().parent for path in paths}
    if len(folders) != 1:
        return None, []
    folder, notices = folders.pop(), []
    beside = folder.resolve().parent if folder.name == ".." else folder.parent
    for path in (place / name for place in (folder, beside) for name in _NAMES):
        if path.is_file():
            try:
                return given_times(path, len(paths), settings), []
            except InputError as error:
                notices.append(f"{error}; it is not used")
    return None, notices


def seconds_in(cell: str) -> float | None:
    """A number, or a date as Unix time; None for anything else."""
    if _NUMBER.fullmatch(cell):
        seconds = float(cell.replace(",", "."))
        return seconds if math.isfinite(seconds) else None
    if not _DATE.fullmatch(cell):
        return None
    try:
        date = datetime.datetime.fromisoformat(re.sub(" (?=[-+Z])", "", cell))
    except ValueError:
        return None
    return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()


def ticks_per_second(times: Sequence[float]) -> float:
    """Unix time shows its unit by its size: as seconds, ms, µs or ns would be millennia away."""
    low, high = _UNIX_SECONDS
    fitting = (t for t in (1e3, 1e6, 1e9) if all(low < time / t < high for time in times))
    return next(fitting, 1.0)
