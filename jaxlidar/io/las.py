"""LAS and LAZ through laspy. A cloud that came from LAS goes back with its own header."""

import copy
import os
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import laspy
import lazrs
import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import records
from jaxlidar.io.cloud import Cloud, from_columns, to_columns

_CHUNK = 1_000_000  # points; a LAZ header's count cannot be checked before decompressing
_SCALES = (1e-4, 1e-3)
_LARGEST = 2**31 - 2
_DAMAGE = (laspy.LaspyException, lazrs.LazrsError, ValueError, struct.error, OverflowError)


def read(file: BinaryIO, name: str) -> Cloud:
    """The cloud in an open LAS or LAZ file."""
    parts = list(chunks(file, name))
    tables = [_columns(chunk) for _, chunk in parts]
    columns = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    return from_columns(columns, name, metadata={"las_header": parts[0][0]})


def chunks(file: BinaryIO, name: str) -> Iterator[tuple[Any, Any]]:
    """The header and some of laspy's point records, at least once and until all are read."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    try:
        with laspy.open(file, closefd=False) as reader:
            header = reader.header
            room = max(size - header.offset_to_point_data, 0) // header.point_format.size
            if not header.are_points_compressed and room < header.point_count:
                raise records.cut_short(name, header.point_count, room)
            if size < header.offset_to_point_data:
                raise InputError(name, "ends inside its header; the file is cut short")
            if not header.point_count:
                yield header, laspy.ScaleAwarePointRecord.zeros(0, header=header)
            yield from ((header, chunk) for chunk in reader.chunk_iterator(_CHUNK))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(name, f"is not a whole LAS or LAZ file ({error})") from error


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes `cloud`, compressed if `name` ends in .laz; other fields become extra dimensions."""
    columns = to_columns(cloud, ("NormalX", "NormalY", "NormalZ"))
    columns = {key: values for key, values in columns.items() if key not in ("x", "y", "z")}
    points = np.where(cloud.valid[:, None], cloud.points, 0.0)  # LAS has no NaN
    try:
        header = _header(cloud, points, name)
        if "crs" in cloud.metadata:
            from jaxlidar.io.crs import set_crs  # pyproj is slow to import

            header.version = laspy.header.Version(1, 4)  # the first that can hold WKT
            set_crs(header, cloud.metadata["crs"])
        dimensions = {_dimension(header, key, values): values for key, values in columns.items()}
        data = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(cloud), header=header))
        data.x, data.y, data.z = points.T
        for key, values in dimensions.items():
            stored = header.point_format.dimension_by_name(key)
            bits = stored.kind == laspy.DimensionKind.BitField
            data[key] = values.astype(np.uint8) if bits else values
        data.write(file, do_compress=name.lower().endswith(".laz"))
    except (*_DAMAGE, TypeError) as error:
        raise OutputError(name, f"LAS cannot hold this cloud ({error}); use .pcd") from error


def _columns(chunk: Any) -> dict[str, np.ndarray]:
    names = [key for key in chunk.point_format.dimension_names if key not in ("X", "Y", "Z")]
    return {key: np.array(chunk[key]) for key in ("x", "y", "z", *names)}


def _header(cloud: Cloud, points: np.ndarray, name: str) -> Any:
    """A header whose scale and offset keep `points` to a millimetre or better."""
    source = cloud.metadata.get("las_header")
    if source is None:
        header = laspy.LasHeader(point_format=7 if "red" in cloud.fields else 6, version="1.4")
    else:
        header = copy.deepcopy(source)
        for index in (header.vlrs, header.evlrs or []):  # a COPC index is void once rewritten
            index[:] = [record for record in index if record.user_id != "copc"]
        steps = (points - header.offsets) / header.scales
        if np.all(np.abs(steps - np.rint(steps)) < 1e-3) and np.all(np.abs(steps) < _LARGEST):
            return header
    centre = np.rint((points.min(axis=0) + points.max(axis=0)) / 2) if len(points) else np.zeros(3)
    for scale in _SCALES:
        for offsets in (np.zeros(3), centre):
            if np.all(np.abs(points - offsets) < _LARGEST * scale):
                header.scales, header.offsets = np.full(3, scale), offsets
                return header
    raise OutputError(name, "LAS cannot span these points at a millimetre; use .ply or .pcd")


def _dimension(header: Any, key: str, values: np.ndarray) -> str:
    """The dimension that takes a field, added to `header` unless one holds it exactly."""
    if key in header.point_format.dimension_names:
        info = header.point_format.dimension_by_name(key)
        if not info.is_standard or info.kind == laspy.DimensionKind.FloatingPoint:
            return key
        if np.all((values == np.floor(values)) & (values >= info.min) & (values <= info.max)):
            return key
        return _dimension(header, f"{key}_raw", values)  # such as KITTI's intensity in [0, 1]
    dtype = np.dtype("u1") if values.dtype == bool else values.dtype
    kind = dtype if values.ndim == 1 else np.dtype((dtype, values.shape[1:]))
    header.add_extra_dim(laspy.ExtraBytesParams(key, kind))
    return key
