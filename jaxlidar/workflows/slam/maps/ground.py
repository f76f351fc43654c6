"""The height of the ground or floor that a sensor travelled over, with its ramps and hills."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from jaxlidar.geometry.voxel_keys import voxel_keys

# These follow from what wheels can climb, and were checked on `hilti`, `campus` and `kitti_drive`.
_UPWARD = 0.85  # of a normal's z
_STEP, _SLOPE, _HIGHEST_STEP = 0.05, 0.3, 0.35  # between neighbouring patches; steps are in metres
_NEIGHBOURS, _UNDERFOOT = 12, 32  # patches
_UNDER_FURNITURE = 0.75  # quantile of the depths of the patches around the sensor
_SEEN_WITHIN = 20  # cells; farther from any ground, the path says more about its height


class Ground(NamedTuple):
    """A raster of heights in a level frame.

    Attributes:
      heights: indexed by [x, y].
      corner: (2,) where [0, 0] starts.
      cell: its side.
      sensor_height: the sensor's usual height above it.
      is_seen: if not, it follows the path, at the depth of the lowest things around that.
    """

    heights: np.ndarray
    corner: np.ndarray
    cell: float
    sensor_height: float
    is_seen: bool

    def above(self, points: np.ndarray) -> np.ndarray:
        """How high (N, 3) points are over it."""
        return points[:, 2] - self.heights[self.cells(points)]

    def cells(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of each point's cell, or of the nearest."""
        return tuple(
            np.clip((points[:, k] - self.corner[k]) / self.cell, 0, count - 1).astype(np.intp)
            for k, count in enumerate(self.heights.shape)
        )


def find_ground(
    points: np.ndarray, upward: np.ndarray, path: np.ndarray, bounds: np.ndarray, cell: float
) -> Ground:
    """The surfaces that face up and are joined to those under the `path`, with no high step.

    `upward` is the z of the points' normals, and the raster covers the (2, 2) `bounds`. Where there
    is no such surface, as under a table or a car, the nearest one's height holds.
    """
    patches = _patches(points[upward > _UPWARD], cell)
    found, height = _walkable(patches, path)
    if not len(found) and len(points):
        height = float(-np.quantile(points[:, 2] - _nearest(path, points)[:, 2], 0.02))
    shape = np.ceil((bounds[1] - bounds[0]) / cell).astype(int)
    ground = Ground(np.full(shape, np.inf), bounds[0], cell, height, len(found) > 0)
    heights, feet = ground.heights, path - (0, 0, height)
    if len(found):
        feet = feet[np.hypot(*(_nearest(found, feet) - feet)[:, :2].T) > _SEEN_WITHIN * cell]
    known = np.concatenate([found, feet])
    np.minimum.at(heights, ground.cells(known), known[:, 2])
    _, nearest = ndimage.distance_transform_edt(np.isinf(heights), return_indices=True)
    return ground._replace(heights=heights[tuple(nearest)])


def _patches(points: np.ndarray, cell: float) -> np.ndarray:
    """The mean of the points in each voxel."""
    rows = np.unique(voxel_keys(points, cell), return_inverse=True)[1]
    return np.column_stack([np.bincount(rows, along) / np.bincount(rows) for along in points.T])


def _nearest(among: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the one that is nearest in plan."""
    return among[KDTree(among[:, :2]).query(points[:, :2])[1]]


def _walkable(patches: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, float]:
    """The patches of the ground, and the sensor's usual height above it."""
    if len(patches) < _UNDERFOOT:
        return patches[:0], 0.0
    tree = KDTree(patches)
    under = tree.query(path, _UNDERFOOT)[1]
    depths = path[:, 2:] - patches[under, 2]
    height = float(np.median(np.quantile(depths, _UNDER_FURNITURE, axis=1)))
    distances, others = tree.query(patches, _NEIGHBOURS)
    rises = np.abs(patches[others, 2] - patches[:, 2:])
    own, which = np.nonzero(rises <= np.minimum(_STEP + _SLOPE * distances, _HIGHEST_STEP))
    links = sparse.coo_array((np.ones(len(own), bool), (own, others[own, which])))
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    seeds = under[np.abs(depths - height) < 2 * _STEP]
    return patches[np.isin(labels, labels[seeds])], height
