"""The patch loss as a quadratic in weights and poses, with the planes eliminated; on the host.

It conditions the optimiser, and it gives the fit on any subset of folds for the price of a solve.
Unknowns are ordered as the model's weights, then six for each pose correction.
"""

from typing import NamedTuple

import numpy as np

from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import square_index

_PATCHES_AT_ONCE = 512


class Quadratic(NamedTuple):
    """loss(x) = loss(0) + gradient . x + x . hessian . x / 2."""

    hessian: np.ndarray
    gradient: np.ndarray

    def change(self, x: np.ndarray) -> float:
        """loss(x) - loss(0)."""
        return float(self.gradient @ x + 0.5 * x @ self.hessian @ x)


def quadratic(found: PatchSet, weights: int, groups: int, fold: int) -> Quadratic:
    """Gauss-Newton's quadratic of one fold."""
    size = weights + 6 * groups
    system = np.zeros((size + 7, size + 7))  # with the residual, and six for the held scans
    start, stop = np.searchsorted(found.folds, (fold, fold + 1))
    for first in range(start, stop, _PATCHES_AT_ONCE):
        _accumulate(system, found, first, min(first + _PATCHES_AT_ONCE, stop), weights)
    return Quadratic(system[1 : size + 1, 1 : size + 1], system[0, 1 : size + 1])


def _accumulate(system: np.ndarray, found: PatchSet, first: int, last: int, weights: int) -> None:
    """Adds patches `first` to `last`, less what their own planes can absorb (Schur complement)."""
    entries = slice(*np.searchsorted(found.patches.owners, (first, last)))
    owners = np.asarray(found.patches.owners[entries]) - first
    products = _products(found, entries, weights)
    groups = np.asarray(found.patches.groups)[found.patches.scans[entries]]
    starts = np.where(groups >= 0, 1 + weights + 6 * groups, len(system) - 6)
    shared = np.broadcast_to(np.arange(1 + weights), (len(owners), 1 + weights))
    used, columns = np.unique(
        np.hstack([shared, starts[:, None] + np.arange(6)]), return_inverse=True
    )
    columns, count = columns.reshape(len(owners), -1), len(used)

    def scatter(rows: np.ndarray, values: np.ndarray, height: int) -> np.ndarray:
        places = rows[:, :, None] * count + columns[:, None, :]
        return np.bincount(places.ravel(), values.ravel(), height * count).reshape(height, count)

    planes = np.add.reduceat(products[:, :3, :3], np.flatnonzero(np.diff(owners, prepend=-1)))
    whitened = np.linalg.inv(np.linalg.cholesky(planes))[owners] @ products[:, :3, 3:]
    coupling = scatter(3 * owners[:, None] + np.arange(3), whitened, 3 * (last - first))
    system[np.ix_(used, used)] += (
        scatter(columns, products[:, 3:, 3:], count) - coupling.T @ coupling
    )


def _products(found: PatchSet, entries: slice, weights: int) -> np.ndarray:
    """For each entry, the weighted sum of a a^T over its points.

    a is a point's derivative by its plane (3), its residual, then its derivative by the weights and
    by its scan's correction (6). All are linear in z, so the sums come from the moments.
    """
    patches = found.patches
    owners, rotations = (
        patches.owners[entries],
        np.asarray(patches.rotations)[patches.scans[entries]],
    )
    axes, count = found.axes[owners].transpose(0, 2, 1), len(owners)
    normals, pose = axes[:, 0], 4 + weights
    a = np.zeros((count, pose + 6, 4 + 3 * weights), np.float32)
    a[:, 0, 0] = 1
    a[:, 1:4, 1:4] = axes[:, ::-1]
    a[:, 1:4, :1] = -axes[:, ::-1] @ found.means[owners, :, None]
    for j in range(weights):
        a[:, 4 + j, 4 + 3 * j : 7 + 3 * j] = -normals
    back = rotations.transpose(0, 2, 1)
    torque = back @ np.cross(normals[:, None, :], np.eye(3))  # takes a lever to lever x normal
    a[:, pose : pose + 3, :1] = back @ normals[:, :, None]
    a[:, pose + 3 :, :1] = torque @ patches.levers[entries][:, :, None]
    a[:, pose + 3 :, 1:4] = torque
    moments = np.asarray(patches.moments[entries]).take(square_index(a.shape[2]), axis=1)
    scale = 2 * np.asarray(patches.weights)[owners] / (found.counts[owners] - 1)
    return a @ moments @ a.transpose(0, 2, 1).copy() * scale[:, None, None]
