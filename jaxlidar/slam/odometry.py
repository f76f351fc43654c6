"""Scan-to-map odometry: predict the motion, reduce the scan, register it, and add it to the map.

`step` lists the stages, and each follows below it in that order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import choose, congruent
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import local_map, motion, reduction
from jaxlidar.slam.continuous import filters, refinement
from jaxlidar.slam.continuous.deskewing import DEGREE, SweepMotion
from jaxlidar.slam.continuous.filters import Expected, Filters, Forecasts
from jaxlidar.slam.continuous.inertial import ImuWindow
from jaxlidar.slam.continuous.kalman import Measurement
from jaxlidar.slam.local_map import COARSE_LEVELS, LocalMap
from jaxlidar.slam.motion import Guess, Motion, Prediction
from jaxlidar.slam.reduction import SURFELS, Reduced
from jaxlidar.slam.registration import estimator, hypotheses, scan_to_map, tracking
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.registration.scan_to_map import ScanToMap
from jaxlidar.slam.registration.tracking import Registration
from jaxlidar.slam.state import Info, State
from jaxlidar.slam.surfels import Scan, Surfels

T = TypeVar("T")

DEFAULTS = OdometrySettings()

_FIRST_OVERLAP = 0.2  # what is usual before any scan has been registered
_OVERRULING = (
    10.0**2
)  # squared standard deviations; without it a scan of `wheeled` tumbles in a doorway
_USUAL_MEMORY = 0.7  # share of the usual score and overlap that outlasts a scan


class RegisteredScan(NamedTuple):
    """A scan's registration, its surfels as deskewed by `sweep`, and whether the IMU gave the prior."""

    registration: Registration
    surfels: Surfels
    sweep: SweepMotion
    by_imu: Bool[Array, ""]


def step(
    state: State,
    points: Float[Array, "*n 3"],
    normals: Float[Array, "*n 3"],
    valid: Bool[Array, "*n"],
    guess: Float[Array, "4 4"] | None = None,
    phases: Float[Array, "*n"] | None = None,
    *,
    guess_covariance: Float[Array, "6 6"] | None = None,
    interval: float | Array = 1.0,
    imu: ImuWindow | None = None,
    weights: Float[Array, "*n"] | None = None,
    settings: OdometrySettings = DEFAULTS,
    jit: Callable[..., Any] | None = None,
) -> tuple[State, Info]:
    """Registers one scan, given in the sensor frame, and adds it to the map.

    The new state, `Info.motion` and `Info.sweep` have implicit derivatives by the points, normals and
    weights, of this scan and of all before it.

    Args:
      state: from `init` or the last step.
      points: of the scan.
      normals: of those. One that is zero is matched to the distribution of the mapped points around it.
      valid: which points count.
      guess: previous_from_current from another source. By default the motion model predicts it.
      phases: the points' times, in the unit of `interval`. With them, the motion within the sweep is
        estimated too, and the pose is that of phase zero.
      guess_covariance: of that guess's shift and turn, which makes it the motion prior, as for wheels.
      interval: the time since the last scan, in any fixed unit.
      imu: is used if `init` was given one; pass it with every scan.
      weights: how much each point counts, in the registration and in the map. Only their ratios within
        a scan matter, and one of zero is not valid.
      settings: of the registration.
      jit: such as `jax.jit`, for a step that is not itself under one. It compiles each stage apart, so
        that another sensor or option compiles only the small ones anew. `state` is then donated.
    """
    check_shapes(
        points=(points, "*n 3"),
        normals=(normals, "*n 3"),
        valid=(valid, "*n"),
        guess=(guess, "4 4"),
        guess_covariance=(guess_covariance, "6 6"),
        weights=(weights, "*n"),
    )
    stage, scan = functools.partial(run_stage, jit), Scan(points, normals, valid, phases, weights)
    state, sweep_filters = without_filters(state), state.filters
    guessed = None if guess is None else Guess(guess, guess_covariance)
    if phases is None and imu is None:
        predicted = stage(predict, state.motion, interval, guessed)
        reduced = stage(reduction.reduce, state.sizes, scan)
        registered = stage(register, state, reduced, predicted, settings)
        state, info = stage(update, state, reduced, predicted, registered, interval, settings)
        return state._replace(filters=filters.skipped(sweep_filters)), info

    known = state.motion, sweep_filters, state.scans
    forecasts, predicted = stage(predict_sweep, *known, interval, guessed, valid, phases, imu)
    reduced = stage(reduction.reduce, state.sizes, scan, forecasts.expected.sweep)
    registered = stage(register, state, reduced, predicted, settings)
    refine, given = keep_sweep if phases is None else refine_sweep, (state, reduced, predicted)
    registered, measured = stage(refine, *given, registered, forecasts.expected, settings)
    state, info = stage(update, *given, registered, interval, settings)
    sweep_filters = stage(filters.update, sweep_filters, forecasts, measured, info.registered)
    return state._replace(filters=sweep_filters), info


