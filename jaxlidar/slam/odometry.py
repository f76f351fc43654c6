"""Scan-to-map odometry: predict, track, update the motion model, and add the scan to the map."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry import poses
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import choose, matmul
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import estimator, free_space, hypotheses, local_map, motion, reduction, tracking
from jaxlidar.slam.estimator import Prior
from jaxlidar.slam.local_map import COARSE_LEVELS, LocalMap
from jaxlidar.slam.motion import Motion, Prediction
from jaxlidar.slam.pyramid import Pyramid
from jaxlidar.slam.reduction import SURFELS, Reduced, Sizes
from jaxlidar.slam.tracking import Problem

_DEFAULTS = OdometrySettings()
_FIRST_OVERLAP = 0.2  # what is usual before any scan has been registered
_CONVERGED = 0.05  # voxel widths by which the last update may move the points


class State(NamedTuple):
    """The odometry between two scans. Its size never changes.

    Attributes:
      voxels: the local map's planes. When they fill up, what was seen longest ago is forgotten.
      seen: for each of their rows, the last scan that touched it.
      pose: of the last scan, in the map's float coordinates, whose zero follows the sensor.
      velocity: previous_from_current of the last scan.
      usual_overlap: a running mean of `Info.overlap`; zero until a scan has been registered.
      pinned: the last scan was not registered with a degenerate direction.
      misses: lost scans in a row.
      scans: how many there have been.
      pyramid: the local map's distributions.
      motion: the motion model.
      sizes: of voxels, which follow the scene.
      usual_score: a running mean of `Info.score`.
      free: the space that the last mapped scan saw through.
      free_pose: that scan's pose.
    """

    voxels: VoxelMap
    seen: Int[Array, " capacity"]
    pose: Float[Array, "4 4"]
    velocity: Float[Array, "4 4"]
    usual_overlap: Float[Array, ""]
    pinned: Bool[Array, ""]
    misses: Int[Array, ""]
    scans: Int[Array, ""]
    pyramid: Pyramid
    motion: Motion
    sizes: Sizes
    usual_score: Float[Array, ""]
    free: Float[Array, " pixels"]
    free_pose: Float[Array, "4 4"]


class Info(NamedTuple):
    """What one step found. Chain the motions in float64 for poses that keep their precision.

    Attributes:
      motion: previous_from_current.
      usable: the scan had enough points. If not, its motion is the prediction.
      lost: it did not fit the map; its motion is the prediction.
      registered: its motion comes from the map. The first scan is neither this nor lost.
      converged: the finest level settled.
      searched: the prediction was not enough, and other hypotheses were tried.
      overlap: the share of the scan that fits the map.
      rms: of that share's residuals, in metres.
      unconstrained: how many directions are degenerate; the motion prior holds along them.
      covariance: of the motion's twist, in the sensor's frame.
      score: the log determinant of the normalised information on position.
      score_drop: by how much that is below the usual.
      margin: by how much the pose beat the best other one, in the score's units.
      conflict: the share of the scan that lies where the last mapped scan saw through.
      surprise: the motion's squared Mahalanobis distance from its prior, for each degree of freedom.
      restarted: the local map was emptied, and starts again with this scan.
    """

    motion: Float[Array, "4 4"]
    usable: Bool[Array, ""]
    lost: Bool[Array, ""]
    registered: Bool[Array, ""]
    converged: Bool[Array, ""]
    searched: Bool[Array, ""]
    overlap: Float[Array, ""]
    rms: Float[Array, ""]
    unconstrained: Int[Array, ""]
    covariance: Float[Array, "6 6"]
    score: Float[Array, ""]
    score_drop: Float[Array, ""]
    margin: Float[Array, ""]
    conflict: Float[Array, ""]
    surprise: Float[Array, ""]
    restarted: Bool[Array, ""]


def init(voxel_size: float | Array, *, capacity: int = 1 << 16) -> State:
    """The state before the first scan, with room for `capacity` planes of `voxel_size`."""
    if capacity < 3 * SURFELS:
        raise InputError("capacity", f"must hold three scans' voxels, which {capacity} cannot")
    mapped, zero = local_map.empty(capacity, voxel_size), jnp.zeros(())
    return State(
        voxels=mapped.planes,
        seen=mapped.seen,
        pose=jnp.eye(4),
        velocity=jnp.eye(4),
        usual_overlap=zero,
        pinned=jnp.array(True),
        misses=jnp.int32(0),
        scans=jnp.int32(0),
        pyramid=mapped.pyramid,
        motion=motion.init(),
        sizes=reduction.unsized(),
        usual_score=zero,
        free=jnp.zeros(6 * free_space.SIDE**2),
        free_pose=jnp.eye(4),
    )


def step(
    state: State,
    points: Float[Array, "*n 3"],
    normals: Float[Array, "*n 3"],
    valid: Bool[Array, "*n"],
    guess: Float[Array, "4 4"] | None = None,
    phases: Float[Array, "*n"] | None = None,
    *,
    interval: float | Array = 1.0,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[State, Info]:
    """Registers one scan, given in the sensor frame, and adds it to the map.

    A valid point with a zero normal is matched to the distribution of the mapped points around it.
    `guess` is previous_from_current from another source; by default the motion model predicts it.
    `interval` is the time since the last scan, in any fixed unit. With `phases`, the points' times
    in that unit, the scan is deskewed and the pose is that of phase zero.
    """
    check_shapes(
        points=(points, "*n 3"),
        normals=(normals, "*n 3"),
        valid=(valid, "*n"),
        guess=(guess, "4 4"),
    )
    points, normals, valid = points.reshape(-1, 3), normals.reshape(-1, 3), valid.ravel()
    phases = jnp.zeros(len(points)) if phases is None else phases.ravel()
    interval = jnp.asarray(interval, state.pose.dtype)
    predicted = motion.predict(state.motion, interval)
    if guess is not None:
        predicted = motion.with_guess(predicted, guess)
    scan = reduction.reduce(state.sizes, points, normals, valid, phases / interval, predicted.twist)
    return advance(state, scan, predicted, interval, settings)


def advance(
    state: State,
    scan: Reduced,
    predicted: Prediction,
    interval: Array,
    settings: OdometrySettings = _DEFAULTS,
) -> tuple[State, Info]:
    """The part of `step` that has one shape for every sensor."""
    problem = _problem(state, scan, predicted)
    usable, has_map = scan.surfels.count > 0, state.sizes.width > 0
    is_settled = state.usual_overlap > 0
    found = tracking.track(problem, state.usual_score, ~is_settled, usable & has_map, settings)
    info = _judged(state, problem, found, has_map, settings)
    pose = poses.orthonormalize(jnp.where(info.registered, found.estimate.pose, problem.prior.pose))

    measured = motion.update(
        state.motion, interval, poses.log(info.motion), info.covariance, info.surprise
    )
    model = choose(info.registered, measured, motion.coast(state.motion, interval))
    is_added = usable & (~info.lost | info.restarted)
    surfels = tracking.straightened(problem, pose)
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
        deskewed_by=scan.deskewed_by,
        level=level,
        last_pose=state.pose,
        prior=Prior(pose, _rotated(predicted.covariance, pose[:3, :3])),
        starts=starts,
        free=state.free,
        free_from_map=poses.invert(state.free_pose),
    )


def _judged(
    state: State,
    problem: Problem,
    found: tracking.Track,
    has_map: Array,
    settings: OdometrySettings,
) -> Info:
    fit, prior, usable = found.estimate, problem.prior, problem.scan.count > 0
    usual = jnp.where(state.usual_overlap > 0, state.usual_overlap, _FIRST_OVERLAP)
    registered = usable & has_map & (fit.overlap >= settings.lost_overlap * usual)
    lost = usable & has_map & ~registered
    pose, covariance = choose(registered, (fit.pose, fit.covariance), tuple(prior))
    return Info(
        motion=poses.compose(poses.invert(state.pose), poses.orthonormalize(pose)),
        usable=usable,
        lost=lost,
        registered=registered,
        converged=fit.change < _CONVERGED,
        searched=found.searched,
        overlap=fit.overlap,
        rms=fit.noise,
        unconstrained=fit.degenerate * registered,
        covariance=_rotated(covariance, pose[:3, :3].T),
        score=fit.score,
        score_drop=jnp.where(state.usual_overlap > 0, state.usual_score - fit.score, 0.0),
        margin=found.margin,
        conflict=tracking.conflict(problem, problem.scan, pose),
        surprise=estimator.surprise(prior, pose),
        restarted=lost & (state.misses + 1 >= settings.patience),
    )


def _rotated(covariance: Array, rotation: Array) -> Array:
    both = jnp.kron(jnp.eye(2), rotation)
    return matmul(both, matmul(covariance, both.T))
