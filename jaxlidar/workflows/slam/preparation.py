"""Turns each scan of a recording into a fixed number of points with normals, on the device."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.beams.grid import BeamGrid, GridFinder
from jaxlidar.beams.rays import channels_of, quantile
from jaxlidar.errors import InputError
from jaxlidar.geometry.vectors import stacked
from jaxlidar.io.cloud import Cloud, are_returns
from jaxlidar.io.stamps import OPENING_SCANS, usual_interval
from jaxlidar.normals import GRID_METHODS, voxel_normals
from jaxlidar.runtime.kernels import kernel, to_device
from jaxlidar.runtime.padding import round_up
from jaxlidar.settings import MapSettings
from jaxlidar.slam.recording import REACH_QUANTILE, SIZING_SCANS, voxel_size_at
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.examination import in_sensor_frame, require_sensor_frame
from jaxlidar.workflows.inputs import read_ahead
from jaxlidar.workflows.slam.maps.intensity_rgb import intensity_rgb_of, point_inputs
from jaxlidar.workflows.slam.samples import (
    ODOMETRY_POINTS,
    Prepared,
    Sample,
    spread,
    taken,
    without_errors,
)
from jaxlidar.workflows.slam.sweeps import Skew, SweepClock, first_azimuth

_FEWEST_POINTS = 200
PRIMING_SCANS = max(SIZING_SCANS, OPENING_SCANS)  # that `primed` looks ahead
_FEWEST_ROWS = 2048
_MAP_VOXELS_A_VOXEL = 6
_VEHICLE_SHARE, _LARGEST_VEHICLE = 0.15, 2.5  # of a scan's reach, and metres: nuScenes' car


class Preparer:
    """Prepares one recording's scans, with sizes that stay fixed so that little is compiled.

    It applies the table of a `model`, which needs the points' intensities and times, and no other part.

    Attributes:
      settings: with the sizes filled in from the first few scans if they came through `primed`,
        and else from the first that has enough points.
      usual_interval: seconds from one scan to the next, by the stamps.
      phases: of all points of the last scan that had enough.
      rows: which of them are in its dense sample.
    """

    def __init__(
        self,
        settings: MapSettings,
        stamps: np.ndarray | None = None,
        skew: Skew | None = None,
        model: DepthModel | None = None,
    ) -> None:
        self._table = None if model is None else to_device(model.table)
        self._clock = SweepClock(settings.deskew, stamps, skew)
        self._stamps, self.usual_interval = stamps, usual_interval(stamps)
        self.settings: Any = settings
        self.phases: np.ndarray | None = None
        self.rows = np.zeros(0, int)
        self._given, self._least_rows = settings, 0
        self._find_grid, self._shape = GridFinder(), tuple[int, ...]()

    @property
    def deskewing(self) -> str:
        """Why the last scan has phases, or has none."""
        return self._clock.reason

    @property
    def given(self) -> dict[str, Any]:
        """What it was made from, which a checkpoint need not hold."""
        return {"table": self._table, "stamps": self._stamps}

    def primed(self, clouds: Iterable[Cloud]) -> Iterator[Cloud]:
        """A whole recording's scans, once the first few have settled its sizes and its clock."""
        return read_ahead(self._clock.primed(clouds), SIZING_SCANS, self._prime)

    def __call__(self, cloud: Cloud) -> Prepared:
        cloud, _ = in_sensor_frame(cloud)
        channels, distances = channels_of(cloud.points)
        reach, returns = _measured(cloud.name, distances)
        if returns < _FEWEST_POINTS:
            return Prepared(cloud.name, returns, None, None, _no_points())
        if not self._shape:
            self._settle(reach, returns)
        settings: Any = self.settings
        nearest = settings.min_range
        if nearest is None:
            nearest = min(_VEHICLE_SHARE * reach, _LARGEST_VEHICLE)

        def wanted(distances: np.ndarray) -> np.ndarray:
            return np.where(
                (distances >= nearest) & (distances <= settings.max_range), distances, 0
            )

        is_pca = settings.normals == "pca"
        grid = None if is_pca else self._find_grid(cloud, channels, distances)
        if grid is None:
            rows, method = _choose(wanted(distances), self._buffer(returns)), "pca"
            size = self._given.voxel_size or _voxel_size(reach)
            inputs = channels.take(rows, axis=1), rows, np.float32(size)
            dense, sparse = _with_voxel_normals(*jax.device_put(inputs))
        else:
            index, method = self._padded(grid), settings.normals
            in_cells = wanted(distances.take(index))
            index[in_cells == 0] = -1
            cells = _choose(in_cells.ravel(), settings.scan_points)
            rows = np.where(cells >= 0, index.ravel()[cells], -1)
            dense, sparse = _with_grid_normals(
                *jax.device_put((channels.take(index, axis=1), cells)), method
            )
        if self._table is not None:
            dense, sparse = without_errors(self._table, dense, point_inputs(cloud)[rows])
        phases = self._clock.phases(cloud, min(grid.shape[1] / grid.turn, 1) or 1 if grid else 1)
        self.phases, self.rows, intensity_rgb = phases, rows, intensity_rgb_of(cloud, rows)
        scan = Prepared(
            cloud.name,
            returns,
            method,
            dense,
            sparse,
            intensity_rgb=intensity_rgb,
            first_azimuth=first_azimuth(cloud),
            nearest=nearest,
        )
        if phases is None:
            return scan
        phases = phases[rows].astype(np.float32)
        return scan._replace(
            phases=(phases, phases[spread(rows, np)]),
            middle=self._clock.middle,
            deskewing=self._clock.reason,
            voxel_size=None if grid else size,
        )

    def _prime(self, clouds: Iterator[Cloud]) -> None:
        measures = []
        with contextlib.suppress(InputError):  # that scan raises again when it is prepared
            for cloud in clouds:
                distances = channels_of(in_sensor_frame(cloud)[0].points)[1]
                reach, returns = _measured(cloud.name, distances)
                measures += [(reach, returns)] * (returns >= _FEWEST_POINTS)
        if measures:
            self._settle(*np.median(measures, axis=0))

    def _settle(self, reach: float, returns: float) -> None:
        """Fills in the sizes that are still open."""
        given, self._shape = self._given, (0, 0)
        size = given.voxel_size or _voxel_size(reach)
        self.settings = dataclasses.replace(
            given,
            voxel_size=size,
            map_voxel_size=given.map_voxel_size or float(f"{size / _MAP_VOXELS_A_VOXEL:.2g}"),
            scan_points=given.scan_points or (16384 if returns < 50_000 else 32768),
        )

    def _buffer(self, returns: int) -> int:
        """Rows for a scan with no grid: those asked for, or a power of two from the first scan's up."""
        rows = max(_FEWEST_ROWS, self._least_rows, 1 << (returns - 1).bit_length())
        self._least_rows = self._least_rows or rows
        return self._given.scan_points or min(rows, self.settings.scan_points)

    def _padded(self, grid: BeamGrid) -> np.ndarray:
        """The grid's index, with its columns thinned, in a shape that rarely has to grow."""
        height, width = grid.shape
        # Leave room for the rest of the turn, and for beams that saw nothing in this scan.
        full = max(min(grid.turn, 2 * width), width)
        stride = max(round(height * full / (2 * self.settings.scan_points)), 1)
        index = grid.index()[:, ::stride]
        if np.any(np.greater(index.shape, self._shape)):
            rows = round_up(height + 2 * (grid.source == "elevations"), 4 if height > 32 else 16)
            columns = round_up(int(1.02 * full / stride) + 1, 32)
            self._shape = max(rows, self._shape[0]), max(columns, self._shape[1])
        padded = np.full(self._shape, -1, np.intp)
        padded[: len(index), : index.shape[1]] = index
        return padded


