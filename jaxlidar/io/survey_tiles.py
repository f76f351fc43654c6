"""A survey's tiles as chunks of points in metres, all in one reference system."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import coordinates, crs, units
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.files import ENDINGS, TABLES, opened
from jaxlidar.io.formats import las
from jaxlidar.io.gnss.kinds import refuse_as_survey
from jaxlidar.io.sequence import read
from jaxlidar.settings import ReadSettings

_NOISE = (7, 18)  # LAS classes
_NO_TEXT = set(ENDINGS) - set(TABLES)
_FLATNESS = 0.2  # a survey in metres is far wider than it is high


class Chunk(NamedTuple):
    """Some points of a tile.

    Attributes:
      name: of the tile.
      crs: the WKT of its system, with the units that it was read in; "" if it has none.
      points: (N, 3) in metres.
      rounded: whether they had lost digits to float32.
    """

    name: str
    crs: str
    points: np.ndarray
    rounded: bool


def chunks_of(
    tiles: Iterable[Path | Cloud | np.ndarray], settings: ReadSettings
) -> Iterator[Chunk]:
    """Each tile in turn. One that names no system is taken to be in the others', if that is metric."""
    systems: dict[str, None] = {}
    for tile in tiles:
        for name, wkt, stored in _stored(tile, settings):
            some = stored[:: len(stored) // 4096 + 1]
            if len(some) and settings.unit == "auto":
                if cause := crs.distortion(wkt, np.median(some, axis=0)):
                    raise InputError(name, f"{cause}; {coordinates.REPROJECT}")
                if not wkt and coordinates.degrees(some, _FLATNESS):
                    raise InputError(name, f"seems to be in degrees; {coordinates.REPROJECT}")
            for other in () if wkt in systems else systems:
                _require_same(wkt, other, name)
            systems[wkt] = None
            rounded = coordinates.lost_digits(some) is not None
            yield Chunk(name, wkt, stored * crs.units_of(wkt), rounded)


def system_of(cloud: Cloud) -> str:
    """The WKT of a cloud's reference system, with the units that it was read in; "" if it has none."""
    header = cloud.metadata.get("las_header")
    return crs.in_units(las.system_of(header, cloud.name) if header else "", units.units_of(cloud))


def _stored(
    tile: Path | Cloud | np.ndarray, settings: ReadSettings
) -> Iterator[tuple[str, str, np.ndarray]]:
    """A tile's name, its system, and some points at a time in that system's units."""
    given = None if settings.unit == "auto" else (units.METRES[settings.unit],) * 3
    if isinstance(tile, Path) and tile.suffix.lower() in (".las", ".laz"):
        with opened(tile) as file:
            for header, chunk in las.chunks(file, str(tile), settings):
                good = ~np.isin(chunk.classification, _NOISE) & (np.asarray(chunk.withheld) == 0)
                wkt = las.system_of(header, str(tile))
                points = np.column_stack([chunk.x, chunk.y, chunk.z])[good]
                yield str(tile), crs.in_units(wkt, given) if given else wkt, points
        return
    if isinstance(tile, Path) and not settings.columns and tile.suffix.lower() not in _NO_TEXT:
        refuse_as_survey(tile)
    cloud = read(tile, **vars(settings)) if isinstance(tile, Path) else as_cloud(tile, "survey")
    cloud = units.in_metres(cloud, settings)
    wkt, own, points = system_of(cloud), units.units_of(cloud), cloud.points[cloud.valid]
    for part in np.array_split(points, len(points) // 1_000_000 + 1):
        yield cloud.name, wkt, part / own


def _require_same(wkt: str, earlier: str, name: str) -> None:
    if wkt and earlier and not crs.are_same(wkt, earlier):
        raise InputError(name, "is in another reference system than the tiles before it")
    if not (wkt and earlier) and crs.units_of(wkt) != crs.units_of(earlier):
        raise InputError(
            name,
            "and the tiles before it disagree: some name no reference system, and the others' is "
            "not in metres; give them all the same one",
        )
