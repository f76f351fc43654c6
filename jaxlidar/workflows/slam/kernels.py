"""Runs the odometry's pure functions from the host, as kernels that are kept on disk."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxlidar import slam
from jaxlidar.geometry import VoxelMap, voxel_moments
from jaxlidar.geometry.vectors import safe_sqrt
from jaxlidar.runtime.kernels import host, kernel
from jaxlidar.slam import odometry

T = TypeVar("T")

compiled: Callable[..., Any] = functools.cache(kernel)  # the `jit` of `slam.step`


def call(function: Callable[..., T], *args: Any) -> T:
    """A stage of `slam.step`, or another of the odometry's functions, as one kernel."""
    return odometry.run_stage(compiled, function, *args)


def reusing(done: Callable[..., T], result: T) -> Callable[..., Any]:
    """`compiled`, for a step of which one stage has been run already."""

    def jit(stage: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        return (lambda *_: result) if stage is done else compiled(stage, **options)

    return jit


def fetch_later(info: slam.Info) -> Callable[[], slam.Info]:
    """Waits for nothing. The function that it returns gives the `Info` on the host, in one transfer."""
    packed, kinds = call(_packed, info), [(part.shape, part.dtype, part.size) for part in info]

    def fetch() -> slam.Info:
        values, end, parts = host(packed), 0, []
        for shape, dtype, size in kinds:
            own = values[end : (end := end + size)].reshape(shape)
            parts.append((own if dtype.kind == "f" else own.astype(dtype))[()])
        return slam.Info._make(parts)

    return fetch


def thickness(state: slam.State) -> float:
    """The mean standard deviation of the local map's planes along their normals."""
    return float(host(call(_thickness, state.voxels)))


def _packed(info: slam.Info) -> Array:
    return jnp.concatenate([jnp.ravel(part).astype(jnp.float32) for part in jax.tree.leaves(info)])


def _thickness(planes: VoxelMap) -> Array:
    held = voxel_moments(planes)
    weights = jnp.maximum(held.weights - 1, 0)
    return jnp.sum(weights * safe_sqrt(held.variance_along(held.normals))) / jnp.sum(weights + 1e-9)
