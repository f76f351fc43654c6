"""What PLY, PCD and PTX share: a text header, then one record a point in text or binary."""

import functools
import io
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import limits, text
from jaxlidar.io.cloud import unused_name
from jaxlidar.settings import ReadSettings

_ROWS_AT_ONCE = 1 << 16
_BYTES_AT_ONCE = 1 << 25
_MOST_HEADER_LINES = 1 << 16
_VECTORS = ("x", "y", "z", "nx", "ny", "nz", "normal_x", "normal_y", "normal_z")


class Property(NamedTuple):
    """One field of a record: `length` numbers of type `dtype`."""

    name: str
    dtype: np.dtype
    length: int = 1


def as_saved(file: BinaryIO, name: str, settings: ReadSettings) -> BinaryIO:
    """The file; or its text, if an editor has saved it as UTF-16 or with bare carriage returns."""
    start = file.read(512)
    file.seek(0)
    if text.encoding_of(start).startswith(("utf-16", "utf-32")) or (
        b"\r" in start and b"\n" not in start
    ):
        return io.BytesIO("".join(text.blocks(file, name, settings)).encode())
    return file


def header_lines(file: BinaryIO, name: str, settings: ReadSettings) -> Iterator[list[str]]:
    """The words of each header line. The caller stops at the line that ends its header."""
    for _ in range(_MOST_HEADER_LINES):
        if (room := settings.max_header_bytes - file.tell()) <= 0:
            raise limits.long_header(name, settings)
        line = file.readline(room)
        if not line:
            raise InputError(name, "ends inside its header; the file is cut short")
        if len(line) < room and (words := line.decode("utf-8", "replace").lstrip("\ufeff").split()):
            yield words
    raise InputError(name, f"has a header that does not end within {_MOST_HEADER_LINES} lines")


def whole_number(word: str, name: str, what: str) -> int:
    """A count from a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise InputError(name, f"{what} is {word[:40]!r} in the header, not a whole number")
    return int(word)


def record_size(properties: Sequence[Property]) -> int:
    """Bytes a record."""
    return sum(p.dtype.itemsize * p.length for p in properties)


def binary_columns(
    file: BinaryIO, properties: Sequence[Property], count: int, name: str, settings: ReadSettings
) -> dict[str, np.ndarray]:
    """The next `count` binary records, by field."""
    size = record_size(properties)
    limits.check_records(count, size, file, name, settings)
    dtype = [(str(i), p.dtype, (p.length,)) for i, p in enumerate(properties)]
    records = np.frombuffer(file.read(count * size), dtype, count)
    return named_columns(properties, [records[str(i)] for i in range(len(properties))])


def text_lines(file: BinaryIO, count: int, width: int, name: str) -> Iterator[list[bytes]]:
    """The next `count` lines that are not blank, or all that are left, in batches.

    A line that is far too long for `width` values is refused before the rest of it is read.
    """
    longest = 4096 + 64 * width
    lines = filter(bytes.strip, iter(functools.partial(file.readline, longest), b""))
    while batch := list(itertools.islice(lines, min(count, _BYTES_AT_ONCE // longest + 1))):
        # DOS ends a file with Ctrl-Z, and PCL may fill its last page with zeros.
        batch[-1] = batch[-1].rstrip(b"\x1a\0")
        if max(map(len, batch)) == longest:
            raise InputError(name, f"has a line of over {longest} bytes where one point belongs")
        if not batch[-1].strip():
            batch.pop()
        count -= len(batch)
        if batch:
            yield batch


def tidied(lines: list[bytes]) -> list[bytes]:
    """Lines of numbers as NumPy parses them; some locales print decimal commas."""
    whole = b"".join(lines).replace(b",", b".").replace(b"\r", b" ")
    return whole.removesuffix(b"\n").split(b"\n")


def text_columns(
    file: BinaryIO, properties: Sequence[Property], count: int, name: str, settings: ReadSettings
) -> dict[str, np.ndarray]:
    """The next `count` text records, one a line, by field."""
    width = sum(p.length for p in properties)
    limits.check_records(count, 2 * width - 1, file, name, settings)
    # Text can hold more digits than its declared type: map coordinates must keep them.
    dtype = [
        (str(i), "f8" if p.dtype.kind == "f" else p.dtype, (p.length,))
        for i, p in enumerate(properties)
    ]
    parts, found = [np.zeros(0, dtype)], 0
    for lines in text_lines(file, count, width, name):
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = np.loadtxt(tidied(lines), dtype, comments=None, ndmin=1, encoding="latin1")
        except (ValueError, OverflowError) as error:
            after = f" (rows count from point {found})" if found else ""
            cause = str(error).partition(";")[0][:200]
            raise InputError(name, f"has a bad point: {cause}{after}") from error
        parts.append(rows)
        found += len(rows)
    if found < count:
        raise limits.cut_short(name, count, found)
    with np.errstate(over="ignore"):
        blocks = [
            np.concatenate(
                [part[str(i)] for part in parts],
                dtype=None if p.name.lower() in ("x", "y", "z") else p.dtype,
            )
            for i, p in enumerate(properties)
        ]
    return named_columns(properties, blocks)


def named_columns(
    properties: Sequence[Property], blocks: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """(N, length) blocks as columns in native byte order, without PCL's `_` padding."""
    columns: dict[str, np.ndarray] = {}
    for p, block in zip(properties, blocks, strict=True):
        if p.name != "_":
            # Coordinates and normals are copied later, when they become float64.
            values = block.astype(block.dtype.newbyteorder("="), copy=p.name not in _VECTORS)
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


def flat_columns(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A field of several numbers becomes `name_0`, `name_1`, ..."""
    flat: dict[str, np.ndarray] = {}
    for key, values in columns.items():
        for index, part in enumerate(values.reshape(len(values), math.prod(values.shape[1:])).T):
            flat[unused_name(key if values.ndim == 1 else f"{key}_{index}", flat)] = part
    return flat


def text_rows(columns: Mapping[str, np.ndarray]) -> Iterator[tuple[str, ...]]:
    """Each point's values, in as many digits as give them back exactly."""
    flat = list(flat_columns(columns).values())
    for start in range(0, len(flat[0]), _ROWS_AT_ONCE):
        yield from zip(
            *(v[start : start + _ROWS_AT_ONCE].astype(str).tolist() for v in flat), strict=True
        )
