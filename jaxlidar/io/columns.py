"""Text tables whose header says which column is which, and in what unit."""

import collections
import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.times_file import seconds_in, ticks_per_second

LINES_SEARCHED = 200  # for a header

Units = Mapping[str, float | None]


def spelled(*units: tuple[float | None, str]) -> Units:
    """Each unit's size under all its spellings, in lower-case letters and digits."""
    return {spelling: size for size, spellings in units for spelling in spellings.split()}


SECONDS = spelled(
    (1.0, "s sec secs seconds"),
    (1e-3, "ms msec millis milliseconds"),
    (1e-6, "us usec micros microseconds"),
    (1e-9, "ns nsec nanos nanoseconds"),
    (None, "utc unix iso iso8601"),
)
TIMES = ("headerstamp", "timestamp|stamp", "time|t|ts", "sec|secs|seconds")  # the best first
WHOLE, FRACTION = "(?:header)?(?:stamp)?secs?", "(?:header)?(?:stamp)?(?:nanosec|nsec)s?"


class Column(NamedTuple):
    """Where a quantity stands, and the size of the unit that its name gives."""

    place: int
    unit: float | None


def find(cells: Sequence[str], pattern: str, units: Units, name: str) -> Column | None:
    """The first column of that name. Its unit may be in brackets, or end the name."""
    for place, cell in enumerate(cells):
        lower = cell.lower().replace("°", "deg").replace("²", "2")
        parts = re.split(r"[\[(]", re.sub("[µμ]", "u", lower), maxsplit=1)
        title, unit, *_ = (re.sub("[^a-z0-9]", "", part) for part in (*parts, ""))
        if match := re.fullmatch(f"(?:field|imu)*(?:{pattern})({'|'.join(units)})?", title):
            if unit and units and unit not in units:
                raise InputError(name, f"has the column {cell[:40]!r}, whose unit is not known")
            return Column(place, units.get(unit or match[1]))
    return None


def titles_in(line: str, dialect: text.Dialect) -> list[str]:
    """The cells of a header, which may be a comment."""
    if dialect.separator is None:  # a unit stays with its name
        line = re.sub(r"\s*[\[(][^\])]{0,40}[\])]", lambda m: "".join(m[0].split()), line)
    return dialect.cells(line.lstrip("#%/ "))


def header_of(
    lines: Sequence[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, text.Dialect] | None:
    """The last line that can be the header before rows begin, and the separator that makes it one.

    A comment does not displace a line that is none.
    """
    found = None
    for number, line in enumerate(lines[:LINES_SEARCHED]):
        dialects = [text.Dialect(mark) for mark in (*"\t;|,", None) if (mark or "") in line]
        fitting = [d for d in dialects if len(line) < 1 << 14 and is_header(titles_in(line, d))]
        is_comment = not text.without_comment(line).strip()
        if fitting and not (found and is_comment and text.without_comment(lines[found[0]]).strip()):
            found = number, fitting[0]
        elif found and re.search(r"\d", text.without_comment(line)):
            break
    return found


class Table:
    """The rows under a header, as text. Each column can be taken once.

    Attributes:
      name: the file.
      titles: of the columns; empty for those that are taken.
      rows: the cells of each, which may be fewer or more than the titles.
      lines: the rows' line numbers.
    """

    def __init__(self, path: Path, lines: list[str], header: int, dialect: text.Dialect) -> None:
        self.name, self.titles = str(path), titles_in(lines[header], dialect)
        self._written, self.rows, self.lines = self.titles.copy(), list[list[str]](), list[int]()
        joins_dates = dialect.separator is None and not find(self.titles, "date", {}, self.name)
        for number, line in enumerate(lines[header + 1 :], header + 2):
            if joins_dates:
                line = re.sub(r"(\d{4}[-/]\d\d[-/]\d\d) (?=\d\d:)", r"\1T", line)
            if line != lines[header] and re.search(r"\w", line := text.without_comment(line)):
                self.rows.append(dialect.cells(line))
                self.lines.append(number)
        if self.rows and not re.search(r"(?<![\w^])\d", " ".join(self.rows[0])):  # a row of units
            for place, unit in enumerate(self.rows.pop(0)[: len(self.titles)]):
                self.titles[place] += f" [{unit}]"
            del self.lines[0]
        cells = (cell for row in self.rows[:LINES_SEARCHED] for cell in row)
        marks = (re.fullmatch(r"[-+]?[\d.,' ]*([.,])\d+(?:[eE][-+]?\d+)?", c) for c in cells)
        counts = collections.Counter(mark[1] for mark in marks if mark)
        self.dialect = dialect._replace(decimal="," if counts[","] > counts["."] else ".")

    def take(self, *patterns: str, units: Units | None = None) -> Column | None:
        """The column for the first of these names that has one."""
        for pattern in patterns:
            if column := find(self.titles, pattern, units or {}, self.name):
                self.titles[column.place] = ""
                return column
        return None

    def words(self, column: Column | None) -> list[str]:
        """A column as it is written; a missing one is blank."""
        return [
            row[column.place] if column and column.place < len(row) else "" for row in self.rows
        ]

    def numbers(self, column: Column | None) -> np.ndarray:
        """A column times its unit, with NaN where it is blank."""
        if column is None:
            return np.full(len(self.rows), np.nan)
        words = self.words(column)
        if self.dialect.decimal == "." and "_" not in "".join(words):
            with contextlib.suppress(ValueError):
                return np.array(words, float) * (column.unit or 1.0)
        return self._parsed(
            list(map(self._number, words)), column, f"a number such as 1234{self.dialect.decimal}5"
        ) * (column.unit or 1.0)

    def seconds(self, column: Column | None, dates: Column | None = None) -> np.ndarray:
        """From numbers, or from dates, which are UTC unless they name a zone."""
        words = self.words(column)
        if column is None or not any(":" in word for word in words):
            times = self.numbers(column)
            known = times[times > 0]
            return times / (ticks_per_second([np.median(known)]) if len(known) else 1.0)
        values = [
            seconds_in(f"{day} {word}".strip().replace("/", "-")) if word.strip("-") else np.nan
            for day, word in zip(self.words(dates), words, strict=True)
        ]
        return self._parsed(values, column, "seconds or a date such as 2024-05-17 13:02:25.9")

    def require(self, good: Sequence[bool] | np.ndarray, cause: str) -> None:
        """Blames the first row that is not good."""
        if not np.all(good):
            raise InputError(self.name, f"line {self.lines[np.argmin(good)]} {cause}")

    def require_cells(self, good: Sequence[bool] | np.ndarray, column: Column, kind: str) -> None:
        """Blames, and quotes, the first cell of a column that is not good."""
        if not np.all(good):
            cell, title = self.words(column)[np.argmin(good)], self._written[column.place]
            self.require(good, f"has {cell[:40]!r} under {title[:40]!r}, where {kind} should be")

    def _number(self, word: str) -> float | None:
        """The other decimal mark passes too, unless it could be that of thousands."""
        other = "." if self.dialect.decimal == "," else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{other}]\d{{3}}", word):
            return None
        value = np.nan if word == "-" else self.dialect.number(word)
        return self.dialect._replace(decimal=other).number(word) if value is None else value

    def _parsed(self, values: Sequence[float | None], column: Column, kind: str) -> np.ndarray:
        self.require_cells([value is not None for value in values], column, kind)
        return np.array(values, float)
