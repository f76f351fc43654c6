"""Coordinate reference systems of LAS files, through pyproj."""

import re
from typing import Any

import laspy
import numpy as np
import pyproj

from jaxlidar.errors import InputError

_REMEDY = "reproject it to a system in metres, such as UTM"
_GEOKEY_UNITS = {9002: "foot", 9003: "US survey foot"}


def crs_of(header: Any, name: str) -> str:
    """The WKT of a LAS header's system, or "" if it names none; refuses degrees and feet."""
    for record in header.vlrs.get("GeoKeyDirectoryVlr"):
        keys = {key.id: key.value_offset for key in record.geo_keys}
        if keys.get(1024) == 2:
            raise InputError(name, f"is in degrees; {_REMEDY}")
        for unit in (keys.get(3076), keys.get(4099)):  # the horizontal and the vertical one
            if unit in _GEOKEY_UNITS:
                raise InputError(name, f"is in feet ({_GEOKEY_UNITS[unit]}); {_REMEDY}")
    try:
        crs = header.parse_crs()
    except pyproj.exceptions.CRSError as error:
        texts = (getattr(record, "string", "") for record in (*header.vlrs, *(header.evlrs or ())))
        if any(re.search("foot|feet", text, re.IGNORECASE) for text in texts):
            raise InputError(name, f"is in feet; {_REMEDY}") from error
        return ""
    if crs is None:
        return ""
    if crs.is_geographic or crs.is_geocentric:
        kind = "degrees" if crs.is_geographic else "earth-centred coordinates"
        raise InputError(name, f"is in {kind} ({crs.name}); {_REMEDY}")
    for axis in crs.axis_info:
        if abs(axis.unit_conversion_factor - 1) > 1e-6:
            unit = f"feet ({axis.unit_name})" if "foot" in axis.unit_name else axis.unit_name
            raise InputError(name, f"is in {unit}; {_REMEDY}")
    return str(crs.to_wkt())


def refuse_degrees(points: np.ndarray, name: str) -> None:
    """For a file that names no system: heights that vary far more than a longitude and latitude."""
    extent = np.ptp(points, axis=0)
    if np.abs(points[:, :2]).max() <= 360 and extent[:2].max() < min(1.0, 0.2 * extent[2]):
        raise InputError(name, f"seems to be in degrees; {_REMEDY}")


def are_same(first: str, second: str) -> bool:
    """Whether two WKTs are one horizontal system."""
    return bool(
        pyproj.CRS(first).to_2d().equals(pyproj.CRS(second).to_2d(), ignore_axis_order=True)
    )


def set_crs(header: Any, wkt: str) -> None:
    """Replaces the system that a LAS header names; "" leaves it with none."""
    for records in (header.vlrs, header.evlrs or []):
        records[:] = [record for record in records if record.user_id != "LASF_Projection"]
    if wkt:
        text = pyproj.CRS(wkt).to_wkt("WKT1_GDAL") or wkt
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(text))
        header.global_encoding.wkt = True
