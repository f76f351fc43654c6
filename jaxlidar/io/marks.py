"""Control and check points, in a table that people type."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import columns
from jaxlidar.io.columns import Table
from jaxlidar.io.files import PathLike, text_lines
from jaxlidar.io.places import METRES, names_places, places_in
from jaxlidar.settings import ReadSettings

_EXAMPLE = "name,easting,northing,height,time,offset,check"
_NAMES = ("(?:point|pt|mark|gcp)?name", "(?:point|pt|mark|gcp)(?:id|no|nr|number)?|label|id|no|nr")
_CHECK = "(?:is)?(?:check|chk)(?:point)?"
_ROLES = dict.fromkeys(("check", "checkpoint", "chk"), True)
_ROLES |= dict.fromkeys(("control", "controlpoint", "gcp", ""), False)
_FLAGS = _ROLES | dict.fromkeys(("1", "yes", "y", "true", "x"), True)
_FLAGS |= dict.fromkeys(("0", "no", "n", "false"), False)


@dataclasses.dataclass(frozen=True, eq=False)
class Marks:
    """Surveyed points. Each row is tied to the map by one of `times`, `scans` and `picked`.

    Attributes:
      names: one may repeat, for a mark that was visited again, but then with the same place.
      places: (K, 3) as in `Fixes`.
      times: (K,) seconds at which the sensor stood over the mark, or NaN.
      scans: (K,) the number of that scan, from 0, or NaN.
      picked: (K, 3) the mark's coordinates in an earlier run's cloud, or NaN.
      above: (K,) metres of the sensor plumb above the mark.
      offsets: (K, 3) the mark's place in the sensor's frame, in metres.
      sigmas: (K,) metres, or NaN.
      is_check: (K,) whether it only checks the result.
      is_geographic: whether `places` has degrees.
      name: the file.
      notices: what a user should know about how it was read.
      heights: as in `Fixes`.
    """

    names: tuple[str, ...]
    places: np.ndarray
    times: np.ndarray
    scans: np.ndarray
    picked: np.ndarray
    above: np.ndarray
    offsets: np.ndarray
    sigmas: np.ndarray
    is_check: np.ndarray
    is_geographic: bool
    name: str
    notices: tuple[str, ...] = ()
    heights: str = ""

    def __len__(self) -> int:
        return len(self.names)


def read_marks(path: PathLike) -> Marks:
    """The marks in a table with a header. With no column of names, they are named by their lines.

    Raises:
      InputError: a column is missing, or a row is incomplete or contradicts itself or another.
    """
    table = _table(Path(path))
    named = table.take(*_NAMES)
    names = [w or f"line {n}" for w, n in zip(table.words(named), table.lines, strict=True)]
    places = places_in(table, prefers_grid=True)
    table.require(np.isfinite(places.values).all(axis=1), "lacks a coordinate or its height")
    times, scans, picked = _ties(table)
    above = _lengths(table, "offset|(?:sensor|instrument)(?:height|ht)|hi")
    offsets = np.column_stack([_lengths(table, f"offset{a}|{a}offset|d{a}") for a in "xyz"])
    above, offsets = np.nan_to_num(above), np.nan_to_num(offsets)
    has_plumb, has_vector = above != 0, offsets.any(axis=1)
    table.require(
        ~(has_plumb & has_vector), "has both a height above the mark and an offset in x, y, z"
    )
    sigmas = _lengths(table, "sigma|accuracy|std|stdev|stddev|sd")
    table.require(~(sigmas < 0), "has a negative sigma")
    is_check = _checks(table)
    firsts = [names.index(name) for name in names]
    same = np.all(places.values == places.values[firsts], axis=1)
    row = int(np.argmin(same))
    table.require(
        same, f"gives {names[row]!r} other coordinates than line {table.lines[firsts[row]]}"
    )
    table.require(is_check == is_check[firsts], "makes one mark both a control and a check point")
    notices = places.notices
    if ignored := ", ".join(repr(title[:40]) for title in table.titles if title):
        notices += (f"these columns are not used: {ignored}",)
    return Marks(
        names=tuple(names),
        places=places.values,
        times=times,
        scans=scans,
        picked=picked,
        above=above,
        offsets=offsets,
        sigmas=np.where(sigmas > 0, sigmas, np.nan),
        is_check=is_check,
        is_geographic=places.is_geographic,
        name=table.name,
        notices=tuple(f"{table.name}: {notice}" for notice in notices),
        heights=places.heights,
    )


def _table(path: Path) -> Table:
    lines = text_lines(path, ReadSettings())
    if not (header := columns.header_of(lines, names_places)):
        raise InputError(path, f"has no header that names its coordinates, such as {_EXAMPLE}")
    table = Table(path, lines, *header)
    if not table.rows:
        raise InputError(path, "has no marks under its header")
    if table.dialect.separator is None:
        table.rows = [
            _spaced(cells, lines[number - 1], lines[header[0]], table.titles)
            for cells, number in zip(table.rows, table.lines, strict=True)
        ]
        remedy = (
            "write - in a blank cell and quote a name with spaces, or separate cells with commas"
        )
        table.require(list(map(bool, table.rows)), f"does not fit the header; {remedy}")
    fits = [len(row) <= len(table.titles) for row in table.rows]
    table.require(fits, "has more cells than the header has names")
    return table


def _spaced(cells: list[str], line: str, header: str, titles: list[str]) -> list[str]:
    """Between spaces a blank cell shows only by alignment. Empty if the row is in doubt."""
    heads = [m.span() for m in re.finditer(r"[^\s#%]+(?: ?[\[(][^\])]*[\])])?", header)]
    words = list(re.finditer(r"\S+(?: \S+)*", line))  # a single space is inside a cell
    under = [[k for k, (a, b) in enumerate(heads) if a < w.end() and w.start() < b] for w in words]
    places = [found[0] for found in under if len(found) == 1]
    if len(heads) == len(titles) and len(set(places)) == len(words) > 3 and "#" not in line:
        aligned = dict(zip(places, (word[0].strip('"') for word in words), strict=True))
        return [aligned.get(place, "") for place in range(len(titles))]
    if (surplus := len(cells) - len(titles)) > 0 and re.fullmatch("(?i)name|point|id", titles[0]):
        is_name = (
            surplus == 1 and not re.search(r"\d[.,]\d", cells[1]) and not cells[0][-1:].isdigit()
        )
        return [" ".join(cells[:2]), *cells[2:]] if is_name else []
    may_be_blank = f"(?i){_CHECK}|role|type|use|kind|notes?|comments?|description"
    return cells if all(re.fullmatch(may_be_blank, t) for t in titles[len(cells) :]) else []


def _ties(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, scans and picked coordinates, of which each row keeps one."""
    clock = table.take(*columns.TIMES, "datetime|utc", units=columns.SECONDS)
    has_clock_times = any(re.match(r"\d\d?:", word) for word in table.words(clock))
    times = table.seconds(clock, table.take("date") if has_clock_times else None)
    scans = table.numbers(table.take("(?:scan|frame)(?:index|number|no|id)?"))
    is_count = (scans >= 0) & (scans == np.floor(scans)) & (scans < np.inf)
    table.require(np.isnan(scans) | is_count, "has a scan that is no whole number from 0")
    stems = "(?:picked|map|cloud|local)"
    picked = np.column_stack([_lengths(table, f"{stems}{a}|{a}{stems}", a) for a in "xyz"])
    is_picked, was_visited = np.isfinite(picked).all(axis=1), np.isfinite(times) | is_count
    table.require(is_picked | np.isnan(picked).all(axis=1), "lacks one of its picked x, y and z")
    table.require(~(is_picked & was_visited), "has picked coordinates and a time or scan; keep one")
    table.require(
        is_picked | was_visited,
        "does not say where the mark is in the map; give the time or scan at which the sensor "
        "stood over it, or picked_x, picked_y and picked_z",
    )
    return np.where(is_count, np.nan, times), scans, picked


def _lengths(table: Table, *patterns: str) -> np.ndarray:
    values = table.numbers(table.take(*patterns, units=METRES))
    table.require(~np.isinf(values), "has an infinite length")
    return values


def _checks(table: Table) -> np.ndarray:
    """A 1 or a yes under `use` could mean either role, so only a column `check` takes those."""
    flag = table.take(_CHECK)
    column, meanings = flag or table.take("role", "type", "use", "kind"), _FLAGS if flag else _ROLES
    words = [re.sub(r"[\s_-]|[.,]0+$", "", word.lower()) for word in table.words(column)]
    if column:
        expected = "yes or no" if flag else "control or check"
        table.require_cells([word in meanings for word in words], column, expected)
    return np.array([meanings[word] for word in words])
