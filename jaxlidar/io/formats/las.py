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
from jaxlidar.io import limits, units
from jaxlidar.io.cloud import Cloud, from_columns, to_columns
from jaxlidar.io.extras import blamed
from jaxlidar.io.formats.colours import COLOURS, in_16_bits
from jaxlidar.io.formats.las_time import are_standard, in_gps_time
from jaxlidar.settings import ReadSettings

_CHUNK = 1 << 25  # bytes; a LAZ header's count cannot be checked before decompressing
_SCALES = (1e-4, 1e-3)
_LARGEST = 2**31 - 2
_IN_A_MAP = 250.0  # metres to the nearest return; a miss at such an origin would spoil the bounds
DAMAGE = (laspy.LaspyException, lazrs.LazrsError, ValueError, struct.error, OverflowError)


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """The cloud in an open LAS or LAZ file."""
    with blamed(name, "LAS or LAZ file"), np.errstate(all="ignore"):
        parts = [(header, _columns(chunk)) for header, chunk in chunks(file, name, settings)]
    columns = {
        key: np.concatenate([part.pop(key) for _, part in parts]) for key in list(parts[0][1])
    }
    header = parts[0][0]
    metadata = {"las_header": header}
    if wkt := system_of(header, name):
        from jaxlidar.io import crs

        metadata["claimed_units"] = crs.units_of(wkt)
        if len(columns["x"]) and settings.unit == "auto":
            middle = np.array([np.median(columns[axis][::100]) for axis in "xyz"])
            metadata["distortion"] = crs.distortion(wkt, middle)
    return from_columns(columns, name, metadata=metadata)


def system_of(header: Any, name: str) -> str:
    """The WKT of a header's reference system, or ""."""
    if all(r.user_id != "LASF_Projection" for r in (*header.vlrs, *(header.evlrs or ()))):
        return ""
    from jaxlidar.io.crs import crs_of  # pyproj is slow to import

    with blamed(name, "LAS or LAZ file", "set its reference system again"):
        return crs_of(header)


