"""What a result says of its occupancy grid."""

from typing import NamedTuple

import numpy as np


class GridReport(NamedTuple):
    """An occupancy grid as it was written. Lengths are in metres.

    Attributes:
      resolution: the side of a cell.
      origin: x and y of its lower left corner, in the grid's frame.
      size: its width and height, in cells.
      band: the heights above the ground between which things are obstacles.
      sensor_height: the sensor's usual height above the ground.
      grid_from_output: (4, 4) levels the output frame; the identity if that is level already.
      levelled_by: "crs", or as `MapResult.gravity_from`; None if gravity is unknown.
      occupied: how many cells are.
      free: how many cells are.
      notices: what a user should know, as sentences.
    """

    resolution: float
    origin: tuple[float, float]
    size: tuple[int, int]
    band: tuple[float, float]
    sensor_height: float
    grid_from_output: np.ndarray
    levelled_by: str | None
    occupied: int
    free: int
    notices: tuple[str, ...]
