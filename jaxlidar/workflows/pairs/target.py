"""A cloud prepared for registration: downsampled, with normals, and cut into windows if it is large."""

import functools

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.geometry.pairs.alignment import PIXEL, SIDE
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.runtime.padding import padded
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.normals.estimation import local_planes

RADIUS = 96  # voxels that hold nine tenths of a source
WINDOW = PIXEL * SIDE / 2  # voxels from a window's centre to its sides, and to the next centre

_SOURCE_POINTS, _TARGET_POINTS = 4096, 32768
_KEPT_SIZES = 4
_NEIGHBOURS = 12
_ROUGH = 0.06  # surface variation above which a point gets no normal
_FEWEST_IN_A_WINDOW = 200


def voxel_size_for(points: np.ndarray) -> float:
    """From the radius of a cloud's surfaces, whatever their density."""
    some = points[np.random.default_rng(0).integers(len(points), size=8192)]
    some = np.unique(some - np.median(some, axis=0), axis=0)
    for _ in range(2):
        radius = max(float(np.percentile(np.linalg.norm(some, axis=1), 90)), 1e-3)
        some = downsampled(some[np.abs(some).max(axis=1) < 100 * radius], radius / 32)
        some -= np.median(some, axis=0)
    return max(float(np.percentile(np.linalg.norm(some, axis=1), 90)), 1e-3) / RADIUS


class Target:
    """A cloud that others are registered to, such as a map. It keeps what it prepared for them.

    Attributes:
      points: (N, 3) its returns.
      voxel_size: that which suits it as a source.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.voxel_size = points, voxel_size_for(points) if len(points) else 1.0
        self._prepared: dict[float, Prepared] = {}

    def at(self, voxel_size: float) -> "Prepared":
        """The last few sizes are kept."""
        found = self._prepared.pop(voxel_size, None) or Prepared(self.points, voxel_size)
        self._prepared = dict([*self._prepared.items(), (voxel_size, found)][-_KEPT_SIZES:])
        return found


class Prepared:
    """A cloud's voxel means. Normals are fitted where they are first needed, and kept.

    Attributes:
      origin: float64, in the middle of the cloud.
      points: from there.
      voxel_size: in metres.
    """

    def __init__(self, points: np.ndarray, voxel_size: float) -> None:
        self.origin, self.voxel_size = (
            np.median(points[:: len(points) // 2000 + 1], axis=0),
            voxel_size,
        )
        points = points - self.origin
        is_near = np.abs(points) < 2**20 * voxel_size  # or else the voxels' keys overflow
        self.points = downsampled(
            points if is_near.all() else points[is_near.all(axis=1)], voxel_size
        )
        self._normals = np.full(self.points.shape, np.nan, np.float32)

    @functools.cached_property
    def as_source(self) -> Surface:
        """An even sample of it, without stray points far beyond the rest."""
        ranges = np.linalg.norm(self.points, axis=1)
        rows = np.flatnonzero(ranges <= 3 * np.percentile(ranges, 90))
        return self._surface(rows, np.zeros(3), _SOURCE_POINTS)

    @functools.cached_property
    def sample(self) -> list[np.ndarray]:
        """The points and normals of that, in float64 and with no padding."""
        return [np.asarray(part[self.as_source.valid], float) for part in self.as_source[:2]]

    def gaps(self, points: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
        """The metres to its nearest points, infinite beyond `most` voxels; and their rows."""
        return self._tree.query(points, distance_upper_bound=most * self.voxel_size)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def window(self, centre: np.ndarray, reach: float) -> Surface:
        """Its part within `reach` metres of `centre` on each axis, about that centre."""
        first, last = np.searchsorted(self.points[:, 0], centre[0] + np.array([-1, 1]) * reach)
        rows = first + np.flatnonzero(np.abs(self.points[first:last] - centre).max(axis=1) < reach)
        return self._surface(rows, centre, _TARGET_POINTS)

    def window_centres(self) -> np.ndarray:
        """One, if a window holds nearly all of it; else enough that each place is well inside one."""
        step = WINDOW * self.voxel_size
        if np.percentile(np.abs(self.points).max(axis=1), 90) < 0.8 * step:
            return np.zeros((1, 3))
        keys = voxel_keys(self.points + np.array([0, 0, step / 2]), step)  # flat land is one layer
        _, rows, counts = np.unique(keys, return_inverse=True, return_counts=True)
        means = (
            np.column_stack([np.bincount(rows, axis) for axis in self.points.T]) / counts[:, None]
        )
        return means[counts >= min(_FEWEST_IN_A_WINDOW, counts.max())]

    def _surface(self, rows: np.ndarray, centre: np.ndarray, most: int) -> Surface:
        around, picked = self.points[rows], np.arange(len(rows))
        if len(rows) > most:
            picked = np.sort(np.random.default_rng(0).choice(picked, most, replace=False))
        new = picked[np.isnan(self._normals[rows[picked], 0])]
        if len(new):
            normals, variation = local_planes(around, _NEIGHBOURS, new)
            self._normals[rows[new]] = normals * (variation < _ROUGH)[:, None]
        return Surface._make(
            padded(around[picked] - centre, self._normals[rows[picked]], least=most)
        )
