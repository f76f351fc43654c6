"""Normals for any one cloud, returned in the cloud's own order."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.beams.grid import BeamGrid, GridFinder
from jaxlidar.beams.rays import channels_of
from jaxlidar.errors import InputError
from jaxlidar.geometry.vectors import dot, stacked
from jaxlidar.io.cloud import Cloud, are_returns
from jaxlidar.keywords import NormalKeywords, resolved
from jaxlidar.normals import GRID_METHODS
from jaxlidar.normals.adaptive import MARGIN
from jaxlidar.normals.pca import CURVED, patch_planes
from jaxlidar.runtime.padding import round_up
from jaxlidar.runtime.sharding import each_scan, shard_over_scans
from jaxlidar.settings import NormalSettings
from jaxlidar.workflows.examination import examine, far_from_origin, stations_of
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, one_cloud

_MOST_LAYERS = 8  # points in one cell that each get a normal
_SAME_SPOT = 0.01  # of the range
_PCA_ENTRIES = 1 << 17  # neighbours on the device at a time

_patch_planes = shard_over_scans(patch_planes)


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
    scan: Scan,
    method: str | None = None,
    *,
    settings: NormalSettings | None = None,
    **keywords: Unpack[NormalKeywords],
) -> NormalsResult:
    """Normals of a file, a cloud or an array. `method` and keywords override `settings`."""
    chosen = resolved(NormalSettings, settings, keywords, method=method)
    cloud = one_cloud(scan)
    found = [_of_one_scan(part, chosen) for part in stations_of(cloud)]
    layout: tuple[int, ...] = (len(cloud),)
    if cloud.shape and isinstance(scan, np.ndarray | jax.Array):
        layout = cloud.shape

    def whole(parts: list[np.ndarray]) -> np.ndarray:
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values.reshape(*layout, *values.shape[1:])

    return NormalsResult(
        normals=whole([part.normals for part in found]),
        valid=whole([part.valid for part in found]),
        high_curvature=whole([part.high_curvature for part in found]),
        method="pca" if all(part.method == "pca" for part in found) else chosen.method,
        notices=tuple(dict.fromkeys(notice for part in found for notice in part.notices)),
    )


def _of_one_scan(scan: Cloud, settings: NormalSettings) -> NormalsResult:
    seen, method = examine(scan), settings.method
    if seen.fault:
        raise InputError(scan.name, seen.fault)
    channels, distances = channels_of(seen.local.points)
    in_a_map = far_from_origin(distances[are_returns(distances)])
    grid, notices = None, list(seen.notices)
    if (method != "pca" and not in_a_map) or seen.small_unit:
        grid = GridFinder()(seen.local, channels, distances)
    if in_a_map := in_a_map and grid is None:
        notices.append("the points are not in a sensor's frame, so the normals are PCA, facing up")
    elif grid is None and method != "pca":
        notices.append(f"no beam grid was found, so the normals are PCA and not {method}")
    if grid is None or method == "pca":
        method, (normals, curved) = "pca", _by_pca(seen.local, settings.neighbours, in_a_map)
    elif seen.small_unit:  # unlike PCA, the methods on a grid have lengths of their own
        raise InputError(scan.name, seen.small_unit)
    else:
        normals, curved = on_grid(channels, grid, _kernel(settings))
    normals = (normals @ seen.rotation.T).astype(np.float32)
    return NormalsResult(normals, normals.any(axis=-1), curved, method, tuple(notices))


def estimate_normals_batch(
    scans: Scans,
    method: str | None = None,
    *,
    settings: NormalSettings | None = None,
    **keywords: Unpack[NormalKeywords],
) -> Iterator[NormalsResult]:
    """`estimate_normals` of each scan in turn, with the scans sharded over this process's devices."""
    chosen = resolved(NormalSettings, settings, keywords, method=method)
    items = Clouds(scans) if isinstance(scans, str | os.PathLike) else scans
    return each_scan(lambda scan: estimate_normals(scan, settings=chosen), items)


@shard_over_scans
def _on_cells(channels: Array, options: dict[str, Any], method: str) -> tuple[Array, Array]:
    points = stacked(*channels)
    found = GRID_METHODS[method](points, dot(points, points) > 0, **options)
    return found.normals, found.high_curvature


