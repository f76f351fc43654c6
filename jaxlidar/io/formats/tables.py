"""Clouds as text tables: XYZ, CSV, PTS and their like."""

import csv
import dataclasses
import functools
import io
import re
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits, text, units
from jaxlidar.io.cloud import Cloud, from_columns, to_columns
from jaxlidar.io.formats.records import flat_columns, text_rows
from jaxlidar.io.formats.table_header import Header, read_header, usual_names
from jaxlidar.settings import ReadSettings

Columns = dict[str, np.ndarray]

_NORMALS = ("nx", "ny", "nz")
_LONGEST_ROW = 64 * limits.MOST_FIELDS  # characters


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """The cloud in a table. Columns of words are no fields; they are kept for `write` alone."""
    parts, count = [], 0
    header, stored = _stored_parts(file, name, settings)
    for part in stored:
        parts.append(part)
        limits.check_points(count := count + len(part["x"]), name, settings)
    columns = {key: np.concatenate([part.pop(key) for part in parts]) for key in list(parts[0])}
    order = tuple(columns)
    words = {key: columns.pop(key) for key in order if columns[key].dtype == object}
    cloud = from_columns(columns, name)
    layout = cloud.metadata["layout"]._replace(order=order)
    return dataclasses.replace(
        cloud, metadata={"layout": layout, "words": words, "claimed_units": header.units}
    )


def parts_of(file: BinaryIO, name: str, settings: ReadSettings) -> Iterator[Columns]:
    """A table's columns, in metres if it states a unit; some rows at a time, at least once."""
    header, stored = _stored_parts(file, name, settings)
    for part in stored:
        yield part | {
            axis: part[axis] * unit for axis, unit in zip("xyz", header.units or (), strict=False)
        }


def _stored_parts(
    file: BinaryIO, name: str, settings: ReadSettings
) -> tuple[Header, Iterator[Columns]]:
    blocks = text.blocks(file, name, settings)
    start = _lines(next(blocks), 1, name)
    header = read_header(start, name, settings)

    def parts() -> Iterator[Columns]:
        line, found, counts = header.first + 1, 0, list[int]()
        lines: list[str] | None = start[header.first :]
        while lines is not None:
            part = _quickly(lines, header) or _carefully(lines, line, header, counts, name)
            line, found = line + len(lines), found + len(part["x"])
            yield part
            lines = _lines(block, line, name) if (block := next(blocks, "")) else None
        if sum(counts) > found:
            raise limits.cut_short(name, sum(counts), found)

    return header, parts()


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes every digit. A line of names comes first where the ending allows one, or needs one."""
    ending = name[name.rfind(".") :].lower()
    words = {k: v for k, v in cloud.metadata.get("words", {}).items() if len(v) == len(cloud)}
    columns = to_columns(dataclasses.replace(cloud, fields={**cloud.fields, **words}), _NORMALS)
    columns = flat_columns({k: v * 1 if v.dtype == bool else v for k, v in columns.items()})
    lines = io.TextIOWrapper(file, "utf-8", newline="")
    table = csv.writer(
        lines, delimiter={".csv": ",", ".tsv": "\t"}.get(ending, " "), lineterminator="\n"
    )
    if (own := units.units_of(cloud)) != units.METRIC:
        named = {
            axis: f"{axis}({units.name_of(unit)})" for axis, unit in zip("xyz", own, strict=True)
        }
        columns = {named.get(key, key): values for key, values in columns.items()}
    if ending == ".csv" or list(columns) != usual_names(name, len(columns)):
        lines.write("" if ending == ".csv" else "//")
        table.writerow(map(_as_text, columns))
    if ending == ".pts":
        table.writerow([len(cloud)])
    safe = {
        k: v if v.dtype.kind in "fiu" else np.array([*map(_as_text, v)], str)
        for k, v in columns.items()
    }
    table.writerows(text_rows(safe))
    lines.detach()


def _as_text(word: object) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    line = " ".join(str(word).splitlines())
    return "'" * bool(re.match(r"[\s\x00-\x1f]*[-=+@]|\t", line)) + line


def _lines(block: str, first: int, name: str) -> list[str]:
    lines = block.removesuffix("\n").split("\n")
    if len(longest := max(lines, key=len)) > _LONGEST_ROW:
        raise InputError(
            name,
            f"line {first + lines.index(longest)} has {len(longest)} characters, too many columns "
            "for one point; if its rows are x, y and z, transpose it",
        )
    return lines


def _quickly(lines: list[str], header: Header) -> Columns | None:
    """By NumPy's parser, which takes only rows with no comments and no open cells."""
    (separator, decimal), block = header.dialect, "\n".join([*lines, ""])
    has_words, plain = str in header.kinds, block
    if decimal == ",":
        if has_words or "." in block:
            return None
        plain = plain.replace(",", ".")
    if has_words and any(mark in block for mark in ("#", "//", "%", ' "')):
        return None
    if separator and header.kinds[-1] is not str and lines and lines[0].endswith(separator):
        plain = plain.replace(f"{separator}\n", "\n")
    rows = _parsed(lines if plain is block else plain.split("\n"), header, np.int64)
    if rows is None and int in header.kinds:  # a column may have only started with whole numbers
        rows = _parsed(plain.split("\n"), header, np.float64)
    if rows is None or ('"' in block and len(rows) != sum(map(bool, lines))):
        return None
    columns = {}
    for key, kind, field in zip(header.names, header.kinds, rows.dtype.names or (), strict=True):
        values = rows[field].copy()
        if kind is str:
            values = np.array([word.strip().strip("'") for word in values], object)
        elif kind is int and values.dtype == float:
            if np.any(np.abs(values) >= 2**53):
                return None
            values = values if np.any(values != np.floor(values)) else values.astype(np.int64)
        columns[key] = values
    return columns


