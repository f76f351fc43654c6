"""The whitened residuals of the terms and their Jacobians, in float64 on the host.

The columns are six for each pose correction, and then the free shared unknowns.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxlidar.adjust.patches import fit_planes
from jaxlidar.adjust.problem import PlanarPatches, Problem
from jaxlidar.adjust.sensor import DEVIATIONS, in_sensor, per_point
from jaxlidar.adjust.terms import Term
from jaxlidar.depth.beams import error_directions
from jaxlidar.geometry.vectors import Vec
from jaxlidar.host_poses import as_poses

_STEP = 1e-3  # of the central differences; projected coordinates leave no digits for a finer one
_LEAST_SPREAD = 1e-8  # square metres; keeps the plane of points on a line defined


class Layout(NamedTuple):
    """How many pose corrections there are, the columns of each free shared unknown, and all columns."""

    groups: int
    shared: dict[str, np.ndarray]
    size: int

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        """That of a problem."""
        groups = max(int(problem.groups.max()) + 1, 1)
        size, shared = 6 * groups, {}
        for name in problem.priors:
            shared[name] = size + np.arange(len(problem.shared[name]))
            size += len(shared[name])
        return cls(groups=groups, shared=shared, size=size)


class PatchRows(NamedTuple):
    """One row for each point of a block of patches.

    Attributes:
      jacobian: with the planes held.
      residuals: the distances from the best planes.
      planes: (n, 3 P) orthonormal columns that span what moving the planes does to those.
      by_phase: their derivatives by the points' phases, at a share of 1.
    """

    jacobian: sparse.csr_array
    residuals: np.ndarray
    planes: sparse.csr_array
    by_phase: np.ndarray

    def unabsorbed(self, values: np.ndarray) -> np.ndarray:
        """What is left of a change of the residuals, once the planes have followed it."""
        return values - self.planes @ (self.planes.T @ values)


def patch_rows(problem: Problem, layout: Layout, patches: PlanarPatches) -> PatchRows:
    """Linearises a block of patches."""
    scans, owners, roots = patches.scans, patches.owners, np.sqrt(patches.weights)
    points = in_sensor(patches, problem.velocities, problem.shared)
    poses = per_point(problem.poses[:, :3].reshape(-1, 12), scans).reshape(3, 4, -1)
    world = np.array([Vec(*row[:3]).dot(points) + row[3] for row in poses])
    planes = fit_planes(world, owners, patches.weights)
    normals = Vec(*np.einsum("ijn,in->jn", poses[:, :3], planes.axes[0].take(owners, 1) * roots))
    by_pose = np.array([*normals, *points.cross(normals)])
    rates = per_point(problem.velocities, scans).reshape(2, 3, -1)
    by_part = np.einsum("kin,kin->kn", by_pose.reshape(2, 3, -1), rates)
    by_phase = by_part[0] + by_part[1]

    groups = problem.groups[scans]
    values = [*(by_pose * (groups >= 0))]
    columns = [*(6 * np.maximum(groups, 0) + np.arange(6)[:, None])]
    if "offsets" in layout.shared:
        values += [-normals.dot(way) for way in error_directions(Vec(*patches.points))[:2]]
        columns += [*layout.shared["offsets"]]
    for way in patches.slopes if "model" in layout.shared else ():
        values += [*(-normals.dot(Vec(*way.directions)) * way.values)]
        columns += [*layout.shared["model"][way.columns]]
    for name, slopes, own in (
        ("share", by_phase, 0),
        *zip(DEVIATIONS, by_part, (scans, scans), strict=True),
    ):
        if name in layout.shared:
            values.append(slopes * patches.phases)
            columns.append(layout.shared[name][own])

    spreads = np.array([np.ones(patches.count), *(planes.variances[1:] + _LEAST_SPREAD)])
    basis = np.array([roots, *(planes.places[1:] * roots)])
    basis /= np.sqrt(spreads * planes.totals).take(owners, axis=1)
    jacobian = in_rows(values, columns, layout.size)
    if patches.slopes:
        jacobian.eliminate_zeros()  # most of a spline's
    return PatchRows(
        jacobian=jacobian,
        residuals=planes.places[0] * roots,
        planes=in_rows([*basis], [3 * owners + k for k in range(3)], 3 * patches.count),
        by_phase=by_phase,
    )


def term_rows(
    problem: Problem, layout: Layout, term: Term, widths: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The Jacobian and the residuals of a sparse term, under kernels of these widths."""
    poses, shared = problem.poses[term.scans], problem.shared
    residuals = term.whitened(poses, shared)
    roots = np.sqrt(robust_weights(residuals, widths))[:, None]
    values, columns = [], []
    nudges = as_poses(_STEP * np.vstack([np.eye(6), -np.eye(6)])).reshape(2, 6, 4, 4)
    for place, groups in enumerate(problem.groups[term.scans].T):
        for axis in range(6):
            ends = poses.copy(), poses.copy()
            for end, nudge in zip(ends, nudges[:, axis], strict=True):
                end[:, place] = end[:, place] @ nudge
            change = term.whitened(ends[0], shared) - term.whitened(ends[1], shared)
            values.append(change * (groups >= 0)[:, None])
            columns.append(np.repeat(6 * np.maximum(groups, 0) + axis, residuals.shape[1]))
    for name in (name for name in term.shared if name in layout.shared):
        for column, nudge in zip(layout.shared[name], np.eye(len(shared[name])), strict=True):
            up, down = (shared | {name: shared[name] + step * nudge} for step in (_STEP, -_STEP))
            values.append(term.whitened(poses, up) - term.whitened(poses, down))
            columns.append(column)
    values = [np.ravel(change * roots / (2 * _STEP)) for change in values]
    return in_rows(values, columns, layout.size), np.ravel(residuals * roots)


def prior_rows(problem: Problem, layout: Layout, name: str) -> tuple[sparse.csr_array, np.ndarray]:
    """The same for the prior of a shared unknown."""
    (mean, sigma), value = problem.priors[name], problem.shared[name]
    slopes = np.ones(len(value)) / sigma
    return in_rows([slopes], [layout.shared[name]], layout.size), (value - mean) * slopes


def robust_weights(residuals: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Geman-McClure's, for (K, D) whitened residuals."""
    return (1 + np.sum(residuals**2, axis=1) / widths**2) ** -2


def in_rows(values: list[np.ndarray], columns: list[Any], width: int) -> sparse.csr_array:
    """A matrix whose row i has each `values[k][i]` in the column `columns[k][i]`."""
    count, places = len(values[0]), np.empty((len(values[0]), len(values)), np.int32)
    for k, column in enumerate(columns):
        places[:, k] = column
    starts = len(values) * np.arange(count + 1, dtype=np.int32)
    return sparse.csr_array((np.stack(values, 1).ravel(), places.ravel(), starts), (count, width))
