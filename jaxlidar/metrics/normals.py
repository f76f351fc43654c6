"""How far estimated normals are from the true ones."""

from typing import NamedTuple

import numpy as np

_EDGE_DEG = 20.0


class NormalErrors(NamedTuple):
    """Mean angles to the truth over the points with a normal, and the share that have one."""

    mean_deg: float
    edge_deg: float
    coverage: float
    edge_coverage: float


def edge_mask(true_normals: np.ndarray) -> np.ndarray:
    """(..., H, W) returns whose true normal is over 20 degrees from a grid neighbour's."""
    known = np.any(true_normals != 0, axis=-1)
    edges = np.zeros(known.shape, bool)
    for axis in (-2, -1):
        normals, both = np.swapaxes(true_normals, axis - 1, 0), np.swapaxes(known, axis, 0)
        differ = np.sum(normals[1:] * normals[:-1], axis=-1) < np.cos(np.radians(_EDGE_DEG))
        differ &= both[1:] & both[:-1]
        np.swapaxes(edges, axis, 0)[1:] |= differ
        np.swapaxes(edges, axis, 0)[:-1] |= differ
    return edges


def normal_errors(normals: np.ndarray, true_normals: np.ndarray) -> NormalErrors:
    """Compares (..., H, W, 3) grids, in which zeros mean no normal. The sign counts."""
    normals, true_normals = np.asarray(normals, float), np.asarray(true_normals, float)
    known, edges = np.any(true_normals != 0, axis=-1), edge_mask(true_normals)
    found = known & np.any(normals != 0, axis=-1)
    across = np.linalg.norm(np.cross(normals, true_normals), axis=-1)
    angles = np.degrees(np.arctan2(across, np.sum(normals * true_normals, axis=-1)))
    parts = (angles[found], angles[found & edges], found[known], found[edges])
    return NormalErrors(*(float(part.mean()) if part.size else np.nan for part in parts))
