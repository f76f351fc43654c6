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
from jaxlidar.depth.models import Model, corrected_points
from jaxlidar.depth.neighbourhoods import Neighbourhoods, covariances_of, select_neighbourhoods
from jaxlidar.depth.optimize import Params
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth import scans as v

TRAIN, VALIDATION, TEST = range(3)

_DEPTHS = (1.0, 25.0)  # metres; these and the voxel are the authors' settings
_VOXEL = 0.2
_HELD_OUT_BLOCK = 2.0  # metres; with no validation sequence, a quarter of such blocks is held out
_FEWEST_CENTRES = 20

take_step = jax.jit(optimize.step, static_argnums=(2, 3))


class Problem(NamedTuple):
    """Neighbourhoods with their roles.

    Attributes:
      data: of all sequences.
      shares: (3, C) averages the centres' losses for training, validation and test.
      descended: (3,) which of those the poses follow. Centres held out of a sequence move nothing.
      teaches: (N,) the points whose gradient reaches the model.
    """

    data: Neighbourhoods
    shares: Array
    descended: Array
    teaches: Array


@functools.cache
def objective(model: Model, loss: Loss) -> Callable[[Params, Problem], tuple[Array, Array]]:
    """What is descended, and Eq. 14 for each role."""

    def evaluate(params: Params, problem: Problem) -> tuple[Array, Array]:
        data = problem.data
        corrected = corrected_points(model, params.model, data.points, data.normals)
        corrected = jnp.where(problem.teaches[:, None], corrected, jax.lax.stop_gradient(corrected))
        losses = loss(covariances_of(corrected, params.corrections, data))
        by_role = jnp.sum(problem.shares * losses, axis=1)
        return jnp.sum(by_role * problem.descended), by_role

    return evaluate


def make_problem(
    views: v.Views, roles: np.ndarray, settings: CalibrationSettings
) -> Problem | None:
    """Thins the scans and selects the centres; None if too few pass. `roles` is by sequence."""
    rng, poses = np.random.default_rng(settings.seed), views.poses.copy()
    for sequence in range(len(roles)):
        own = views.sequences == sequence
        poses[own, :3, 3] -= poses[own, :3, 3].mean(axis=0)
    thinned = [_one_a_voxel(sample, rng) for sample in views.samples]
    points, normals = (np.concatenate(part) for part in zip(*thinned, strict=True))
    scans = np.repeat(np.arange(len(thinned), dtype=np.int32), [len(p) for p, _ in thinned])
    world = np.einsum("nij,nj->ni", poses[scans, :3, :3], points) + poses[scans, :3, 3]
    apart = world + 1e4 * views.sequences[scans, None]  # sequences share no neighbours
    candidates = np.sort(rng.permutation(len(world))[: settings.centres])
    rows, members, owners = select_neighbourhoods(
        apart, poses[scans, :3, 3], settings.radius, candidates, settings.flatness
    )

    role = roles[views.sequences[scans[rows]]]
    if VALIDATION not in roles:
        blocks = np.floor(world[rows] / _HELD_OUT_BLOCK).astype(int) @ (1, 2, 3)
        role = np.where((role == TRAIN) & (blocks % 4 == 0), VALIDATION, role)
    members_of = role == np.arange(3)[:, None]
    if members_of[:TEST].sum(axis=1).min() < _FEWEST_CENTRES:
        return None
    groups = optimize.pose_groups(views.sequences, settings.pose_mode)
    own_poses = settings.pose_mode != "common"
    descended = [role == TRAIN or (own_poses and role in roles) for role in range(3)]
    data = Neighbourhoods(points, normals, scans, poses, groups, world[rows], members, owners)  # type: ignore[arg-type]
    shares = members_of / np.maximum(members_of.sum(axis=1, keepdims=True), 1)
    teaches = roles[views.sequences[scans]] == TRAIN
    return jax.device_put(Problem(data, shares, np.float32(descended), teaches))  # type: ignore[arg-type]


def fit_published(
    views: v.Views,
    roles: np.ndarray,
    model: Model,
    params: Any,
    optimizer: optax.GradientTransformation | None,
    settings: CalibrationSettings,
    progress: Callable[[], object],
) -> v.Fit:
    """Algorithm 1. Validation and test sequences refine their own poses, and teach the model nothing."""
    depths, angles = v.depths_and_angles(views)
    in_range = (depths >= _DEPTHS[0]) & (depths <= _DEPTHS[1])
    seen = depths[in_range], angles[in_range]
    problem = make_problem(views, roles, settings) if in_range.any() else None
    if problem is None:
        moved = np.ptp(views.poses[:, :3, 3], axis=0).max() > 2
        reason = v.NO_PLANES if moved else v.TOO_LITTLE_MOTION
        return v.Fit(v.fitted_model(model, params, seen), views.poses, False, False, reason, {})
    groups, optimizer = np.asarray(problem.data.groups), optimizer or adam(settings.learning_rate)
    state = optimize.init(Params(params, jnp.zeros((max(groups.max() + 1, 1), 6))), optimizer)
    evaluate, history = objective(model, LOSSES[settings.loss]), []
    best, best_step = state.params, 0
    for index in range(settings.steps + 1):
        after, info = take_step(state, problem, evaluate, optimizer)
        history.append(np.asarray(info.details))
        if history[index][VALIDATION] < history[best_step][VALIDATION]:
            best, best_step = state.params, index
        state = after
        progress()
    first, kept = history[0], history[best_step]
    names = ("train", "validation", "test")[: 2 + (TEST in roles)]
    details = {
        "centres": len(problem.data.centres),
        "best_step": best_step,
        "loss_before": dict(zip(names, first.tolist(), strict=False)),
        "loss_after": dict(zip(names, kept.tolist(), strict=False)),
    }
    verdict = (
        f"step {best_step} had the least validation loss ({first[VALIDATION]:.4g} to "
        f"{kept[VALIDATION]:.4g}); this method does not test whether the model or the poses did that"
    )
    poses = v.corrected_poses(views.poses, best.corrections, groups)
    return v.Fit(
        v.fitted_model(model, best.model, seen), poses, best_step > 0, True, verdict, details
    )


adam = functools.cache(optax.adam)  # one object for each rate, so that its step is compiled once


def _one_a_voxel(sample: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    points, normals, valid = sample
    depths = np.linalg.norm(points, axis=1)
    rows = rng.permutation(np.flatnonzero(valid & (depths >= _DEPTHS[0]) & (depths <= _DEPTHS[1])))
    cells = np.floor(points[rows] / _VOXEL).astype(int) @ (1 << 20, 1 << 10, 1)
    rows = rows[np.unique(cells, return_index=True)[1]]
    return points[rows], normals[rows]
