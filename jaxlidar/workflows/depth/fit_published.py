"""The calibration as published: fixed neighbourhoods, Adam, and the step of least validation loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxlidar.depth import optimize
from jaxlidar.depth.losses import LOSSES, Loss
from jaxlidar.depth.models import Model
from jaxlidar.depth.neighbourhoods import (
    Neighbourhoods,
    neighbourhood_loss,
    planar_normals,
    select_neighbourhoods,
    shadowed,
)
from jaxlidar.depth.optimize import Params
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.host_poses import moved
from jaxlidar.settings import CalibrationSettings, MapSettings
from jaxlidar.workflows.depth.scans import (
    NO_PLANES,
    TOO_LITTLE_MOTION,
    CalibrationScans,
    Fit,
    corrected_poses,
    fitted_model,
    refusal,
)
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import straightened
from jaxlidar.workflows.slam.sweeps import Skew

TRAIN, VALIDATION, TEST = range(3)

_NEAREST, _FARTHEST, _VOXEL = 1.0, 25.0, 0.2  # metres: the authors' settings
_HELD_OUT_BLOCK = 2.0  # metres; with no validation sequence, a quarter of such blocks is held out
_FEWEST_CENTRES = 20

take_step = jax.jit(optimize.step, static_argnums=(2, 3))
adam = functools.cache(optax.adam)  # one object for each rate, so that its step is compiled once


class Problem(NamedTuple):
    """Neighbourhoods with their roles.

    Attributes:
      data: of all sequences.
      shares: (3, C) turn a mean over all centres into those for training, validation and test.
      descended: (3,) which of those the poses follow. Centres held out of a sequence move nothing.
      in_training: (N,) the points whose gradient reaches the model.
    """

    data: Neighbourhoods
    shares: Array
    descended: Array
    in_training: Array


def thin(
    settings: CalibrationSettings,
    clouds: Clouds,
    rows: np.ndarray,
    motions: np.ndarray,
    skew: Skew | None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of all a scan's returns from 1 to 25 m, a random one in each voxel; and their PCA normals."""
    room = max(1 << (max(map(len, clouds.some(rows))) - 1).bit_length(), 1024)
    limits: dict[str, Any] = {"min_range": _NEAREST, "max_range": _FARTHEST, "scan_points": room}
    prepare = Preparer(
        MapSettings(normals="pca", deskew=settings.deskew, **limits), clouds.times, skew
    )
    rng, thinned = np.random.default_rng(settings.seed), []
    for cloud, motion in zip(clouds.some(rows), motions, strict=True):
        points, _, valid = jax.device_get(straightened(prepare(cloud), motion))
        points = rng.permutation(points[valid])
        points = points[np.unique(voxel_keys(points, _VOXEL), return_index=True)[1]]
        if settings.shadow_deg:
            points = points[~shadowed(points, np.radians(settings.shadow_deg))]
        normals = planar_normals(points, settings.radius, settings.flatness, settings.max_variance)
        is_kept = normals.any(axis=1) | (not settings.drop_uncorrected)
        thinned.append((points[is_kept], normals[is_kept]))
    return thinned


@functools.lru_cache(maxsize=16)
def objective(model: Model, loss: Loss) -> Callable[[Params, Problem], tuple[Array, Array]]:
    """What is descended, and Eq. 14 for each role."""

    def evaluate(params: Params, problem: Problem) -> tuple[Array, Array]:
        def trained(*arguments: Any) -> Array:
            bias = model(*arguments)
            return jnp.where(problem.in_training, bias, jax.lax.stop_gradient(bias))

        def of_role(shares: Array) -> Array:
            return neighbourhood_loss(params, problem.data, trained, lambda q: shares * loss(q))

        by_role = jax.vmap(of_role)(problem.shares)
        return jnp.sum(by_role * problem.descended), by_role

    return evaluate


