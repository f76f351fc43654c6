"""Registers against a fixed cloud, by the odometry's stages: the cloud fills a local map."""

import jax
import numpy as np

from jaxlidar import slam
from jaxlidar.runtime import programs
from jaxlidar.runtime.kernels import in_background, to_device
from jaxlidar.slam import free_space, odometry, reduction
from jaxlidar.slam.motion import Prediction
from jaxlidar.slam.odometry import DEFAULTS
from jaxlidar.slam.reduction import SURFELS, Reduced, Sizes
from jaxlidar.slam.registration.estimator import Estimate
from jaxlidar.slam.surfels import Scan, Surfels
from jaxlidar.workflows.slam.kernels import call, fetch_later
from jaxlidar.workflows.slam.samples import Sample


def filled(points: np.ndarray, normals: np.ndarray, voxel_size: float) -> slam.State:
    """A state at the origin whose local map holds these points. A rough one's normal is zero."""
    state, at_rest = _empty(voxel_size), _at_rest(np.eye(6))
    for first in range(0, len(points), SURFELS):  # with no sizes, a state only takes scans in
        rows = slice(first, first + SURFELS)
        chunk = _as_surfels(points[rows], normals[rows], voxel_size)
        given = state._replace(sizes=_sizes(0.0)), chunk, at_rest
        kept = call(odometry.keep_prediction, *given)
        state = call(odometry.update, *given, kept, to_device(1.0), DEFAULTS)[0]
    return state


def compile_ahead() -> None:
    """Starts on the two large stages, whose shapes are the same for every recording."""
    if programs.folder() is not None:  # elsewhere, JAX would compile in each thread that asks
        point = np.ones((1, 3))
        scan, at_rest = _as_surfels(point, point, 1.0), _at_rest(np.eye(6))
        in_background(lambda: call(odometry.register, _empty(1.0), scan, at_rest, DEFAULTS))
        in_background(filled, point, point, 1.0)


def registered(
    state: slam.State, points: np.ndarray, normals: np.ndarray, size: float, covariance: np.ndarray
) -> slam.Info:
    """The evidence for the first points' pose near the origin of a `filled` state, which is used up."""
    given = state, _as_surfels(points, normals, size), _at_rest(covariance)
    found = call(odometry.register, *given, DEFAULTS)
    return fetch_later(call(odometry.update, *given, found, to_device(1.0), DEFAULTS)[1])()


def fitted(state: slam.State, sample: Sample, covariance: np.ndarray) -> Estimate:
    """A rigid scan's place near the pose of a `filled` state, at that state's sizes."""
    scan = call(reduction.reduce, call(reduction.unsized), Scan(*sample))._replace(
        sizes=state.sizes
    )
    found = call(odometry.register, state, scan, _at_rest(covariance), DEFAULTS)
    return jax.device_get(found.registration.estimate)


def _empty(voxel_size: float) -> slam.State:
    return odometry.without_filters(call(slam.init, to_device(voxel_size)))


def _at_rest(covariance: np.ndarray) -> Prediction:
    return Prediction(*to_device((np.zeros(6), covariance, np.zeros(6), 1.0)))


def _sizes(size: float) -> Sizes:
    return Sizes(*to_device((size, size, size)))


def _as_surfels(points: np.ndarray, normals: np.ndarray, size: float) -> Reduced:
    count = min(len(points), SURFELS)
    rows = np.arange(SURFELS) % count
    fields = to_device([points[rows], normals[rows], np.zeros(SURFELS), np.ones(SURFELS)])
    return Reduced(
        surfels=Surfels._make([*fields, jax.device_put(np.int32(count))]),
        free=to_device(np.zeros(6 * free_space.SIDE**2)),
        sizes=_sizes(size),
    )
