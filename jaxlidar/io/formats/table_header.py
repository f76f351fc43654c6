"""Works out which column of a text table is which."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxlidar.errors import InputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import plain_names, unused_name
from jaxlidar.io.formats.colours import COLOURS
from jaxlidar.io.text import Dialect, dialect_of, with_units, without_comment
from jaxlidar.io.units import Units, length_of
from jaxlidar.settings import ReadSettings

_SAMPLE = 60  # lines
_SAMPLE_CHARACTERS = 30_000
_AXES = {
    "x": ("x", "easting", "east", "pointsmxyz0", "points0", "posx", "positionx", "xcoordinate"),
    "y": ("y", "northing", "north", "pointsmxyz1", "points1", "posy", "positiony", "ycoordinate"),
    "z": ("z", "height", "elevation", "pointsmxyz2", "points2", "posz", "positionz", "zcoordinate"),
}
# Other spellings of the units, in lower-case letters.
_UNITS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("centimeters", "centimetres"), "cm"),
    **dict.fromkeys(("millimeters", "millimetres"), "mm"),
    **dict.fromkeys(("foot", "feet", "ift", "intft", "intlft", "internationalfeet"), "ft"),
    **dict.fromkeys(("usft", "ftus", "sft", "usfeet", "ussurveyfeet", "ussurveyfoot"), "us-ft"),
}
_OTHER_NAMES = {"id", "lat", "latitude", "lon", "longitude", "range", "azimuth", "time", "n", "e"}
_USUAL_COLUMNS = {
    (".pts", 4): ("intensity",),
    (".pts", 6): COLOURS,
    (".pts", 7): ("intensity", *COLOURS),
    (".xyzn", 6): ("nx", "ny", "nz"),
    (".xyzrgb", 6): COLOURS,
}
_REMEDY = "name them, as in --columns id,y,x,z"


class Header(NamedTuple):
    """What the start of a table says about the rest.

    Attributes:
      dialect: of its rows.
      names: of its columns, with the coordinates as x, y and z.
      units: metres in the unit of x, y and z; None if no column states one.
      kinds: of each column's first values: int, float or str.
      hexadecimal: the columns of whole numbers that are written like 0x1f.
      line: the line that names the columns; empty if there is none.
      first: how many lines come before the first point, or before the count of points.
    """

    dialect: Dialect
    names: list[str]
    units: Units | None
    kinds: list[type]
    hexadecimal: set[int]
    line: str
    first: int


def read_header(lines: Sequence[str], name: str, settings: ReadSettings) -> Header:
    """From a table's first lines, which may start with titles, comments and a count."""
    filled = [k for k, line in enumerate(lines[:5000]) if re.search(r"\w", line)]
    written = [k for k in filled if without_comment(lines[k]).strip()][:_SAMPLE]
    for k in written:  # with decimal commas, a value counts twice
        limits.check_fields(len(re.findall(r"[^\s;|,]+|[;|]", lines[k])) // 3, name)
    sizes = itertools.accumulate(len(lines[k]) for k in written)
    kept = max(sum(size < _SAMPLE_CHARACTERS for size in sizes), 4)
    if written[kept:] or len(written) == _SAMPLE:
        written = written[:kept]
        filled = [k for k in filled if k <= written[-1]]
    dialect = dialect_of([lines[k] for k in written])
    rows = {k: dialect.cells(without_comment(lines[k])) for k in written}
    named = next((k for k in filled if _axes(_names_in(lines[k], dialect))), None)
    starts = [k for k in written if dialect.numbers_in(without_comment(lines[k])) >= 3]
    starts = [k for k in starts if named is None or k > named]
    if not starts and named is None:
        raise InputError(
            name, "holds no rows of three numbers or more, so it is no table of points"
        )
    is_livox = named is not None and "timestamp type" in lines[named].lower()
    words = {tuple(dialect.number(cell) is None for cell in rows[k]) for k in starts[:2]}
    if is_livox and len(words) > 1:
        filled.remove(starts.pop(0))  # the line about the device
    width = max((len(rows[k]) for k in starts), default=0)
    above = [k for k in filled if not starts or k < starts[0]]
    first = starts[0] if starts else len(lines)
    while above and above[-1] in rows and _is_data(rows[above[-1]], dialect, width):
        first = above.pop()  # a count, or a damaged row, which must not pass for a title

    sample, line = [rows[k] for k in starts], "" if named is None else lines[named]
    if settings.columns:
        names, line = [word.strip() for word in settings.columns.split(",")], ""
        if not _axes(names):
            raise InputError(
                "columns", f"must name x, y and z, which {settings.columns!r} does not"
            )
    elif named is not None:
        names = _names_in(line, dialect)
        if above and above[-1] > named:
            names = with_units(names, _names_in(lines[above[-1]], dialect)) or names
        names = names[: width if is_livox and width else None]
    else:
        _refuse_doubt(sample, _names_in(lines[above[-1]], dialect) if above else [], dialect, name)
        names = usual_names(name, width)
    limits.check_fields(len(names), name)
    axes = _axes(names)
    spelled: dict[str, None] = {}
    for column, word in enumerate(names):
        spelled[axes.get(column) or unused_name(word or f"column{column}", spelled | _AXES)] = None
    kinds = [float if c in axes else _kind(sample, c, dialect) for c in range(len(names))]
    stated = _units([names[column] for column in axes], name) if settings.unit == "auto" else None
    cells = ((c, cell) for row in sample for c, cell in enumerate(row[: len(kinds)]))
    hexadecimal = {c for c, cell in cells if kinds[c] is int and cell[:2].lower() == "0x"}
    return Header(dialect, list(spelled), stated, kinds, hexadecimal, line, first)


def usual_names(name: str, width: int) -> list[str]:
    """Of the columns of a file that names none."""
    usual = _USUAL_COLUMNS.get((name[name.rfind(".") :].lower(), width))
    return ["x", "y", "z", *usual] if usual else plain_names(width)


def _names_in(line: str, dialect: Dialect) -> list[str]:
    line = re.sub(r"^\s*(#|//|%)+\s*", "", line)
    line = re.sub(r"(?<!\s)\s+(?=[(\[])", "", line) if dialect.separator is None else line
    if dialect.separator is None or dialect.separator not in line:
        dialect = Dialect(next((mark for mark in ";\t," if mark in line), None))
    return [cell.lstrip("/") for cell in dialect.cells(line)]


def _parts(word: str) -> tuple[str, str]:
    """A column's name in lower-case letters and digits, and its unit."""
    found = re.fullmatch(
        r"(.*?)(?:\s*[(\[](.*)[)\]]|[_ /](m|cm|mm|ft|feet|us-?ft|ftus))?",
        word[:80].lower(),
        re.DOTALL,
    )
    assert found
    return re.sub("[^a-z0-9]", "", found[1]), (found[2] or found[3] or "").strip()


def _axes(names: Sequence[str]) -> dict[int, str]:
    """The column of each coordinate; nothing unless all three are there."""
    bare, found = [_parts(word)[0] for word in names[: limits.MOST_FIELDS]], dict[int, str]()
    for axis, spellings in _AXES.items():
        known = [word for word in spellings if word in bare]
        found |= {bare.index(known[0]): axis} if known else {}
    return found if len(found) == 3 else {}


def _units(columns: Sequence[str], name: str) -> Units | None:
    """Of the columns x, y and z. One that states no unit shares that of the first that does."""
    lengths = []
    for word in columns:
        unit = _parts(word)[1]
        lengths.append(length_of(_UNITS.get(re.sub("[^a-z]", "", unit), unit)))
        if unit and not lengths[-1]:
            remedy = "convert it to metres or feet, or name its unit with --unit"
            raise InputError(name, f"has the column {word[:40]!r}; {remedy}")
    first = next(filter(None, lengths), None)
    return (lengths[0] or first, lengths[1] or first, lengths[2] or first) if first else None


def _is_data(cells: Sequence[str], dialect: Dialect, width: int) -> bool:
    numbers = sum(bool(cell) and dialect.number(cell) is not None for cell in cells)
    return numbers > 0 and (numbers == len(cells) or (len(cells) == width and numbers >= 2))


def _kind(sample: Sequence[Sequence[str]], column: int, dialect: Dialect) -> type:
    values = [dialect.number(row[column] if column < len(row) else "") for row in sample]
    known = [value for value in values if value == value]
    if 2 * known.count(None) > len(known):
        return str
    return int if all(isinstance(value, int) for value in values) else float


def _refuse_doubt(
    sample: Sequence[Sequence[str]], above: Sequence[str], dialect: Dialect, name: str
) -> None:
    """With no column named x, the first three are the coordinates unless something says otherwise."""
    width, bare = len(sample[0]), {_parts(word)[0] for word in above}
    if len(above) == width and (dialect.separator or bare & {*_OTHER_NAMES, *_AXES}):
        raise InputError(
            name, f"has no columns x, y and z, but {', '.join(above)[:200]}; {_REMEDY}"
        )
    if width == 3 and all(len(row) == 3 for row in sample):
        return
    firsts = [dialect.number(row[0]) for row in sample]
    if firsts.count(None) * 2 > len(firsts) or (
        len(firsts) > 2
        and all(isinstance(value, int) for value in firsts)
        and all(a < b for a, b in itertools.pairwise(firsts))  # type: ignore[operator]
    ):
        raise InputError(name, f"has unnamed columns, of which the first seems a label; {_REMEDY}")
    if dialect.separator == "," and all(re.fullmatch(r"-?\d+", c) for row in sample for c in row):
        raise InputError(name, f"has commas that may be decimal marks or separators; {_REMEDY}")
