"""Voxel-grid downsampling on the host."""

import numpy as np


def voxel_keys(points: np.ndarray, size: float) -> np.ndarray:
    """An integer for the voxel of each of (N, 3) points, or the pixel of (N, 2); they sort by x first."""
    keys = np.zeros(len(points), np.int64)
    for column in points.T if len(points) else ():
        cells = np.floor(column / size).astype(np.int64)
        cells -= cells.min()
        keys = keys * (cells.max() + 1) + cells
    return keys


def downsampled(points: np.ndarray, size: float) -> np.ndarray:
    """The mean of the points in each voxel."""
    _, rows, counts = np.unique(voxel_keys(points, size), return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(rows, column) for column in points.T]) / counts[:, None]