def chunks(file: BinaryIO, name: str, settings: ReadSettings) -> Iterator[tuple[Any, Any]]:
    """The header and some of laspy's point records, at least once and until all are read."""
    size = file.seek(0, os.SEEK_END)
    with blamed(name, "LAS or LAZ file"):
        _check_counts(file, size, name, settings)
        file.seek(0)
        with laspy.open(file, closefd=False) as reader:
            header = reader.header
            room = max(size - header.offset_to_point_data, 0) // header.point_format.size
            if not header.are_points_compressed and room < header.point_count:
                raise limits.cut_short(name, header.point_count, room)
            limits.check_points(header.point_count, name, settings)
            if not header.point_count:
                yield header, laspy.ScaleAwarePointRecord.zeros(0, header=header)
            yield from (
                (header, chunk)
                for chunk in reader.chunk_iterator(_CHUNK // header.point_format.size)
            )


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes `cloud`, compressed if `name` ends in .laz; other fields become extra dimensions."""
    columns = to_columns(cloud, ("NormalX", "NormalY", "NormalZ"))
    columns = {key: values for key, values in columns.items() if key not in ("x", "y", "z")}
    points = np.where((valid := cloud.valid)[:, None], cloud.points, 0.0)  # LAS has no NaN
    if not valid.all():
        columns["withheld"] = ~valid | (columns.get("withheld", 0) != 0)
        if valid.any() and cloud.distances[valid].min() > _IN_A_MAP:
            points, columns = points[valid], {key: v[valid] for key, v in columns.items()}
    try:
        header = _header(cloud, points, name)
        name_system(header, cloud, name)
        if cloud.metadata.get("las_header") is None:
            columns = as_specified(columns, len(points))
            if are_standard(times := columns.get("gps_time", np.zeros(0))):
                columns["gps_time"] = in_gps_time(times)
                header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        dimensions = {_dimension(header, key, values): values for key, values in columns.items()}
        data = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
        data.x, data.y, data.z = points.T
        for key, values in dimensions.items():
            stored = header.point_format.dimension_by_name(key)
            bits = stored.kind == laspy.DimensionKind.BitField
            data[key] = values.astype(np.uint8) if bits else values
        undeclare_ranges(data.header)
        data.write(file, do_compress=name.lower().endswith(".laz"))
    except (*DAMAGE, TypeError) as error:
        raise OutputError(name, f"LAS cannot hold this cloud ({error}); use .pcd") from error


def _check_counts(file: BinaryIO, size: int, name: str, settings: ReadSettings) -> None:
    """laspy loops over, and lazrs allocates, as many records and chunks as a file claims."""
    file.seek(0)
    header = file.read(247)
    if not header.startswith(b"LASF"):
        raise InputError(name, "is not a LAS or LAZ file: it does not start with 'LASF'")
    start, records, point_format = struct.unpack_from("<IIB", header, 96)
    if start > size or 54 * records > start:
        raise InputError(name, "has a header that is cut short or damaged; copy it again")
    if start > settings.max_header_bytes:
        raise limits.long_header(name, settings)
    at, extended = struct.unpack_from("<QI", header, 235) if header[25] >= 4 else (0, 0)
    for _ in range(extended):
        file.seek(min(at, size) + 20)
        if (at := at + 60 + int.from_bytes(file.read(8), "little")) > size:
            raise InputError(name, "is cut short inside its last records; copy it again")
    if point_format & 0x80:  # compressed
        file.seek(start)
        table = int.from_bytes(file.read(8), "little", signed=True)
        file.seek(min(max(table, 0), size) + 4)
        if table > size or (table > 0 and int.from_bytes(file.read(4), "little") > size):
            raise InputError(name, "is cut short, or its table of chunks is damaged; copy it again")


def _columns(chunk: Any) -> dict[str, np.ndarray]:
    names = [key for key in chunk.point_format.dimension_names if key not in ("X", "Y", "Z")]
    return {key: np.array(chunk[key]) for key in ("x", "y", "z", *names)}


def _header(cloud: Cloud, points: np.ndarray, name: str) -> Any:
    """A header whose scale and offset keep `points` to a millimetre or better."""
    source = cloud.metadata.get("las_header")
    if source is None:
        coloured = in_16_bits(cloud.fields) is not None
        header = laspy.LasHeader(point_format=7 if coloured else 6, version="1.4")
        header.global_encoding.wkt = True  # required from point format 6 on, even with no system
    else:
        header = copy.deepcopy(source)
        # laspy writes no 1.0, whose records 1.1 shares, and no format too new for its version.
        least = (1, 1, 2, 2, 3, 3, 4)[min(header.point_format.id, 6)]
        if header.version.minor < least:
            header.version, header.extra_vlr_bytes = laspy.header.Version(1, least), b""
        for index in (header.vlrs, header.evlrs or []):  # a COPC index is void once rewritten
            index[:] = [record for record in index if record.user_id != "copc"]
        steps = (points - header.offsets) / header.scales
        on_steps = np.abs(steps - np.rint(steps)) < np.maximum(1e-3, 1e-8 / header.scales)
        if np.all(on_steps) and np.all(np.abs(steps) < _LARGEST):
            return header
    return scaled_header(header, points, name)


def scaled_header(header: Any, points: np.ndarray, name: str) -> Any:
    """The header, with the finest scale that spans `points`."""
    centre = np.rint((points.min(axis=0) + points.max(axis=0)) / 2) if len(points) else np.zeros(3)
    for scale in _SCALES:
        for offsets in (np.zeros(3), centre):
            if np.all(np.abs(points - offsets) < _LARGEST * scale):
                header.scales, header.offsets = np.full(3, scale), offsets
                return header
    raise OutputError(name, "LAS cannot span these points at a millimetre; use .ply or .pcd")


def name_system(header: Any, cloud: Cloud, name: str) -> None:
    """Gives the header the cloud's `crs`; or, if it has no system, one that states the units."""
    own = units.units_of(cloud)
    if "crs" not in cloud.metadata and (own == units.METRIC or system_of(header, name)):
        return
    from jaxlidar.io import crs

    header.version = max(header.version, laspy.header.Version(1, 4))  # the first to hold WKT
    crs.set_crs(header, cloud.metadata["crs"] if "crs" in cloud.metadata else crs.in_units("", own))


def undeclare_ranges(header: Any) -> None:
    """Makes the extra dimensions state no least and greatest value; laspy takes a first point's."""
    for record in header.vlrs.get("ExtraBytesVlr"):
        for dimension in record.extra_bytes_structs:
            if dimension.data_type:  # or else the options hold a count of bytes
                dimension.options &= ~(dimension.MIN_BIT_MASK | dimension.MAX_BIT_MASK)


def as_specified(columns: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Fields from another format, with returns counted from 1 and colours of 16 bits."""
    first = np.ones(count, np.uint8)
    returns = {"return_number": first, "number_of_returns": first}
    number = columns.get("return_number", first)
    if number.ndim == 1 and number.dtype.kind in "iu" and number.max(initial=0) <= 15:
        returns["number_of_returns"] = first * number.max(initial=1)
    colours = in_16_bits(columns)
    return returns | columns | ({} if colours is None else dict(zip(COLOURS, colours, strict=True)))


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
