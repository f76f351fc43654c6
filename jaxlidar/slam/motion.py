"""The motion model: constant velocity, with a process noise that it learns from the recording."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import dot, matmul

# Tuned on the hard cases; docs/results.md has what each mechanism is worth there.
_MEMORY = 0.9  # share of each running mean that outlasts a scan
_UNKNOWN: np.ndarray = np.diag(
    np.repeat(np.array([1.15, 0.3], np.float32), 3) ** 2
)  # the first step: metres, radians
_FIRST_NOISE: np.ndarray = np.diag(np.repeat(np.array([0.1, 0.1], np.float32), 3) ** 2)
LEAST_NOISE: np.ndarray = np.diag(np.repeat(np.array([0.01, 0.005], np.float32), 3) ** 2)
_PACE_NOISE = 0.1  # share of the velocity by which it may always change
_GAP_NOISE = 0.1  # the same as a variance, for each interval more or less than the last
_FIRST_PACE_NOISE = (
    0.05  # and after the first step; without these three, more good runs are doubted
)
_TURN_PERSISTENCE = 1.3  # over the turns' autocorrelation, so that a steady turn is kept whole
_LARGEST_JOLT = 3.0**2  # squared standard deviations
_SPREAD_NOISE = 0.1  # share of a change along one axis that the other two may then have
_TIMED_GAIN = 10.0  # votes for each metre by which one reading of the intervals predicts better
_NOISE_MEMORY = _MEMORY  # 1 would keep the first process noise
_LONGEST_GAP = 50.0  # steps; a velocity says nothing beyond that
_WHEEL_WEIGHT = 2.0  # at 1, thin scans of a corridor in `wheeled` lock onto standing still
_BLOCKS = np.kron(np.eye(2, dtype=np.float32), np.ones((3, 3), np.float32))
_YAW_FIRST: np.ndarray = np.diag(np.array([1e-6, 2e-6, 4e-6], np.float32))


class Motion(NamedTuple):
    """What is known of the sensor's motion. Twists are in the sensor's frame.

    Attributes:
      twist: of the last step.
      interval: the time that it took.
      covariance: of that twist.
      process_noise: the running covariance of the change from one twist to the next.
      turns: the running second moment of the rotations, whose main axis is the carrier's yaw.
      persistence: running products of each rotation with the one before, and of that with itself.
      timed: above zero if steps have grown with their intervals. Keyframes' steps do not.
      known: whether any step has been measured.
    """

    twist: Float[Array, " 6"]
    interval: Float[Array, ""]
    covariance: Float[Array, "6 6"]
    process_noise: Float[Array, "6 6"]
    turns: Float[Array, "3 3"]
    persistence: Float[Array, " 2"]
    timed: Float[Array, ""]
    known: Bool[Array, ""]


class Prediction(NamedTuple):
    """The next twist with its covariance, and the twist under the other reading of the intervals.

    `weight` is how much it counts when the scan fits at several poses.
    """

    twist: Float[Array, " 6"]
    covariance: Float[Array, "6 6"]
    alternative: Float[Array, " 6"]
    weight: Float[Array, ""]


class Guess(NamedTuple):
    """previous_from_current from another source, with the covariance of its twist if that is known."""

    step: Float[Array, "4 4"]
    covariance: Float[Array, "6 6"] | None


def init() -> Motion:
    """At rest, for all that is known."""
    return Motion(
        twist=jnp.zeros(6),
        interval=jnp.ones(()),
        covariance=jnp.asarray(_UNKNOWN),
        process_noise=jnp.asarray(_FIRST_NOISE),
        turns=100 * jnp.asarray(_YAW_FIRST),
        persistence=jnp.full(2, 1e-5, jnp.float32),
        timed=jnp.full((), 0.1, jnp.float32),
        known=jnp.array(False),
    )


def moving(motion: Motion, twist: Float[Array, " 6"], noise: Float[Array, "6 6"]) -> Motion:
    """Known to move by `twist`, which changes by `noise` from step to step."""
    return motion._replace(
        twist=twist, covariance=noise, process_noise=noise, known=jnp.array(True)
    )


def predict(motion: Motion, interval: Array) -> Prediction:
    """The step over `interval`. A rotation carries on as far as the earlier ones did."""
    ratio = _ratio(motion, interval)
    kept = jnp.clip(_TURN_PERSISTENCE * motion.persistence[0] / motion.persistence[1], 0.0, 1.0)
    twist = motion.twist.at[3:].multiply(kept)
    pace = jnp.where(motion.timed > 0, ratio, 1.0)
    along = jnp.outer(twist, twist) * (_PACE_NOISE**2 + _GAP_NOISE * (ratio - 1) ** 2)
    noise = (motion.process_noise + LEAST_NOISE) * jnp.maximum(pace, 1)
    return Prediction(
        twist=twist * pace,
        covariance=jax.lax.stop_gradient(noise + along + motion.covariance * pace**2),
        alternative=twist * ratio / pace,
        weight=jnp.ones_like(ratio),
    )


def with_guess(predicted: Prediction, guess: Guess) -> Prediction:
    """Puts the guess first, and the model's own step second."""
    if guess.covariance is not None:
        measured = with_measured(predicted, poses.log(guess.step), guess.covariance)
        return measured._replace(weight=_WHEEL_WEIGHT * predicted.weight)
    return predicted._replace(twist=poses.log(guess.step), alternative=predicted.twist)


