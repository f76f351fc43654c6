"""PCL's PCD format: ascii, binary and binary_compressed in; binary, or for map coordinates ascii, out."""

import math
import struct
from typing import Any, BinaryIO

import lzf
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits, units
from jaxlidar.io.cloud import NO_VIEWPOINT, Cloud, from_columns, pack, to_columns
from jaxlidar.io.formats import records
from jaxlidar.settings import ReadSettings

_Record = list[records.Property]

_TYPES = {"F4", "F8", "I1", "I2", "I4", "I8", "U1", "U2", "U4", "U8"}
_KEYS = {"VERSION", "FIELDS", "COLUMNS", "SIZE", "TYPE", "COUNT", "WIDTH", "HEIGHT", "POINTS"}
_LZF_BEST_RATIO = 88  # a three-byte back reference stands for at most 264 bytes
_LARGEST_RECORD = 1 << 20
_NORMALS = ("normal_x", "normal_y", "normal_z")


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """The cloud in an open PCD file."""
    file = records.as_saved(file, name, settings)
    header, comments = _read_header(file, name, settings)
    properties = _properties(header, name)
    width, height = _count(header, "WIDTH", 0, name), _count(header, "HEIGHT", 1, name)
    if "POINTS" not in header and "WIDTH" not in header:
        raise InputError(name, "has neither POINTS nor WIDTH in its header")
    count = _count(header, "POINTS", width * height, name)
    encoding = " ".join(header["DATA"]).lower()
    if encoding == "ascii":
        columns = _text_columns(file, properties, count, name, settings)
    elif encoding == "binary":
        columns = records.binary_columns(file, properties, count, name, settings)
    elif encoding == "binary_compressed":
        columns = _compressed_columns(file, properties, count, name, settings)
    else:
        raise InputError(name, f"has the unknown PCD encoding {encoding[:40]!r}")
    shape = (height, width) if width * height == count else None
    doubles = encoding != "ascii" and any(p.name == "x" and p.dtype == float for p in properties)
    metadata = {
        "pcd_doubles": doubles,
        **_viewpoint(header, name, settings),
        **units.claim_of(comments),
    }
    return from_columns(columns, name, shape, metadata)


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes `cloud` as binary PCD; as text if it needs doubles and did not come with them.

    Open3D's usual reader takes binary doubles for zeros, and says nothing.
    """
    was_double = cloud.metadata.get("pcd_doubles", False)
    columns = records.header_safe(to_columns(cloud, _NORMALS, keep_doubles=was_double), name)
    doubles = columns["x"].dtype == np.float64
    as_text = doubles and not was_double
    if doubles:  # Open3D's other reader takes the normals' type from the coordinates
        columns |= {key: columns[key].astype(float) for key in _NORMALS if key in columns}
    if as_text and "rgb" in columns and columns["rgb"].dtype == np.float32:
        columns["rgb"] = columns["rgb"].view(np.uint32)  # its bits may be those of a NaN
    height, width = cloud.shape or (1, len(cloud))
    header = {
        "VERSION": [0.7],
        "FIELDS": list(columns),
        "SIZE": [v.dtype.itemsize for v in columns.values()],
        "TYPE": [v.dtype.kind.upper() for v in columns.values()],
        "COUNT": [math.prod(v.shape[1:]) for v in columns.values()],
        "WIDTH": [width],
        "HEIGHT": [height],
        "VIEWPOINT": cloud.metadata.get("viewpoint", (0, 0, 0, 1, 0, 0, 0)),
        "POINTS": [len(cloud)],
        "DATA": ["ascii" if as_text else "binary"],
    }
    lines = [f"# {text}" for text in units.comment_on(cloud)]
    lines += [" ".join([key, *map(str, values)]) for key, values in header.items()]
    file.write("\n".join(["# .PCD v0.7 - Point Cloud Data file format", *lines, ""]).encode())
    if as_text:
        file.writelines(f"{' '.join(row)}\n".encode() for row in records.text_rows(columns))
    else:
        file.write(pack(columns).tobytes())


def _read_header(
    file: BinaryIO, name: str, settings: ReadSettings
) -> tuple[dict[str, list[str]], list[list[str]]]:
    """The values of each key, and the words of each comment."""
    header: dict[str, list[str]] = {}
    comments = []
    for key, *values in records.header_lines(file, name, settings):
        if key.startswith("#"):
            comments.append(values)
            continue
        if not header and key.upper() not in _KEYS:
            raise InputError(name, "is not a PCD file: it does not start with a PCD header")
        header[key.upper()] = values
        if "DATA" in header:
            break
    return header, comments


def _count(header: dict[str, list[str]], key: str, default: int, name: str) -> int:
    return records.whole_number(" ".join(header[key]), name, key) if key in header else default


def _properties(header: dict[str, list[str]], name: str) -> _Record:
    names = header.get("FIELDS") or header.get("COLUMNS")
    if not names:
        raise InputError(name, "has no FIELDS in its header")
    limits.check_fields(len(names), name)
    defaults = {"SIZE": "4", "TYPE": "F", "COUNT": "1"}  # headers before v0.7 leave them out
    sizes, types, counts = (header.get(k, [v] * len(names)) for k, v in defaults.items())
    if not len(names) == len(sizes) == len(types) == len(counts):
        raise InputError(name, "has FIELDS, SIZE, TYPE and COUNT of different lengths")
    properties = []
    for field, size, kind, count in zip(names, sizes, types, counts, strict=True):
        if kind.upper() + size not in _TYPES:
            raise InputError(name, f"field {field!r} has the unknown type {kind}{size}")
        length = records.whole_number(count, name, "COUNT")
        properties.append(records.Property(field, np.dtype(f"<{kind.lower()}{size}"), length))
    if not 0 < records.record_size(properties) <= _LARGEST_RECORD:
        raise InputError(name, f"claims {records.record_size(properties)} bytes a point")
    return properties


def _viewpoint(header: dict[str, list[str]], name: str, settings: ReadSettings) -> dict[str, Any]:
    try:
        viewpoint = tuple(map(float, header.get("VIEWPOINT", NO_VIEWPOINT)))
    except ValueError:
        viewpoint = ()
    if len(viewpoint) != 7 or not all(map(math.isfinite, viewpoint)):
        raise InputError(name, "has a VIEWPOINT that is not seven numbers")
    return (
        {}
        if viewpoint == NO_VIEWPOINT
        else {"viewpoint": viewpoint, "viewpoint_is": settings.viewpoint}
    )


def _text_columns(
    file: BinaryIO, properties: _Record, count: int, name: str, settings: ReadSettings
) -> dict[str, np.ndarray]:
    """A float `rgb` holds a colour in its bits. PCL prints that float, or its bits as an integer."""
    packed = records.Property("rgb", np.dtype("<f4"))
    if packed not in properties:
        return records.text_columns(file, properties, count, name, settings)
    index, start = properties.index(packed), file.tell()
    column, width = (sum(p.length for p in some) for some in (properties[:index], properties))
    lines = next(records.text_lines(file, min(count, 1000), width, name), [])
    words = [b"".join(line.split()[column : column + 1]) for line in lines]
    file.seek(start)
    wide = [*properties[:index], packed._replace(dtype=np.dtype(float)), *properties[index + 1 :]]
    columns = records.text_columns(file, wide, count, name, settings)
    if columns["rgb"].dtype == float:
        with np.errstate(over="ignore", invalid="ignore"):
            values = columns["rgb"]
            bits = np.nan_to_num(values).astype(np.uint32)
            are_bits = all(word.isdigit() or word == b"nan" for word in words)
            are_bits = are_bits and np.array_equal(bits, np.nan_to_num(values))
            columns["rgb"] = bits.view(np.float32) if are_bits else values.astype(np.float32)
    return columns


def _compressed_columns(
    file: BinaryIO, properties: _Record, count: int, name: str, settings: ReadSettings
) -> dict[str, np.ndarray]:
    """LZF-compressed data, which holds one whole field after another."""
    if count == 0:
        return records.binary_columns(file, properties, 0, name, settings)
    limits.check_points(count, name, settings)
    body = file.read()
    packed, size = struct.unpack("<II", body[:8].ljust(8, b"\xff"))
    if len(body) < 8 + packed:
        raise InputError(name, "is cut short inside its compressed data")
    if size != count * records.record_size(properties):
        properties = [p for p in properties if p.name != "_"]  # PCL compresses no padding
    if size != count * records.record_size(properties) or size > packed * _LZF_BEST_RATIO:
        raise InputError(name, f"has compressed data that does not match its {count} points")
    try:
        data = lzf.decompress(body[8 : 8 + packed], size)
    except ValueError:
        data = None
    if data is None or len(data) != size:
        raise InputError(name, "has damaged compressed data")
    blocks, offset = [], 0
    for p in properties:
        block = np.frombuffer(data, p.dtype, count * p.length, offset)
        blocks.append(block.reshape(count, p.length))
        offset += block.nbytes
    return records.named_columns(properties, blocks)
