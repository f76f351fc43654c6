"""Coordinate reference systems, through pyproj. A system is a WKT, which carries its units too."""

import contextlib
import functools
import math
import re
from typing import Any

import laspy
import numpy as np
import pyproj
from pyproj.exceptions import CRSError, ProjError

from jaxlidar.io.formats import geokeys
from jaxlidar.io.units import METRES, METRIC, Units, name_of

_UNIT_NAMES = {
    "m": "metre",
    "cm": "centimetre",
    "mm": "millimetre",
    "ft": "foot",
    "us-ft": "US survey foot",
}
_LOCAL = 'LOCAL_CS["unknown",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
_HEIGHT = 'VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["metre",1],AXIS["Up",UP]]'
# PROJ's names for the projections that stretch lengths wherever they are used.
_WORLD_MAPS = ("merc", "webmerc", "eqc", "cea", "mill", "sinu", "moll", "robin", "eqearth")
_MOST_DISTORTION = 0.01
_MOST_MEANT = 0.1  # in any other, more than this shows local coordinates under a wrong label


def crs_of(header: Any) -> str:
    """The system of a LAS header, from its WKT and its GeoTIFF keys; "" if it names none."""
    records = [r for r in (*header.vlrs, *(header.evlrs or ())) if r.user_id == "LASF_Projection"]
    texts = (getattr(record, "string", "") for record in records if record.record_id == 2112)
    text, keys = next(filter(None, texts), ""), tuple(geokeys.keys_of(records).items())
    is_stale = text and not header.global_encoding.wkt and _contradict(text, keys)
    return _system("" if is_stale else text, keys)


@functools.lru_cache(16)
def _contradict(text: str, items: tuple[tuple[int, float], ...]) -> bool:
    """Whether GeoTIFF keys name another system or unit than a WKT."""
    written, keyed, keys = _system(text, items), _system("", items), dict(items)
    (across, up), named = geokeys.stated_units(keys), geokeys.horizontal_system(keys)
    if written and named and "id" in named.to_json_dict() and not are_same(written, keyed):
        return True
    (x, _, z), (keyed_x, _, keyed_z) = units_of(written), units_of(keyed)
    return bool(((named or across) and x != keyed_x) or (up and z != keyed_z))


@functools.lru_cache(16)
def units_of(wkt: str) -> Units:
    """A system's units. Heights share the horizontal unit unless they have their own."""
    if not wkt:
        return METRIC
    crs = pyproj.CRS(wkt)
    lengths = [_exact(axis.unit_conversion_factor) for axis in crs.axis_info]
    across = 1.0 if crs.is_geographic else lengths[0]
    return across, across, lengths[2] if len(lengths) > 2 else across


def in_units(wkt: str, units: Units) -> str:
    """The same system with these units; for "", a local one that says no more than them."""
    if units_of(wkt) == units:
        return wkt
    horizontal, vertical = parts(pyproj.CRS(wkt)) if wkt else (None, None)
    if horizontal is not None and horizontal.is_geographic:
        horizontal = None
    return _assembled(horizontal, vertical, units[0], units[2])


def distortion(wkt: str, point: np.ndarray) -> str | None:
    """Why coordinates near `point`, in the system's own units, are no lengths on level ground."""
    if not wkt:
        return None
    crs = horizontal_of(wkt)
    # Some writers leave a geographic or geocentric label on projected coordinates.
    if crs.is_geographic and np.abs(point[:2]).max() <= 400:
        return f"is in degrees ({crs.name})"
    if crs.is_geocentric and abs(np.linalg.norm(point) - 6.37e6) < 1e5:
        return f"is in earth-centred coordinates ({crs.name})"
    if not crs.is_projected:
        return None
    with contextlib.suppress(ProjError):  # a projection that PROJ can name but not compute
        projection = _projection(wkt)
        factors = projection.get_factors(*projection(point[0], point[1], inverse=True))
        scale = max(factors.tissot_semimajor, factors.tissot_semiminor, key=lambda k: abs(k - 1))
        is_web = "+proj=merc +a=6378137 +b=6378137" in projection.srs
        most = math.inf if projection.name in _WORLD_MAPS else _MOST_MEANT
        if abs(scale - 1) < most and (is_web or abs(scale - 1) > _MOST_DISTORTION):
            name = "Web Mercator" if is_web else "a projection for large areas"
            return f"is in {name} ({crs.name}), in which a metre there measures {scale:.2f}"
    return None


def are_same(first: str, second: str) -> bool:
    """Whether two WKTs are one horizontal system."""
    return bool(horizontal_of(first).equals(horizontal_of(second), ignore_axis_order=True))