def make_problem(
    scans: CalibrationScans, roles: np.ndarray, settings: CalibrationSettings
) -> Problem | None:
    """Selects the centres (Eqs. 10-13); None if too few pass. `roles` is by sequence."""
    poses = scans.poses.copy()
    for sequence in range(len(roles)):
        own = scans.sequences == sequence
        poses[own, :3, 3] -= poses[own, :3, 3].mean(axis=0)
    points, normals = (np.concatenate(part) for part in zip(*scans.thinned, strict=True))
    scan = np.repeat(np.arange(len(poses)), [len(part) for part, _ in scans.thinned])
    world = np.vstack(
        [moved(pose, part) for pose, (part, _) in zip(poses, scans.thinned, strict=True)]
    )
    apart = world + 1e4 * scans.segments[scan, None]  # segments share no neighbours
    tried = np.sort(
        np.random.default_rng(settings.seed).permutation(len(world))[: settings.centres]
    )
    rows, members, owners = select_neighbourhoods(
        apart, poses[scan, :3, 3], settings.radius, tried, settings.flatness, settings.max_variance
    )
    role_of = roles[scans.sequences[scan]]
    role = role_of[rows]
    if VALIDATION not in roles:
        blocks = np.floor(world[rows] / _HELD_OUT_BLOCK).astype(int) @ (1, 2, 3)
        role = np.where(blocks % 4 == 0, VALIDATION, role)
    has_role = role == np.arange(3)[:, None]
    if has_role[:TEST].sum(axis=1).min() < _FEWEST_CENTRES:
        return None
    groups = scans.groups(settings.pose_mode)
    fields = points, normals, scan, poses, groups, world[rows], members, owners
    own_poses = settings.pose_mode != "common"
    return Problem(
        data=Neighbourhoods(*jax.device_put(fields)),
        shares=jnp.asarray(len(rows) * has_role / np.maximum(has_role.sum(axis=1)[:, None], 1)),
        descended=jnp.array([k == TRAIN or (own_poses and k in roles) for k in range(3)]),
        in_training=jnp.asarray(role_of == TRAIN),
    )


def fit_published(
    scans: CalibrationScans,
    roles: np.ndarray,
    model: Model,
    params: Any,
    optimizer: optax.GradientTransformation | None,
    settings: CalibrationSettings,
    progress: Callable[[], object],
) -> Fit:
    """Algorithm 1. It has no test of its model, so its fit is never `supported` by itself."""
    points, normals = (np.concatenate(part) for part in zip(*scans.thinned, strict=True))
    points, normals = points[normals.any(axis=1)], normals[normals.any(axis=1)]
    depths = np.linalg.norm(points, axis=1)
    seen = depths, np.arccos(np.minimum(np.abs(np.sum(points * normals, axis=1)) / depths, 1))
    problem = make_problem(scans, roles, settings)
    if problem is None:
        travelled = np.ptp(scans.poses[:, :3, 3], axis=0).max()
        reason = NO_PLANES if travelled > 2 else TOO_LITTLE_MOTION
        return refusal(fitted_model(model, params, seen), scans, reason)
    groups, optimizer = np.asarray(problem.data.groups), optimizer or adam(settings.learning_rate)
    evaluate = objective(model, LOSSES[settings.loss])
    state = optimize.init(Params(params, jnp.zeros((max(groups.max() + 1, 1), 6))), optimizer)
    best, best_step, history = state.params, 0, []
    for index in range(settings.steps + 1):
        after, info = take_step(state, problem, evaluate, optimizer)
        history.append(info.details.tolist())
        if history[index][VALIDATION] < history[best_step][VALIDATION]:
            best, best_step = state.params, index
        state = after
        progress()
    names = ("train", "validation", "test")[: 2 + (TEST in roles)]
    details = {
        "centres": len(problem.data.centres),
        "best_step": best_step,
        "loss_before": dict(zip(names, history[0], strict=False)),
        "loss_after": dict(zip(names, history[best_step], strict=False)),
    }
    return Fit(
        model=fitted_model(model, best.model, seen),
        poses=corrected_poses(scans.poses, best.corrections, groups),
        supported=False,
        trusted=True,
        verdict=f"step {best_step} had the least validation loss; its model was not tested",
        details=details,
    )
