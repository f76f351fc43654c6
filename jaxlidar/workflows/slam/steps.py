"""The odometry's kernels, as mapping and loop closure call them from the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.geometry import VoxelMap, voxel_moments
from jaxlidar.geometry.vectors import choose, safe_sqrt
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.slam import motion, odometry, reduction
from jaxlidar.slam.continuous import filters
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.slam.continuous.filters import Filters, Foreseen
from jaxlidar.slam.continuous.inertial import ImuWindow
from jaxlidar.slam.motion import Motion, Prediction
from jaxlidar.slam.odometry import Placed
from jaxlidar.slam.reduction import Reduced, Sizes
from jaxlidar.slam.registration.estimator import Estimate
from jaxlidar.workflows.slam.samples import Sample

_init, _reduce, _track = kernel(slam.init), kernel(reduction.reduce), kernel(odometry.track)
_follow_sweep, _hold_sweep = kernel(odometry.follow_sweep), kernel(odometry.hold_sweep)
_moving = kernel(motion.moving)
_seeded, _with_imu = kernel(filters.seeded), kernel(filters.with_imu)
_update, _unsized = kernel(filters.update), kernel(reduction.unsized)
_SHAPES = {"motion": (4, 4), "covariance": (6, 6), "sweep": (DEGREE, 6)}


class Ahead(NamedTuple):
    """What is foreseen of the next scan, on the device."""

    foreseen: Foreseen
    predicted: Prediction
    interval: Array


def started(voxel_size: float, first_sweep: np.ndarray | None = None) -> slam.State:
    """`slam.init`, and a guess at the motion within the first scan."""
    state = _init(to_device(voxel_size))
    if first_sweep is None:
        return state
    return state._replace(filters=_seeded(state.filters, to_device(first_sweep)))


def moving(state: slam.State, twist: np.ndarray, noise: np.ndarray) -> slam.State:
    """The state with a velocity that is known beforehand."""
    return state._replace(motion=_moving(state.motion, *to_device((twist, noise))))


def with_imu(
    state: slam.State, first: slam.ImuState, sigmas: tuple[float, ...], *, leads: bool
) -> slam.State:
    """The state with an inertial filter that starts at its last scan, or at the first to come."""
    start = *to_device((first, sigmas)), jax.device_put(leads)
    return state._replace(filters=_with_imu(jax.device_put(state.filters), *start))


def rigid_step(
    state: slam.State, sample: Sample, interval: float, guess: np.ndarray | None
) -> tuple[slam.State, Array]:
    """`slam.step` with no phases and no IMU.

    It runs as several kernels, so that each sensor and option compiles only a small one anew. It uses
    up `state`, and waits for nothing: `fetched` gives the `Info`.
    """
    stale = filters.skipped(state.filters)
    reduced = _rigid(state.motion, state.sizes, sample, _numbers(interval, guess))
    state, packed = advance(state, *reduced)
    return state._replace(filters=stale), packed


def foresee(
    state: slam.State,
    interval: float,
    guess: np.ndarray | None,
    reach: float,
    imu: ImuWindow | None,
) -> Ahead:
    """The first part of `slam.step` for a scan whose phases lie within `reach`, or that has an IMU."""
    imu, is_current = jax.device_put((imu, state.filters.is_current))
    sweeps = state.filters._replace(is_current=is_current)
    return _foreseen(state.motion, sweeps, state.scans, _numbers(interval, guess, reach), imu)


def swept_step(
    state: slam.State, ahead: Ahead, sample: Sample, phases: np.ndarray | None
) -> tuple[slam.State, Array]:
    """The rest of it, otherwise as `rigid_step`."""
    (foreseen, predicted, interval), sweeps = ahead, state.filters
    state, expected = _without_filters(state), foreseen.expected
    scan = _reduce(state.sizes, *sample, to_device(phases), expected.sweep)
    placed = _track(state, scan, predicted)
    follow = _hold_sweep if phases is None else _follow_sweep
    placed, measured = follow(state, scan, predicted, placed, expected)
    state, packed, registered = _commit(state, scan, predicted, placed, interval)
    return state._replace(filters=_update(sweeps, foreseen, measured, registered)), packed


def advance(
    state: slam.State, scan: Reduced, predicted: Prediction, interval: Array
) -> tuple[slam.State, Array]:
    """Tracks a rigid scan that has been reduced, and adds it. The state loses its filters."""
    state = _without_filters(state)
    return _commit(state, scan, predicted, _track(state, scan, predicted), interval)[:2]


def fitted(state: slam.State, sample: Sample, predicted: Prediction) -> Estimate:
    """A rigid scan's place in the local map, at the state's own sizes. Nothing is added."""
    scan = _rigid(state.motion, _unsized(), sample, _numbers(1.0, None))[0]
    return _track(
        _without_filters(state), scan._replace(sizes=state.sizes), predicted
    ).track.estimate


def fetched(packed: Array) -> slam.Info:
    """The `Info` of a step, on the host."""
    values = iter(host(packed).tolist())
    fields: dict[str, Any] = {
        name: np.fromiter(values, float, shape[0] * shape[1]).reshape(shape)
        if (shape := _SHAPES.get(name))
        else next(values)
        for name in slam.Info._fields
    }
    return slam.Info(**fields)


def thickness(state: slam.State) -> float:
    """The mean standard deviation of the local map's planes along their normals."""
    return float(host(_thickness(state.voxels)))


@kernel
def _thickness(planes: VoxelMap) -> Array:
    held = voxel_moments(planes)
    weights = jnp.maximum(held.weights - 1, 0)
    return jnp.sum(weights * safe_sqrt(held.variance_along(held.normals))) / jnp.sum(weights + 1e-9)


def _without_filters(state: slam.State) -> slam.State:
    """They differ in shape with an IMU, and would have the large kernels compiled twice."""
    return state._replace(filters=None)  # type: ignore[arg-type]


def _numbers(interval: float, guess: np.ndarray | None, reach: float = 0.0) -> Array:
    """All in one array, which is sent faster."""
    pose = np.eye(4) if guess is None else guess
    return to_device(np.append(pose, (interval, guess is not None, reach)))


def _predicted(model: Motion, numbers: Array) -> Prediction:
    predicted = motion.predict(model, numbers[16])
    guessed = motion.with_guess(predicted, numbers[:16].reshape(4, 4))
    return choose(numbers[17] > 0, guessed, predicted)


@kernel
def _rigid(
    model: Motion, sizes: Sizes, sample: Sample, numbers: Array
) -> tuple[Reduced, Prediction, Array]:
    return reduction.reduce(sizes, *sample), _predicted(model, numbers), numbers[16]


@kernel
def _foreseen(
    model: Motion, sweeps: Filters, scans: Array, numbers: Array, imu: ImuWindow | None
) -> Ahead:
    interval, reach, predicted = numbers[16], numbers[18], _predicted(model, numbers)
    return Ahead(*filters.foresee(sweeps, predicted, interval, scans == 0, reach, imu), interval)


@functools.partial(kernel, donate_argnums=0)
def _commit(
    state: slam.State, scan: Reduced, predicted: Prediction, placed: Placed, interval: Array
) -> tuple[slam.State, Array, Array]:
    """With the `Info` in one array, which is fetched faster."""
    state, info = odometry.commit(state, scan, predicted, placed, interval)
    packed = jnp.concatenate([jnp.ravel(part).astype(jnp.float32) for part in info])
    return state, packed, info.registered
