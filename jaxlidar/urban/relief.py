"""A cloud seen from above in cells of one metre, on the host: heights, roof outlines and open ground."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

STEP = 2.0  # metres; a rise of this much is a building's

_WIDEST_BUILDING = 61  # cells
_CROSS = ndimage.generate_binary_structure(2, 1)


class Relief(NamedTuple):
    """Images indexed [x, y], of which cell (0, 0) starts at `corner`.

    Attributes:
      corner: in whole metres.
      low: the lowest point of each cell, which is under trees but on roofs; inf where there is none.
      top: the highest; -inf where there is none.
      ground: `low` with the buildings taken away.
      edges: the cells that a roof's outline passes through.
    """

    corner: np.ndarray
    low: np.ndarray
    top: np.ndarray
    ground: np.ndarray
    edges: np.ndarray

    @property
    def raised(self) -> np.ndarray:
        """The cells under a roof."""
        return (self.low > self.ground + STEP) & (self.low < np.inf)

    def lowest_points(self, without: np.ndarray) -> np.ndarray:
        """(N, 3) the lowest height in each cell that has points, but for the cells `without`."""
        cells = np.argwhere((self.low < np.inf) & ~without)
        return np.column_stack([cells + self.corner + 0.5, self.low[*cells.T]])

    def at(self, image: np.ndarray, points: np.ndarray) -> np.ndarray:
        """An image's values at (..., 2+) points; the border, which is empty, stands for all beyond."""
        x, y = (
            (points[..., k] - self.corner[k]).clip(0, image.shape[k] - 1).astype(np.intp)
            for k in (0, 1)
        )
        return image.ravel().take(x * image.shape[1] + y)

    def span(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest height in the four cells nearest to each point."""
        around = (
            points[:, :2] + np.array([(0.5, 0.5), (0.5, -0.5), (-0.5, 0.5), (-0.5, -0.5)])[:, None]
        )
        return self.at(self.low, around).min(axis=0), self.at(self.top, around).max(axis=0)


def make_relief(points: np.ndarray) -> Relief:
    """Of (N, 3) points with z up."""
    corner = np.floor([points[:, 0].min(), points[:, 1].min()]).astype(int) - 3
    x, y = ((points[:, k] - corner[k]).astype(np.intp) for k in (0, 1))
    shape, heights = (x.max() + 4, y.max() + 4), points[:, 2].astype(np.float32)
    low, top = np.full(shape, np.inf, np.float32), np.full(shape, -np.inf, np.float32)
    np.minimum.at(low.reshape(-1), x * shape[1] + y, heights)
    np.maximum.at(top.reshape(-1), x * shape[1] + y, heights)
    empty = low == np.inf
    eroded = ndimage.minimum_filter(low, _WIDEST_BUILDING)
    ground = ndimage.maximum_filter(np.where(eroded < np.inf, eroded, -np.inf), _WIDEST_BUILDING)

    # The cell that holds a wall still holds some ground, or else lies in the wall's shadow.
    filled = np.where(empty, ndimage.minimum_filter(low, 5), low)
    beside = ndimage.maximum_filter(np.where(empty, -np.inf, low), footprint=_CROSS)
    return Relief(corner, low, top, ground, beside > filled + STEP)


def terrain_axes(relief: Relief) -> np.ndarray:
    """(2, 3) orthonormal axes of the plane that fits the ground best."""
    ground = relief.lowest_points(without=relief.raised)
    ground -= ground.mean(axis=0)
    a, b = np.linalg.lstsq(ground[:, :2], ground[:, 2], rcond=None)[0]
    return np.linalg.qr(np.array([(1, 0, a), (0, 1, b)]).T)[0].T


def ground_offset(local: np.ndarray, survey: Relief, about: np.ndarray | None = None) -> np.ndarray:
    """(a, b, c) such that a x + b y + c lifts the (N, 3) lowest points of a cloud onto the survey's.

    x and y are from `about`; without it, a and b are zero. All are NaN if too few points are over the survey.
    """
    gaps = survey.at(survey.low, local) - local[:, 2]
    known = np.isfinite(gaps)
    if known.sum() < 10:
        return np.full(3, np.nan)
    offsets = 0 * local[known, :2] if about is None else local[known, :2] - about
    gaps, design = gaps[known], np.column_stack([offsets, np.ones(len(offsets))])
    plane = np.array([0, 0, np.median(gaps)])
    for scale in (2.0, 1.0, 0.5, 0.25, 0.15):
        weighted = design.T / (1 + ((gaps - design @ plane) / scale) ** 2) ** 2
        plane = np.linalg.solve(weighted @ design + np.diag([10, 10, 1e-9]), weighted @ gaps)
    return plane