def predict(model: Motion, interval: float | Array, guess: Guess | None) -> Prediction:
    """The step to this scan, at constant velocity or by the guess."""
    predicted = motion.predict(model, jnp.asarray(interval, model.twist.dtype))
    return predicted if guess is None else motion.with_guess(predicted, guess)


def predict_sweep(
    model: Motion,
    sweep_filters: Filters,
    scans: Array,
    interval: float | Array,
    guess: Guess | None,
    valid: Array,
    phases: Array | None,
    imu: ImuWindow | None,
) -> tuple[Forecasts, Prediction]:
    """The motion within the sweep too. The step is the IMU's, if that leads."""
    interval = jnp.asarray(interval, model.twist.dtype)
    reach = 0.0 if phases is None else jnp.abs(jnp.where(valid.ravel(), phases.ravel(), 0.0)).max()
    predicted = predict(model, interval, guess)
    forecasts, led = filters.predict(sweep_filters, predicted, interval, scans == 0, reach, imu)
    if guess is None or guess.covariance is None:
        return forecasts, led
    expected = filters.with_step(forecasts.expected, predicted)
    led = predicted._replace(twist=poses.log(expected.step), covariance=expected.covariance[:6, :6])
    return forecasts._replace(expected=expected), led


def register(
    state: State, scan: Reduced, predicted: Prediction, settings: OdometrySettings
) -> RegisteredScan:
    """Finds the scan's pose in the local map, as a rigid body."""
    problem = _problem(state, scan, predicted)
    fixed, state, predicted = jax.lax.stop_gradient((problem, state, predicted))
    twists = hypotheses.twists(predicted, state.motion.turns, fixed.width * 2**COARSE_LEVELS)
    starts, is_new = poses.compose(state.pose, poses.exp(twists)), state.usual_overlap <= 0
    found = tracking.track(
        fixed, starts, state.usual_score, is_new, _can_fit(state, scan), settings
    )
    found = found._replace(
        estimate=scan_to_map.with_gradients(problem, found.start, found.estimate)
    )
    return keep_prediction(state, scan, predicted)._replace(registration=found)


def keep_prediction(state: State, scan: Reduced, predicted: Prediction) -> RegisteredScan:
    """`register` for a scan that is only to be added to the map."""
    found = tracking.unregistered(_problem(state, scan, predicted).prior)
    return RegisteredScan(
        found, scan.surfels, sweep=jnp.zeros((DEGREE, 6)), by_imu=jnp.array(False)
    )


def refine_sweep(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: RegisteredScan,
    expected: Expected,
    settings: OdometrySettings,
) -> tuple[RegisteredScan, Measurement]:
    """Refines the pose and the motion within the sweep together."""
    problem, estimate = _problem(state, scan, predicted), rigid.registration.estimate
    refined = refinement.refine(problem, state.pose, estimate, expected, settings)
    return _if_it_fits(state, scan, predicted, rigid, expected, refined, settings)


def keep_sweep(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: RegisteredScan,
    expected: Expected,
    settings: OdometrySettings,
) -> tuple[RegisteredScan, Measurement]:
    """`refine_sweep` for a scan with no phases, which measures its pose alone."""
    held = refinement.unrefined(scan.surfels, state.pose, rigid.registration.estimate, expected)
    return _if_it_fits(state, scan, predicted, rigid, expected, held, settings)


def update(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    registered: RegisteredScan,
    interval: float | Array,
    settings: OdometrySettings,
) -> tuple[State, Info]:
    """Gathers the evidence, updates the motion model, and adds the scan to the map unless it is lost."""
    problem, surfels = _problem(state, scan, predicted), registered.surfels
    fits = _fits(state, scan, problem, registered.registration.estimate, settings)
    pose = jnp.where(fits, registered.registration.estimate.pose, problem.prior.pose)
    pose, interval = poses.orthonormalize(pose), jnp.asarray(interval, state.pose.dtype)
    info = _evidence(*jax.lax.stop_gradient((state, scan, problem, registered, pose)), settings)
    info = info._replace(
        motion=poses.compose(poses.invert(state.pose), pose), sweep=registered.sweep
    )

    twist = poses.log(info.motion)
    measured = motion.update(state.motion, interval, twist, info.covariance, info.surprise)
    is_added = info.usable & (~info.lost | info.restarted)
    surfels = surfels._replace(count=surfels.count * is_added)
    mapped = local_map.make_room(problem.mapped, SURFELS, state.scans, info.restarted)
    mapped = local_map.add(mapped, surfels, pose, problem.level, state.scans)
    mapped, shift = local_map.recentred(mapped, pose[:3, 3])

    def usual(running: Array, new: Array) -> Array:
        blended = jnp.where(state.usual_overlap > 0, new + _USUAL_MEMORY * (running - new), new)
        return jnp.where(info.registered, blended, running * ~info.restarted)

    return State(
        voxels=mapped.planes,
        seen=mapped.seen,
        pose=pose.at[:3, 3].add(-shift),
        velocity=info.motion,
        usual_overlap=usual(state.usual_overlap, info.overlap),
        pinned=info.unconstrained == 0,
        misses=jnp.where(is_added, 0, state.misses + info.lost),
        scans=state.scans + 1,
        pyramid=mapped.pyramid,
        motion=choose(info.registered, measured, motion.coast(state.motion, interval)),
        sizes=choose(is_added, scan.sizes, state.sizes),
        usual_score=usual(state.usual_score, info.score),
        free=jnp.where(is_added, scan.free, state.free),
        free_pose=jnp.where(is_added, pose, state.free_pose).at[:3, 3].add(-shift),
        filters=state.filters,
    ), info


