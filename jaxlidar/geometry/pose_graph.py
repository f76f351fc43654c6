"""A sparse, robust pose-graph solve, in float64 on the host: SciPy factorizes it far better than XLA."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

_ITERATIONS = 14
_INLIER = 0.25  # final weight above which a loop counts


class Edge(NamedTuple):
    """A measured first_from_second.

    Attributes:
      first: a node.
      second: another.
      pose: the measurement.
      sigma: its standard deviation, in metres; a rotation counts by its arc at `lever`.
      lever: in metres.
      tolerance: for a loop, the drift that it may be correcting; infinite for odometry, which is trusted.
    """

    first: int
    second: int
    pose: np.ndarray
    sigma: float
    lever: float
    tolerance: float = np.inf


def solve(poses: np.ndarray, edges: Sequence[Edge]) -> tuple[np.ndarray, np.ndarray]:
    """(N, 4, 4) poses that agree with the edges, the first being held; and which edges were believed.

    A loop that asks for more than its tolerance is ignored. The kernel of the others narrows from
    that tolerance to their noise, so that one which contradicts the rest drops out.
    """
    first, second, measured, sigma, lever, tolerance = (
        np.array(column) for column in zip(*edges, strict=True)
    )
    poses, scale = (
        poses.copy(),
        np.column_stack([np.ones((len(edges), 3)), np.outer(lever, np.ones(3))]),
    )
    rows = np.arange(6 * len(edges)).reshape(-1, 6, 1) + np.zeros(12, int)
    columns = (
        np.hstack([6 * first[:, None] + np.arange(6), 6 * second[:, None] + np.arange(6)])[:, None]
        + 0 * rows
    )
    possible = None
    for iteration in range(_ITERATIONS):
        relative = np.linalg.inv(poses[first]) @ poses[second]
        errors = np.linalg.inv(measured) @ relative
        residuals = scale * np.hstack(
            [errors[:, :3, 3], Rotation.from_matrix(errors[:, :3, :3]).as_rotvec()]
        )
        sizes = np.linalg.norm(residuals, axis=1)
        possible = sizes <= tolerance if possible is None else possible
        weights = (
            possible / (1 + (sizes / np.maximum(tolerance * 0.6**iteration, 4 * sigma)) ** 2) ** 2
        )

        # To first order, moving the second node by a twist adds that twist to the residual.
        back = np.linalg.inv(relative)
        adjoint = np.zeros((len(edges), 6, 6))
        adjoint[:, :3, :3] = adjoint[:, 3:, 3:] = back[:, :3, :3]
        adjoint[:, :3, 3:] = np.cross(np.eye(3), back[:, None, :3, 3]) @ back[:, :3, :3]
        root = np.sqrt(weights)[:, None] / sigma[:, None]
        blocks = (
            np.concatenate([-adjoint, 0 * adjoint + np.eye(6)], axis=2) * (root * scale)[:, :, None]
        )
        jacobian = sparse.csc_array(
            (blocks.ravel(), (rows.ravel(), columns.ravel())), (rows[..., 0].size, 6 * len(poses))
        )[:, 6:]
        step = spsolve((jacobian.T @ jacobian).tocsc(), -jacobian.T @ (root * residuals).ravel())
        poses[1:] = poses[1:] @ as_poses(step.reshape(-1, 6))
    return poses, weights > _INLIER


def as_poses(steps: np.ndarray) -> np.ndarray:
    """[Exp(w), t] in float64, for rows of (t, w)."""
    result = np.tile(np.eye(4), (len(steps), 1, 1))
    result[:, :3, :3] = Rotation.from_rotvec(np.array(steps[:, 3:], float)).as_matrix()
    result[:, :3, 3] = steps[:, :3]
    return result
