"""Joins the scans' entries into weighted patches, on the host."""

from typing import NamedTuple

import numpy as np

from jaxlidar.depth.patches import FULL_ENTRY, Patches, patch_weights, square_index

FOLDS = 8

_BLOCK = 2  # patches along the side of a block; a block is held out whole


class PatchSet(NamedTuple):
    """Patches as NumPy arrays with no padding, and what is known of each.

    Attributes:
      patches: weighted so that the loss is half a chi-squared.
      counts: of each patch's points.
      means: from its centre.
      axes: (P, 3, 3) as columns: its normal, then two directions within it.
      variances: (P, 3) along those axes.
      folds: the fold in which it is held out.
      sources: for each entry, its row among those that were joined.
      size: of a voxel.
    """

    patches: Patches
    counts: np.ndarray
    means: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    folds: np.ndarray
    sources: np.ndarray
    size: float

    @property
    def noise(self) -> float:
        """The usual distance of a point from its plane."""
        return float(np.sqrt(np.median(self.variances[:, 0]) + 1e-6))

    def planes(self, entries: np.ndarray) -> np.ndarray:
        """(n, 4, 3) the mean and the axes of these entries' patches, in their sensor frames."""
        owners, scans = (np.asarray(a)[entries] for a in (self.patches.owners, self.patches.scans))
        means = np.asarray(self.patches.levers)[entries] + self.means[owners]
        world = np.concatenate([means[:, None], self.axes[owners].transpose(0, 2, 1)], axis=1)
        return (world @ np.asarray(self.patches.rotations)[scans]).astype(np.float32)

    def voxels(self, entries: np.ndarray) -> np.ndarray:
        """(n, 4, 3) likewise the centre of their voxels, and the world's axes over half a side."""
        rotations = np.asarray(self.patches.rotations)[np.asarray(self.patches.scans)[entries]]
        centres = np.asarray(self.patches.levers)[entries, None] @ rotations
        return np.concatenate([centres, rotations * np.float32(2 / self.size)], axis=1)


def join(
    keys: np.ndarray,
    moments: np.ndarray,
    scans: np.ndarray,
    poses: np.ndarray,
    groups: np.ndarray,
    size: float,
) -> PatchSet:
    """Keeps the flat patches that two scans or more see.

    Args:
      keys: (E, 4) each entry's voxel in the world, and a tag that also tells sequences apart.
      moments: (E, 10) from `rigid_entries`.
      scans: (E,) each entry's scan.
      poses: (S, 4, 4) world-from-sensor.
      groups: (S,) as in `Patches`.
      size: of a voxel.
    """
    order, first = _by_patch(keys)
    cells, seen_by = keys[order[first], :3], np.diff(first, append=len(keys))
    scans, moments = scans[order].astype(np.int32), moments.take(order, axis=0)
    moments *= np.minimum(FULL_ENTRY / moments[:, :1], 1)
    levers = np.empty((len(keys), 3), np.float32)
    for axis in range(3):
        levers[:, axis] = np.repeat((cells[:, axis] + 0.5) * size, seen_by) - poses[scans, axis, 3]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, first, dtype=float)

    shared = seen_by >= 2
    sums = np.column_stack([summed(column)[shared] for column in moments.T])
    counts, means = sums[:, 0], sums[:, 1:4] / sums[:, :1]
    squares = sums[:, square_index(4)[1:, 1:]] / counts[:, None, None]
    values, axes = np.linalg.eigh(squares - means[:, :, None] * means[:, None])

    weights = patch_weights(values, counts, seen_by[shared], np) if shared.any() else counts
    flat, kept = weights > 0, shared.copy()
    kept[shared] = flat
    entries = np.repeat(kept, seen_by)
    patches = Patches._make(
        (
            moments[entries],
            levers[entries],
            scans[entries],
            np.repeat(np.arange(kept.sum(), dtype=np.int32), seen_by[kept]),
            np.float32(weights[flat]),
            np.float32(poses[:, :3, :3]),
            np.int32(groups),
        )
    )
    return PatchSet(
        patches=patches,
        counts=counts[flat],
        means=means[flat],
        axes=axes[flat],
        variances=values[flat],
        folds=_folds(cells[kept]),
        sources=order[entries],
        size=size,
    )


def _by_patch(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the entries in which equal keys are together, and where each key starts in it."""
    codes = np.zeros(len(keys), np.int64)
    for column in keys.T if len(keys) else ():
        low, span = column.min(), int(np.ptp(column)) + 1
        if (int(codes.max()) + 1) * span >= 1 << 63:  # sequences that lie far apart
            codes = np.unique(codes, return_inverse=True)[1]
        codes = codes * span + (column - low)
    order = np.argsort(codes)
    return order, np.flatnonzero(np.diff(codes[order], prepend=-1))


def _folds(cells: np.ndarray) -> np.ndarray:
    primes = np.array([73856093, 19349663, 83492791], np.uint64)
    mixed = (cells // _BLOCK).astype(np.uint64) @ primes * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed >> np.uint64(40)) % np.uint64(FOLDS)).astype(int)
