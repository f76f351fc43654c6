"""Writes one LAS or LAZ file from many clouds, holding only a few of them at a time."""

from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import laspy
import numpy as np

from jaxlidar.errors import JaxlidarError, OutputError
from jaxlidar.io.cloud import Cloud, unused_name
from jaxlidar.io.formats.colours import COLOURS, in_16_bits
from jaxlidar.io.formats.las import (
    DAMAGE,
    as_specified,
    name_system,
    scaled_header,
    undeclare_ranges,
)
from jaxlidar.io.formats.las_time import are_standard, in_gps_time

_NORMALS = ("NormalX", "NormalY", "NormalZ")
_AT_ONCE = 100_000  # points; LAZ is compressed in parallel by chunks of 50,000


def write(file: BinaryIO, clouds: Iterable[Cloud], bounds: np.ndarray, name: str) -> None:
    """Writes clouds that lie within (2, 3) `bounds`, compressed if `name` ends in .laz.

    The file has the reference system and the fields of the first cloud. Fields that a later
    one lacks are zero. Unix times in `gps_time` become adjusted standard GPS time, and others
    stay on the clock that the first cloud's `las_header` names.
    """
    writer, places, waiting = None, dict[str, str](), bytearray()
    options = {"do_compress": name.lower().endswith(".laz"), "closefd": False}
    try:
        for cloud in clouds:
            columns = _columns(cloud)
            if writer is None:
                header = _header(in_16_bits(columns) is not None, bounds, name)
                name_system(header, cloud, name)
                places = {key: _dimension(header, key, columns) for key in columns}
                header.global_encoding.gps_time_type = _clock(cloud)
                undeclare_ranges(header)
                writer = laspy.LasWriter(file, header, **options)
            waiting += _records(writer.header, cloud, columns, places, name).array.tobytes()
            if len(waiting) >= _AT_ONCE * writer.header.point_format.size:
                _write_records(writer, waiting)
                waiting = bytearray()
        if waiting:
            _write_records(writer, waiting)
        (writer or laspy.LasWriter(file, _header(False, bounds, name), **options)).close()
    except (*DAMAGE, TypeError) as error:
        if isinstance(error, JaxlidarError):
            raise
        raise OutputError(name, f"LAS cannot hold these scans ({error})") from error


def _write_records(writer: Any, packed: bytearray) -> None:
    writer.write_points(laspy.PackedPointRecord.from_buffer(packed, writer.header.point_format))


def _columns(cloud: Cloud) -> dict[str, np.ndarray]:
    columns = as_specified(dict(cloud.fields), len(cloud))
    if cloud.normals is not None:
        columns.update(zip(_NORMALS, cloud.normals.astype(np.float32).T, strict=True))
    if "gps_time" in columns:
        columns["gps_time"] = in_gps_time(columns["gps_time"])
    number, count = columns["return_number"], columns["number_of_returns"]
    if number.ndim == count.ndim == 1 and not count.any():  # many writers leave both at zero
        columns["return_number"] = columns["number_of_returns"] = np.maximum(number, 1)
    return columns


def _clock(cloud: Cloud) -> Any:
    source, kinds = cloud.metadata.get("las_header"), laspy.header.GpsTimeType
    if are_standard(cloud.fields.get("gps_time", np.zeros(0))):
        return kinds.STANDARD
    return kinds.WEEK_TIME if source is None else source.global_encoding.gps_time_type


def _header(is_coloured: bool, bounds: np.ndarray, name: str) -> Any:
    header = laspy.LasHeader(point_format=7 if is_coloured else 6, version="1.4")
    header.global_encoding.wkt = True
    return scaled_header(header, bounds, name)


def _dimension(header: Any, key: str, columns: Mapping[str, np.ndarray]) -> str:
    """The dimension for a field: a standard one only if its type promises that later values fit."""
    values, taken = columns[key], dict.fromkeys(header.point_format.dimension_names)
    if key in header.point_format.standard_dimension_names:
        info = header.point_format.dimension_by_name(key)
        is_small = values.dtype.kind in "biu" and _fits(info, values)
        if values.ndim == 1 and (is_small or key in ("gps_time", *COLOURS)):
            return key
        key = unused_name(f"{key}_raw", columns)
    key, dtype = unused_name(key, taken), np.dtype("u1") if values.dtype == bool else values.dtype
    kind = dtype if values.ndim == 1 else np.dtype((dtype, values.shape[1:]))
    header.add_extra_dim(laspy.ExtraBytesParams(key, kind))
    return key


def _fits(info: Any, values: np.ndarray) -> bool:
    return bool(info.min <= values.min(initial=0) and values.max(initial=0) <= info.max)


def _records(
    header: Any,
    cloud: Cloud,
    columns: Mapping[str, np.ndarray],
    places: Mapping[str, str],
    name: str,
) -> Any:
    records = laspy.ScaleAwarePointRecord.zeros(len(cloud), header=header)
    records.x, records.y, records.z = cloud.points.T
    for key in places.keys() & columns.keys():
        info, values = header.point_format.dimension_by_name(places[key]), columns[key]
        if info.kind != laspy.DimensionKind.FloatingPoint and not _fits(info, values):
            raise OutputError(name, f"cannot hold the field {key!r} of {cloud.name}")
        is_bits = info.kind == laspy.DimensionKind.BitField
        records[places[key]] = values.astype(np.uint8) if is_bits else values
    return records
