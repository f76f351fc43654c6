"""Scan-to-map odometry: predict, track, follow the sweep, and add the scan to the map."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import choose, matmul
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import local_map, motion, reduction
from jaxlidar.slam.continuous import filters, refinement
from jaxlidar.slam.continuous.deskewing import DEGREE, Sweep
from jaxlidar.slam.continuous.filters import Expected
from jaxlidar.slam.continuous.inertial import ImuWindow
from jaxlidar.slam.continuous.kalman import Measurement
from jaxlidar.slam.local_map import COARSE_LEVELS, LocalMap
from jaxlidar.slam.motion import Prediction
from jaxlidar.slam.reduction import SURFELS, Reduced
from jaxlidar.slam.registration import estimator, hypotheses, tracking
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.registration.tracking import Problem, Track
from jaxlidar.slam.state import Info, State
from jaxlidar.slam.surfels import Surfels

_DEFAULTS = OdometrySettings()
_FIRST_OVERLAP = 0.2  # what is usual before any scan has been registered


class Placed(NamedTuple):
    """A scan's fit, its surfels as deskewed by `sweep`, and whether the IMU gave the prior."""

    track: Track
    surfels: Surfels
    sweep: Sweep
    by_imu: Bool[Array, ""]


def step(
    state: State,
    points: Float[Array, "*n 3"],
    normals: Float[Array, "*n 3"],
    valid: Bool[Array, "*n"],
    guess: Float[Array, "4 4"] | None = None,
    phases: Float[Array, "*n"] | None = None,
    *,
    interval: float | Array = 1.0,
    imu: ImuWindow | None = None,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[State, Info]:
    """Registers one scan, given in the sensor frame, and adds it to the map.

    A valid point with a zero normal is matched to the distribution of the mapped points around it.
    `guess` is previous_from_current from another source; by default the motion model predicts it.
    `interval` is the time since the last scan, in any fixed unit. With `phases`, the points' times
    in that unit, the motion within the sweep is estimated too, and the pose is that of phase zero.
    `imu` is used if `init` was given one; pass it with every scan.
    """
    check_shapes(
        points=(points, "*n 3"),
        normals=(normals, "*n 3"),
        valid=(valid, "*n"),
        guess=(guess, "4 4"),
    )
    points, normals, valid = points.reshape(-1, 3), normals.reshape(-1, 3), valid.ravel()
    interval = jnp.asarray(interval, state.pose.dtype)
    predicted = motion.predict(state.motion, interval)
    if guess is not None:
        predicted = motion.with_guess(predicted, guess)
    if phases is None and imu is None:
        scan = reduction.reduce(state.sizes, points, normals, valid)
        placed = track(state, scan, predicted, settings)
        state, info = commit(state, scan, predicted, placed, interval, settings)
        return state._replace(filters=filters.skipped(state.filters)), info

    phases = None if phases is None else jnp.where(valid, phases.ravel(), 0.0)
    reach = jnp.zeros(()) if phases is None else jnp.abs(phases).max()
    is_first, follow = state.scans == 0, hold_sweep if phases is None else follow_sweep
    foreseen, predicted = filters.foresee(state.filters, predicted, interval, is_first, reach, imu)
    scan = reduction.reduce(state.sizes, points, normals, valid, phases, foreseen.expected.sweep)
    placed = track(state, scan, predicted, settings)
    placed, measured = follow(state, scan, predicted, placed, foreseen.expected, settings)
    state, info = commit(state, scan, predicted, placed, interval, settings)
    followed = filters.update(state.filters, foreseen, measured, info.registered)
    return state._replace(filters=followed), info


def track(
    state: State, scan: Reduced, predicted: Prediction, settings: OdometrySettings = _DEFAULTS
) -> Placed:
    """Finds the scan's pose in the local map, as a rigid body."""
    is_worthwhile = (scan.surfels.count > 0) & (state.sizes.width > 0)
    problem, is_settled = _problem(state, scan, predicted), state.usual_overlap > 0
    found = tracking.track(problem, state.usual_score, ~is_settled, is_worthwhile, settings)
    return Placed(found, scan.surfels, sweep=jnp.zeros((DEGREE, 6)), by_imu=jnp.array(False))


def follow_sweep(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: Placed,
    expected: Expected,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[Placed, Measurement]:
    """Lets the scan bend. One that does not fit keeps the sweep that was expected."""
    problem = _problem(state, scan, predicted)
    bent = refinement.refine(problem, state.pose, rigid.track.estimate, expected, settings)
    return _accepted(state, scan, predicted, rigid, expected, bent, settings)


def hold_sweep(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: Placed,
    expected: Expected,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[Placed, Measurement]:
    """`follow_sweep` for a scan with no phases, which measures its pose alone."""
    held = refinement.unrefined(scan.surfels, state.pose, rigid.track.estimate, expected)
    return _accepted(state, scan, predicted, rigid, expected, held, settings)


def _accepted(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    rigid: Placed,
    expected: Expected,
    bent: refinement.Refined,
    settings: OdometrySettings,
) -> tuple[Placed, Measurement]:
    fits = _fits(state, scan, bent.estimate, settings)
    placed = Placed(
        track=rigid.track._replace(estimate=bent.estimate),
        surfels=choose(fits, bent.scan, rigid.surfels),
        sweep=jnp.where(fits, bent.sweep, expected.sweep),
        by_imu=expected.by_imu,
    )
    step = jnp.where(fits, bent.measured.step, poses.exp(predicted.twist))
    return placed, bent.measured._replace(step=step)


def commit(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    placed: Placed,
    interval: Array,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[State, Info]:
    """Judges the fit, updates the motion model, and adds the scan to the map unless it is lost."""
    problem, found, surfels = _problem(state, scan, predicted), placed.track, placed.surfels
    info, is_settled = _judged(state, scan, problem, placed, settings), state.usual_overlap > 0
    pose = poses.orthonormalize(jnp.where(info.registered, found.estimate.pose, problem.prior.pose))

    measured = motion.update(
        state.motion, interval, poses.log(info.motion), info.covariance, info.surprise
    )
    model = choose(info.registered, measured, motion.coast(state.motion, interval))
    is_added = info.usable & (~info.lost | info.restarted)
    mapped = local_map.make_room(problem.mapped, SURFELS, state.scans, info.restarted)
    mapped = local_map.add(
        mapped, surfels._replace(count=surfels.count * is_added), pose, problem.level, state.scans
    )
    mapped, shift = local_map.recentred(mapped, pose[:3, 3])

    def usual(running: Array, new: Array) -> Array:
        blended = jnp.where(is_settled, 0.7 * running + 0.3 * new, new)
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
        motion=model,
        sizes=choose(is_added, scan.sizes, state.sizes),
        usual_score=usual(state.usual_score, info.score),
        free=jnp.where(is_added, scan.free, state.free),
        free_pose=jnp.where(is_added, pose, state.free_pose).at[:3, 3].add(-shift),
        filters=state.filters,
    ), info


def _problem(state: State, scan: Reduced, predicted: Prediction) -> Problem:
    octaves = jnp.log2(jnp.maximum(scan.sizes.width / state.pyramid.unit, 2.0))
    level = jnp.round(octaves).astype(jnp.int32)
    coarse_width = state.pyramid.unit * (1 << (level + COARSE_LEVELS))
    twists = hypotheses.twists(predicted, state.motion.turns, coarse_width)
    starts = poses.compose(state.pose, poses.exp(twists))
    pose = starts[hypotheses.PREDICTED]
    return Problem(
        mapped=LocalMap(planes=state.voxels, seen=state.seen, pyramid=state.pyramid),
        scan=scan.surfels,
        level=level,
        prior=Prior(pose, _rotated(predicted.covariance, pose[:3, :3])),
        starts=starts,
        free=state.free,
        free_from_map=poses.invert(state.free_pose),
    )


def _fits(state: State, scan: Reduced, fit: Estimate, settings: OdometrySettings) -> Array:
    usual = jnp.where(state.usual_overlap > 0, state.usual_overlap, _FIRST_OVERLAP)
    could_fit = (scan.surfels.count > 0) & (state.sizes.width > 0)
    return could_fit & (fit.overlap >= settings.lost_overlap * usual)


def _judged(
    state: State, scan: Reduced, problem: Problem, placed: Placed, settings: OdometrySettings
) -> Info:
    found, prior, usable = placed.track, problem.prior, scan.surfels.count > 0
    fit, registered = found.estimate, _fits(state, scan, found.estimate, settings)
    lost = usable & (state.sizes.width > 0) & ~registered
    pose, covariance = choose(registered, (fit.pose, fit.covariance), tuple(prior))
    return Info(
        motion=poses.compose(poses.invert(state.pose), poses.orthonormalize(pose)),
        usable=usable,
        lost=lost,
        registered=registered,
        converged=fit.change < 2 * settings.tolerance,
        searched=found.searched,
        overlap=fit.overlap,
        rms=fit.noise,
        unconstrained=fit.degenerate * registered,
        covariance=_rotated(covariance, pose[:3, :3].T),
        score=fit.score,
        score_drop=jnp.where(state.usual_overlap > 0, state.usual_score - fit.score, 0.0),
        margin=found.margin,
        conflict=tracking.conflict(problem, placed.surfels, pose),
        surprise=estimator.surprise(prior, pose),
        restarted=lost & (state.misses + 1 >= settings.patience),
        sweep=placed.sweep,
        by_imu=placed.by_imu,
        width=problem.width,
    )


def _rotated(covariance: Array, rotation: Array) -> Array:
    both = jnp.kron(jnp.eye(2), rotation)
    return matmul(both, matmul(covariance, both.T))