def run_stage(jit: Callable[..., Any] | None, stage: Callable[..., T], *args: Any) -> T:
    """Calls a stage, through `jit` if there is one. Settings are static, and `update` works in place."""
    if jit is None:
        return stage(*args)
    static = tuple(k for k, arg in enumerate(args) if isinstance(arg, OdometrySettings))
    return jit(stage, static_argnums=static, donate_argnums=(0,) if stage is update else ())(*args)


def without_filters(state: State) -> State:
    """For the large stages. The filters differ in shape with an IMU, and would have them compiled twice."""
    return state._replace(filters=None)  # type: ignore[arg-type]


def _problem(state: State, scan: Reduced, predicted: Prediction) -> ScanToMap:
    octaves = jnp.log2(jnp.maximum(scan.sizes.width / state.pyramid.unit, 2.0))
    pose = poses.compose(state.pose, poses.exp(predicted.twist))
    return ScanToMap(
        mapped=LocalMap(planes=state.voxels, seen=state.seen, pyramid=state.pyramid),
        scan=scan.surfels,
        level=jnp.round(octaves).astype(jnp.int32),
        prior=Prior(pose, jax.lax.stop_gradient(_rotated(predicted.covariance, pose[:3, :3]))),
        free=state.free,
        free_from_map=poses.invert(state.free_pose),
        prior_weight=predicted.weight,
    )


def _can_fit(state: State, scan: Reduced) -> Array:
    return (scan.surfels.count > 0) & (state.sizes.width > 0)


def _fits(
    state: State, scan: Reduced, problem: ScanToMap, fit: Estimate, settings: OdometrySettings
) -> Array:
    """A scan that would overrule the wheels must fit nearly as well as usual."""
    usual = jnp.where(state.usual_overlap > 0, state.usual_overlap, _FIRST_OVERLAP)
    overrules = (problem.prior_weight > 1) & (
        estimator.surprise(problem.prior, fit.pose) > _OVERRULING
    )
    least = jnp.where(overrules, (1 + settings.lost_overlap) / 2, settings.lost_overlap)
    return _can_fit(state, scan) & (fit.overlap >= least * usual)


def _if_it_fits(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: RegisteredScan,
    expected: Expected,
    refined: refinement.Refined,
    settings: OdometrySettings,
) -> tuple[RegisteredScan, Measurement]:
    """A scan that does not fit keeps the motion that was expected."""
    fits = _fits(state, scan, _problem(state, scan, predicted), refined.estimate, settings)
    registered = RegisteredScan(
        registration=rigid.registration._replace(estimate=refined.estimate),
        surfels=choose(fits, refined.scan, rigid.surfels),
        sweep=jnp.where(fits, refined.sweep, expected.sweep),
        by_imu=expected.by_imu,
    )
    step = jnp.where(fits, refined.measured.step, poses.exp(predicted.twist))
    return registered, refined.measured._replace(step=step)


def _evidence(
    state: State,
    scan: Reduced,
    problem: ScanToMap,
    registered: RegisteredScan,
    pose: Array,
    settings: OdometrySettings,
) -> Info:
    found, prior = registered.registration, problem.prior
    fit, fits = found.estimate, _fits(state, scan, problem, found.estimate, settings)
    lost = _can_fit(state, scan) & ~fits
    return Info(
        motion=poses.compose(poses.invert(state.pose), pose),
        usable=scan.surfels.count > 0,
        lost=lost,
        registered=fits,
        converged=fit.change < 2 * settings.tolerance,
        searched=found.searched,
        overlap=fit.overlap,
        rms=fit.noise,
        unconstrained=fit.degenerate * fits,
        covariance=_rotated(jnp.where(fits, fit.covariance, prior.covariance), pose[:3, :3].T),
        score=fit.score,
        score_drop=jnp.where(state.usual_overlap > 0, state.usual_score - fit.score, 0.0),
        margin=found.margin,
        conflict=scan_to_map.conflict(problem._replace(scan=registered.surfels), pose),
        surprise=estimator.surprise(prior, pose),
        restarted=lost & (state.misses + 1 >= settings.patience),
        sweep=registered.sweep,
        by_imu=registered.by_imu,
        width=problem.width,
    )


def _rotated(covariance: Array, rotation: Array) -> Array:
    return congruent(jnp.kron(jnp.eye(2), rotation), covariance)
