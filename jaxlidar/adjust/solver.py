"""The default solver of the adjustment: Gauss-Newton, on the host."""

import dataclasses

import numpy as np

from jaxlidar.adjust.jacobians import Layout, robust_weights
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.problem import Problem
from jaxlidar.adjust.terms import Term
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.host_poses import as_poses

_NARROWING = 0.4  # of the kernels, at each step
_BELIEVED = 0.25  # robust weight above which a measurement counts
_SETTLED = 1e-3  # the fall of the objective that a step still promises


@serial_blas()
def solve(problem: Problem, most_steps: int = 20) -> Problem:
    """The problem at a minimum of its objective. The kernels narrow from the terms' reach on the way."""
    widest = max([1.0, *(np.max(term.reach / term.kernel, initial=1) for term in problem.terms)])
    for count in range(most_steps):
        equations = NormalEquations(problem, _NARROWING**count)
        step = equations.step()
        problem = stepped(problem, step)
        if widest * _NARROWING**count <= 1 and -equations.gradient @ step < 2 * _SETTLED:
            break
    return problem


def stepped(problem: Problem, step: np.ndarray) -> Problem:
    """The problem after a step of all its free unknowns."""
    layout, groups = Layout.of(problem), problem.groups
    corrections = step[: 6 * layout.groups].reshape(-1, 6)[groups] * (groups >= 0)[:, None]
    changed = {name: problem.shared[name] + step[own] for name, own in layout.shared.items()}
    poses = problem.poses @ as_poses(corrections)
    return dataclasses.replace(problem, poses=poses, shared=problem.shared | changed)


def believed(problem: Problem, term: Term) -> np.ndarray:
    """Which of a term's measurements agree with the problem's present values."""
    residuals = term.whitened(problem.poses[term.scans], problem.shared)
    return robust_weights(residuals, term.kernel) > _BELIEVED


def position_sigmas(problem: Problem) -> np.ndarray:
    """(N,) the root of the trace of each position's covariance, in metres; zero for a held scan."""
    return np.sqrt(np.einsum("nii->n", NormalEquations(problem).position_covariances()))