def _kernel(settings: NormalSettings) -> Callable[..., tuple[Any, Any]]:
    options = {
        "adaptive": {"noise": settings.noise},
        "labeled": {"threshold": math.radians(settings.threshold_deg)},
    }
    return lambda channels: _on_cells(
        channels, options.get(settings.method, {}), method=settings.method
    )


def on_grid(
    channels: np.ndarray, grid: BeamGrid, kernel: Callable[..., tuple], leftover: float = 0.0
) -> list[np.ndarray]:
    """What `kernel(channels)` gives each cell, by row of the cloud; zero for no return.

    `channels` are those of `channels_of`. The kernel runs again with each later point of a shared
    cell swapped in, until no more than the share `leftover` of the points is left with zeros.
    """
    (height, width), first = grid.shape, grid.index()
    if grid.source == "organized":  # with the beams that saw nothing
        margin, shape = 0, (max(height, len(grid.cells) // width), width)
    else:  # its size varies from scan to scan: share compilations
        margin = min(MARGIN, width) * grid.wraps
        shape = round_up(height, 8), round_up(width + 2 * margin + 1, 256)
    # Each point's place in the kernel's results; a miss has the cell -1, which stays negative.
    places = grid.cells + grid.cells // width * (shape[1] - width) + margin * (grid.cells >= 0)

    def run(layer: np.ndarray, rows: Any) -> list[np.ndarray]:
        index = np.full(shape, -1)
        index[:height, : width + 2 * margin] = np.hstack(
            [layer[:, width - margin :], layer, layer[:, :margin]]
        )
        found = jax.device_get(kernel(channels.take(index, axis=1)))
        return [
            values.reshape(-1, *values.shape[2:]).take(places[rows], axis=0, mode="clip")
            for values in found
        ]

    results, owners = run(first, slice(None)), first.take(grid.cells)
    rows = np.flatnonzero((owners != np.arange(len(owners))) & (grid.cells >= 0))
    # A point that lies beside its cell's first one is on the same surface, and needs no run.
    gaps = channels[:, rows] - channels[:, owners[rows]]
    rows = rows[np.sum(gaps**2, axis=0) >= _SAME_SPOT**2 * np.sum(channels[:, rows] ** 2, axis=0)]
    on_surfaces = int(np.count_nonzero(results[0][rows]))  # the others are mostly in foliage
    for result in results:
        result[rows], result[grid.cells < 0] = 0, 0
    for _ in range(_MOST_LAYERS - 1):
        if not len(rows) or (leftover and min(on_surfaces, len(rows)) <= leftover * len(owners)):
            break
        layer = grid.index(rows)
        now = layer.take(grid.cells[rows]) == rows
        for result, values in zip(
            results, run(np.where(layer >= 0, layer, first), rows[now]), strict=True
        ):
            result[rows[now]] = values
        rows = rows[~now]
    return results


def local_planes(
    points: np.ndarray, count: int, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`patch_planes` at all points or at `rows`; offsets are taken in the points' own precision."""
    from scipy.spatial import KDTree

    points = np.asfortranarray(points)
    centres = points if rows is None else points[rows]
    normals, variation = np.zeros((len(centres), 3), np.float32), np.zeros(len(centres), np.float32)
    tree, batch = KDTree(points, leafsize=32, balanced_tree=False), _PCA_ENTRIES // count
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
            (normals, variation), jax.device_get(_patch_planes(offsets, used)), strict=True
        ):
            result[start : start + batch] = found[: len(some)]
    return normals, variation


def _by_pca(cloud: Cloud, count: int, face_up: bool) -> tuple[np.ndarray, np.ndarray]:
    normals, curved = np.zeros((len(cloud), 3), np.float32), np.zeros(len(cloud), bool)
    valid = cloud.valid
    found, variation = local_planes(cloud.points[valid], count)
    away = -found[:, 2] if face_up else np.sum(found * cloud.points[valid], axis=1)
    normals[valid], curved[valid] = np.where(away[:, None] > 0, -found, found), variation > CURVED
    return normals, curved
