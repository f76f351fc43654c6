"""From latitudes to a projected system, and between that and a local Cartesian frame; all by pyproj.

Projected coordinates are in metres here, whatever the system's own units. No grid is ever fetched.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyproj
from pyproj.exceptions import CRSError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose
from jaxlidar.io.crs import horizontal_of, parts, units_of

_MOST_DISTORTION = 0.01
_MARGIN = 5.0  # degrees beyond its area of use at which a system is still in common use
_SPAN = 50.0  # metres to either side over which the projection is taken for linear
_HEIGHTS = {
    "ellipsoid": "above the ellipsoid",
    "geoid": "above sea level, by the receiver's own geoid",
    "": "as given, of a kind that is not stated",
}


class Projected(NamedTuple):
    """(K, 3) places, what their heights are, how the datum was changed, and what a user should know."""

    places: np.ndarray
    heights: str
    transformation: str = ""
    notices: tuple[str, ...] = ()


def named_system(crs: Any) -> str:
    """The WKT of a projected system that a user names by its code, WKT or PROJ string."""
    try:
        system = pyproj.CRS.from_user_input(crs)
    except CRSError as error:
        raise InputError(
            "crs", f"{str(crs)[:80]!r} is not known; write it as EPSG:25832"
        ) from error
    horizontal = parts(system)[0]
    if horizontal is None or not (horizontal.is_projected or horizontal.is_engineering):
        raise InputError("crs", f"{system.name} is no projected system, such as a UTM zone")
    return str(system.to_wkt())


def utm_zone_at(longitude: float, latitude: float) -> str:
    """Its WKT; beyond the zones, that of the polar system."""
    zone = int((longitude + 180) // 6) % 60 + 1 if -80 <= latitude <= 84 else 61
    return str(pyproj.CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone).to_wkt())


def name_of_system(wkt: str) -> str:
    """With its code, if it has one."""
    if not wkt:
        return "a local system"
    system = pyproj.CRS(wkt)
    codes = [part.to_epsg(100) for part in parts(system) if part is not None]
    return system.name + f" (EPSG:{'+'.join(map(str, codes))})" * all(codes)


def as_given(places: np.ndarray, wkt: str, heights: str = "") -> Projected:
    """For places that are in the system already, in its units."""
    vertical = parts(pyproj.CRS(wkt))[1] if wkt else None
    return Projected(places * units_of(wkt), vertical.name if vertical else _HEIGHTS[heights])


def projected(places: np.ndarray, heights: str, wkt: str, name: str) -> Projected:
    """From WGS 84 longitudes, latitudes and `heights` of that kind, which the file `name` holds."""
    system, (longitude, latitude) = pyproj.CRS(wkt), np.nanmedian(places[:, :2], axis=0)
    if not horizontal_of(wkt).is_projected:
        raise InputError("crs", f"{system.name} is local, but {name} has latitudes and longitudes")
    area, notices = AreaOfInterest(longitude, latitude, longitude, latitude), []
    with _offline():
        group = TransformerGroup("EPSG:4326", parts(system)[0], True, area)
        if not group.transformers:
            raise InputError("crs", f"{system.name} cannot be reached: {_missing(group)}")
        best = group.transformers[0]
        across = np.column_stack(best.transform(*places[:, :2].T)) * units_of(wkt)[:2]
    steps = (step for step in best.operations or () if step.type_name != "Conversion")
    if how := " + ".join(step.name for step in steps):
        how += f", good to {best.accuracy:g} m" if best.accuracy >= 0 else ", of unknown accuracy"
        if not group.best_available:
            notices.append(f"the datum was changed by {how}; for better, {_missing(group)}")
        elif best.accuracy < 0:
            notices.append(f"the datum was changed by {how}")
    up, kind = places[:, 2], _HEIGHTS[heights]
    if (vertical := parts(system)[1]) is not None:
        kind = vertical.name
        if heights == "ellipsoid":
            up = _above_geoid(places, system, area, name) * units_of(wkt)[2]
        elif heights == "geoid":
            notices.append(
                f"the heights above sea level of {name} are taken for {kind} as they are"
            )
        else:
            remedy = "name their column ellipsoidal_height or orthometric_height"
            raise InputError(name, f"does not say what its heights are, as {kind} needs; {remedy}")
    return Projected(np.column_stack([across, up]), kind, how, tuple(notices))


class LocalFrame:
    """Cartesian, with z up at `origin`. For a local system or none, it only shifts the coordinates.

    Heights count as ellipsoidal: 100 m between geoid and ellipsoid change lengths by 16 ppm.

    Raises:
      InputError: `origin`, from the file `name`, is not where the system can be used.
    """

    def __init__(self, wkt: str, origin: np.ndarray, name: str) -> None:
        self._origin, self._units = origin, np.array([*units_of(wkt)[:2], 1])
        self._steps: list[pyproj.Transformer] = []
        if not wkt or not (system := horizontal_of(wkt)).is_projected:
            return
        shape: Any = system.ellipsoid
        datum = pyproj.crs.GeographicCRS(datum=system.datum)  # in degrees, longitude first
        unprojection = pyproj.Transformer.from_crs(system, datum, always_xy=True)
        longitude, latitude = unprojection.transform(*(origin / self._units)[:2])
        where = f"lies at {origin[0]:.0f}, {origin[1]:.0f} in {system.name}"
        remedy = "check --crs, and that no two columns are swapped"
        if not _is_within(system.area_of_use, longitude, latitude):
            raise InputError(name, f"{where}, which is outside that system's area; {remedy}")
        axes = f"+a={shape.semi_major_metre!r} +b={shape.semi_minor_metre!r}"
        centre = f"+lon_0={longitude!r} +lat_0={latitude!r} +h_0={float(origin[2])!r}"
        pipeline = f"+proj=pipeline +step +proj=cart {axes} +step +proj=topocentric {axes} {centre}"
        self._steps = [unprojection, pyproj.Transformer.from_pipeline(pipeline)]
        slopes = self.affines(np.eye(4)[None])[0, :3, :3]
        scale = max(np.linalg.svd(slopes)[1], key=lambda own: abs(own - 1))
        if abs(scale - 1) > _MOST_DISTORTION:
            raise InputError(name, f"{where}, where a metre measures {scale:.2f}; {remedy}")
        if np.linalg.det(slopes) < 0:
            raise InputError("crs", f"{system.name} has left-handed axes, which no pose can be in")

    def to_local(self, places: np.ndarray) -> np.ndarray:
        """(K, 3) from the system."""
        if not self._steps:
            return places - self._origin
        x, y, z = (places / self._units).T
        return np.column_stack(self._steps[1].transform(*self._steps[0].transform(x, y), z))

    def to_output(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `to_local`."""
        if not self._steps:
            return points + self._origin
        x, y, z = self._steps[1].transform(
            points[:, 0], points[:, 1], points[:, 2], direction="INVERSE"
        )
        across = self._steps[0].transform(x, y, direction="INVERSE")
        return np.column_stack([*across, z]) * self._units

    def affines(self, poses: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """(N, 4, 4) output-from-sensor, with the projection's scale and that one; off by 1 mm at 100 m."""
        places = scale * poses[:, :3, 3]
        ends = [self.to_output(places + s) - self.to_output(places - s) for s in _SPAN * np.eye(3)]
        slopes = np.stack(ends, axis=-1) / (2 * _SPAN)
        return make_pose(scale * slopes @ poses[:, :3, :3], self.to_output(places))


def _above_geoid(places: np.ndarray, system: pyproj.CRS, area: Any, name: str) -> np.ndarray:
    with _offline():
        group = TransformerGroup("EPSG:4979", system, True, area, allow_ballpark=False)
        for transformer in group.transformers:
            heights = np.asarray(transformer.transform(*places.T)[2])
            if np.isfinite(heights[np.isfinite(places[:, 2])]).all():
                return heights
    raise InputError(
        name,
        f"has heights above the ellipsoid, and there is no geoid grid for {system.name} at that "
        f"place: {_missing(group)}, or give --crs with no vertical system",
    )


def _missing(group: TransformerGroup) -> str:
    grids = (g.short_name for o in group.unavailable_operations for g in o.grids if not g.available)
    return f"put {next(grids, 'a grid')} in PROJ's data folder"


def _is_within(area: Any, longitude: float, latitude: float) -> bool:
    if area is None or not np.isfinite(longitude + latitude):
        return bool(np.isfinite(longitude + latitude))
    width = (area.east - area.west) % 360 or 360
    is_beside = (longitude - area.west + _MARGIN) % 360 <= width + 2 * _MARGIN
    return bool(is_beside and area.south - _MARGIN <= latitude <= area.north + _MARGIN)


@contextlib.contextmanager
def _offline() -> Iterator[None]:
    was_enabled = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of missing grids
            yield
    finally:
        pyproj.network.set_network_enabled(was_enabled)
