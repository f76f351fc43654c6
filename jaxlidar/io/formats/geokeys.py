"""The GeoTIFF keys with which LAS files before 1.4 name their reference system (OGC 19-008r4)."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyproj
from pyproj.crs import CoordinateOperation, Datum, ProjectedCRS, VerticalCRS
from pyproj.exceptions import CRSError

Keys = Mapping[int, float]

_MODEL, _GEODETIC, _DATUM, _SEMI_MAJOR, _INVERSE_FLATTENING = 1024, 2048, 2050, 2057, 2059
_PROJECTED, _PROJECTION, _METHOD, _UNIT, _UNIT_SIZE = 3072, 3074, 3075, 3076, 3077
_VERTICAL, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
_DOUBLES = 34736
_UNPROJECTED_MODELS = {2: 4326, 3: 4978}  # WGS 84 stands in where the keys give no datum
_METHODS = {1: "tmerc", 7: "merc", 8: "lcc", 9: "lcc", 10: "laea", 11: "aea", 16: "sterea"}
# PROJ's parameter -> the keys that may hold it: of a natural origin, a false origin or a centre.
_PARAMETERS = {
    "lat_1": (3078,),
    "lat_2": (3079,),
    "lon_0": (3080, 3084, 3088),
    "lat_0": (3081, 3085, 3089),
    "x_0": (3082, 3086, 3090),
    "y_0": (3083, 3087, 3091),
    "k_0": (3092, 3093),
}


def keys_of(records: Iterable[Any]) -> dict[int, float]:
    """The numeric keys in laspy's projection records."""
    records = list(records)
    doubles = [d.value for record in records for d in getattr(record, "doubles", ())]
    keys: dict[int, float] = {}
    for key in (key for record in records for key in getattr(record, "geo_keys", ())):
        if key.tiff_tag_location == 0:
            keys[key.id] = key.value_offset
        elif key.tiff_tag_location == _DOUBLES and key.value_offset < len(doubles):
            keys[key.id] = doubles[key.value_offset]
    return keys


def horizontal_system(keys: Keys) -> pyproj.CRS | None:
    """By its EPSG code, or else built from its parameters; None if neither can be done."""
    with _if_known():
        return pyproj.CRS.from_epsg(int(keys[_PROJECTED]))
    with _if_known():
        return ProjectedCRS(_projection(keys), "user-defined", geodetic_crs=_geodetic(keys))
    if keys.get(_MODEL) == 1 or keys.get(_PROJECTED):
        return None  # the geodetic key is only the base of a projection that we cannot name
    with _if_known():
        return pyproj.CRS.from_epsg(int(keys[_GEODETIC]))
    with _if_known():
        return pyproj.CRS.from_epsg(_UNPROJECTED_MODELS[int(keys[_MODEL])])
    return None


def vertical_system(keys: Keys) -> pyproj.CRS | None:
    """By its EPSG code, or that of its datum, which GeoTIFF 1.0 put in the same key."""
    with _if_known():
        if (system := pyproj.CRS.from_epsg(int(keys[_VERTICAL]))).is_vertical:
            return system
    for key in (_VERTICAL_DATUM, _VERTICAL):
        with _if_known():
            datum = Datum.from_epsg(int(keys[key]))
            return VerticalCRS(datum.name, datum)
    return None


def stated_units(keys: Keys) -> tuple[float | None, float | None]:
    """Metres in the horizontal and the vertical unit. These keys outrank a system's own units."""
    size = keys.get(_UNIT_SIZE, 0)
    own = size if keys.get(_UNIT) == 32767 and 1e-6 <= size <= 1e4 else None
    return own or _length(keys.get(_UNIT)), _length(keys.get(_VERTICAL_UNIT))


def _length(code: float | None) -> float | None:
    if code is None:
        return None
    units = pyproj.database.get_units_map("EPSG", "linear").values()
    return next((unit.conv_factor for unit in units if unit.code == f"{code:.0f}"), None)


def _projection(keys: Keys) -> CoordinateOperation | None:
    with _if_known():
        return CoordinateOperation.from_epsg(int(keys[_PROJECTION]))
    given = {
        name: keys[key] for name, places in _PARAMETERS.items() for key in places if key in keys
    }
    for name in given.keys() & {"x_0", "y_0"}:  # PROJ takes these in metres
        given[name] *= stated_units(keys)[0] or 1.0
    if keys[_METHOD] == 9:  # a cone that touches at the origin's latitude
        given["lat_1"] = given["lat_0"]
    return pyproj.CRS(proj=_METHODS[int(keys[_METHOD])], **given).coordinate_operation


def _geodetic(keys: Keys) -> pyproj.CRS:
    with _if_known():
        return pyproj.CRS.from_epsg(int(keys[_GEODETIC]))
    with _if_known():
        return pyproj.crs.GeographicCRS(datum=Datum.from_epsg(int(keys[_DATUM])))
    return pyproj.CRS(proj="longlat", a=keys[_SEMI_MAJOR], rf=keys[_INVERSE_FLATTENING])


@contextlib.contextmanager
def _if_known() -> Iterator[None]:
    """Leaves its block where a key is missing, user-defined, or no code of that kind."""
    with contextlib.suppress(KeyError, ValueError, OverflowError, CRSError):
        yield
