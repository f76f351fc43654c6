"""Runs both models of the sweep side by side. The one that has predicted the scans better leads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.gauss_newton import solve_symmetric
from jaxlidar.geometry.vectors import choose, congruent, matmul
from jaxlidar.slam import motion
from jaxlidar.slam.continuous import inertial, kalman, kinematic
from jaxlidar.slam.continuous.deskewing import DEGREE, SweepMotion, steady
from jaxlidar.slam.continuous.inertial import ImuState, ImuWindow
from jaxlidar.slam.continuous.kalman import MEASURED, Belief, Forecast, Measurement
from jaxlidar.slam.motion import Prediction

_MEMORY = 0.7  # share of the IMU's lead that outlasts a scan
_EVIDENCE = (-30.0, 3.0)  # limits of one scan's log likelihood ratio: trust is lost fast
_SEED_SIGMAS = (0.05, 0.05)  # of a guessed velocity: metres and radians for each unit of phase
_LEAST_REACH = 0.05  # of the phases, for a scan that has none


class Filters(NamedTuple):
    """Between two scans.

    Attributes:
      kinematic: the belief without an IMU.
      is_current: whether that has followed the last scan. If not, it starts from the motion model.
      inertial: the belief with one, or None.
      lead: the running log likelihood ratio of the inertial model over the kinematic.
    """

    kinematic: Belief
    is_current: Bool[Array, ""]
    inertial: Belief | None
    lead: Float[Array, ""]


class Expected(NamedTuple):
    """What a model expects of a scan.

    Attributes:
      step: previous_from_current.
      rates: the sweep's best parabola, flat.
      sweep: the whole of it.
      covariance: of the step and the rates.
      reach: the scan's phases lie within this of zero.
      by_imu: the model is the inertial one.
    """

    step: Float[Array, "4 4"]
    rates: Float[Array, " 12"]
    sweep: SweepMotion
    covariance: Float[Array, "18 18"]
    reach: Float[Array, ""]
    by_imu: Bool[Array, ""]


class Forecasts(NamedTuple):
    """What the leading model expects, the forecasts of both, and whether this is a seeded first scan."""

    expected: Expected
    kinematic: Forecast
    inertial: Forecast | None
    is_seed: Bool[Array, ""]


def init(imu: ImuState | None = None) -> Filters:
    """Before the first scan. An IMU leads from the start."""
    plain = Filters(
        kinematic=kinematic.init(jnp.zeros((DEGREE, 6)), jnp.eye(6)),
        is_current=jnp.array(False),
        inertial=None,
        lead=jnp.zeros(()),
    )
    return plain if imu is None else with_imu(plain, imu, inertial.FIRST_SIGMAS, leads=True)


def seeded(filters: Filters, sweep: SweepMotion) -> Filters:
    """With a guess at the first scan's sweep."""
    spread = jnp.diag(jnp.repeat(jnp.array(_SEED_SIGMAS), 3) ** 2)
    return filters._replace(kinematic=kinematic.init(sweep, spread), is_current=jnp.array(True))


def with_imu(
    filters: Filters, first: ImuState, sigmas: tuple[float | Array, ...], leads: bool | Array
) -> Filters:
    """With a guess at an IMU's state, and the standard deviation of each of its parts."""
    lead = jnp.where(leads, _EVIDENCE[1], _EVIDENCE[0]).astype(filters.lead.dtype)
    return filters._replace(inertial=inertial.init(first, sigmas), lead=lead)


def predict(
    filters: Filters,
    predicted: Prediction,
    interval: Array,
    is_first: Array,
    reach: Array | float,
    imu: ImuWindow | None,
) -> tuple[Forecasts, Prediction]:
    """For the next scan; and the step to track it from, which is the IMU's if that leads."""
    elapsed, reach = jnp.where(is_first, 0.0, interval), jnp.maximum(reach, _LEAST_REACH)
    fresh = kinematic.init(steady(predicted.twist / interval), predicted.covariance / interval**2)
    smooth = kinematic.forecast(choose(filters.is_current, filters.kinematic, fresh), elapsed)
    expected, driven = _expected(smooth, reach, by_imu=False), None
    if imu is not None and filters.inertial is not None:
        driven = inertial.forecast(filters.inertial, elapsed, reach, imu)
        inertially = _expected(driven, reach, by_imu=True)
        is_sharper = _turn_variance(inertially) < _turn_variance(expected)
        by_imu = imu.is_sound & (filters.lead > 0) & inertial.is_plausible(filters.inertial)
        by_imu &= is_sharper | is_first
        expected = choose(by_imu, inertially, expected)
        measured = motion.with_measured(
            predicted, poses.log(expected.step), expected.covariance[:6, :6]
        )
        predicted = choose(by_imu, measured, predicted)
    return Forecasts(
        expected=expected, kinematic=smooth, inertial=driven, is_seed=is_first & filters.is_current
    ), predicted


def with_step(expected: Expected, measured: Prediction) -> Expected:
    """With a step that wheels have measured, and the sweep that follows from it.

    It is fused with an IMU's step. It replaces the kinematic model's, which no sudden turn obeys.
    """
    own = expected.covariance[:6, :6]
    gain = solve_symmetric(own + measured.covariance, own).T
    gain = jnp.where(expected.by_imu, gain, jnp.eye(6))
    twist = poses.log(expected.step)
    change = matmul(gain, measured.twist - twist)
    following = solve_symmetric(own, expected.covariance[:6]).T
    rates = matmul(following[6:], change)
    kept = jnp.eye(MEASURED) - jnp.pad(matmul(following, gain), ((0, 0), (0, MEASURED - 6)))
    added = congruent(matmul(following, gain), measured.covariance)
    return expected._replace(
        step=poses.exp(twist + change),
        rates=expected.rates + rates,
        sweep=expected.sweep.at[:2].add(rates.reshape(2, 6)),
        covariance=congruent(kept, expected.covariance) + added,
    )


def update(
    filters: Filters, forecasts: Forecasts, measured: Measurement, is_measured: Array
) -> Filters:
    """Gives the scan to both models."""
    smooth, rival_odds = kalman.update(forecasts.kinematic, measured, is_measured)
    filters = filters._replace(kinematic=smooth, is_current=is_measured | forecasts.is_seed)
    if forecasts.inertial is None:
        return filters
    driven, odds = kalman.update(forecasts.inertial, measured, is_measured)
    lead = _MEMORY * filters.lead + jnp.clip(odds - rival_odds, *_EVIDENCE)
    return filters._replace(inertial=driven, lead=jnp.where(is_measured, lead, filters.lead))


def skipped(filters: Filters) -> Filters:
    """After a scan that the models did not see."""
    return filters._replace(is_current=jax.device_put(False))


def _turn_variance(expected: Expected) -> Array:
    return jnp.trace(expected.covariance[3:6, 3:6])


def _expected(forecast: Forecast, reach: Array, *, by_imu: bool) -> Expected:
    return Expected(
        step=forecast.moved.step,
        rates=forecast.moved.states[: MEASURED - 6],
        sweep=forecast.moved.sweep,
        covariance=jax.lax.stop_gradient(forecast.covariance()[:MEASURED, :MEASURED]),
        reach=reach,
        by_imu=jnp.array(by_imu),
    )
