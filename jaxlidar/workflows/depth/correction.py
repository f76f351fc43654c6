"""Applies a bias model to a scan."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.beams.grid import GridFinder
from jaxlidar.beams.rays import channels_of, rays_of
from jaxlidar.depth.beams import beam_errors
from jaxlidar.depth.models import biases
from jaxlidar.geometry.vectors import dot, inverse_length, stacked
from jaxlidar.io.cloud import Cloud, are_returns
from jaxlidar.io.files import PathLike
from jaxlidar.io.formats.arrays import with_points
from jaxlidar.normals import adaptive_normals
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.examination import in_sensor_frame, require_sensor_frame, stations_of
from jaxlidar.workflows.inputs import Scan, one_cloud
from jaxlidar.workflows.normals.estimation import estimate_normals, on_grid


def correct(scan: Scan, model: DepthModel | PathLike) -> Any:
    """The scan with its bias removed: an array of the same shape for an array, and else a `Cloud`.

    The bias moves points along their rays, unless they have no reliable normal. The beams'
    offsets, if the model has any, move every return.
    """
    model, cloud = as_model(model), one_cloud(scan)
    parts = [_corrected(part, model) for part in stations_of(cloud)]
    points = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if not isinstance(scan, np.ndarray | jax.Array):
        return dataclasses.replace(cloud, points=points)
    return with_points(np.asarray(scan), points, cloud.name)


def _corrected(cloud: Cloud, model: DepthModel) -> np.ndarray:
    """The points of a scan from one viewpoint, in the frame that they were given in."""
    local, rotation = in_sensor_frame(cloud)
    channels, distances = channels_of(local.points)
    require_sensor_frame(cloud.name, distances[are_returns(distances)])
    if dataclasses.replace(model, beams=None).is_zero:
        shares = np.zeros(len(cloud))
    elif grid := GridFinder()(local, rays_of(channels, distances)):
        (shares,) = on_grid(channels, grid, functools.partial(_on_grid, model), leftover=0.02)
    else:
        shares = _with_no_grid(local, model)
    points = (cloud.points.T * (1 - shares.astype(float))).T
    if local is not cloud:
        points += shares[:, None] * np.array(cloud.metadata["viewpoint"][:3])
    if model.beams is not None:
        returns = np.where(are_returns(distances), channels, 0).T
        errors = np.asarray(_beam_errors(model.beams, padded(returns)[0]))[: len(cloud)]
        points -= errors @ rotation.T
    return points


def _with_no_grid(cloud: Cloud, model: DepthModel) -> np.ndarray:
    found = estimate_normals(cloud, "pca")
    normals = np.where(found.high_curvature[:, None], 0, found.normals)
    points = np.where(found.valid[:, None], cloud.points, 0).astype(np.float32)
    return np.asarray(_of_points(model, *padded(points, normals)[:2]))[: len(cloud)]


def _share(model: DepthModel, points: Array, normals: Array) -> Array:
    """The bias of each point, as a share of its depth."""
    return biases(model.limited, model.weights, points, normals) * inverse_length(
        dot(points, points)
    )


_of_points, _beam_errors = shard_over_scans(_share), shard_over_scans(beam_errors)


@shard_over_scans
def _on_grid(model: DepthModel, channels: Array) -> tuple[Array]:
    points = stacked(*channels)
    return (_share(model, points, adaptive_normals(points, dot(points, points) > 0).normals),)
