"""Voxel-grid downsampling on the host."""

import numpy as np

from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes, voxel_keys


def downsampled(points: np.ndarray, size: float) -> np.ndarray:
    """The mean of the points in each voxel."""
    _, rows, counts = np.unique(voxel_keys(points, size), return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(rows, column) for column in points.T]) / counts[:, None]


def evened(points: np.ndarray, most: int, size: float) -> np.ndarray:
    """At most `most` of the points, with the same cap on those in each voxel."""
    if len(points) <= most:
        return points
    hashes = voxel_hashes([np.floor(column / size).astype(np.int32) for column in points.T])
    cells = slots_of(hashes, 4 << (most - 1).bit_length())
    counts = np.bincount(cells)
    sizes, caps = counts[counts > 0], np.geomspace(1, counts.max(), 40)
    cap = np.interp(0.99 * most, np.minimum(sizes, caps[:, None]).sum(axis=1), caps)
    total = np.cumsum(np.minimum(cap / counts[cells], 1))
    return points[np.diff(total.astype(int), prepend=0) > 0][:most]


def few_a_pixel(points: np.ndarray, most: int, size: float) -> np.ndarray:
    """Rows of at most `most` points, thinned where many share a pixel."""
    keys = voxel_keys(points[:, :2], size)
    order, counts = np.argsort(keys, kind="stable"), np.unique(keys, return_counts=True)[1]
    shares = np.repeat(np.sqrt(1 / counts), counts)
    marks = np.cumsum(np.minimum(shares * (most - 1) / max(shares.sum(), 1), 1)).astype(int)
    return order if len(order) <= most else order[np.diff(marks, prepend=0) > 0]
