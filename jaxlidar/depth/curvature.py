"""The patch loss as a quadratic in the sensor's model and the poses; on the host.

The planes are eliminated. It gives the fit on any subset of folds for the price of a solve.
A *system* is a symmetric matrix S, with loss(x) = (1, x) S (1, x) / 2. The unknowns x are the
curve's weights, each cone's elevation and range offset, and then six for each pose correction.
"""

import numpy as np
from scipy import sparse

from jaxlidar.depth.residuals import Residuals

_LEAST_SPREAD = 1e-6  # square metres; keeps the plane of points on a line defined


def accumulate(
    system: np.ndarray,
    rows: Residuals,
    weights: np.ndarray,
    owners: np.ndarray,
    groups: np.ndarray,
    cones: int,
) -> None:
    """Adds whole patches to `system`, less what their own planes can absorb (Schur complement).

    Args:
      system: changed in place.
      rows: of the patches' points, as NumPy arrays.
      weights: of the points.
      owners: each point's patch, in rising order.
      groups: each point's pose correction, or -1 if its scan is held.
      cones: how many beams have offsets; 0 leaves them out.
    """
    roots = np.sqrt(weights * rows.valid).astype(np.float32)[:, None]
    planes = _orthonormal(rows.by_plane * roots, owners)
    shared = _shared_columns(rows, roots, cones)
    shared -= planes @ (planes.T @ shared)
    used, places = np.unique(np.maximum(groups, 0), return_inverse=True)
    poses = _in_blocks(rows.by_pose * roots * (groups >= 0)[:, None], places)

    size = shared.shape[1]
    columns = size + (6 * used[:, None] + np.arange(6)).ravel()
    mixed = poses.T @ shared
    system[:size, :size] += shared.T @ shared
    system[columns, :size] += mixed
    system[:size, columns] += mixed.T
    poses = poses.astype(float)  # what follows is a small difference of large sums
    coupling = (planes.T @ poses).toarray()
    system[np.ix_(columns, columns)] += (poses.T @ poses).toarray() - coupling.T @ coupling


def _shared_columns(rows: Residuals, roots: np.ndarray, cones: int) -> np.ndarray:
    """The residual, and its derivatives by the sensor's model."""
    first = 1 + rows.by_curve.shape[1]
    columns = np.zeros((len(roots), first + 2 * cones), np.float32)
    columns[:, :1], columns[:, 1:first] = rows.values[:, None] * roots, rows.by_curve * roots
    if cones:
        above = rows.by_beam * roots * rows.share[:, None]
        places = first + 2 * np.asarray(rows.lower)[:, None] + np.arange(4)
        np.put_along_axis(columns, places, np.hstack([rows.by_beam * roots - above, above]), 1)
    return columns


def _orthonormal(by_plane: np.ndarray, owners: np.ndarray) -> sparse.csr_array:
    """Three columns for each patch that span its plane's, by Cholesky QR with a ridge on the tilts."""
    is_first, columns = np.diff(owners, prepend=-1) > 0, by_plane.astype(float)
    gram = np.add.reduceat(columns[:, :, None] * columns[:, None], np.flatnonzero(is_first))
    gram += _LEAST_SPREAD * gram[:, :1, :1] * np.diag([0, 1, 1]) + 1e-12 * np.eye(3)
    places, whitening = np.cumsum(is_first) - 1, np.linalg.inv(np.linalg.cholesky(gram))
    columns = np.einsum("nij,nj->ni", whitening[places], columns)
    return _in_blocks(columns.astype(np.float32), places)


def _in_blocks(values: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
    """A matrix whose row i has `values[i]` in the columns of its block."""
    count, width = values.shape
    columns = (width * blocks[:, None] + np.arange(width)).astype(np.int32)
    starts = width * np.arange(count + 1, dtype=np.int32)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (count, width * (blocks.max() + 1))
    )
