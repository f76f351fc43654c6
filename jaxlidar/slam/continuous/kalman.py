"""An error-state Kalman filter over a sweep, which learns its own process noise.

The first 18 states are what a scan measures: its pose, and the first two rows of its sweep, which are
its velocity and half its acceleration. A model may add others. All are in the sensor's frame, so the
filter knows nothing of the map. Only its means have derivatives: the gains count as constants.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import choose, congruent, matmul
from jaxlidar.slam.continuous.deskewing import SweepMotion

MEASURED = 18

# Powers of ten by which the noise of translation and of rotation may differ from the usual in one step,
# and the log probability of that. The last lets a jolt or a bad sample pass without harm.
_LOG10_STEPS, _LOG_PRIORS = np.array([-1.0, 0, 1, 2, 4]), np.array([-1.5, 0, -1.5, -4, -8])
_PAIRS = np.array(list(itertools.product(range(len(_LOG10_STEPS)), repeat=2)))
_LEARNING_RATE, _MOST_LOG10_SCALE = 0.3, 6.0


class Belief(NamedTuple):
    """After a scan.

    Attributes:
      mean: its first six are the twist from that scan's accepted pose to the one believed.
      covariance: of the mean.
      log10_noise_scale: by which the process noise of translation and of rotation exceed the model's least.
    """

    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    log10_noise_scale: Float[Array, " 2"]


class Moved(NamedTuple):
    """What a model gives: previous_from_current, the other states, and the whole sweep."""

    step: Float[Array, "4 4"]
    states: Float[Array, " rest"]
    sweep: SweepMotion


class Forecast(NamedTuple):
    """Before a scan.

    Attributes:
      moved: the mean.
      carried: the covariance without process noise.
      noises: the least process noise of translation, and of rotation.
      log10_noise_scale: as in `Belief`.
    """

    moved: Moved
    carried: Float[Array, "n n"]
    noises: Float[Array, "2 n n"]
    log10_noise_scale: Float[Array, " 2"]

    def covariance(self, extra: Array | float = 0.0) -> Float[Array, "n n"]:
        """With the usual process noise, or that many powers of ten more."""
        scales = 10 ** jnp.maximum(self.log10_noise_scale + extra, 0)
        return self.carried + scales[0] * self.noises[0] + scales[1] * self.noises[1]


class Measurement(NamedTuple):
    """What a scan alone says, linearised about the accepted estimate.

    Attributes:
      step: the accepted previous_from_current.
      rates: the accepted first two rows of the sweep, flat.
      residual: from those to the scan's own best fit.
      covariance: of that fit.
    """

    step: Float[Array, "4 4"]
    rates: Float[Array, " 12"]
    residual: Float[Array, " 18"]
    covariance: Float[Array, "18 18"]


def linearised(
    model: Callable[[Array], Moved], mean: Float[Array, " n"]
) -> tuple[Moved, Float[Array, "n n"]]:
    """The model at the mean, and its Jacobian from one scan's errors to the next one's."""
    moved, derivative = jax.linearize(model, mean)
    change = jax.vmap(derivative)(jnp.eye(len(mean)))
    local = matmul(moved.step[:3, :3].T, change.step[:, :3])
    turns = jnp.stack([local[:, 2, 1], local[:, 0, 2], local[:, 1, 0]], axis=1)
    return moved, jax.lax.stop_gradient(jnp.hstack([local[:, :, 3], turns, change.states]).T)


def update(
    forecast: Forecast, measured: Measurement, is_measured: Bool[Array, ""]
) -> tuple[Belief, Float[Array, ""]]:
    """The belief after a scan, and the scan's log likelihood. Without one, the forecast stands."""
    forecast = jax.lax.stop_gradient(forecast)._replace(moved=forecast.moved)
    ahead = poses.log(poses.compose(poses.invert(measured.step), forecast.moved.step))
    mean = jnp.concatenate([ahead, forecast.moved.states])
    innovation = jnp.pad(measured.rates, (6, 0)) + measured.residual - mean[:MEASURED]

    def factor(extra: Array) -> Array:
        total = forecast.covariance(extra)[:MEASURED, :MEASURED] + measured.covariance
        return jnp.linalg.cholesky(_raised(total))

    def log_likelihood(extra: Array) -> Array:
        root = factor(extra)
        whitened = solve_triangular(root, innovation, lower=True)
        return jnp.nan_to_num(-jnp.sum(whitened**2 / 2 + jnp.log(jnp.diag(root))), nan=-1e9)

    extras = jnp.asarray(_LOG10_STEPS[_PAIRS], mean.dtype)
    odds = jax.vmap(log_likelihood)(extras) + _LOG_PRIORS[_PAIRS].sum(axis=1).astype(np.float32)
    odds = jax.lax.stop_gradient(odds)
    extra = extras[jnp.argmax(odds)]
    prior = forecast.covariance(extra)
    gain = cho_solve((factor(extra), True), prior[:MEASURED]).T
    kept = jnp.eye(len(mean)) - jnp.pad(gain, ((0, 0), (0, len(mean) - MEASURED)))
    posterior = congruent(kept, prior) + congruent(gain, measured.covariance)  # Joseph's form
    log10_scale = forecast.log10_noise_scale + _LEARNING_RATE * matmul(jax.nn.softmax(odds), extras)
    updated = Belief(
        mean=mean + matmul(gain, innovation),
        covariance=_raised(posterior),
        log10_noise_scale=jnp.clip(log10_scale, 0, _MOST_LOG10_SCALE),
    )
    coasted = Belief(
        mean=mean, covariance=forecast.covariance(), log10_noise_scale=forecast.log10_noise_scale
    )
    is_sound = is_measured & jnp.isfinite(updated.mean.sum() + updated.covariance.sum())
    return choose(is_sound, updated, coasted), jax.nn.logsumexp(odds)


def _raised(covariance: Array) -> Array:
    """Symmetric, and with its diagonal raised by what float32 may have rounded away."""
    return (covariance + covariance.T) / 2 + 2e-6 * jnp.diag(jnp.diag(covariance))
