"""The odometry's kernels, as mapping and loop closure call them from the host."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.geometry import VoxelMap, voxel_moments
from jaxlidar.geometry.vectors import choose, safe_sqrt
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.slam import motion, odometry, reduction
from jaxlidar.slam.motion import Motion, Prediction
from jaxlidar.slam.reduction import Reduced, Sizes
from jaxlidar.workflows.slam.preparation import Sample

_init = kernel(slam.init)


def started(voxel_size: float) -> slam.State:
    """`slam.init`."""
    return _init(to_device(voxel_size))


def step(
    state: slam.State,
    sample: Sample,
    phases: np.ndarray | None,
    interval: float,
    guess: np.ndarray | None,
) -> tuple[slam.State, Array]:
    """`slam.step` in two kernels, of which only the small one depends on the scan's size.

    It uses up `state`, and waits for nothing: `fetched` gives the `Info`.
    """
    phases = np.zeros(len(sample.valid), np.float32) if phases is None else phases
    numbers = np.append(np.eye(4) if guess is None else guess, (interval, guess is not None))
    return advance(
        state, *_reduced(state.motion, state.sizes, sample, *to_device((phases, numbers)))
    )


@functools.partial(kernel, donate_argnums=0)
def advance(
    state: slam.State, scan: Reduced, predicted: Prediction, interval: Array
) -> tuple[slam.State, Array]:
    """`odometry.advance`, with its `Info` in one array, which is fetched faster."""
    state, info = odometry.advance(state, scan, predicted, interval)
    return state, jnp.concatenate([jnp.ravel(part).astype(jnp.float32) for part in info])


def fetched(packed: Array) -> slam.Info:
    """The `Info` of a step, on the host."""
    values, sides = iter(host(packed).tolist()), {"motion": 4, "covariance": 6}
    fields: dict[str, Any] = {
        name: np.fromiter(values, float, side**2).reshape(side, side)
        if (side := sides.get(name))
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


@kernel
def _reduced(
    model: Motion, sizes: Sizes, sample: Sample, phases: Array, numbers: Array
) -> tuple[Reduced, Prediction, Array]:
    guess, interval, is_guessed = numbers[:16].reshape(4, 4), numbers[16], numbers[17] > 0
    predicted = motion.predict(model, interval)
    predicted = choose(is_guessed, motion.with_guess(predicted, guess), predicted)
    scan = reduction.reduce(sizes, *sample, phases / interval, predicted.twist)
    return scan, predicted, interval
