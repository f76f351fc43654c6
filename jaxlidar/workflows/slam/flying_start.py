"""Finds the speed of a recording that starts in motion, along a direction that no one scan fixes.

Thin scans of foliage overlap most when they are laid on each other, so the odometry locks onto standing
still. A whole opening tells more: at the true speed its map is sharper, and fewer beams pass through it.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam import Info, startup
from jaxlidar.slam.startup import FirstMotion

_SPEEDS = (
    3,
    -3,
    6,
    -6,
)  # voxel widths a step; on `orchard`, each finds from half to 1.5 times itself
_SIGMAS = (0.4, 0.03)  # of such a start: voxel widths and radians
_MOST_CONFLICT = 0.7  # as a share of the first try's; on `orchard` the true speed has 0.4 to 0.5


def better_start(
    unknown: FirstMotion, steps: Sequence[Info], tried: Callable[[FirstMotion], Sequence[Info]]
) -> FirstMotion | None:
    """If an opening's `steps` end unmeasured: a start whose steps, when `tried`, fit clearly better."""
    if len(steps) < startup.OPENING:
        return None
    measured, score, conflict = _evidence(steps)
    if measured == 1 or not conflict > 0:
        return None
    axis = np.linalg.eigh(sum(step.covariance[:3, :3] for step in steps[1:]))[1][:, -1]
    width, best = float(steps[1].width), None
    noise = to_device(np.diag(np.repeat(np.multiply(_SIGMAS, (width, 1)), 3) ** 2))
    for speed in _SPEEDS:
        twist = to_device(np.pad(speed * width * axis, (0, 3)))
        start = unknown._replace(twist=twist, noise=noise, is_needed=jax.device_put(True))
        own = _evidence(tried(start))
        if own[0] > measured and own[1] > score and own[2] < _MOST_CONFLICT * conflict:
            best, score = start, own[1]
    return best


def _evidence(steps: Sequence[Info]) -> np.ndarray:
    """Over the later steps: the share that are measured, the mean score and the mean conflict."""
    rows = [(s.registered and not s.unconstrained, s.score, s.conflict) for s in steps]
    return np.array(rows[startup.SETTLED :], float).mean(axis=0)
