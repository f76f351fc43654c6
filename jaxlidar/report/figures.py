"""What the figures share. No text from a user's files is ever drawn in one."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxlidar.host_poses import levelling

BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#777777"


class Picture(Figure):
    """A figure that a notebook shows with no help from pyplot."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=100, bbox_inches="tight", metadata={"Software": None})
        return file.getvalue()


def panels(count: int, height: float = 4.2, **options: Any) -> tuple[Picture, Any]:
    """A figure as wide as the report, and its row of axes."""
    figure = Picture((11, height), layout="constrained")
    row = figure.subplots(1, count, squeeze=False, **options)[0]
    for axes in row:  # projected coordinates are written out
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    return figure, row


def as_plan(axes: Any, is_placed: bool) -> None:
    """Makes them a view from above, to scale."""
    across, along = ("easting", "northing") if is_placed else ("x", "y")
    axes.set(xlabel=f"{across} (m)", ylabel=f"{along} (m)")
    axes.set_aspect("equal", "datalim")
    axes.locator_params(axis="x", nbins=4 if is_placed else "auto")


def length(metres: float) -> str:
    """In the unit that suits it."""
    if abs(metres) < 0.995:
        return f"{100 * metres:.1f} cm" if abs(metres) >= 0.00995 else f"{1000 * metres:.1f} mm"
    return f"{metres:.2f} m" if abs(metres) < 9.995 else f"{metres:,.1f} m"


def some_rows(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` rows, in random order; a stride would pick out single beams."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)


def upright(gravity: np.ndarray | None) -> np.ndarray:
    """The pose that turns a frame so that `gravity`, if it is known, points down."""
    return np.eye(4) if gravity is None else levelling(gravity)
