"""Text as people and spreadsheets save it: encodings, line ends, separators and decimal marks."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from jaxlidar.errors import InputError
from jaxlidar.io.limits import long_header
from jaxlidar.settings import ReadSettings

_BLOCK = 1 << 22  # characters
_TIDIED = str.maketrans(
    {"\ufeff": None, "\u200b": None, "\x1a": None, "\u2212": "-", "\u201c": '"', "\u201d": '"'}
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' \u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' \u2019]\d{3})+(,\d*)?"),
}
_A_UNIT = r"(?i)[cm]?m|met(er|re)s?|(us.?)?ft|feet|[mnuµ]?s(ec\w*)?|(°|(deg|rad)\w*)(\W.*)?|m/s.*"
_NO_VALUE = ("", "na", "n/a", "#n/a", "null", "none", "-nan(ind)", "1.#qnan", "-1.#ind")


def encoding_of(start: bytes) -> str:
    """From a file's first bytes. A legacy code page can differ from UTF-8 only in names."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def blocks(file: BinaryIO, name: str, settings: ReadSettings) -> Iterator[str]:
    """A file's text, a few megabytes of whole lines at a time, each line ending in a newline."""
    encoding = encoding_of(file.read(1 << 16))
    file.seek(0)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    rest, data = "", b"start"
    while data:
        data = file.read(_BLOCK)
        text = rest + decoder.decode(data, final=not data) + "\n" * (not data)
        if "\0" in text:
            raise InputError(name, "is not text, or is damaged: it holds zero bytes")
        end = text.rfind("\n") + 1
        whole, rest = text[:end], text[end:]
        if len(rest) > settings.max_header_bytes:
            raise long_header(name, settings)
        if whole:
            yield whole.replace("\x1a", "") if whole.isascii() else whole.translate(_TIDIED)


class Dialect(NamedTuple):
    """How a table is written; a separator of None is any white space."""

    separator: str | None
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        """A line's cells, without quotes, a trailing comment or empty ones at its end."""
        if self.separator is None:
            cells = [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
        else:
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                cells = line.split(self.separator)
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> int | float | None:
        """A cell's value: NaN if it is left open, and None if it is no number."""
        if cell.lower() in _NO_VALUE:
            return float("nan")
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-\d{self.decimal}]", "", cell)
        elif "_" in cell or (self.decimal == "," and "." in cell):
            return None
        try:
            if len(cell) < 21 and re.fullmatch(r"[-+]?\d+|0[xX][0-9a-fA-F]+", cell):
                return int(cell, 16 if "x" in cell.lower() else 10)
            return float(cell.replace(self.decimal, "."))
        except ValueError:
            return None

    def numbers_in(self, line: str) -> int:
        """How many of a line's cells hold a number."""
        return sum(bool(cell) and self.number(cell) is not None for cell in self.cells(line))


def without_comment(line: str) -> str:
    """A line up to `#`, `//` or `%` at its start or after a space; `#DIV/0!` is no comment."""
    return re.split(r"""(?:^["']?|\s)(?:#(?!N/A|[A-Z/0]+[!?])|//|%)""", line, maxsplit=1)[0]


def with_units(titles: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """A header's names with their units in brackets, if the cells below them are a row of units."""
    units = [cell.strip("[]() -") for cell in below]
    if sum(bool(re.fullmatch(_A_UNIT, unit)) for unit in units) < 3:
        return None
    pairs = zip(titles, units + [""] * len(titles), strict=False)
    return [f"{t}[{unit}]" if unit.strip("1") and t[-1:] not in ")]" else t for t, unit in pairs]


def dialect_of(lines: Sequence[str]) -> Dialect:
    """The dialect in which most of these lines are rows of three numbers or more."""
    lines = [without_comment(line) for line in lines]

    def score(dialect: Dialect) -> tuple[int, int, int]:
        rows = [(dialect.numbers_in(line), len(dialect.cells(line))) for line in lines]
        rows = [(numbers, cells) for numbers, cells in rows if numbers >= 3]
        # `1,234` is a fraction wherever it can be: nobody groups every coordinate of a cloud.
        grouped = _GROUPED[dialect.decimal].fullmatch
        groups = sum(bool(grouped(cell)) for line in lines for cell in dialect.cells(line))
        return len(rows), sum(numbers - cells for numbers, cells in rows), -groups

    marks = [mark for mark in ";\t|," if any(mark in line for line in lines)]
    commas = ".," if any("," in line for line in lines) else "."
    return max((Dialect(s, decimal) for s in (*marks, None) for decimal in commas), key=score)
