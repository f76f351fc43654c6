"""The vertices of a PLY file: ASCII and both byte orders in; little-endian out."""

import math
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import records
from jaxlidar.io.cloud import Cloud, from_columns, pack, to_columns, unused_name

_NAMES = {
    "i1": "char",
    "u1": "uchar",
    "i2": "short",
    "u2": "ushort",
    "i4": "int",
    "u4": "uint",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, name in _NAMES.items()} | {
    np.dtype(code).name: code for code in [*_NAMES, "i8", "u8"]
}
_BYTE_ORDERS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[records.Property]
    lists: list[str]


def read(file: BinaryIO, name: str) -> Cloud:
    """The vertices of an open PLY file; faces and other elements are ignored."""
    encoding, elements = _read_header(file, name)
    names = [element.name for element in elements]
    if "vertex" not in names:
        raise InputError(name, "has no vertex element")
    *before, vertex = elements[: names.index("vertex") + 1]
    if vertex.lists or not vertex.properties:
        raise InputError(name, "has vertices that are not a plain row of numbers each")
    if encoding == "ascii":
        skip = sum(element.rows for element in before)
        columns = records.text_columns(file.read(), vertex.properties, vertex.rows, name, skip)
    elif any(element.lists and element.rows for element in before):
        raise InputError(name, "stores lists before its vertices; save it with the vertices first")
    else:
        skip = sum(element.rows * records.record_size(element.properties) for element in before)
        columns = records.binary_columns(file.read()[skip:], vertex.properties, vertex.rows, name)
    return from_columns(columns, name)


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes `cloud` as binary PLY; a field of several numbers becomes `name_0`, `name_1`, ..."""
    columns: dict[str, np.ndarray] = {}
    for key, values in records.header_safe(to_columns(cloud, ("nx", "ny", "nz")), name).items():
        parts = _narrow(values, key, name).reshape(len(cloud), math.prod(values.shape[1:])).T
        for index, part in enumerate(parts):
            columns[unused_name(key if values.ndim == 1 else f"{key}_{index}", columns)] = part
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(cloud)}"]
    lines += [f"property {_NAMES[v.dtype.str[1:]]} {key}" for key, v in columns.items()]
    file.write("\n".join([*lines, "end_header", ""]).encode())
    file.write(pack(columns).tobytes())


def _narrow(values: np.ndarray, key: str, name: str) -> np.ndarray:
    """PLY has no 64-bit integers: the first of its types that holds every value exactly."""
    if values.dtype.str[1:] in _NAMES:
        return values
    for code in ("i4", "u4", "f8"):
        with np.errstate(invalid="ignore"):
            narrow = values.astype(code)
            if np.array_equal(narrow.astype(values.dtype), values) and np.all(narrow == values):
                return narrow
    raise OutputError(name, f"PLY cannot hold the 64-bit integers of field {key!r}; use .pcd")


def _read_header(file: BinaryIO, name: str) -> tuple[str, list[_Element]]:
    lines = records.header_lines(file, name)
    if next(lines) != ["ply"]:
        raise InputError(name, "is not a PLY file: it does not start with 'ply'")
    encoding, elements = "", list[_Element]()
    for words in lines:
        match words:
            case ["end_header"]:
                break
            case ["comment" | "obj_info", *_]:
                pass
            case ["format", given, _] if given in _BYTE_ORDERS:
                encoding = given
            case ["element", element, rows] if encoding:
                elements.append(
                    _Element(element, records.whole_number(rows, name, element), [], [])
                )
            case ["property", "list", _, _, field] if elements:
                elements[-1].lists.append(field)
            case ["property", kind, field] if elements and kind in _TYPES:
                dtype = np.dtype(_BYTE_ORDERS[encoding] + _TYPES[kind])
                elements[-1].properties.append(records.Property(field, dtype))
            case _:
                raise InputError(name, f"has the bad header line {' '.join(words)[:60]!r}")
    return encoding, elements
