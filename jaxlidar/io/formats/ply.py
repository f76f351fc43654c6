"""The vertices of a PLY file: ASCII and both byte orders in; little-endian out."""

from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import limits, units
from jaxlidar.io.cloud import Cloud, from_columns, pack, to_columns
from jaxlidar.io.formats import records
from jaxlidar.settings import ReadSettings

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
_WRITTEN_AT_ONCE = 1 << 16  # vertices


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[records.Property]
    lists: list[tuple[int, np.dtype, np.dtype]]  # bytes of properties before it; length and item


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """The vertices of an open PLY file; faces and other elements are ignored."""
    file = records.as_saved(file, name, settings)
    encoding, elements, comments = _read_header(file, name, settings)
    names = [element.name for element in elements]
    if "vertex" not in names:
        raise InputError(name, "has no vertex element")
    *before, vertex = elements[: names.index("vertex") + 1]
    if vertex.lists or not vertex.properties:
        raise InputError(name, "has vertices that are not a plain row of numbers each")
    if encoding == "ascii":
        for _ in records.text_lines(file, sum(e.rows for e in before), limits.MOST_FIELDS, name):
            pass
        columns = records.text_columns(file, vertex.properties, vertex.rows, name, settings)
    else:
        for element in before:
            _skip(file, element, name)
        columns = records.binary_columns(file, vertex.properties, vertex.rows, name, settings)
    return from_columns(columns, name, metadata=units.claim_of(comments))


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes `cloud` as binary PLY."""
    safe = records.header_safe(to_columns(cloud, ("nx", "ny", "nz")), name)
    columns = records.flat_columns(
        {key: _narrow(values, key, name) for key, values in safe.items()}
    )
    lines = ["ply", "format binary_little_endian 1.0"]
    lines += [
        *(f"comment {text}" for text in units.comment_on(cloud)),
        f"element vertex {len(cloud)}",
    ]
    names = _NAMES | {"u2": "uint16"}  # the one spelling that Open3D knows
    lines += [f"property {names[v.dtype.str[1:]]} {key}" for key, v in columns.items()]
    file.write("\n".join([*lines, "end_header", ""]).encode())
    for first in range(0, len(cloud), _WRITTEN_AT_ONCE):
        rows = slice(first, first + _WRITTEN_AT_ONCE)
        file.write(pack({key: values[rows] for key, values in columns.items()}).tobytes())


def _narrow(values: np.ndarray, key: str, name: str) -> np.ndarray:
    """The first type that holds every value exactly, of those that PLY has and Open3D reads."""
    if values.dtype.str[1:] in ("u1", "u2", "i4", "f4", "f8"):
        return values
    for code in ("i4", "f8"):
        with np.errstate(invalid="ignore"):
            narrow = values.astype(code)
            if np.array_equal(narrow.astype(values.dtype), values) and np.all(narrow == values):
                return narrow
    raise OutputError(name, f"PLY cannot hold the 64-bit integers of field {key!r}; use .pcd")


def _skip(file: BinaryIO, element: _Element, name: str) -> None:
    """Passes a binary element that comes before the vertices, such as a camera or the faces."""
    fixed, end = records.record_size(element.properties), file.tell() + limits.bytes_left(file)
    least = fixed + sum(counter.itemsize for _, counter, _ in element.lists)
    place = file.tell() + least * element.rows
    if element.lists and place <= end:
        place = file.tell()
        for _ in range(element.rows):
            for offset, counter, item in element.lists:
                file.seek(min(place + offset, end))
                order: Any = "big" if counter.str[0] == ">" else "little"
                length = int.from_bytes(file.read(counter.itemsize), order)
                place += counter.itemsize + length * item.itemsize
            if (place := place + fixed) > end:
                break
    if place > end:
        raise InputError(name, f"is cut short inside its element {element.name!r}; copy it again")
    file.seek(place)


def _read_header(
    file: BinaryIO, name: str, settings: ReadSettings
) -> tuple[str, list[_Element], list[list[str]]]:
    """The encoding, the elements, and the words of each comment."""
    lines = records.header_lines(file, name, settings)
    if next(lines) != ["ply"]:
        raise InputError(name, "is not a PLY file: it does not start with 'ply'")
    encoding, elements, comments = "", list[_Element](), []
    for words in lines:
        if elements:
            limits.check_fields(len(elements[-1].properties) + len(elements[-1].lists), name)
        match words:
            case ["end_header"]:
                break
            case ["comment" | "obj_info", *comment]:
                comments.append(comment)
            case ["format", given, _] if given in _BYTE_ORDERS:
                encoding = given
            case ["element", element, rows] if encoding:
                elements.append(
                    _Element(element, records.whole_number(rows, name, element), [], [])
                )
            case ["property", "list", counter, item, _] if (
                elements and {counter, item} <= _TYPES.keys() and "f" not in _TYPES[counter]
            ):
                first, second = (
                    np.dtype(_BYTE_ORDERS[encoding] + _TYPES[k]) for k in (counter, item)
                )
                elements[-1].lists.append(
                    (records.record_size(elements[-1].properties), first, second)
                )
            case ["property", kind, field] if elements and kind in _TYPES:
                dtype = np.dtype(_BYTE_ORDERS[encoding] + _TYPES[kind])
                elements[-1].properties.append(records.Property(field, dtype))
            case _:
                raise InputError(name, f"has the bad header line {' '.join(words)[:60]!r}")
    return encoding, elements, comments
