"""The adjustment's objective as a loss for any sensor model, which optax descends with the poses."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxlidar.adjust.problem import Changes, Problem, objective
from jaxlidar.depth.beams import Beams
from jaxlidar.depth.optimize import Params
from jaxlidar.depth.sensors import Features, Sensor
from jaxlidar.geometry.shapes import check_shapes

_OUTLIER = 3.0  # of the usual thickness


class Measurements(NamedTuple):
    """Uncorrected points on the planar patches that several scans share.

    Attributes:
      problem: with one block of patches, and its world's origin near the scans.
      points: where each ray meets its patch, in the sensor frame. The model sees these and not the
        noisy points, or it could lower the loss by shrinking the noise.
      features: of those points; their angles are the patches'.
      cones: that `features.beams` counts.
      noise: the usual distance of a point from its patch, in metres.
    """

    problem: Problem
    points: Float[Array, "n 3"]
    features: Features
    cones: Beams
    noise: Float[Array, ""]


def consistency_loss(params: Params, data: Measurements, sensor: Sensor) -> Float[Array, ""]:
    """The robust mean square distance of the points from their patches, in units of about the noise.

    `params.model` is any pytree for `sensor(params.model, points, features) -> points`, and
    `params.corrections` has a row for each of `data.problem.groups`. Under `jit`, `sensor` is static.
    """
    (patches,) = data.problem.patches
    corrected = sensor(params.model, data.points, data.features)
    check_shapes(points=(data.points, "n 3"), corrected=(corrected, "n 3"))
    patches = dataclasses.replace(patches, points=patches.points + (corrected - data.points).T)
    problem = dataclasses.replace(data.problem, patches=(patches,))
    total = objective(Changes(params.corrections, {}), problem, _OUTLIER * data.noise)
    return 2 * total / (patches.weights.sum() * data.noise**2)