def _parsed(lines: list[str], header: Header, whole: type) -> np.ndarray | None:
    types = {int: whole, float: float, str: object}
    dtype = [(f"f{k}", types[kind]) for k, kind in enumerate(header.kinds)]
    try:
        with warnings.catch_warnings(action="error"):
            return np.loadtxt(
                lines,
                dtype,
                comments=None,
                delimiter=header.dialect.separator,
                converters=dict.fromkeys(header.hexadecimal, functools.partial(int, base=0)),
                quotechar='"',
                ndmin=1,
            )
    except (ValueError, OverflowError, Warning):
        return None


def _carefully(
    lines: list[str], first: int, header: Header, counts: list[int], name: str
) -> Columns:
    """Line by line, with any fault named. Lines of one whole number are added to `counts`."""
    if len(lines) > 512 and any(lines):  # one odd line should not slow down the others
        half = len(lines) // 2
        parts = [
            _quickly(some, header) or _carefully(some, line, header, counts, name)
            for some, line in ((lines[:half], first), (lines[half:], first + half))
        ]
        return {key: np.concatenate([part[key] for part in parts]) for key in header.names}
    rows, width = [], len(header.names)
    needed = 1 + max(k for k, kind in enumerate(header.kinds) if kind is not str)
    for number, line in enumerate(lines, first):
        if not line:
            continue
        cells = header.dialect.cells(text.without_comment(line))
        if not cells or line == header.line:
            continue
        if len(cells) == 1 and cells[0].isdecimal() and len(cells[0]) < 19:
            counts.append(int(cells[0]))
            continue
        marked = line.count(header.dialect.separator or "\n") + 1
        if len(cells) > width or max(len(cells), marked) < needed:
            raise InputError(name, f"line {number} has {len(cells)} values, expected {width}")
        cells += [""] * (width - len(cells))
        kinds = zip(cells, header.kinds, strict=True)
        rows.append([cell if kind is str else header.dialect.number(cell) for cell, kind in kinds])
        if None in rows[-1]:
            bad = cells[rows[-1].index(None)]
            raise InputError(name, f"line {number} has {bad[:40]!r} where a number belongs")
    columns = zip(*rows, strict=True) if rows else [()] * width
    return dict(zip(header.names, map(_array, columns, header.kinds), strict=True))


def _array(values: tuple, kind: type) -> np.ndarray:
    if kind is int and all(isinstance(value, int) and abs(value) < 1 << 63 for value in values):
        return np.array(values, np.int64)
    return np.array(values, object if kind is str else float)
