"""A sensor model of any kind: a function (params, points, features) -> corrected points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.depth.beams import displacements
from jaxlidar.geometry.shapes import check_shapes


class Features(NamedTuple):
    """What a sensor model knows of each point, besides its place in the sensor frame.

    Attributes:
      angles: of incidence.
      beams: the nearest cone, counted from the lowest.
      intensities: in the sensor's own scale; zero if the scans have none.
      times: seconds since the scan's first return; zero if its points have none.
    """

    angles: Float[Array, " n"]
    beams: Int[Array, " n"]
    intensities: Float[Array, " n"]
    times: Float[Array, " n"]


Sensor = Callable[[Any, Array, Features], Array]


def beam_offsets(
    offsets: Float[Array, "b 3"], points: Float[Array, "n 3"], features: Features
) -> Float[Array, "n 3"]:
    """The sensor model of beams that each read too high, too long and too far left.

    `offsets` are measured minus true elevation, range and azimuth. It is exact to first order in them.
    """
    check_shapes(offsets=(offsets, "b 3"), points=(points, "n 3"), beams=(features.beams, "n"))
    return points - displacements(points, jnp.take(offsets, features.beams, axis=0, mode="clip"))
