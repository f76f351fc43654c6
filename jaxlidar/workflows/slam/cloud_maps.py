"""Registers against a fixed cloud, by the odometry's stages: the cloud fills a local map."""

import jax
import numpy as np

from jaxlidar import slam
from jaxlidar.runtime.kernels import to_device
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
    state = odometry.without_filters(call(slam.init, to_device(voxel_size)))
    for first in range(0, len(points), SURFELS):  # with no sizes, a state only takes scans in
        rows = slice(first, first + SURFELS)
        chunk = _as_surfels(points[rows], normals[rows], voxel_size)
        state = _added(state._replace(sizes=_sizes(0.0)), chunk, np.eye(6))[0]
    return state


def registered(
    state: slam.State, points: np.ndarray, normals: np.ndarray, size: float, covariance: np.ndarray
) -> slam.Info:
    """The evidence for the first points' pose near the origin of a `filled` state, which is used up."""
    return fetch_later(_added(state, _as_surfels(points, normals, size), covariance)[1])()


def fitted(state: slam.State, sample: Sample, covariance: np.ndarray) -> Estimate:
    """A rigid scan's place near the pose of a `filled` state, at that state's sizes."""
    scan = call(reduction.reduce, call(reduction.unsized), Scan(*sample))._replace(
        sizes=state.sizes
    )
    found = call(odometry.register, state, scan, _at_rest(covariance), DEFAULTS)
    return jax.device_get(found.registration.estimate)


def _added(
    state: slam.State, scan: Reduced, covariance: np.ndarray
) -> tuple[slam.State, slam.Info]:
    given = state, scan, _at_rest(covariance)
    found = call(odometry.register, *given, DEFAULTS)
    return call(odometry.update, *given, found, to_device(1.0), DEFAULTS)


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
