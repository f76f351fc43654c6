"""Normals for any one cloud, returned in the cloud's own order."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.io.grid import BeamGrid, recover_grid
from jaxlidar.normals import GRID_METHODS
from jaxlidar.normals.adaptive import MARGIN
from jaxlidar.normals.pca import CURVED, patch_planes
from jaxlidar.settings import NormalSettings
from jaxlidar.workflows.inputs import Scan, far_from_origin, in_sensor_frame, one_cloud

_MOST_LAYERS = 8  # points in one cell that each get a normal
_SAME_SPOT = 0.01  # of the range
_PCA_ENTRIES = 1 << 17  # neighbours on the device at a time


@dataclasses.dataclass(frozen=True, eq=False)
class NormalsResult:
    """Normals laid out like the input: (H, W, ...) for an (H, W, 3) array, and else (N, ...).

    Attributes:
      normals: unit length, facing the sensor; zero where there is none.
      valid: where there is one.
      high_curvature: returns that lie on no smooth surface.
      method: the one used, which is `pca` if the cloud has no beam grid.
      notices: what a user should know, in plain sentences.
    """

    normals: np.ndarray
    valid: np.ndarray
    high_curvature: np.ndarray
    method: str
    notices: tuple[str, ...]


def estimate_normals(
    scan: Scan, method: str = NormalSettings.method, **settings: Any
) -> NormalsResult:
    """Normals of a file, a cloud or an array. Keywords are the fields of `NormalSettings`."""
    chosen = NormalSettings(method=method, **settings)
    cloud, rotation = in_sensor_frame(one_cloud(scan))
    in_a_map = far_from_origin(cloud.distances[cloud.valid])
    grid = None if method == "pca" or in_a_map else recover_grid(cloud)
    notices = []
    if in_a_map:
        notices.append("the points are not in a sensor's frame, so the normals are PCA, facing up")
    elif grid is None and method != "pca":
        notices.append(f"no beam grid was found, so the normals are PCA and not {method}")
    if grid is None:
        normals, curved = _by_pca(cloud, chosen.neighbours, in_a_map)
    else:
        normals, curved = on_grid(cloud, grid, _kernel(chosen))
    layout = (len(cloud),)
    if cloud.shape and isinstance(scan, np.ndarray | jax.Array):
        layout = cloud.shape  # type: ignore[assignment]
    normals = (normals @ rotation.T).astype(np.float32).reshape(*layout, 3)
    used = "pca" if grid is None else method
    return NormalsResult(
        normals, normals.any(axis=-1), curved.reshape(layout), used, tuple(notices)
    )


def gathered(points: np.ndarray, index: np.ndarray) -> np.ndarray:
    """points[index] in float32, with zeros where the index is -1."""
    result, column = np.empty((*index.shape, 3), np.float32), np.zeros(len(points) + 1, np.float32)
    for axis in range(3):
        with np.errstate(over="ignore", invalid="ignore"):
            column[:-1] = points[:, axis]
        result[..., axis] = column.take(index)
    return result


def round_up(count: int, step: int) -> int:
    """The first multiple of `step` from `count` on."""
    return -(-count // step) * step


def _kernel(settings: NormalSettings) -> Callable[..., tuple[Any, Any]]:
    options: dict[str, dict[str, Any]] = {
        "adaptive": {"noise": settings.noise},
        "labeled": {"threshold": math.radians(settings.threshold_deg)},
    }

    def run(points: np.ndarray, valid: np.ndarray) -> tuple[Any, Any]:
        found = GRID_METHODS[settings.method](points, valid, **options.get(settings.method, {}))
        return found.normals, found.high_curvature

    return run


def on_grid(
    cloud: Cloud, grid: BeamGrid, kernel: Callable[..., tuple], leftover: float = 0.0
) -> list[np.ndarray]:
    """What `kernel(points, valid)` gives each cell, by row of the cloud; zero for no return.

    It runs again with each later point of a shared cell swapped in, until no more than the share
    `leftover` of the points is left with zeros.
    """
    height, width = grid.shape
    layer = first = grid.index()
    waiting, results, margin = grid.cells >= 0, list[np.ndarray](), 0
    for _ in range(_MOST_LAYERS):
        index = np.where(layer >= 0, layer, first)
        if grid.source != "organized":  # its size varies from scan to scan: share compilations
            margin = MARGIN * grid.wraps
            index = np.pad(index, ((0, 0), (margin, margin)), "wrap")
            more = round_up(height, 8) - height, round_up(index.shape[1] + 1, 256) - index.shape[1]
            index = np.pad(index, [(0, n) for n in more], constant_values=-1)
        found = jax.device_get(kernel(gathered(cloud.points, index), index >= 0))
        results = results or [np.zeros((len(cloud), *a.shape[2:]), a.dtype) for a in found]
        own = layer >= 0
        rows = layer[own]
        for result, values in zip(results, found, strict=True):
            result[rows] = values[:height, margin : margin + width][own]
        waiting[rows] = False
        rows = np.flatnonzero(waiting)

        # A point that lies beside its cell's first one is on the same surface, and needs no run.
        twins = first.ravel()[grid.cells[rows]]
        near = np.linalg.norm(cloud.points[rows] - cloud.points[twins], axis=1)
        near = near < _SAME_SPOT * np.linalg.norm(cloud.points[rows], axis=1)
        for result in results:
            result[rows[near]] = result[twins[near]]
        waiting[rows[near]] = False
        if waiting.sum() <= leftover * len(cloud):
            break
        layer = grid.index(rows[~near])
    return results


def local_planes(
    points: np.ndarray, count: int, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`patch_planes` at all points or at `rows`; offsets are taken in the points' own precision."""
    from scipy.spatial import KDTree

    points = np.asfortranarray(points)
    centres = points if rows is None else points[rows]
    normals, variation = np.zeros((len(centres), 3), np.float32), np.zeros(len(centres), np.float32)
    tree, batch = KDTree(points, balanced_tree=False, compact_nodes=False), _PCA_ENTRIES // count
    offsets, used = np.zeros((batch, count, 3), np.float32), np.zeros((batch, count), bool)
    for start in range(0, len(centres), batch):
        some = centres[start : start + batch]
        _, neighbours = tree.query(some, count, workers=-1)
        used[: len(some)] = neighbours < len(points)
        for axis in range(3):
            offsets[: len(some), :, axis] = (
                points[:, axis].take(neighbours, mode="clip") - some[:, axis, None]
            )
        for result, found in zip(
            (normals, variation), jax.device_get(patch_planes(offsets, used)), strict=True
        ):
            result[start : start + batch] = found[: len(some)]
    return normals, variation


def padded(*arrays: np.ndarray, least: int = 4096) -> tuple[np.ndarray, ...]:
    """Float32 arrays with rows added up to a power of two, and last the mask of their own rows."""
    count = len(arrays[0])
    size = max(1 << (count - 1).bit_length(), least)
    more = (
        np.pad(a.astype(np.float32), [(0, size - count)] + [(0, 0)] * (a.ndim - 1)) for a in arrays
    )
    return *more, np.arange(size) < count


def _by_pca(cloud: Cloud, count: int, face_up: bool) -> tuple[np.ndarray, np.ndarray]:
    normals, curved = np.zeros((len(cloud), 3), np.float32), np.zeros(len(cloud), bool)
    valid = cloud.valid
    found, variation = local_planes(cloud.points[valid], count)
    away = -found[:, 2] if face_up else np.sum(found * cloud.points[valid], axis=1)
    normals[valid], curved[valid] = np.where(away[:, None] > 0, -found, found), variation > CURVED
    return normals, curved
