"""Lends the odometry's kernels to a finished cloud: it fills a local map, and others are fitted to it."""

import jax
import numpy as np

from jaxlidar import slam
from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam import free_space
from jaxlidar.slam.motion import Prediction
from jaxlidar.slam.reduction import SURFELS, Reduced, Sizes
from jaxlidar.slam.surfels import Surfels
from jaxlidar.workflows.slam import steps


def filled(points: np.ndarray, normals: np.ndarray, voxel_size: float) -> slam.State:
    """A state at the origin whose local map holds these points. A rough one's normal is zero."""
    state, still = steps.started(voxel_size), at_rest(np.eye(6))
    for first in range(0, len(points), SURFELS):  # with no sizes, a state only takes scans in
        rows = slice(first, first + SURFELS)
        chunk = as_scan(points[rows], normals[rows], voxel_size)
        state = steps.advance(state._replace(sizes=sizes(0.0)), chunk, still, to_device(1.0))[0]
    return state


def at_rest(covariance: np.ndarray) -> Prediction:
    """A prediction of no motion."""
    return Prediction(*to_device((np.zeros(6), covariance, np.zeros(6))))


def sizes(size: float) -> Sizes:
    """All of one size."""
    return Sizes(*to_device((size, size, size)))


def as_scan(points: np.ndarray, normals: np.ndarray, size: float) -> Reduced:
    """The first points as surfels, with no free space."""
    count = min(len(points), SURFELS)
    rows = np.arange(SURFELS) % count
    places, facing, phases = to_device([points[rows], normals[rows], np.zeros(SURFELS)])
    return Reduced(
        surfels=Surfels(places, facing, phases, jax.device_put(np.int32(count))),
        free=to_device(np.zeros(6 * free_space.SIDE**2)),
        sizes=sizes(size),
    )