def set_crs(header: Any, wkt: str) -> None:
    """Replaces the system that a LAS header names; "" leaves it with none."""
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [r for r in records if r.user_id not in ("LASF_Projection", "liblas")]
    if wkt:
        # LAS asks for WKT 1, which cannot express 3D projected systems or every projection.
        with contextlib.suppress(CRSError):
            wkt = pyproj.CRS(wkt).to_wkt("WKT1_GDAL") or wkt
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(wkt))
        header.global_encoding.wkt = True


@functools.lru_cache(16)
def _system(text: str, items: tuple[tuple[int, float], ...]) -> str:
    """The WKT comes first; the keys fill in what it leaves open."""
    keys, horizontal, vertical = dict(items), None, None
    with contextlib.suppress(CRSError):
        horizontal, vertical = parts(pyproj.CRS.from_wkt(text))
    across, up = geokeys.stated_units(keys)
    if horizontal is None:
        horizontal = geokeys.horizontal_system(keys)
        across = across or (None if horizontal else _unit_in(text))
    elif vertical is not None or len(horizontal.axis_info) > 2:
        return str(pyproj.CRS.from_wkt(text).to_wkt())
    else:
        across = None
    vertical = vertical or geokeys.vertical_system(keys)
    # Some writers put the heights inside the horizontal system, where pyproj passes over them.
    if heights := re.search(r"VERT_?CS\[.*", text, re.DOTALL):
        up = up or _unit_in(heights[0])
        codes = re.findall(r'"EPSG", *"(\d{4,5})"', heights[0])
        vertical = vertical or (geokeys.vertical_system({4096: int(codes[-1])}) if codes else None)
    if vertical and "id" not in vertical.to_json_dict() and not re.search("VERT", text):
        up = up or across or units_of(horizontal.to_wkt() if horizontal else "")[0]  # a bare datum
    return _assembled(horizontal, vertical, across, up)


def _unit_in(text: str) -> float | None:
    """The first unit of length in a WKT that pyproj does not take. A foot goes by its name."""
    found = re.search(r'UNIT\["([^"]*(?:met|foot|feet)[^"]*)", *(\d{1,4}(?:\.\d+)?)', text, re.I)
    if found and re.search("foot|feet", found[1], re.I):
        return METRES["us-ft" if re.search("us|survey", found[1], re.I) else "ft"]
    return float(found[2]) or None if found else None


def parts(crs: pyproj.CRS) -> tuple[pyproj.CRS | None, pyproj.CRS | None]:
    """The horizontal and the vertical system."""
    if crs.is_compound and len(crs.sub_crs_list) > 1:
        return crs.sub_crs_list[0], crs.sub_crs_list[1]
    return (None, crs) if len(crs.axis_info) < 2 else (crs, None)


def _assembled(
    horizontal: pyproj.CRS | None,
    vertical: pyproj.CRS | None,
    across: float | None,
    up: float | None,
) -> str:
    """One WKT for two systems and their units, any of which may be unknown."""
    if horizontal is None and vertical is None and {across, up} <= {None, 1.0}:
        return ""
    horizontal = horizontal or pyproj.CRS(_LOCAL)
    if horizontal.is_geocentric:
        return str(horizontal.to_wkt())
    if across and not horizontal.is_geographic:
        horizontal = _with_unit(horizontal, across)
    if vertical is None and _exact(up or 0) in (0, units_of(horizontal.to_wkt())[2]):
        return str(horizontal.to_wkt())
    vertical = vertical or pyproj.CRS(_HEIGHT)
    both = [pyproj.CRS(horizontal).to_2d(), _with_unit(vertical, up) if up else vertical]
    return str(pyproj.crs.CompoundCRS(" + ".join(part.name for part in both), both).to_wkt())


def _with_unit(crs: pyproj.CRS, metres: float) -> pyproj.CRS:
    metres = _exact(metres)
    if _exact(crs.axis_info[0].unit_conversion_factor) == metres:
        return crs
    whole, name = crs.to_json_dict(), name_of(metres)
    system = whole.get("source_crs", whole)
    unit = {"type": "LinearUnit", "name": _UNIT_NAMES.get(name, name), "conversion_factor": metres}
    for axis in system["coordinate_system"]["axis"]:
        axis["unit"] = unit
    system.pop("id", None)  # the code stands for the system in its own unit
    system["name"] += f" ({name})"
    return pyproj.CRS.from_json_dict(whole)


def _exact(metres: float) -> float:
    """WKTs round the US survey foot, which is within 2e-6 of the other."""
    return next((m for m in METRES.values() if math.isclose(m, metres, rel_tol=5e-7)), metres)


@functools.lru_cache(16)
def horizontal_of(wkt: str) -> pyproj.CRS:
    """That part of a system, with no heights and no datum shift bound to it."""
    crs = parts(pyproj.CRS(wkt))[0] or pyproj.CRS(_LOCAL)
    return (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_2d()


@functools.lru_cache(16)
def _projection(wkt: str) -> pyproj.Proj:
    return pyproj.Proj(horizontal_of(wkt))