def with_measured(predicted: Prediction, twist: Array, covariance: Array) -> Prediction:
    """Puts a sensor's step first, with its covariance, and the model's own step second."""
    return predicted._replace(
        twist=twist, covariance=covariance + LEAST_NOISE, alternative=predicted.twist
    )


def update(
    motion: Motion, interval: Array, twist: Array, covariance: Array, surprise: Array
) -> Motion:
    """Takes in a measured step. `surprise` is its distance from the prediction, as the estimator's.

    Only the twist keeps its derivative: what the model learns counts as constant.
    """
    measured, (motion, twist) = twist, jax.lax.stop_gradient((motion, twist))
    ratio = _ratio(motion, interval)
    pace = jnp.where(motion.timed > 0, jnp.maximum(ratio, 1), 1.0)
    change = twist - predict(motion, interval).twist
    # One jolt widens the noise by no more than a step of three standard deviations would.
    noise = (
        jnp.outer(change, change)
        * _BLOCKS
        * jnp.minimum(1, _LARGEST_JOLT / (surprise + 1e-6))
        / pace
    )
    noise += _SPREAD_NOISE * jnp.diag(matmul(jnp.asarray(_BLOCKS), jnp.diag(noise)))
    first = _FIRST_NOISE + jnp.diag(jnp.arange(6) < 3) * _FIRST_PACE_NOISE * dot(
        twist[:3], twist[:3]
    )
    misses = [jnp.linalg.norm(twist[:3] - k * motion.twist[:3]) for k in (1, ratio)]
    turn, last_turn = twist[3:], motion.twist[3:]
    products = jnp.array([dot(turn, last_turn), dot(last_turn, last_turn)])
    return Motion(
        twist=measured,
        interval=interval,
        covariance=covariance,
        process_noise=jnp.where(
            motion.known, noise + _NOISE_MEMORY * (motion.process_noise - noise), first
        ),
        turns=_mean(motion.turns, jnp.outer(turn, turn) + 10 * _YAW_FIRST),
        persistence=_mean(motion.persistence, products + 1e-9),
        timed=_mean(motion.timed, jnp.clip(_TIMED_GAIN * (misses[0] - misses[1]), -10, 10) + 1e-3),
        known=jnp.array(True),
    )


def coast(motion: Motion, interval: Array) -> Motion:
    """After a step that could not be measured: the prediction stands, less certain than before."""
    predicted = predict(motion, interval)
    excess = jnp.maximum(jnp.max(jnp.diag(predicted.covariance) / jnp.diag(_UNKNOWN)), 1)
    return motion._replace(
        twist=predicted.twist, interval=interval, covariance=predicted.covariance / excess
    )


def _ratio(motion: Motion, interval: Array) -> Array:
    return jnp.clip(interval / motion.interval, 1 / _LONGEST_GAP, _LONGEST_GAP)


def _mean(running: Array, new: Array) -> Array:
    return _MEMORY * running + (1 - _MEMORY) * new
