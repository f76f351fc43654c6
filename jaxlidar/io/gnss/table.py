"""Fixes in a text table, whose header says which column is which."""

import re
import time
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import columns
from jaxlidar.io.columns import SECONDS, Column, Table
from jaxlidar.io.files import text_lines
from jaxlidar.io.gnss import cleaning, clocks
from jaxlidar.io.gnss.cleaning import Raw, grades_of, sigmas_of
from jaxlidar.io.places import METRES, names_places, places_in
from jaxlidar.io.stamps import unit_of
from jaxlidar.settings import ReadSettings

_SHORTEST_INTERVAL = 0.04  # seconds; in a table of bare counts, a shorter one is 1000 times as long
_SIGMA = "(?:sd|std|stdev|stddev|sig|sigma|rms|acc|accuracy|err|error)"
_AXES = ("e|east|easting|x|lon|longitude", "n|north|northing|y|lat|latitude")
_VERTICAL = "u|up|v|vert|vertical|z|alt|altitude|height|elevation"
_WORDS = {
    "rtk|(rtk)?fixed|rtkfix|narrowint": cleaning.FIXED,
    "(rtk|narrow)?float|floatrtk|ppp": cleaning.FLOAT,
    "dgps|dgnss|differential|sbas|waas|psrdiff": cleaning.DIFFERENTIAL,
    "single|autonomous|standalone|sps|3d(fix)?": cleaning.SINGLE,
    "no(ne|fix|solution)?|invalid|2d(fix)?|dr|deadreckoning|estimated|manual": cleaning.NO_FIX,
}


def read(path: Path, settings: ReadSettings) -> Raw:
    """A last row that is cut short is left out."""
    lines = text_lines(path, settings)
    if not (header := columns.header_of(lines, names_places)):
        raise InputError(
            path,
            "is no NMEA, GPX or RTKLIB file, and has no header that names its columns; add a first "
            "line such as time,latitude,longitude,height or time,easting,northing,height",
        )
    table = Table(path, lines, *header)
    if len(table.rows) > 1 and len(table.rows[-1]) < min(map(len, table.rows[:-1])):
        table.rows[-1] = []
    widths = np.array([len(row) for row in table.rows])
    table.require(widths <= len(table.titles), "has more cells than the header has names")
    is_ros = any(re.search("position.?covariance|status.status", title) for title in table.titles)
    table.titles = [re.sub(r"\[(\d)\]$", r"\1", title) for title in table.titles]  # no unit
    places = places_in(table)
    times, period, notices = _times(table)
    grades, more = _grades(table, is_ros)
    return Raw(
        np.column_stack([times, places.values, _sigmas(table), grades]),
        heights=places.heights or "ellipsoid" * is_ros,
        period=period,
        notices=(*notices, *more, *places.notices),
        is_geographic=places.is_geographic,
        keeps_rows=True,
    )


def _times(table: Table) -> tuple[np.ndarray, float, list[str]]:
    """Seconds, their period, and notices. A message's stamp outranks the time of its arrival."""
    if columns.find(table.titles, columns.FRACTION, {}, "") and (
        whole := table.take(columns.WHOLE)
    ):
        return table.numbers(whole) + 1e-9 * table.numbers(table.take(columns.FRACTION)), 0.0, []
    week, dates = table.take("(?:gps)?week(?:number)?|wnc?"), table.take("(?:utc|gps)?date")
    of_week = "(?:gps)?(?:i?tow|sow|(?:seconds?|secs?|time)ofweek|weeksec(?:ond)?s?)"
    of_gps = "gps(?:t|time|timestamp|sec|secs|seconds)"
    if week and (column := table.take(of_week, of_gps, *columns.TIMES, units=SECONDS)):
        seconds = _of_week(table, column)
        if not np.any(seconds > 2 * clocks.WEEK):
            weeks = table.numbers(week)
            return clocks.utc_of(clocks.GPS_EPOCH + weeks * clocks.WEEK + seconds), 0.0, []
        return table.seconds(column), 0.0, []
    names = (*columns.TIMES, "(?:utc|unix|ros|date|epoch)(?:time|timestamp)?|utime")
    while column := table.take(*names, units=SECONDS):
        if len(set(table.words(column))) > 1 or len(table.rows) == 1:  # else it was left unset
            return _plain_times(table, column, dates)
    if column := table.take(of_week, units=SECONDS):
        return clocks.of_unknown_week(_of_week(table, column)), clocks.WEEK, []
    if column := table.take(of_gps, units=SECONDS):
        return _gps_times(table, column, dates)
    if dates and ":" in "".join(table.words(dates)):
        return table.seconds(dates), 0.0, []
    return table.numbers(None), 0.0, []


def _of_week(table: Table, column: Column) -> np.ndarray:
    """u-blox counts milliseconds."""
    seconds = table.numbers(column)
    is_millis = column.unit is None and 2 < np.nanmax(seconds, initial=0) / clocks.WEEK <= 1000
    return seconds / 1000 if is_millis else seconds


