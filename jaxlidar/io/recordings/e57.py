"""E57, through pye57. A scan comes in the file's frame, with its scanner's pose as its viewpoint."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, from_columns
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.settings import ReadSettings

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_INVALID = ("cartesianInvalidState", "sphericalInvalidState")
_FIELDS = {
    "intensity": ("intensity", "f"),
    "colorRed": ("red", "H"),
    "colorGreen": ("green", "H"),
    "colorBlue": ("blue", "H"),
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
        kinds = dict.fromkeys((*_CARTESIAN, *_SPHERICAL, *_INVALID), "d")
        kinds |= {key: kind for key, (_, kind) in _FIELDS.items()}
        count = header.point_count
        # Buffers of our own: pye57's hold no time, and only eight bits of a colour.
        data = {key: np.zeros(count, kinds[key]) for key in header.point_fields if key in kinds}
        buffers = library.VectorSourceDestBuffer()
        for key, values in data.items() if count else ():
            buffers.append(
                library.SourceDestBuffer(file.image_file, key, values, count, True, True)
            )
        if count:
            reader = header.points.reader(buffers)
            reader.read()
            reader.close()
        pose = (*header.translation, *header.rotation) if header.has_pose() else None
        points = _positions(data)
        missed = sum((data[key] for key in _INVALID if key in data), ~points.any(axis=0)) > 0
        if pose is not None:
            points = header.rotation_matrix @ points + np.array(pose[:3])[:, None]
    columns = dict(zip("xyz", np.where(missed, np.nan, points), strict=True))
    for key in filter(data.__contains__, _FIELDS):
        columns[_FIELDS[key][0]] = (
            data[key].astype(np.int32) if key.endswith("Index") else data[key]
        )
    moved = pose is not None and pose != (0, 0, 0, 1, 0, 0, 0)
    return from_columns(
        columns, name, metadata={"viewpoint": tuple(map(float, pose or ()))} if moved else {}
    )


def _positions(data: dict[str, np.ndarray]) -> np.ndarray:
    if _CARTESIAN[0] in data:
        return np.array([data[key] for key in _CARTESIAN])
    ranges, azimuth, elevation = (data[key] for key in _SPHERICAL)
    flat = np.cos(elevation)
    return ranges * np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
