"""Applies a model of the sensor to a scan."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.beams.grid import GridFinder
from jaxlidar.beams.rays import channels_of
from jaxlidar.depth.beams import beam_errors
from jaxlidar.depth.models import biases, incidence_angles
from jaxlidar.geometry.vectors import dot, inverse_length, stacked, unit
from jaxlidar.io.cloud import Cloud, are_returns
from jaxlidar.io.files import PathLike
from jaxlidar.io.formats.arrays import with_points
from jaxlidar.normals import adaptive_normals
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.workflows.depth.model import DepthModel, as_model, table_errors
from jaxlidar.workflows.examination import in_sensor_frame, require_sensor_frame, stations_of
from jaxlidar.workflows.inputs import Scan, one_cloud
from jaxlidar.workflows.normals.estimation import estimate_normals, on_grid
from jaxlidar.workflows.slam.maps.intensity_rgb import point_inputs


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
    needs_angles = model.table is not None and model.table.depends_on("angle")
    found: Sequence[np.ndarray]
    if dataclasses.replace(model, beams=None, table=None).is_zero and not needs_angles:
        found = [np.zeros(len(cloud))]
    elif grid := GridFinder()(local, channels, distances):
        found = on_grid(channels, grid, functools.partial(_on_grid, model), leftover=0.02)
    else:
        found = _with_no_grid(local, model)
    shares, angles = found[0], found[-1]
    points = (cloud.points.T * (1 - shares.astype(float))).T
    if local is not cloud:
        points += shares[:, None] * np.array(cloud.metadata["viewpoint"][:3])
    if model.beams is not None or model.table is not None:
        returns = np.where(are_returns(distances), channels, 0).T[: len(cloud)]
        arrays = (returns,) if model.table is None else (returns, angles, point_inputs(cloud))
        errors = np.asarray(_other_errors(model, *padded(*arrays)[:-1]))[: len(cloud)]
        points -= errors @ rotation.T
    return points


def _with_no_grid(cloud: Cloud, model: DepthModel) -> tuple[np.ndarray, ...]:
    found = estimate_normals(cloud, "pca")
    normals = np.where(found.high_curvature[:, None], 0, found.normals)
    points = np.where(found.valid[:, None], cloud.points, 0).astype(np.float32)
    return tuple(
        np.asarray(a)[: len(cloud)] for a in _of_points(model, *padded(points, normals)[:2])
    )


def _shares(model: DepthModel, points: Array, normals: Array) -> tuple[Array, ...]:
    """The bias of each point, as a share of its depth; and for a table, its incidence angle."""
    shares = biases(model.limited, model.weights, points, normals)
    shares *= inverse_length(dot(points, points))
    return (shares,) if model.table is None else (shares, incidence_angles(unit(points), normals))


_of_points = shard_over_scans(_shares)


@shard_over_scans
def _on_grid(model: DepthModel, channels: Array) -> tuple[Array, ...]:
    points = stacked(*channels)
    return _shares(model, points, adaptive_normals(points, dot(points, points) > 0).normals)


@shard_over_scans
def _other_errors(model: DepthModel, points: Array, *features: Array) -> Array:
    errors = 0 * points if model.beams is None else beam_errors(model.beams, points)
    return errors if model.table is None else errors + table_errors(model.table, points, *features)
