"""A level occupancy grid, from each scan's obstacles and the rays that lead to them."""

from pathlib import Path

import numpy as np

from jaxlidar.host_poses import levelling, moved
from jaxlidar.io.formats import nav2
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.classes import MOVING, STILL
from jaxlidar.workflows.slam.maps.findings import GridReport
from jaxlidar.workflows.slam.maps.ground import find_ground

_MOST_CELLS, _MOST_POINTS = 1 << 25, 2_000_000  # of the grid, and of the map for its ground
_LEVEL = np.cos(np.radians(1.0))  # heights are from the ground, so less of a tilt does no harm
_USUAL_CELL = 0.05  # metres; the default is a multiple of it
_LOWEST, _HIGHEST = (0.1, 0.3), (0.6, 1.9)  # limits of the default band; doors are 2 m high
_HEADROOM = 0.25  # metres above the sensor

# Chosen on the pictures of `hilti`, `campus`, `nuscenes` and `kitti_drive`.
_REACH, _MOST_REACH = 300, 600  # in map voxels and in cells; farther, the ground is poorly known
_GROUND_CELL, _GROUND_CELLS = 0.5, 4  # at least so many metres, and cells of the grid
_RETURNS_A_SECTOR, _SECTORS = 16, (180, 1440)  # an emptier sector can miss a wall
# Passes that outweigh a hit. In experiments/moving_objects.py, 4 lose a sixth of the office's
# obstacles, mostly desks, and 16 leave over twice as many cells of trails.
_PASSES_A_HIT = 8


