"""Which steps of the odometry cannot be vouched for, by evidence that the registration did not optimise.

It works on JAX and NumPy arrays alike, so that `run` and the workflows judge by the same code.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlidar.slam.state import Info

# Tuned on the hard cases. Those need the margin, the sigma, the probation and the drift. The others
# change no verdict there, and stay since a wrong result must not be trusted for want of them.
# Each of these alone puts a step in doubt; together, their squared shares add up.
CONFLICT = 0.09  # share of the scan in space that the last one saw through
_DEGENERATE_CONFLICT = 0.03  # where a direction is degenerate, and this is all that checks it
_SURPRISE = 85.0  # squared standard deviations from the motion prior
_SCORE_DROP = 3.0  # below the usual
_MARGIN, _MARGIN_A_DROP = 0.2, 0.3  # over a rival pose; more, where neither fits as usual
_SIGMA = 0.2  # metres, of the step's position
_REVERSAL = 1.0  # metres

_LINGERING = 0.07  # of that sum, just after a doubtful step
MOST_DRIFT = 0.6  # metres of uncertainty that may build up while the motion prior stands in
_JOLT = 2.0  # standard deviations; a scan that says nothing cannot rule one out
_IMU_SHARE = 0.25  # its filter allows for far worse accelerometers than the usual ones
_UNKNOWN_VELOCITY = 0.25  # metres a step, while the prior rests on no measurement at all
_WHEEL_CONFLICT = 2 * CONFLICT  # right steps of `wheeled` reach 0.11 in doorways
_WHEEL_SHARE = 0.25  # their errors are mostly independent from step to step
_AGREEMENT = 9.0  # of the surprise, below which a step is the one that the wheels measured
_CLEAR_SLIP = 1.0  # of the margin
SAME_BREAK = 4  # scans between two doubtful steps


class History(NamedTuple):
    """What the verdict remembers.

    Attributes:
      drift: metres by which the steps that were not measured may have put the pose off.
      last_step: its previous_from_current.
      probation: for how many more steps a little evidence keeps up the doubt.
      has_velocity: a step has been measured in every direction.
    """

    drift: Any = np.float32(0)
    last_step: Any = np.eye(4, dtype=np.float32)
    probation: Any = np.int32(0)
    has_velocity: Any = np.False_


def judge(history: History, info: Info, by_wheels: Any = False) -> tuple[History, Any]:
    """Whether the step that led to a scan is in doubt.

    A wrong step bends the map and the velocity, so that the next wrong one looks nearly right. After
    a doubtful step, far less evidence therefore keeps the doubt up.

    `by_wheels` says that an odometry which has been right so far agrees with the step. A poor fit
    then raises no doubt, nor does a new start of the local map.
    """
    xp, sigma = info.motion.__array_namespace__(), position_sigma(info)
    is_measured = info.registered & (info.unconstrained == 0)
    has_velocity = history.has_velocity | is_measured
    slip = xp.where(has_velocity, sigma, xp.maximum(sigma, _UNKNOWN_VELOCITY))
    slip = xp.where(info.registered, xp.where(info.by_imu, _IMU_SHARE * sigma, slip), _JOLT * sigma)
    slip = xp.where(by_wheels, xp.where(info.registered, _WHEEL_SHARE, 1) * sigma, slip)
    # The errors of unmeasured steps all come from one velocity, so they add up in full.
    drift = xp.where(is_measured, history.drift / 2, history.drift + slip)

    unsettled = xp.logical_not(by_wheels)
    drop = xp.maximum(info.score_drop, 0) * unsettled
    most_conflict = xp.where(info.unconstrained > 0, _DEGENERATE_CONFLICT, CONFLICT)
    shares = (
        info.conflict / xp.where(by_wheels, _WHEEL_CONFLICT, most_conflict),
        info.surprise / _SURPRISE,
        drop / _SCORE_DROP,
        (_MARGIN + _MARGIN_A_DROP * drop) / (info.margin + 1e-6),
        sigma / _SIGMA,
    )
    evidence = xp.where(info.registered, sum(share**2 for share in shares), 0)
    evidence = evidence + (_reversal(history.last_step, info.motion) / _REVERSAL) ** 2
    passes = xp.where(
        (history.probation > 0) & unsettled, is_measured & (evidence < _LINGERING), evidence < 1
    )
    is_sound = passes & ~(info.restarted & unsettled) & (drift < MOST_DRIFT)
    probation = xp.where(is_sound, xp.maximum(history.probation - 1, 0), SAME_BREAK)
    return History(drift, info.motion, probation, has_velocity), ~is_sound


def with_wheels(info: Info, prior: np.ndarray, own_surprise: float) -> tuple[Info, bool]:
    """The evidence on a step for which wheels gave a `prior` covariance, and `by_wheels`; on the host.

    A scan with no close rival may overrule them, as in a slip. The motion model then judges the step.
    """
    if info.surprise < _AGREEMENT:
        return info, bool(np.linalg.eigvalsh(prior[:3, :3])[-1] < _SIGMA**2)
    surprise: Any = (
        np.minimum(info.surprise, np.float32(own_surprise))
        if info.margin > _CLEAR_SLIP
        else info.surprise
    )
    return info._replace(surprise=surprise), False


def position_sigma(info: Info) -> Any:
    """Of the step's position, along its least certain direction."""
    xp = info.motion.__array_namespace__()
    return xp.sqrt(xp.maximum(xp.linalg.eigvalsh(info.covariance[..., :3, :3])[..., -1], 0))


def _reversal(first: Any, second: Any) -> Any:
    """Metres that two steps go out and straight back, which no carrier does."""
    xp, out, back = second.__array_namespace__(), first[:3, 3], second[:3, 3]
    lengths = [xp.linalg.norm(way) for way in (out, back, out + (first[:3, :3] * back).sum(axis=1))]
    return xp.maximum(xp.minimum(lengths[0], lengths[1]) - lengths[2], 0)
