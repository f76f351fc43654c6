"""Joins the scans' entries into weighted patches, on the host."""

from typing import NamedTuple

import numpy as np

from jaxlidar.depth.neighbourhoods import VIEWPOINT_DISPERSION
from jaxlidar.depth.patches import FULL_ENTRY, Patches, patch_weights, square_index

FOLDS = 8

_BLOCK = 2  # patches along the side of a block; a block is held out whole


class PatchSet(NamedTuple):
    """Patches as NumPy arrays with no padding, sorted by fold, and what is known of each.

    Attributes:
      patches: weighted so that the loss is half a chi-squared.
      counts: of each patch's points.
      means: from its centre.
      axes: (P, 3, 3) as columns: its normal, then two directions within it.
      folds: the fold in which it is held out.
      diverse: it is seen from far apart (Eq. 13).
    """

    patches: Patches
    counts: np.ndarray
    means: np.ndarray
    axes: np.ndarray
    folds: np.ndarray
    diverse: np.ndarray

    def displacement(self, before: np.ndarray, after: np.ndarray) -> float:
        """The RMS distance by which a change of the poses moves the patches."""
        scans = np.asarray(self.patches.scans)
        change = (after - before)[scans]
        local = np.einsum("eji,ej->ei", before[scans, :3, :3], self.patches.levers)
        moved = np.einsum("eij,ej->ei", change[:, :3, :3], local) + change[:, :3, 3]
        return float(np.sqrt(np.mean(moved**2) * 3))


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
      moments: (E, terms) from `scan_entries`.
      scans: (E,) each entry's scan.
      poses: (S, 4, 4) world-from-sensor.
      groups: (S,) as in `Patches`.
      size: of a voxel.
    """
    blocks = (keys[:, :3] // _BLOCK).astype(np.uint64) @ np.array(
        [73856093, 19349663, 83492791], np.uint64
    )
    folds = ((blocks * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) % np.uint64(FOLDS)).astype(
        int
    )
    order = np.lexsort((*keys.T, folds))
    keys, scans, folds = keys[order], scans[order], folds[order]
    first = np.flatnonzero(np.any(np.diff(keys, axis=0, prepend=keys[:1] - 1), axis=1))
    seen_by = np.diff(first, append=len(keys))
    levers = (keys[:, :3] + 0.5) * size - poses[scans, :3, 3]

    width = int(np.sqrt(2 * moments.shape[1]))
    scale = np.minimum(FULL_ENTRY / moments[order, 0], 1)
    lifted = moments[:, square_index(width)[:4, :4]][order] * scale[:, None, None]
    counts, means, covariances = _statistics(np.add.reduceat(np.float64(lifted), first))
    values, axes = np.linalg.eigh(covariances)
    origins = np.column_stack([np.ones(len(keys)), levers])
    origins = origins[:, :, None] * origins[:, None, :] * lifted[:, :1, :1]
    dispersion = np.trace(_statistics(np.add.reduceat(origins, first))[2], axis1=1, axis2=2)

    weights = patch_weights(values, counts, seen_by, np)
    kept = weights > 0
    entries = np.repeat(kept, seen_by)
    moments = moments[order[entries]]
    moments *= scale[entries, None]
    patches = Patches(
        moments,
        np.float32(levers[entries]),  # type: ignore[arg-type]
        np.int32(scans[entries]),  # type: ignore[arg-type]
        np.repeat(np.arange(kept.sum(), dtype=np.int32), seen_by[kept]),  # type: ignore[arg-type]
        np.float32(weights[kept]),  # type: ignore[arg-type]
        np.float32(poses[:, :3, :3]),  # type: ignore[arg-type]
        np.int32(groups),  # type: ignore[arg-type]
    )
    facts = counts, means, axes, folds[first], dispersion >= VIEWPOINT_DISPERSION
    return PatchSet(patches, *(fact[kept] for fact in facts))


def _statistics(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = moments[:, 0, 0]
    means = moments[:, 0, 1:] / counts[:, None]
    return (
        counts,
        means,
        moments[:, 1:, 1:] / counts[:, None, None] - means[:, :, None] * means[:, None],
    )
