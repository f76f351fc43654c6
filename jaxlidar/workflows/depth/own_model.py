"""A user's model or optimiser: optax on the consistency loss, and a test on stretches that it left out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxlidar.adjust.consistency import Measurements, consistency_loss
from jaxlidar.adjust.evidence import Evidence, stretches, weigh
from jaxlidar.adjust.problem import PlanarPatches
from jaxlidar.adjust.sensor import Slopes
from jaxlidar.depth import optimize
from jaxlidar.depth.models import Model
from jaxlidar.depth.optimize import Params
from jaxlidar.depth.sensors import Features, Sensor
from jaxlidar.geometry.vectors import safe_norm, unit
from jaxlidar.workflows.depth.key_problem import KeyProblem
from jaxlidar.workflows.depth.unknowns import Rays, moves

HELD_OUT = np.array([1, 4, 6])  # stretches

_OUTLIER = 0.25  # robust weight of a point that is three standard deviations off its patch
_POSE_SCALE = 0.3  # metres for a step of 1; Adam's steps would shake the poses by its learning rate
_WITH_LINE_SEARCH = optax.lbfgs()

_minimize = jax.jit(optimize.minimize, static_argnums=(2, 3, 4))


def measurements(keys: KeyProblem, applied: np.ndarray) -> Measurements:
    """The patches of the last cut as one block, with the weights `applied` taken out of their points.

    All count alike but for their size: weights that follow the residuals would hold a model back.
    """
    blocks = keys.problem.patches
    firsts = np.cumsum([0, *(block.count for block in blocks)])
    owners = np.concatenate([b.owners + first for b, first in zip(blocks, firsts, strict=False)])
    weights, rows = (
        np.concatenate([getattr(b, name) for b in blocks]) for name in ("weights", "rows")
    )
    best = np.zeros(firsts[-1])
    np.maximum.at(best, owners, weights)
    is_kept = (weights > _OUTLIER * best[owners]) & (best[owners] > 1e-4 * np.median(best))
    crowds = np.maximum(np.bincount(owners) / 100, 1)[owners]
    feet = Rays._make(np.hstack(parts) for parts in zip(*keys.feet, strict=True))
    sample = keys.sample.some(rows)
    patches = PlanarPatches(
        points=sample.points - moves(keys.unknowns.slopes(feet, np.flatnonzero(applied)), applied),
        phases=sample.phases,
        scans=sample.scans,
        owners=owners.astype(np.int32),
        weights=np.median(best) * np.where(is_kept, 1 / crowds, 1e-6),
        count=int(firsts[-1]),
    )
    poses = keys.problem.poses.copy()
    for frame in np.unique(keys.frames) if keys.mode == "scan" else ():
        poses[keys.frames == frame, :3, 3] -= poses[keys.frames == frame, :3, 3].mean(axis=0)
    poses[:, :3, 3] -= poses[:, :3, 3].mean(axis=0)
    shared = {name: value for name, value in keys.problem.shared.items() if name != "model"}
    problem = dataclasses.replace(
        keys.problem, poses=poses, shared=shared, priors={}, patches=(patches,)
    )
    angles: Any = feet.angles.astype(np.float32)
    beams: Any = np.rint(feet.cones).astype(np.int32)
    features = Features(
        angles=angles,
        beams=beams,
        intensities=keys.inputs[0, rows],
        times=keys.inputs[1, rows],
    )
    points = np.ascontiguousarray(feet.points.T, np.float32)
    return Measurements._make((problem, points, features, keys.unknowns.cones, keys.noise))


def trained(
    data: Measurements,
    sensor: Sensor,
    params: Any,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    left_out: np.ndarray,
) -> Any:
    """The parameters of least loss on the stretches that are not `left_out`; by default by L-BFGS."""
    (patches,), (folds,) = data.problem.patches, stretches(data.problem)
    patches = dataclasses.replace(
        patches, weights=patches.weights * np.where(np.isin(folds, left_out), 1e-6, 1)
    )
    data = data._replace(problem=dataclasses.replace(data.problem, patches=(patches,)))
    lever = np.median(np.linalg.norm(data.points, axis=1))
    scales = _POSE_SCALE / np.repeat([1, lever], 3)
    corrections: Any = np.zeros((max(data.problem.groups.max() + 1, 1), 6), np.float32)
    start = Params(model=params, corrections=corrections)
    arrays = jax.device_put((start, (data, scales)))
    best = _minimize(*arrays, _scaled_loss(sensor), optimizer or _WITH_LINE_SEARCH, steps)
    return jax.device_get(best.model)


def along(data: Measurements, sensor: Sensor, params: Any) -> tuple[Evidence, float]:
    """The evidence for one weight that scales the model's correction; and its size in metres RMS."""
    errors = (data.points - np.asarray(jax.jit(sensor)(params, data.points, data.features))).T
    (patches,), ones = data.problem.patches, np.ones((1, len(data.points)))
    slopes = Slopes(
        directions=np.nan_to_num(errors), columns=np.zeros(ones.shape, int), values=ones
    )
    problem = dataclasses.replace(
        data.problem,
        shared=data.problem.shared | {"model": np.ones(1)},
        priors={"model": (0.0, np.full(1, 100.0))},
        patches=(dataclasses.replace(patches, slopes=(slopes,)),),
    )
    return weigh(problem), float(np.sqrt(np.mean(np.sum(errors**2, axis=0))))


@functools.lru_cache(maxsize=16)  # one function for each model, so that it is compiled once
def as_sensor(model: Model) -> Sensor:
    """A bias model as a sensor model (Eq. 3)."""

    def sensor(params: Any, points: Array, features: Features) -> Array:
        return points - model(params, safe_norm(points), features.angles)[:, None] * unit(points)

    return sensor


@functools.lru_cache(maxsize=16)
def _scaled_loss(sensor: Sensor) -> Callable[[Params, tuple[Measurements, Array]], Array]:
    def loss(params: Params, given: tuple[Measurements, Array]) -> Array:
        data, scales = given
        return consistency_loss(Params(params.model, params.corrections * scales), data, sensor)

    return loss
