"""`report.html`: a verdict, pictures, and tables. Whatever the input, its size is bounded."""

import base64
from collections.abc import Mapping, Sequence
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


def write_report(
    folder: Path,
    command: str,
    verdict: Verdict,
    sections: Sequence[Section],
    tables: Mapping[str, Sequence[Mapping[str, Any]]],
) -> None:
    """Writes `report.html`. A table's columns are the keys of its first row."""
    more = len(verdict.warnings) - _MOST_WARNINGS
    warnings = [
        *map(_as_text, verdict.warnings[:_MOST_WARNINGS]),
        *[f"and {more} more"] * (more > 0),
    ]
    page = render(
        "report.html",
        command=command,
        verdict=verdict._replace(findings=list(map(_as_text, verdict.findings)), warnings=warnings),
        sections=[
            (section._replace(caption=_as_text(section.caption)), _png(section.picture))
            for section in sections
        ],
        tables=[_table(title, rows) for title, rows in tables.items() if rows],
    )
    with new_file(folder / "report.html", overwrite=False) as file:
        file.write(page.encode())


def _png(picture: Picture | CloudView) -> str | None:
    return base64.b64encode(picture._repr_png_()).decode() if isinstance(picture, Picture) else None


def _table(title: str, rows: Sequence[Mapping[str, Any]]) -> tuple[Any, ...]:
    columns = list(rows[0])
    cells = [[_as_text(row.get(key)) for key in columns] for row in rows[:_MOST_ROWS]]
    return title, [key.replace("_", " ") for key in columns], cells, len(rows) - len(cells)


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        text = ", ".join(map(_as_text, value[:_LONGEST_TEXT]))
    elif isinstance(value, float | np.floating):
        text = f"{value:.4g}" if np.isfinite(value) else ""
    else:
        text = "" if value is None else str(value)
    # A name can hold control characters, and bytes that are no text at all.
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: 2 * _LONGEST_TEXT])
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