def _plain_times(
    table: Table, column: Column, dates: Column | None
) -> tuple[np.ndarray, float, list[str]]:
    words = table.words(column)
    if not dates and all(re.fullmatch(r"(\d\d?:\d\d:\d\d([.,]\d+)?)?", word) for word in words):
        parts = [word.replace(",", ".").split(":") if word else [np.nan] * 3 for word in words]
        seconds = np.array(parts, float).reshape(-1, 3) @ [3600, 60, 1]
        return clocks.unwrapped(seconds, clocks.DAY), clocks.DAY, []
    times = table.seconds(column, dates)
    if len(times) > 1 and 3e4 < times[0] < 7e4 and 0 < np.median(np.diff(times)) < 1e-3:
        raise InputError(
            table.name, "seems to count days, as spreadsheets do; give seconds or dates"
        )
    is_count = column.unit is None and all(word.isdigit() for word in words)
    if is_count and np.array_equal(times, table.numbers(column)):
        unit = unit_of(times, _SHORTEST_INTERVAL)
        if unit < 1 and not (unit == 1e-3 and times.min() > 5e8):  # sparse, in Unix seconds
            return times * unit, 0.0, [f"its times are taken to count steps of {unit:g} s"]
    return times, 0.0, []


def _gps_times(
    table: Table, column: Column, dates: Column | None
) -> tuple[np.ndarray, float, list[str]]:
    """Dates; or seconds of the week, since 1980, or since 1980 less 1e9, as LAS has them."""
    times, period, notices = _plain_times(table, column, dates)
    latest = np.nanmax(times, initial=0)
    if period:
        return times - clocks.LEAP_SECONDS, period, notices
    if ":" in "".join(table.words(column)):
        return clocks.utc_of(times), 0.0, ["its dates are taken as GPS time, not UTC"]
    if latest < 2 * clocks.WEEK:
        return clocks.of_unknown_week(times), clocks.WEEK, notices
    if latest + clocks.GPS_EPOCH > time.time() + clocks.WEEK:
        return times, 0.0, ["its GPS times would be in the future, and are taken as Unix time"]
    times = clocks.utc_of(times + clocks.GPS_EPOCH + 1e9 * (latest < 6e8))
    return times, 0.0, ["its times are taken to count GPS seconds from 1980"]


def _sigmas(table: Table) -> np.ndarray:
    def stated(axis: str, *others: str) -> np.ndarray:
        column = table.take(f"{_SIGMA}(?:{axis})|(?:{axis}){_SIGMA}", *others, units=METRES)
        return np.where((sigmas := table.numbers(column)) > 0, sigmas, np.nan)

    diagonal = [table.take(f"(?:position)?cov(?:ariance)?{place}") for place in (0, 4, 8)]
    if all(diagonal):
        return sigmas_of(*map(table.numbers, diagonal))
    east, north = map(stated, _AXES)
    # Beside sigmas of easting and northing, `h` is the height; else it is the horizontal.
    if np.isfinite(east + north).any():
        return sigmas_of(east**2, north**2, stated(f"{_VERTICAL}|h") ** 2)
    level = stated("h|hor|horiz|horizontal|lateral|xy|pos|position", "eph", _SIGMA)
    return np.column_stack([level, stated(_VERTICAL, "epv")])


def _grades(table: Table, is_ros: bool) -> tuple[np.ndarray, list[str]]:
    """Words speak for themselves. Whose codes numbers are is told by their column's name."""
    ros, rtklib = table.take("statusstatus", *["status"] * is_ros), table.take("q")
    gga = table.take("(?:gga|gps|fix)?(?:quality|qual)")
    other = table.take("(?:fix|solution|rtk|gps|gnss)?(?:status|type|mode)|fix|solution")
    column = ros or rtklib or gga or other
    words = [re.sub("[^a-z0-9]", "", word.lower()) for word in table.words(column)]
    if any(re.search("[a-z]{2}", word) for word in set(words) - {"nan"}):
        meanings = {w: g for w in set(words) for p, g in _WORDS.items() if re.fullmatch(p, w)}
        if cleaning.FLOAT in meanings.values():  # without it, `fix` may be any fix
            meanings["fix"] = cleaning.FIXED
        return grades_of(words, meanings), []
    codes = [table.dialect.number(word) for word in table.words(column)]
    if ros or rtklib:
        return grades_of(codes, cleaning.ROS_GRADES if ros else cleaning.RTKLIB_GRADES), []
    if gga:
        notice = "its qualities are read as NMEA's (4 is RTK fixed); if RTKLIB's, name the column Q"
        return grades_of(codes, cleaning.GGA_GRADES), [notice]
    return grades_of(codes, {-1: cleaning.NO_FIX}), []
