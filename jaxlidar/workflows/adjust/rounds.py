"""Solves the adjustment coarse to fine, with the patches cut anew before each step."""

from collections.abc import Callable

import numpy as np

from jaxlidar.adjust import Problem, with_patches
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.solver import stepped
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.workflows.adjust.observations import Observations

# Sides of a patch in voxels. Finer ones leave thin scans too few points, and are no sharper on dense ones.
COARSE, FINE = 3.0, 2.0

# Patches widen by this power of the thinning. Tuned on `kitti_loops` and `nclt` with a tenth of their
# points; without it the first one's worst seam is 10 cm, and not 6.
_WIDENING = 0.2
_COARSE_SHARE = 3  # every so many points take part in a coarse round
_FEW_POINTS = 50_000  # that are not worth thinning
_MOST_ROUNDS = 4  # of each size
_SETTLED = 0.03  # share of the patches' misfit that a step still takes off


@serial_blas()
def adjusted(
    problem: Problem,
    observations: Observations,
    sizes: tuple[float, ...] = (COARSE, FINE),
    progress: Callable[[], object] = lambda: None,
) -> tuple[Problem, NormalEquations]:
    """The problem at its minimum, and the equations of the last step. `sizes` are in voxels.

    The sparse terms must be solved already, so that passes are within a patch of each other.
    """
    count, seed = len(observations.sample.scans), 0
    some = observations.thinned(max(count // _COARSE_SHARE, _FEW_POINTS))
    for size in sizes:
        sample = observations.sample if size == sizes[-1] else some
        for _ in range(_MOST_ROUNDS):
            if problem.shared["share"].any():
                problem = observations.with_velocities(problem)
            equations, seed = None, seed + 1  # the next ones need their memory
            side = size * observations.voxel_size / observations.share**_WIDENING
            problem = with_patches(problem, sample, side, observations.frames, seed)
            equations = NormalEquations(problem)
            step = equations.step()
            problem = stepped(problem, step)
            progress()
            if np.abs(equations.gradient @ step) <= _SETTLED * equations.misfit:
                break
    assert equations is not None
    return problem, equations
