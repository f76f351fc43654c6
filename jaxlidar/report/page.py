"""`report.html`: a verdict, pictures, and tables. Whatever the input, its size is bounded."""

import base64
import functools
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.report.figures import Picture
from jaxlidar.report.templates import render
from jaxlidar.report.view import CloudView

_MOST_ROWS, _MOST_WARNINGS, _LONGEST_TEXT = 200, 10, 400


class Verdict(NamedTuple):
    """Whether to trust a result, in a few words; what was found; and what went wrong."""

    trusted: bool
    headline: str
    findings: Sequence[str]
    warnings: Sequence[str] = ()


class Section(NamedTuple):
    """A picture, and how to read it."""

    title: str
    caption: str
    picture: Picture | CloudView


class Statement(NamedTuple):
    """An accuracy statement: what is claimed, the facts by their names, and a row for each point."""

    sentences: Sequence[str]
    facts: Mapping[str, str]
    points: Sequence[Mapping[str, Any]]


def write_report(
    folder: Path,
    command: str,
    verdict: Verdict,
    sections: Sequence[Section | Statement],
    tables: Mapping[str, Sequence[Mapping[str, Any]]],
    folders: Iterable[str] = (),
) -> None:
    """Writes `report.html`. A table's columns are the keys of its first row.

    The page is for passing on, so files in the `folders` go by their names alone.
    """
    starts = sorted({os.path.join(own, "") for own in folders if own}, key=len, reverse=True)
    text = functools.partial(
        _as_text, hidden=re.compile(rf"(?<![\w./])(?:{'|'.join(map(re.escape, starts))})")
    )

    def shown(part: Section | Statement) -> tuple[Any, ...]:
        if isinstance(part, Section):
            return part._replace(caption=text(part.caption)), _png(part.picture), None
        facts = {key: text(value) for key, value in part.facts.items()}
        statement = part._replace(sentences=list(map(text, part.sentences)), facts=facts)
        return statement, None, _table("", part.points, text)

    more = len(verdict.warnings) - _MOST_WARNINGS
    warnings = [
        *map(text, verdict.warnings[:_MOST_WARNINGS]),
        *[f"and {more} more"] * (more > 0),
    ]
    page = render(
        "report.html",
        command=command,
        verdict=verdict._replace(findings=list(map(text, verdict.findings)), warnings=warnings),
        sections=list(map(shown, sections)),
        tables=[_table(title, rows, text) for title, rows in tables.items() if rows],
    )
    with new_file(folder / "report.html", overwrite=False) as file:
        file.write(page.encode())


def _png(picture: Picture | CloudView) -> str | None:
    return base64.b64encode(picture._repr_png_()).decode() if isinstance(picture, Picture) else None


def _table(
    title: str, rows: Sequence[Mapping[str, Any]], text: Callable[[Any], str]
) -> tuple[Any, ...]:
    columns = list(rows[0]) if rows else []
    cells = [[text(row.get(key)) for key in columns] for row in rows[:_MOST_ROWS]]
    return title, [key.replace("_", " ") for key in columns], cells, len(rows) - len(cells)


def _as_text(value: Any, hidden: re.Pattern[str]) -> str:
    if isinstance(value, list | tuple):
        text = ", ".join(_as_text(item, hidden) for item in value[:_LONGEST_TEXT])
    elif isinstance(value, float | np.floating):
        text = f"{value:.4g}" if np.isfinite(value) else ""
    else:
        text = "" if value is None else hidden.sub("", str(value))
    # A name can hold control characters, and bytes that are no text at all.
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: 2 * _LONGEST_TEXT])
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
