"""How sharp a map is. Most figures are taken over the neighbourhoods of some of its points."""

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.geometry.voxel_keys import voxel_hashes

_CENTRES = 3000
_FEWEST_NEIGHBOURS = 10
_UPRIGHT = 0.3  # the largest vertical part of a wall's normal
_VOXEL = 0.1


def map_quality(points: np.ndarray, radius: float = 0.3) -> dict[str, float]:
    """Four measures of (N, 3) points, lower being sharper; NaN where nothing qualifies.

    Returns:
      `mean_map_entropy`: the mean of ln det(2 pi e Q) / 2, with Q a neighbourhood's covariance.
      `mean_plane_variance`: the mean of Q's least eigenvalue. This is what calibration minimises,
        so it is no independent proof of one.
      `wall_thickness`: four standard deviations across a wall, the median over flat, upright
        neighbourhoods; it takes z to be up.
      `occupied_voxels`: how many voxels of 0.1 m hold a point. Calibration does not minimise it.
        It grows with the number of points, so compare only maps of the same returns.
    """
    from scipy.spatial import KDTree

    points = _finite(points, "points")
    centres = points[np.random.default_rng(0).permutation(len(points))[:_CENTRES]]
    groups = KDTree(points, balanced_tree=False).query_ball_point(
        centres, radius, return_sorted=False
    )
    covariances = [np.cov(points[rows].T) for rows in groups if len(rows) >= _FEWEST_NEIGHBOURS]
    values, axes = np.linalg.eigh(np.reshape(covariances, (-1, 3, 3)))
    values = np.maximum(values, 1e-12)
    walls = (np.abs(axes[:, 2, 0]) < _UPRIGHT) & (values[:, 0] < 0.5 * values[:, 1])
    entropy = np.log(2 * np.pi * np.e * values).sum(axis=1) / 2
    return {
        "mean_map_entropy": float(entropy.mean()) if len(values) else np.nan,
        "mean_plane_variance": float(values[:, 0].mean()) if len(values) else np.nan,
        "wall_thickness": 4 * float(np.sqrt(np.median(values[walls, 0])))
        if walls.any()
        else np.nan,
        "occupied_voxels": distinct(voxel_codes(points)),
    }


def voxel_codes(points: np.ndarray) -> np.ndarray:
    """A hash of the voxel of each finite point; two voxels hardly ever share one."""
    return voxel_hashes([np.floor(column / _VOXEL).astype(np.int64) for column in points.T])


def distinct(codes: np.ndarray) -> int:
    """How many different ones there are."""
    return int(np.count_nonzero(np.diff(np.sort(codes)))) + bool(len(codes))


def distance_to_reference(points: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """`mean`, `median` and `rmse` of each point's distance to the nearest one of `reference`."""
    from scipy.spatial import KDTree

    tree = KDTree(_finite(reference, "reference"), balanced_tree=False)
    distances, _ = tree.query(_finite(points, "points"), workers=-1)
    figures = distances.mean(), np.median(distances), np.sqrt(np.mean(distances**2))
    return dict(zip(("mean", "median", "rmse"), map(float, figures), strict=True))


def _finite(points: np.ndarray, name: str) -> np.ndarray:
    points = np.asarray(points, float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all(axis=1).any():
        raise InputError(name, f"must be (N, 3) with a finite row, not {points.shape}")
    return points[np.isfinite(points).all(axis=1)]
