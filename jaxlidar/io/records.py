"""What PLY and PCD share: a text header, then one record a point in text or binary."""

from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.cloud import unused_name

_HEADER_LIMIT = 1 << 20


class Property(NamedTuple):
    """One field of a record: `length` numbers of type `dtype`."""

    name: str
    dtype: np.dtype
    length: int = 1


def header_lines(file: BinaryIO, name: str) -> Iterator[list[str]]:
    """The words of each header line. The caller stops at the line that ends its header."""
    while file.tell() < _HEADER_LIMIT:
        line = file.readline(_HEADER_LIMIT)
        if not line:
            raise InputError(name, "ends inside its header; the file is cut short")
        if words := line.decode("utf-8", "replace").lstrip("\ufeff").split():
            yield words
    raise InputError(name, f"has no end to its header in the first {_HEADER_LIMIT} bytes")


def whole_number(word: str, name: str, what: str) -> int:
    """A count from a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise InputError(name, f"{what} is {word[:40]!r} in the header, not a whole number")
    return int(word)


def record_size(properties: Sequence[Property]) -> int:
    """Bytes a record."""
    return sum(p.dtype.itemsize * p.length for p in properties)


def binary_columns(
    body: bytes, properties: Sequence[Property], count: int, name: str
) -> dict[str, np.ndarray]:
    """The first `count` binary records of `body`, by field."""
    size = record_size(properties)
    if len(body) < count * size:
        raise cut_short(name, count, len(body) // size)
    dtype = [(str(i), p.dtype, (p.length,)) for i, p in enumerate(properties)]
    records = np.frombuffer(body, dtype, count)
    return named_columns(properties, [records[str(i)] for i in range(len(properties))])


def text_columns(
    body: bytes, properties: Sequence[Property], count: int, name: str, skip: int = 0
) -> dict[str, np.ndarray]:
    """`count` text records of `body`, one a line after `skip` lines, by field."""
    lines = [line for line in body.splitlines() if line.strip()][skip : skip + count]
    if len(lines) < count:
        raise cut_short(name, count, len(lines))
    width = sum(p.length for p in properties)
    rows = [line.split() for line in lines]
    for index, row in enumerate(rows):
        if len(row) != width:
            raise InputError(name, f"point {index + 1} has {len(row)} values, expected {width}")
    blocks, start = [], 0
    for p in properties:
        words = [word for row in rows for word in row[start : start + p.length]]
        try:
            blocks.append(_numbers(words, p).reshape(count, p.length))
        except (ValueError, OverflowError) as error:
            raise InputError(name, f"field {p.name!r} has a bad value ({error})") from error
        start += p.length
    return named_columns(properties, blocks)


def _numbers(words: list[bytes], field: Property) -> np.ndarray:
    if field.dtype.kind != "f":
        return np.array([int(word) for word in words], field.dtype)
    values = np.array([float(word) for word in words])
    # Text can hold more digits than its declared type: map coordinates must keep them.
    if field.name.lower() in ("x", "y", "z"):
        return values
    with np.errstate(over="ignore"):
        return values.astype(field.dtype)


def named_columns(
    properties: Sequence[Property], blocks: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """(N, length) blocks as columns in native byte order, without PCL's `_` padding."""
    columns: dict[str, np.ndarray] = {}
    for p, block in zip(properties, blocks, strict=True):
        if p.name != "_":
            values = block.astype(block.dtype.newbyteorder("="))
            columns[unused_name(p.name, columns)] = values[:, 0] if p.length == 1 else values
    return columns


def header_safe(columns: Mapping[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    """Columns under names that are one word of a header, in number types that C has."""
    safe: dict[str, np.ndarray] = {}
    for key, values in columns.items():
        if values.dtype.kind not in "fiub" or values.dtype.itemsize > 8:
            raise OutputError(name, f"cannot hold field {key!r} of type {values.dtype}; use .npy")
        word = "".join(c if c.isprintable() and not c.isspace() else "_" for c in key)
        dtype = {"?": "u1", "e": "f4"}.get(values.dtype.char, values.dtype)
        safe[unused_name(word or "field", safe)] = values.astype(dtype, copy=False)
    return safe


def cut_short(name: str, claimed: int, found: int) -> InputError:
    """The error for a file with fewer points than its header claims."""
    return InputError(name, f"is cut short: its header claims {claimed} points, it holds {found}")
