"""The columns of a table that say where on Earth each row is."""

import re
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.columns import Column, Table, find, spelled

METRES = spelled(
    (1.0, "m meter meters metre metres"),
    (0.01, "cm"),
    (0.001, "mm"),
    (0.3048, "ft feet ift"),
    (1200 / 3937, "usft ftus sft usfeet"),
)
_DEGREES = spelled((1.0, "deg degs degrees dd degn dege wgs84"), (180 / np.pi, "rad radians"))
_SOURCE = "(?:gps|gnss|fix|utm|wgs84|pos|position)?"
GEOGRAPHIC = (f"{_SOURCE}(?:lon|long|lng|longitude)", f"{_SOURCE}(?:lat|latitude)")
GRIDS = [
    (f"{_SOURCE}(?:eastings?|east)", f"{_SOURCE}(?:northings?|north)"),
    (f"{_SOURCE}e", f"{_SOURCE}n"),
    (f"{_SOURCE}x", f"{_SOURCE}y"),
]
_HEIGHT = "(?:height|altitude|alt|elevation|elev|ele|hgt|ht|h|z)"
_SURFACES = {
    "ellipsoid": "(?:ellipsoidal|ellipsoid|ellips|ellip|ell|hae|wgs84)",
    "geoid": "(?:orthometric|ortho|a?msl|asl|(?:mean)?sealevel)",
}
_HEIGHTS = {
    kind: [f"{_SOURCE}(?:{surface}{_HEIGHT}|{_HEIGHT}(?:above)?{surface})"]
    for kind, surface in _SURFACES.items()
}
_HEIGHTS["ellipsoid"] += ["hae"]
_HEIGHTS["geoid"] += ["a?msl", f"{_HEIGHT}abovegeoid"]  # `geoid_height` is the geoid's own
_HEIGHTS[""] = [_SOURCE + word for word in ("(?:height|alt|altitude|ele|elev|elevation)", "h", "z")]


class Places(NamedTuple):
    """(K, 3) coordinates as in `Fixes`, their kind, the kind of their heights, and notices."""

    values: np.ndarray
    is_geographic: bool
    heights: str
    notices: tuple[str, ...]


def names_places(titles: list[str], pairs: list[tuple[str, str]] | None = None) -> bool:
    """Whether a header has both horizontal coordinates."""
    return any(
        all(
            find(titles, f"(?:{axis})(?:{'|'.join([*METRES, *_DEGREES])})?", {}, "")
            for axis in pair
        )
        for pair in pairs or (GEOGRAPHIC, *GRIDS)
    )


def places_in(table: Table, prefers_grid: bool = False) -> Places:
    """Takes the coordinates' columns. Eastings, northings and their heights keep their unit."""
    pairs = [*GRIDS[:2], GEOGRAPHIC, GRIDS[2]] if prefers_grid else [GEOGRAPHIC, *GRIDS]
    pair = next(pair for pair in pairs if names_places(table.titles, [pair]))
    is_geographic = pair == GEOGRAPHIC
    found = [table.take(axis, units=_DEGREES if is_geographic else METRES) for axis in pair]
    heights, height = _height(table, is_geographic)
    columns, notices = [*filter(None, found), height], tuple[str, ...]()
    if not is_geographic:
        if any(column.unit not in (None, 1.0) for column in columns):
            notices = ("its coordinates are not in metres; --crs must share their unit",)
        columns = [column._replace(unit=None) for column in columns]
    values = np.column_stack([table.numbers(column) for column in columns])
    if is_geographic:
        for axis, (stem, letter) in enumerate((("lon", "W"), ("lat", "S"))):
            side = table.take(
                f"{stem}(?:g?itude)?(?:dir|direction|hemisphere|ref)", ("ew", "ns")[axis]
            )
            is_negative = np.array([word.upper() == letter for word in table.words(side)], bool)
            values[is_negative, axis] = -np.abs(values[is_negative, axis])
        table.require_cells(~(np.abs(values[:, 0]) > 360), columns[0], "a longitude in degrees")
        table.require_cells(~(np.abs(values[:, 1]) > 90), columns[1], "a latitude in degrees")
    elif _look_like_degrees(
        values[np.isfinite(values).all(axis=1) & values[:, :2].any(axis=1), :2]
    ):
        raise InputError(table.name, "seems to be in degrees; name those columns lon and lat")
    return Places(values, is_geographic, heights, notices)


def _height(table: Table, is_geographic: bool) -> tuple[str, Column]:
    """Of several, the one that usually goes with such coordinates."""
    for place, title in enumerate(table.titles):  # `alt (m MSL)` is `alt MSL (m)`
        named = rf"(?i)([\[(].*?)(?:above )?({'|'.join(_SURFACES.values())})"
        table.titles[place] = (
            re.sub(named, r"\2\1", title) if re.match(f"(?i){_HEIGHT}", title) else title
        )
    for kind in ("ellipsoid", "geoid", "") if is_geographic else ("geoid", "", "ellipsoid"):
        if column := table.take(*_HEIGHTS[kind], units=METRES):
            return kind, column
    remedy = "name their column height, ellipsoidal_height or orthometric_height"
    raise InputError(table.name, f"has no heights; {remedy}")


def _look_like_degrees(xy: np.ndarray) -> bool:
    return len(xy) > 2 and 3 < np.abs(xy).max() <= 180 and 0 < np.ptp(xy, axis=0).max() < 0.2
