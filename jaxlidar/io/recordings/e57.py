"""E57, through pye57. A scan comes in the file's frame, with its scanner's pose as its viewpoint."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import NO_VIEWPOINT, Cloud, from_columns
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.formats.colours import COLOURS, as_integers
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.io.viewpoints import rotation_of
from jaxlidar.settings import ReadSettings

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_INVALID = ("cartesianInvalidState", "sphericalInvalidState")
_COLOURS = ("colorRed", "colorGreen", "colorBlue")
_NORMALS = ("nor:normalX", "nor:normalY", "nor:normalZ")  # libE57's extension
_FIELDS = {
    "intensity": ("intensity", "f"),
    "rowIndex": ("row", "d"),
    "columnIndex": ("column", "d"),
    "timeStamp": ("time", "d"),
}


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """Each scan of the file."""
    with _opened(path) as (_, file):
        counts = [file.get_header(index).point_count for index in range(file.scan_count)]
    for index, count in enumerate(counts):
        limits.check_points(count, str(path), settings)
        yield Frame(np.nan, functools.partial(_scan, path, index))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    library = require("pye57", str(path))
    with blamed(str(path), "E57 file"), library.E57(str(path)) as file:
        yield library.libe57, file


def _scan(path: Path, index: int, name: str) -> Cloud:
    with _opened(path) as (library, file):
        header = file.get_header(index)
        data, viewpoint = _arrays(library, file, header), _viewpoint(header.node, name)
        full = _number(header.node, "colorLimits/colorRedMaximum")
        points = _positions(data)
    missed = sum((data[key] for key in _INVALID if key in data), ~points.any(axis=0)) > 0
    rotation = rotation_of(np.array(viewpoint[3:]))
    points = rotation @ points + np.array(viewpoint[:3])[:, None]
    columns = dict(zip("xyz", np.where(missed, np.nan, points), strict=True))
    for key in filter(data.__contains__, _FIELDS):
        columns[_FIELDS[key][0]] = (
            data[key].astype(np.int32) if key.endswith("Index") else data[key]
        )
    if all(key in data for key in _COLOURS):
        colours = as_integers([data[key] for key in _COLOURS], full)
        columns.update(zip(COLOURS, colours, strict=True))
    if all(key in data for key in _NORMALS):
        normals = rotation @ np.array([data[key] for key in _NORMALS])
        columns.update(zip(("nx", "ny", "nz"), normals, strict=True))
    metadata = {} if viewpoint == NO_VIEWPOINT else {"viewpoint": viewpoint}
    return from_columns(columns, name, metadata=metadata)


def _arrays(library: Any, file: Any, header: Any) -> dict[str, np.ndarray]:
    """Through buffers of our own: pye57's hold no time, and only eight bits of a colour."""
    kinds = dict.fromkeys((*_CARTESIAN, *_SPHERICAL, *_INVALID), "d")
    kinds |= dict.fromkeys((*_COLOURS, *_NORMALS), "f")
    kinds |= {key: kind for key, (_, kind) in _FIELDS.items()}
    count = header.point_count
    data = {key: np.zeros(count, kinds[key]) for key in header.point_fields if key in kinds}
    if count:
        buffers = library.VectorSourceDestBuffer()
        for key, values in data.items():
            buffers.append(
                library.SourceDestBuffer(file.image_file, key, values, count, True, True)
            )
        reader = header.points.reader(buffers)
        reader.read()
        reader.close()
    return data


def _viewpoint(scan: Any, name: str) -> tuple[float, ...]:
    """By the elements' names, since their order is free. A zero quaternion is no rotation."""
    paths = [*(f"translation/{k}" for k in "xyz"), *(f"rotation/{k}" for k in "wxyz")]
    pose = tuple(_number(scan, f"pose/{path}") or 0.0 for path in paths)
    if not np.isfinite(pose).all():
        raise InputError(name, "has a scan whose pose is not finite")
    return pose if any(pose[3:]) else (*pose[:3], *NO_VIEWPOINT[3:])


def _number(node: Any, path: str) -> float | None:
    """The value of a numeric element below `node`; None if there is none."""
    for key in path.split("/"):
        if not node.isDefined(key):
            return None
        node = node[key]
    return float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())


def _positions(data: dict[str, np.ndarray]) -> np.ndarray:
    if _CARTESIAN[0] in data:
        return np.array([data[key] for key in _CARTESIAN])
    ranges, azimuth, elevation = (data[key] for key in _SPHERICAL)
    flat = np.cos(elevation)
    return ranges * np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
