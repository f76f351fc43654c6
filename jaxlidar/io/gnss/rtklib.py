"""RTKLIB's solution files (.pos)."""

import re
from pathlib import Path

import numpy as np
import pyproj

from jaxlidar.errors import InputError
from jaxlidar.io.files import text_lines
from jaxlidar.io.gnss import cleaning, clocks
from jaxlidar.io.gnss.cleaning import Raw
from jaxlidar.io.gnss.kinds import RTKLIB_HEADER
from jaxlidar.io.times_file import seconds_in
from jaxlidar.settings import ReadSettings

_JST = 9 * 3600.0  # ahead of UTC
_AFTER_PLACE = 8  # Q, the count of satellites, three sigmas and three roots of covariances


def read(path: Path, settings: ReadSettings) -> Raw:
    """A last row that is cut short is left out."""
    lines = text_lines(path, settings)
    comments = "\n".join(line for line in lines if line.startswith("%"))
    if len(headers := set(RTKLIB_HEADER.findall(comments))) != 1:
        example = "%  GPST  latitude(deg)  longitude(deg)  height(m)  Q  ns"
        raise InputError(path, f"needs one header for its clock and columns, such as {example!r}")
    ((clock, form),) = headers
    if form == "e-baseline":
        raise InputError(path, "holds baselines (E/N/U) from a base; export Lat/Lon/Height instead")
    if "height=Tokyo" in comments:
        raise InputError(path, "is in the Tokyo datum; export it in WGS84")
    width = 7 if form == "latitude(d'" else 3
    values = _rows(lines, width, path)
    times, places, rest = values[:, 0], values[:, 1 : 1 + width], values[:, 1 + width :]
    surfaces = set(re.findall(r"height=\w+/(ellipsoid|geodetic)", comments))
    if len(surfaces) > 1:
        raise InputError(path, "mixes ellipsoidal and geodetic heights")
    heights = "".join(surfaces).replace("geodetic", "geoid")
    if form == "x-ecef":
        (places, sigmas), heights = _from_ecef(places, rest[:, 2:]), "ellipsoid"
    else:
        angles = places[:, :-1].reshape(len(places), 2, width // 2)  # the sign may be that of -0
        sizes = np.abs(angles) @ 60.0 ** -np.arange(width // 2)
        places = np.column_stack([np.copysign(sizes, angles[..., 0])[:, ::-1], places[:, -1]])
        sigmas = cleaning.sigmas_of(*rest[:, 2:5].T ** 2)
    times = clocks.utc_of(times) if clock == "GPST" else times - _JST * (clock == "JST")
    grades = cleaning.grades_of(rest[:, 0], cleaning.RTKLIB_GRADES)
    return Raw(np.column_stack([times, places, sigmas, grades]), heights)


def _rows(lines: list[str], width: int, path: Path) -> np.ndarray:
    """Seconds since 1970 on the file's clock, `width` numbers of a place, and those after it."""
    rows, count = list[list[float]](), 2 + width + _AFTER_PLACE
    needed = 2 + width
    for number, line in enumerate(lines, 1):
        cells = re.findall(r'[^\s,;"]+', line)[:count]
        if not cells or not cells[0][0].isdigit():
            continue
        try:
            if ":" in "".join(cells[1:2]):
                time = seconds_in(f"{cells[0].replace('/', '-')} {cells[1]}")
            else:
                time = clocks.GPS_EPOCH + int(cells[0]) * clocks.WEEK + float(cells[1])
            numbers = list(map(float, cells[2:]))
        except (ValueError, IndexError, OverflowError):
            time = None
        if time is not None and len(cells) >= needed:
            rows.append([time, *numbers, *[np.nan] * (count - len(cells))])
            needed = len(cells)
        elif number < len(lines):
            raise InputError(path, f"line {number} is no row of an RTKLIB solution")
    return np.array(rows).reshape(-1, count - 1)


def _from_ecef(xyz: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and sigmas. `roots` are the signed ones of the covariance's xx, yy, zz, xy, yz, zx."""
    to_degrees = pyproj.Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)
    places = np.column_stack(to_degrees.transform(*xyz.T.tolist()))
    places[~xyz.any(axis=1)] = np.nan
    lon, lat = np.radians(places[:, :2].T)
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    variances, covariances = np.split(roots * np.abs(roots), 2, axis=1)
    vertical = np.sum(up * (variances * up + 2 * covariances * np.roll(up, -1, axis=1)), axis=1)
    level = (variances.sum(axis=1) - vertical) / 2
    return places, cleaning.sigmas_of(level, level, vertical)