@functools.cache  # a run keeps its scans until its start-up, however many empty ones come first
def _no_points() -> Sample:
    zeros = np.zeros((ODOMETRY_POINTS, 3), np.float32)
    return Sample(*jax.device_put((zeros, zeros, zeros[:, 0] > 0)))


def _measured(name: str, distances: np.ndarray) -> tuple[float, int]:
    """The range within which three quarters of a scan's returns lie, and how many it has."""
    is_return = are_returns(distances)
    returns = int(np.count_nonzero(is_return))
    if returns < _FEWEST_POINTS:
        return 0.0, returns
    stride = 1 + returns // 2048
    some = distances[::stride][is_return[::stride]]
    some = some if len(some) * stride > returns / 2 else distances[is_return][::stride]
    require_sensor_frame(name, some)
    return quantile(some, REACH_QUANTILE), returns


def _voxel_size(reach: float) -> float:
    return float(voxel_size_at(np.float64(reach)))


def _choose(distances: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the places with a distance, padded with -1; near ones are thinned most."""
    chosen = np.flatnonzero(distances > 0)
    if len(chosen) > count:
        distances = distances[chosen]
        some, share = distances[:: 1 + len(chosen) // 2048], count / len(chosen)
        full_at = float(some.mean()) / share
        for _ in range(6):
            full_at = float(np.minimum(some, full_at).sum()) / (share * len(some))
        total = np.cumsum(np.minimum(distances / np.float32(full_at), 1), dtype=np.float64)
        marks = (total * min(count / total[-1], 1.0)).astype(np.int32)
        chosen = chosen[1:].take(np.flatnonzero(marks[1:] > marks[:-1])[:count])
    return np.concatenate([chosen, np.full(count - len(chosen), -1)], dtype=np.int32)


@functools.partial(kernel, static_argnums=2)
def _with_grid_normals(channels: Array, cells: Array, method: str) -> tuple[Sample, Sample]:
    points, (x, y, z) = stacked(*channels), channels
    normals = GRID_METHODS[method](points, x * x + y * y + z * z > 0).normals
    dense = taken(points.reshape(-1, 3), normals.reshape(-1, 3), cells)
    return dense, taken(dense.points, dense.normals, spread(cells))


@kernel
def _with_voxel_normals(channels: Array, rows: Array, voxel_size: Array) -> tuple[Sample, Sample]:
    normals = voxel_normals(channels.T, rows >= 0, voxel_size / 2).normals
    return Sample(channels.T, normals, rows >= 0), taken(channels.T, normals, spread(rows))
