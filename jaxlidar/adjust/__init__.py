"""One least-squares adjustment of poses and sensor.

`objective` is a pure JAX function that optax can descend. `solve` reaches its minimum by Gauss-Newton,
on the host. A new kind of measurement is a residual function, given to `make_term`.
"""

from jaxlidar.adjust.consistency import Measurements, consistency_loss
from jaxlidar.adjust.patches import Sample, with_patches
from jaxlidar.adjust.problem import Changes, Problem, make_problem, no_changes, objective
from jaxlidar.adjust.solver import position_sigmas, solve
from jaxlidar.adjust.terms import Term, absolute_pose, gravity_direction, make_term, relative_pose

__all__ = [
    "Changes",
    "Measurements",
    "Problem",
    "Sample",
    "Term",
    "absolute_pose",
    "consistency_loss",
    "gravity_direction",
    "make_problem",
    "make_term",
    "no_changes",
    "objective",
    "position_sigmas",
    "relative_pose",
    "solve",
    "with_patches",
]
