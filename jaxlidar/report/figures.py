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
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def some_rows(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` rows, in random order; a stride would pick out single beams."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)


def upright(gravity: np.ndarray | None) -> np.ndarray:
    """The pose that turns a frame so that `gravity`, if it is known, points down."""
    return np.eye(4) if gravity is None else levelling(gravity)
