"""The odometry's start-up: its opening is tracked, and tracked again with what that says of the first scan.

The first scan seeds the map, so it must be deskewed well, and the second is registered against that alone.
But the first scan's motion can only be learned from the scans that follow it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import choose
from jaxlidar.slam import motion, verdict
from jaxlidar.slam.continuous.deskewing import DEGREE, SweepMotion
from jaxlidar.slam.motion import Motion
from jaxlidar.slam.state import Info

OPENING = 11  # scans
SETTLED = 7  # the scan from which steps must be measured, for the opening to give a velocity

_SWEEP_STEPS = 3  # a cubic follows a swung sensor, and a higher degree its noise
_UNSETTLED = 3  # the scan from which steps give the velocity
_JUMP = 4.0**2  # squared standard deviations from the motion prior
_WEAK_STEP = 0.05  # metres of uncertainty
_LEAST_CHANGE = (0.04, 0.01)  # of the velocity from step to step: metres and radians


class FirstMotion(NamedTuple):
    """What an opening says of its first scan.

    Attributes:
      sweep: its motion within its sweep.
      twist: the usual step after it.
      noise: the covariance of that.
      is_needed: its own step was too uncertain, and a misplaced second scan would mislead the next few.
    """

    sweep: SweepMotion
    twist: Float[Array, " 6"]
    noise: Float[Array, "6 6"]
    is_needed: Bool[Array, ""]


def unknown() -> FirstMotion:
    """Before the first pass."""
    return FirstMotion(jnp.zeros((DEGREE, 6)), jnp.zeros(6), jnp.eye(6), is_needed=jnp.array(False))


def passes(scans: int, has_phases: bool) -> int:
    """Over the opening, before the one that counts. The first takes its scans for rigid."""
    return 2 * (scans > 1) if has_phases else int(scans >= OPENING)


def first_motion(before: FirstMotion, steps: Info, intervals: Float[Array, " k"]) -> FirstMotion:
    """From a pass over the opening, whose `steps` are stacked, and what was known before that pass."""
    early = slice(1, 1 + _SWEEP_STEPS)
    found = before._replace(sweep=_sweep_through(steps.motion[early], intervals[early]))
    if len(intervals) < OPENING:
        return found
    twists, steps = poses.log(steps.motion[_UNSETTLED:]), jax.lax.stop_gradient(steps)
    # A jump would widen the prior until the same jump is no surprise in the next pass.
    is_jump = steps.surprise[_UNSETTLED:, None] > _JUMP
    twists = jnp.where(is_jump, jax.lax.stop_gradient(jnp.median(twists, axis=0)), twists)
    # Errors of position cancel within a half, and true changes of velocity do not.
    first, second = (half.mean(axis=0) for half in jnp.array_split(twists, 2))
    drift, turns = jax.lax.stop_gradient(((first - second)[:3], twists[:, 3:]))
    changes = jnp.array([jnp.linalg.norm(drift), turns.std()]) + jnp.array(_LEAST_CHANGE)
    is_weak = verdict.position_sigma(steps)[1] >= _WEAK_STEP
    is_settled = (steps.registered & (steps.unconstrained == 0))[SETTLED:].all()
    return found._replace(
        twist=(first + second) / 2,
        noise=jnp.diag(jnp.repeat(changes, 3) ** 2),
        is_needed=before.is_needed | (is_weak & is_settled),
    )


def moving(model: Motion, scans: Array, first: FirstMotion) -> Motion:
    """The motion model after that many scans: after the first, it gets the velocity if it needs one."""
    return choose(
        first.is_needed & (scans == 1), motion.moving(model, first.twist, first.noise), model
    )


def _sweep_through(motions: Float[Array, "k 4 4"], intervals: Float[Array, " k"]) -> SweepMotion:
    """The polynomial through the poses that these steps reach."""
    local = jax.lax.associative_scan(poses.compose, motions)
    places = jnp.hstack([local[:, :3, 3], poses.rotation_vector(local[:, :3, :3])])
    powers = jnp.cumsum(intervals)[:, None] ** jnp.arange(1, len(motions) + 1)
    return jnp.pad(jnp.linalg.solve(powers, places), ((0, DEGREE - len(motions)), (0, 0)))
