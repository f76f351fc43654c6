"""The Gauss-Newton step of any number of poses, from the patches' moments; on the host.

The planes are eliminated without forming the poses' Hessian, which is dense where many scans see
one place. Conjugate gradients need only its products, so time and memory are linear in the entries.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import square_index

_DAMPING = 1e-4  # of the usual curvature; holds a pose where the scene leaves it open
_TOLERANCE, _MOST_ITERATIONS = 3e-3, 150  # the damping bounds the condition, whatever the size
_ENTRIES_AT_ONCE = 8192


class PoseStep(NamedTuple):
    """Corrections are `basis[g] @ y[g]`, in variables y of about unit curvature.

    Attributes:
      basis: (groups, 6, 6).
      newton: (groups, 6) the step in y.
    """

    basis: np.ndarray
    newton: np.ndarray


def damping(diagonal: np.ndarray) -> np.ndarray:
    """What to add to the (groups, 6) diagonal of the poses' Hessian."""
    usual = np.abs(diagonal).reshape(-1, 2, 3).mean(axis=(0, 2))
    return np.broadcast_to(_DAMPING * np.repeat(usual, 3) + 1.0, diagonal.shape)


def pose_step(found: PatchSet, count: int) -> PoseStep:
    """For `count` corrections, with the sensor's model held."""
    patches = found.patches
    groups, scans = np.asarray(patches.groups), len(patches.groups)
    coupling, sums = np.empty((len(patches.owners), 3, 6), np.float32), np.zeros((scans, 42))
    for first in range(0, len(coupling), _ENTRIES_AT_ONCE):
        some = slice(first, first + _ENTRIES_AT_ONCE)
        coupling[some], own = _terms(found, some)
        members, places = np.unique(patches.scans[some], return_inverse=True)
        ones = np.ones(len(own), np.float32), places, np.arange(len(own) + 1)
        sums[members] += sparse.csc_array(ones) @ own
    starts = np.searchsorted(patches.owners, np.arange(len(patches.weights) + 1))
    planes = sparse.bsr_array((coupling, patches.scans, starts), (3 * len(starts) - 3, 6 * scans))
    planes_t = planes.T

    # The sums are for twists in the world's axes, and a correction is in its sensor's.
    turns = np.zeros((scans, 6, 6))
    turns[:, :3, :3] = turns[:, 3:, 3:] = patches.rotations * (groups >= 0)[:, None, None]
    rows, back = np.maximum(groups, 0), turns.transpose(0, 2, 1)
    blocks, gradient = np.zeros((count, 6, 6)), np.zeros((count, 6, 1))
    np.add.at(blocks, rows, back @ sums[:, :36].reshape(-1, 6, 6) @ turns)
    np.add.at(gradient, rows, back @ sums[:, 36:, None])
    diagonal = np.einsum("gii->gi", blocks)
    diagonal += damping(diagonal * count / scans)
    basis = np.linalg.inv(np.linalg.cholesky(blocks)).transpose(0, 2, 1)
    twists = sparse.bsr_array(
        (np.float32(turns @ basis[rows]), rows, np.arange(scans + 1)), (6 * scans, 6 * count)
    )
    twists_t = twists.T

    def product(y: np.ndarray) -> np.ndarray:
        return y - twists_t @ (planes_t @ (planes @ (twists @ np.float32(y))))

    hessian = LinearOperator((6 * count, 6 * count), product, dtype=float)
    downhill = -(basis.transpose(0, 2, 1) @ gradient).ravel()
    newton, _ = cg(hessian, downhill, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    return PoseStep(basis=basis, newton=newton.reshape(count, 6))


def _terms(found: PatchSet, entries: slice) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's coupling of its whitened plane and its twist; and the twist's Hessian and gradient.

    A twist moves a point off the plane by a linear function of p = (1, its place in the plane), so
    all sums come from the moments of p and the residual. Entries are on the last axis here.
    """
    patches = found.patches
    owners = np.asarray(patches.owners[entries])

    def of_patch(values: np.ndarray) -> np.ndarray:
        own = np.moveaxis(values[owners[0] : owners[-1] + 1], 0, -1)
        return np.ascontiguousarray(own, np.float32).take(owners - owners[0], axis=-1)

    axes, means, counts = of_patch(found.axes), of_patch(found.means), of_patch(found.counts)
    normals, scale = axes[:, 0], 2 * of_patch(np.asarray(patches.weights)) / (counts - 1)
    frame = np.zeros((4, 4, len(owners)), np.float32)  # takes (1, d) to (p, residual)
    frame[0, 0], frame[1:, 1:] = 1, axes.transpose(1, 0, 2)[::-1]
    frame[1:, 0] = -np.einsum("ije,je->ie", frame[1:, 1:], means)
    moments = (np.ascontiguousarray(patches.moments[entries].T) * scale)[square_index(4)]
    moments = np.einsum("ike,jke->ije", np.einsum("ile,lke->ike", frame[:3], moments), frame)

    arms = np.stack([patches.levers[entries].T + means, axes[:, 2], axes[:, 1]])
    by_twist = np.zeros((3, 6, len(owners)), np.float32)
    by_twist[0, :3], by_twist[:, 3:] = normals, np.cross(arms, normals[None], axis=1)
    mixed = np.einsum("kie,kje->ije", moments, by_twist)
    spreads = of_patch(found.variances)[::-1]
    spreads = np.stack([np.ones_like(scale), spreads[0], spreads[1]]) * counts * scale
    hessians = np.einsum("kie,kje->ije", by_twist, mixed[:3]).reshape(36, -1)
    coupling = mixed[:3] / np.sqrt(spreads)[:, None]
    return coupling.transpose(2, 0, 1), np.concatenate([hessians, mixed[3]]).T
