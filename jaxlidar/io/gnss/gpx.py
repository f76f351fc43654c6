"""The points of a GPX file's tracks."""

from pathlib import Path
from xml.parsers import expat

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import text_lines
from jaxlidar.io.gnss import cleaning
from jaxlidar.io.gnss.cleaning import DIFFERENTIAL, NO_FIX, SINGLE, Raw
from jaxlidar.io.times_file import seconds_in
from jaxlidar.settings import ReadSettings

_GRADES = {"none": NO_FIX, "2d": NO_FIX, "3d": SINGLE, "pps": SINGLE, "dgps": DIFFERENTIAL}
_NUMBERS = ("time", "lon", "lat", "ele", "geoidheight")


def read(path: Path, settings: ReadSettings) -> Raw:
    """Of a file that is cut short, the points before the cut."""
    points, notices = _points(path, "\n".join(text_lines(path, settings)))
    if not points:
        raise InputError(path, "; ".join(["has no track points (trkpt)", *notices]))
    values = np.full((len(points), len(_NUMBERS)), np.nan)
    for row, point in enumerate(points):
        for place, key in enumerate(_NUMBERS):
            if cell := point.get(key, "").strip():
                if (value := seconds_in(cell)) is None:
                    raise InputError(path, f"track point {row + 1} has {cell[:40]!r} as its {key}")
                values[row, place] = value
    grades = cleaning.grades_of((point.get("fix", "").strip() for point in points), _GRADES)
    places, heights = cleaning.with_separations(values[:, 1:4], values[:, 4], grades)
    sigmas = np.full((len(points), 2), np.nan)
    return Raw(np.column_stack([values[:, 0], places, sigmas, grades]), heights, notices=notices)


def _points(path: Path, content: str) -> tuple[list[dict[str, str]], tuple[str, ...]]:
    """Each point's attributes and the text of its children; and notices."""
    points, inside = list[dict[str, str]](), list[tuple[str, dict[str, str]]]()

    def add_text(text: str) -> None:
        if len(inside) > 1 and inside[-2][0] == "trkpt":
            key, point = inside[-1][0], inside[-2][1]
            point[key] = point.get(key, "") + text

    def end(_: str) -> None:
        tag, point = inside.pop()
        points.extend([point] * (tag == "trkpt"))

    def refuse(*_: object) -> None:
        raise InputError(
            path, "declares XML entities, which GPX has no use for; remove its DOCTYPE"
        )

    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, values: inside.append((tag.split(":")[-1], values))
    parser.CharacterDataHandler, parser.EndElementHandler = add_text, end
    parser.EntityDeclHandler = refuse
    try:
        parser.Parse(content.lstrip(), True)
    except expat.ExpatError as error:
        return points, (f"its XML is damaged or cut short, and is read only that far ({error})",)
    return points, ()
