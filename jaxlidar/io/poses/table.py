"""The text of a pose file as a table of numbers, with the lines above it that may be a header."""

import collections
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import text
from jaxlidar.io.files import PathLike, opened
from jaxlidar.settings import ReadSettings

_LONGEST_LINE = 1 << 14  # a ROS odometry message with both covariances takes a tenth of this
_MOST_TITLES = 30
_COMMENT = re.compile(r"""^["'\s]*(?:%|//|```)|#(?!N/A|[A-Z/0]+[!?])""")  # #DIV/0! is a cell
# A whole cell such as "353,050.1" or 353 050,1: its groups have another mark than its fraction.
_GROUPED = re.compile(
    r"""(?<![^";\t])(?P<whole>-?\d{1,3}(?P<mark>[,.' ])\d{3}(?:(?P=mark)\d{3}){0,5})"""
    r"""(?P<fraction>(?!(?P=mark))[.,]\d+)(?![^";\t])"""
)


class PoseTable(NamedTuple):
    """(N, W) values, NaN where a cell is no number; the rows' text and line numbers; the lines above."""

    values: np.ndarray
    rows: list[str]
    lines: np.ndarray
    titles: list[str]

    def words(self, column: int) -> list[str]:
        """One column as it is written."""
        return [cells_of(row)[column] for row in self.rows]


def read_table(path: PathLike) -> PoseTable:
    """The rows from the first one on that is mostly numbers. All must be equally wide."""
    titles = collections.deque[str](maxlen=_MOST_TITLES)
    values, rows, lines = list[list[float]](), list[str](), list[int]()
    for line, row in enumerate(lines_of(path), 1):
        if not row:
            continue
        numbers = list(map(number, cells_of(row)))
        if not values and 2 * sum(value == value for value in numbers) <= len(numbers):
            titles.append(row)
        elif len(numbers) > any("__time" in t for t in titles):  # PlotJuggler has rows of only that
            if values and len(numbers) != len(values[0]):
                cause = f"line {line} has {len(numbers)} numbers, the first has {len(values[0])}"
                raise InputError(path, cause)
            values.append(numbers)
            rows.append(row)
            lines.append(line)
    if not values:
        raise InputError(path, "holds no poses")
    return PoseTable(np.array(values), rows, np.array(lines), list(titles))


def lines_of(path: PathLike) -> Iterator[str]:
    """A text file's lines, in any encoding."""
    with opened(path) as file:
        for block in text.blocks(file, str(path), ReadSettings()):
            for line in block.split("\n")[:-1]:
                if len(line) > _LONGEST_LINE:
                    raise InputError(path, f"has a line of {len(line):,} characters, so no poses")
                yield line


def cells_of(line: str) -> list[str]:
    """Commas separate cells, unless something else does: then they are decimal commas."""
    line = _COMMENT.split(line, maxsplit=1)[0]
    if re.search('[";\t]', line):
        line = _GROUPED.sub(lambda m: re.sub(r"[^-\d]", "", m["whole"]) + m["fraction"], line)
        line = re.sub(r'"([-+]?\d+),(\d[-+\deE]*)"', r"\1.\2", line)
    line = re.sub("[\"']", "", line).strip().strip(",;| \t")
    words = re.sub("[;|]", " ", line).split()
    if "," in line and len(words) > 1 and all(re.fullmatch(r"[^,.]+(,[^,.]+)?", w) for w in words):
        line = line.replace(",", ".")
    return [cell for part in re.split("[,;|]", line) for cell in part.split() or [""]] * bool(line)


def number(cell: str) -> float:
    """A cell's value, or NaN. `<sec>_<nsec>` is a name, though Python would take it for a number."""
    try:
        return np.nan if "_" in cell else float(cell)
    except ValueError:
        return np.nan
