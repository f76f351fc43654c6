"""Applies a bias model to a scan."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.geometry.vectors import dot
from jaxlidar.io.arrays import with_points
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.grid import recover_grid
from jaxlidar.normals import adaptive_normals
from jaxlidar.workflows.depth_model import DepthModel, as_model
from jaxlidar.workflows.inputs import Scan, in_sensor_frame, one_cloud, require_sensor_frame
from jaxlidar.workflows.normals import estimate_normals, on_grid, padded
from jaxlidar.workflows.runtime import kernel


def correct(scan: Scan, model: DepthModel | PathLike) -> Any:
    """The scan with its bias removed: an array of the same shape for an array, and else a `Cloud`.

    Points move only along their rays. Those with no reliable normal stay as they are.
    """
    model, cloud = as_model(model), one_cloud(scan)
    local, _ = in_sensor_frame(cloud)
    require_sensor_frame(cloud.name, local.distances[local.valid])
    shares = np.zeros(len(cloud)) if model.is_zero else _shares(local, model)
    rays = cloud.points - cloud.metadata["viewpoint"][:3] if local is not cloud else cloud.points
    with np.errstate(invalid="ignore"):
        points = np.where(shares != 0, cloud.points.T - shares * rays.T, cloud.points.T).T
    if not isinstance(scan, np.ndarray | jax.Array):
        return dataclasses.replace(cloud, points=points)
    return with_points(np.asarray(scan), points, cloud.name)


def _shares(cloud: Cloud, model: DepthModel) -> np.ndarray:
    """The bias of each point, as a share of its depth."""
    grid = recover_grid(cloud)
    if grid is not None:
        return on_grid(cloud, grid, functools.partial(_on_grid, model), leftover=0.02)[0]
    found = estimate_normals(cloud, "pca")
    normals = np.where(found.high_curvature[:, None], 0, found.normals)
    points = np.where(found.valid[:, None], cloud.points, 0).astype(np.float32)
    return np.asarray(_of_points(model, *padded(points, normals)[:2]))[: len(cloud)]


def _share(model: DepthModel, points: Array, normals: Array) -> Array:
    return dot(points - model.apply(points, normals), points) / (dot(points, points) + 1e-12)


_of_points = kernel(_share)


@kernel
def _on_grid(model: DepthModel, points: Array, valid: Array) -> tuple[Array]:
    return (_share(model, points, adaptive_normals(points, valid).normals),)
