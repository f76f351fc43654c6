"""An airborne survey, prepared once for any number of scans."""

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import scaled
from jaxlidar.io import crs
from jaxlidar.io.extras import blamed
from jaxlidar.io.files import PathLike, opened
from jaxlidar.io.formats.arrays import read_arrays
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.sequence import files_of
from jaxlidar.io.survey_tiles import chunks_of
from jaxlidar.io.units import METRIC
from jaxlidar.runtime.padding import padded
from jaxlidar.settings import ReadSettings, UrbanSettings
from jaxlidar.urban import edge_map, search, wall_points
from jaxlidar.urban.relief import Relief, make_relief
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.inputs import Scan
from jaxlidar.workflows.normals.estimation import local_planes

FORMAT_VERSION = 2  # as 1, but its system may be in other units than its points, which are metres

LOWEST_WALL = 1.0  # metres

_VOXEL = 0.25  # metres between the points that are kept
_HIGHEST = 3e4  # metres from the lowest point to the highest
_EDGE_TILE, _EDGE_MARGIN = 64, 6  # metres
_FLAT_ANCHORS = 4  # one in this many points of ground and roofs serves the 3D finish


class Tiles:
    """Points sorted into squares, so that those near a place are a few slices."""

    SIDE = 16

    def __init__(self, points: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> None:
        self._corner, self._shape = corner, np.array(shape) // self.SIDE + 1
        x, y = (((points[:, k] - corner[k]) // self.SIDE).astype(np.int32) for k in (0, 1))
        keys = x * int(self._shape[1]) + y
        self.points = points[np.argsort(keys, kind="stable")]
        self._starts = np.append(0, np.cumsum(np.bincount(keys, minlength=self._shape.prod())))

    def around(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The points of every square that touches the box from `low` to `high`."""
        first = np.clip((low[:2] - self._corner) // self.SIDE, 0, self._shape).astype(int)
        last = np.clip((high[:2] - self._corner) // self.SIDE + 1, 0, self._shape).astype(int)
        rows = np.arange(first[0], last[0]) * self._shape[1]
        spans = zip(self._starts[rows + first[1]], self._starts[rows + last[1]], strict=True)
        return np.concatenate(
            [self.points[:0], *(self.points[start:stop] for start, stop in spans)]
        )


class Survey:
    """A survey's thinned points and what is derived from them. Make one with `prepare` or `load`.

    Attributes:
      origin: float64; everything else is float32, from here. All are in metres.
      crs: the WKT of its reference system, or "".
      units: metres in that system's unit of x, of y and of z.
      rounded: whether its coordinates had lost digits to float32.
    """

    def __init__(
        self, origin: np.ndarray, points: np.ndarray, wkt: str, rounded: bool = False
    ) -> None:
        self.origin, self.crs, self.units, self.rounded = origin, wkt, crs.units_of(wkt), rounded
        self.relief: Relief = make_relief(points)
        self.images = search.survey_images(self.relief)
        tiles = functools.partial(Tiles, corner=self.relief.corner, shape=self.relief.low.shape)
        self.tiles = tiles(points)
        parts = np.array_split(self.tiles.points, len(points) // 500_000 + 1)
        between = np.concatenate([self._is_between(part) for part in parts])
        self.upright, self.flat = (
            tiles(self.tiles.points[between]),
            tiles(self.tiles.points[~between][::_FLAT_ANCHORS]),
        )
        self._edges: dict[Any, np.ndarray] = {}

    @classmethod
    def prepare(
        cls,
        sources: Scan | Iterable[Scan],
        *,
        max_cells: int = UrbanSettings.max_cells,
        **settings: Any,
    ) -> "Survey":
        """From tiles in a projected system: files, folders, globs, clouds or arrays; or a saved index.

        LAS and LAZ are read in chunks, without their noise and withheld points. `max_cells` is the
        most square metres in the bounding box; other keywords are the fields of `ReadSettings`.
        """
        items, reading = list(_expanded(sources)), ReadSettings(**settings)
        if len(items) == 1 and _is_index(items[0]):
            return cls.load(items[0], max_cells=max_cells)
        origin, parts, wkt, name = None, list[np.ndarray](), "", "survey"
        corners, rounded = np.zeros((0, 3)), False
        for chunk in chunks_of(items, reading):
            name, points, wkt = chunk.name, chunk.points, wkt or chunk.crs
            if len(points):
                origin = np.round(np.median(points[::100], axis=0)) if origin is None else origin
                corners = np.vstack([corners, points.min(axis=0), points.max(axis=0)])
                _check_extent(corners, name, max_cells)
                parts.append(downsampled(points - origin, _VOXEL).astype(np.float32))
                rounded |= chunk.rounded
        if origin is None:
            raise InputError(name, "holds no points")
        return cls(origin, np.concatenate(parts), wkt, rounded)

    @functools.cached_property
    def crowns(self) -> search.Images:
        """What a cloud with no walls is correlated with."""
        return self.images._replace(field=search.contrast(self.relief))

    def pose_in_own_units(self, pose: np.ndarray) -> np.ndarray:
        """(..., 4, 4) poses in metres, with their translations put in the survey's units."""
        return scaled(pose, 1 / np.array(self.units))

    def pose_in_metres(self, pose: np.ndarray) -> np.ndarray:
        """The inverse of `pose_in_own_units`."""
        return scaled(pose, np.array(self.units))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes the index, a .npz file that `load` and `--to` take in place of the tiles."""
        with new_file(Path(path), overwrite) as file:
            np.savez(
                file,
                format_version=1 if self.units == METRIC else FORMAT_VERSION,
                origin=self.origin,
                survey_points=self.tiles.points,
                crs=self.crs,
                rounded=self.rounded,
            )

    @classmethod
    def load(cls, path: PathLike, *, max_cells: int = UrbanSettings.max_cells) -> "Survey":
        """Reads an index."""
        with opened(path) as file:
            arrays = read_arrays(file, os.fspath(path), ReadSettings())
        version = arrays.get("format_version", np.array(None)).tolist()
        if version not in (1, FORMAT_VERSION):
            raise InputError(
                path, f"has format_version {version}, not 1 or {FORMAT_VERSION}; upgrade jaxlidar"
            )
        origin, points, wkt = (
            arrays.get(key, np.zeros(0)) for key in ("origin", "survey_points", "crs")
        )
        shapes = (
            origin.shape,
            points.shape[1:],
            origin.dtype.kind + points.dtype.kind + wkt.dtype.kind,
        )
        if (
            shapes != ((3,), (3,), "ffU")
            or not len(points)
            or not np.isfinite(points + origin[0]).all()
        ):
            raise InputError(path, "is a damaged survey index; make it again with --save-index")
        _check_extent(points, os.fspath(path), max_cells)
        with blamed(os.fspath(path), "survey index", "make it again with --save-index"):
            crs.units_of(str(wkt))
            rounded = bool(arrays.get("rounded", False))
        return cls(origin, points, str(wkt), rounded)

    def wall_edges(self, low: np.ndarray, high: np.ndarray, settings: UrbanSettings) -> np.ndarray:
        """The part of the paper's global edge map inside a box. Each tile is made when first needed."""
        first, last = (np.floor(corner[:2] / _EDGE_TILE).astype(int) for corner in (low, high))
        keys = [(*(first + step).tolist(), settings) for step in np.ndindex(*(last - first + 1))]
        for key in keys:
            if key not in self._edges:
                self._edges[key] = self._tile_edges(np.array(key[:2]) * _EDGE_TILE, settings)
        return inside(np.concatenate([self._edges[key] for key in keys]), low, high)

    def _tile_edges(self, low: np.ndarray, settings: UrbanSettings) -> np.ndarray:
        box = low - _EDGE_MARGIN, low + _EDGE_TILE + _EDGE_MARGIN
        walls = []
        # Where walls are sparse, roofs and ground fill every neighbourhood: look without them too.
        for tiles, count in (
            (self.tiles, settings.neighbours),
            (self.upright, max(settings.neighbours // 3, 3)),
        ):
            points = downsampled(inside(tiles.around(*box), *box), settings.voxel_size)
            low_around, top_around = self.relief.span(points)
            rows = np.flatnonzero(
                top_around - low_around > LOWEST_WALL
            )  # no other can be on a wall
            found = wall_points(
                *padded(*local_planes(points, count, rows)), np.array([0.0, 0, -1]), settings
            )
            walls.append(points[rows[np.asarray(found)[: len(rows)]]])
        return inside(edge_map(np.concatenate(walls), settings), low, low + _EDGE_TILE)

    def _is_between(self, points: np.ndarray) -> np.ndarray:
        low, top = self.relief.span(points)
        return (points[:, 2] > low + 0.4) & (points[:, 2] < top - 0.4)


def inside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points within a box in x and y."""
    x, y = points[:, 0], points[:, 1]
    return points[(x >= low[0]) & (x < high[0]) & (y >= low[1]) & (y < high[1])]


def _expanded(sources: Any) -> Iterator[Any]:
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        yield from (files_of(source)[0] if isinstance(source, str | os.PathLike) else [source])


def _is_index(item: Any) -> bool:
    if not isinstance(item, Path) or item.suffix.lower() in (".las", ".laz"):
        return False
    with opened(item) as file:
        return file.read(64)[30:48] == b"format_version.npy"  # the first name in the archive


def _check_extent(points: np.ndarray, name: str, max_cells: int) -> None:
    x, y, z = np.float64(points.max(axis=0)) - points.min(axis=0) + 1
    if z > _HIGHEST:
        raise InputError(name, f"makes the survey {z / 1e3:.0f} km high; remove its far outliers")
    if x * y > max_cells or max(x, y) > _VOXEL * (1 << 21):
        raise InputError(
            name,
            f"makes the survey span {x / 1e3:.1f} x {y / 1e3:.1f} km, over the limit of "
            f"{max_cells / 1e6:g} km2; remove far outliers, or raise --max-cells",
        )