class Grid:
    """Takes a recording's returns a scan at a time.

    Args:
      result: the finished map.
      poses: (N, 4, 4) of the scans in it.
      band: heights above the ground between which things are obstacles.
      resolution: metres across a cell, unless the grid would then be too large.
    """

    def __init__(
        self,
        result: MapResult,
        poses: np.ndarray,
        band: tuple[float, float] | None,
        resolution: float | None,
    ) -> None:
        path = (poses if len(poses) else result.poses)[:, :3, 3]
        self._level, self._levelled_by = _levelling(result, path[0])
        path, voxel = moved(self._level, path), result.settings.map_voxel_size or _USUAL_CELL
        self._asked = resolution or round(_USUAL_CELL * max(voxel // _USUAL_CELL, 1), 2)
        reach = min(_REACH * max(voxel, _USUAL_CELL), result.settings.max_range)
        reach = min(reach, _MOST_REACH * self._asked)
        size, low, high = float(self._asked), path[:, :2].min(axis=0), path[:, :2].max(axis=0)
        while np.prod((high - low + 2 * reach) / size + 6) > _MOST_CELLS:
            size *= 2
        self._size, self._radius = size, int(np.ceil(reach / size))
        self._corner = (np.floor(low / size) - self._radius - 1) * size
        shape = ((high - self._corner) / size).astype(int) + self._radius + 2
        self._score, self._is_crossed = np.zeros(shape, np.int32), np.zeros(shape, bool)

        x, y = np.mgrid[(slice(-self._radius, self._radius + 1),) * 2]
        self._distances = (size * np.hypot(x, y)).astype(np.float32)
        self._sectors = _sectors(x, y)

        some = slice(None, None, 1 + len(result.cloud) // _MOST_POINTS)
        points = moved(self._level, result.cloud.points[some])
        upward = np.zeros(len(points))
        if result.cloud.normals is not None:
            upward = result.cloud.normals[some] @ self._level[2, :3]
        bounds = np.array([self._corner, self._corner + size * shape])
        cell = max(_GROUND_CELL, _GROUND_CELLS * size)
        self._ground = find_ground(points, upward, path, bounds, cell)
        if band is None:
            top = np.clip(self._ground.sensor_height + _HEADROOM, *_HIGHEST)
            band = np.clip(2 * voxel, *_LOWEST).round(2), top.round(2)
        self._band = float(band[0]), float(band[1])

    def add(self, points: np.ndarray, classes: np.ndarray, sensor: np.ndarray) -> None:
        """Takes a scan's (N, 3) returns and its sensor's place, in the output frame.

        In each sector around the sensor, space is free as far as a ray runs in the band or down to
        the ground, but not beyond the first obstacle.
        """
        rows = np.flatnonzero((classes == STILL) | (classes == MOVING))
        points, sensor = moved(self._level, points[rows]), moved(self._level, sensor[None])
        (low, high), (x, y, _) = self._band, (points - sensor).T
        heights, start = self._ground.above(points), self._ground.above(sensor)[0]
        is_obstacle = (classes[rows] == STILL) & (heights >= low) & (heights <= high)
        distances = np.sqrt(x * x + y * y)
        shares = np.where(heights > high, (high - start) / np.maximum(heights - start, 1e-6), 1)
        shares *= (np.maximum(heights, start) >= low) & (np.minimum(heights, start) <= high)

        merged = _SECTORS[1] // int(np.clip(len(rows) / _RETURNS_A_SECTOR, *_SECTORS))
        sectors = _sectors(x, y) // merged
        farthest, blocked, first = np.zeros(_SECTORS[1]), *np.full((2, _SECTORS[1]), np.inf)
        np.maximum.at(farthest, sectors, distances * shares)
        np.minimum.at(blocked, sectors[is_obstacle], distances[is_obstacle] - self._size)
        np.minimum.at(first, sectors[heights <= high], distances[heights <= high])
        free = np.minimum(np.minimum(farthest, blocked), self._radius * self._size)
        free, first = (np.float32(own).repeat(merged).take(self._sectors) for own in (free, first))

        offset = self._cells(sensor)[0] - self._radius
        window = tuple(slice(at, at + len(free)) for at in offset)
        is_crossed = self._distances < free
        self._is_crossed[window] |= is_crossed
        # Before a sector's first return the rays run high, and may well pass over a low thing.
        self._score[window] -= is_crossed & (self._distances > first)
        hit = self._cells(points[is_obstacle & (distances < self._radius * self._size)])
        self._score[tuple(hit.T)] += _PASSES_A_HIT  # once for a cell, however many returns it has

    def write(self, path: Path) -> GridReport:
        """Writes the part that holds anything, as `path` and its image."""
        pixels = np.full(self._score.shape, nav2.UNKNOWN, np.uint8)
        pixels[self._is_crossed] = nav2.FREE
        pixels[self._score > 0] = nav2.OCCUPIED
        xs, ys = (np.flatnonzero((pixels != nav2.UNKNOWN).any(axis)) for axis in (1, 0))
        first, last = ((xs[end], ys[end]) if len(xs) else (0, 0) for end in (0, -1))
        pixels = pixels[first[0] : last[0] + 1, first[1] : last[1] + 1]
        x, y = (self._corner + self._size * np.array(first)).round(6).tolist()
        nav2.write(path, pixels.T, self._size, (x, y))
        return GridReport(
            resolution=self._size,
            origin=(x, y),
            size=(len(pixels), len(pixels.T)),
            band=self._band,
            sensor_height=self._ground.sensor_height,
            grid_from_output=self._level,
            levelled_by=self._levelled_by,
            occupied=int(np.count_nonzero(pixels == nav2.OCCUPIED)),
            free=int(np.count_nonzero(pixels == nav2.FREE)),
            notices=tuple(self._notices()),
        )

    def _cells(self, points: np.ndarray) -> np.ndarray:
        return ((points[:, :2] - self._corner) / self._size).astype(np.intp)

    def _notices(self) -> list[str]:
        cases = {
            "is not levelled: gravity is unknown, so the output's z axis is taken for up": (
                self._levelled_by is None
            ),
            "has no ground to go by, so its band counts from the lowest things around the path": (
                not self._ground.is_seen
            ),
            f"has cells of {self._size:g} m, since it would be too large at {self._asked:g} m": (
                self._size > self._asked
            ),
        }
        return [f"the occupancy grid {words}" for words, holds in cases.items() if holds]


def _levelling(result: MapResult, pivot: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The least turn about `pivot` that levels the output frame, and what shows the vertical."""
    if result.cloud.metadata.get("crs"):
        return np.eye(4), "crs"
    if result.gravity is None:
        return np.eye(4), None
    level = np.eye(4) if -result.gravity[2] > _LEVEL else levelling(result.gravity)
    level[:3, 3] = pivot - level[:3, :3] @ pivot
    return level, result.gravity_from


def _sectors(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of the narrowest each direction is in."""
    turns = np.arctan2(y, x, dtype=np.float32) / (2 * np.pi) + 0.5
    return (turns * _SECTORS[1]).astype(np.intp) % _SECTORS[1]
