"""An airborne survey, prepared once for any number of scans."""

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import crs, las
from jaxlidar.io.arrays import read_arrays
from jaxlidar.io.atomic import new_file
from jaxlidar.io.files import PathLike, opened
from jaxlidar.io.sequence import files_of, read
from jaxlidar.settings import ReadSettings, UrbanSettings
from jaxlidar.urban import edge_map, search, wall_points
from jaxlidar.urban.relief import Relief, make_relief
from jaxlidar.workflows.inputs import Scan, one_cloud
from jaxlidar.workflows.normals import local_planes, padded

FORMAT_VERSION = 1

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
      origin: float64; everything else is float32, from here.
      crs: the WKT of its reference system, or "".
    """

    def __init__(self, origin: np.ndarray, points: np.ndarray, wkt: str) -> None:
        self.origin, self.crs = origin, wkt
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
        """From tiles in projected metres: files, folders, globs, clouds or arrays; or a saved index.

        LAS and LAZ are read in chunks, without their noise and withheld points. `max_cells` is the
        most square metres in the bounding box; other keywords are the fields of `ReadSettings`.
        """
        items, reading = list(_expanded(sources)), ReadSettings(**settings)
        if len(items) == 1 and _is_index(items[0]):
            return cls.load(items[0], max_cells=max_cells)
        origin, parts, wkt, name = None, list[np.ndarray](), "", "survey"
        corners = np.zeros((0, 3))
        for name, system, points in _chunks(items, reading):
            if system and wkt and system != wkt and not crs.are_same(system, wkt):
                raise InputError(name, "is in another reference system than the tiles before it")
            wkt = wkt or system
            if len(points):
                if not system:
                    crs.refuse_degrees(points, name)
                origin = np.round(np.median(points[::100], axis=0)) if origin is None else origin
                corners = np.vstack([corners, points.min(axis=0), points.max(axis=0)])
                _check_extent(corners, name, max_cells)
                parts.append(downsampled(points - origin, _VOXEL).astype(np.float32))
        if origin is None:
            raise InputError(name, "holds no points")
        return cls(origin, np.concatenate(parts), wkt)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes the index, a .npz file that `load` and `--to` take in place of the tiles."""
        with new_file(Path(path), overwrite) as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                origin=self.origin,
                survey_points=self.tiles.points,
                crs=self.crs,
            )

    @classmethod
    def load(cls, path: PathLike, *, max_cells: int = UrbanSettings.max_cells) -> "Survey":
        """Reads an index."""
        with opened(path) as file:
            arrays = read_arrays(file, os.fspath(path), ReadSettings())
        version = arrays.get("format_version", np.array(None)).tolist()
        if version != FORMAT_VERSION:
            raise InputError(
                path, f"has format_version {version}, not {FORMAT_VERSION}; upgrade jaxlidar"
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
        return cls(origin, points, str(wkt))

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
            found = wall_points(
                *padded(*local_planes(points, count)), np.array([0.0, 0, -1]), settings
            )
            walls.append(points[np.asarray(found)[: len(points)]])
        return inside(edge_map(np.concatenate(walls), settings), low, low + _EDGE_TILE)

    def _is_between(self, points: np.ndarray) -> np.ndarray:
        low, top = self.relief.span(points)
        return (points[:, 2] > low + 0.4) & (points[:, 2] < top - 0.4)


def downsampled(points: np.ndarray, size: float) -> np.ndarray:
    """The mean of the points in each voxel."""
    if not len(points):
        return points
    cells = [np.floor(column / size).astype(np.int64) for column in points.T]
    cells = [cell - cell.min() for cell in cells]
    _, rows = np.unique((cells[0] << 42) + (cells[1] << 21) + cells[2], return_inverse=True)
    return (
        np.column_stack([np.bincount(rows, column) for column in points.T])
        / np.bincount(rows)[:, None]
    )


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


def _chunks(items: list[Any], settings: ReadSettings) -> Iterator[tuple[str, str, np.ndarray]]:
    """The name, reference system and some points of each tile in turn."""
    for item in items:
        if isinstance(item, Path) and item.suffix.lower() in (".las", ".laz"):
            with opened(item) as file:
                for header, chunk in las.chunks(file, str(item), settings):
                    good = ~np.isin(chunk.classification, (7, 18)) & (
                        np.asarray(chunk.withheld) == 0
                    )
                    points = np.column_stack([chunk.x, chunk.y, chunk.z])[good]
                    yield str(item), crs.crs_of(header, str(item)), points
        else:
            cloud = (
                read(item, **vars(settings))
                if isinstance(item, Path)
                else one_cloud(item, "survey")
            )
            header, points = cloud.metadata.get("las_header"), cloud.points[cloud.valid]
            system = crs.crs_of(header, cloud.name) if header else ""
            for part in np.array_split(points, len(points) // 1_000_000 + 1):
                yield cloud.name, system, part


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
