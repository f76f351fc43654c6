"""The default calibration: patch moments, rebuilt coarse to fine, judged on held-out patches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxlidar.depth import curvature, evidence, optimize, patch_set
from jaxlidar.depth.evidence import Candidate
from jaxlidar.depth.models import Model, both_polynomials, polynomial, scaled_polynomial
from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import scan_entries, steadied
from jaxlidar.runtime.kernels import in_parallel, kernel, to_device
from jaxlidar.runtime.sharding import WHOLE, each_scan, on_mesh, shard_over_scans
from jaxlidar.workflows.depth import scans as v
from jaxlidar.workflows.depth.patch_shards import Whitened, on_devices, whitened_loss

_COARSE_SIZES = (2.5, 1.0)  # of the final patch; each is repeated while the poses still move
_MOST_REPEATS = 4
_MOST_STEPS = 10
_FEWEST_PATCHES = 40
_LEAST_DIVERSE = 0.05  # share of the patches that must be seen from far apart
_LEAST_SCORE = 2.0  # standard errors of the held-out gain
_LEAST_BIAS = 1e-3  # metres RMS; less is not worth the risk of being wrong

# The variables are whitened, so a unit step is right and no line search is needed.
LBFGS = optax.lbfgs(learning_rate=1.0, scale_init_precond=False, linesearch=None)

_entries, _steadied = shard_over_scans(scan_entries), shard_over_scans(steadied)
take_step = kernel(optimize.step, static_argnums=(2, 3))
_init = kernel(optimize.init, static_argnums=1)


class Solver:
    """Holds the weights and poses as they improve."""

    def __init__(self, views: v.Views, mode: str, model: Model, params: Any, size: float) -> None:
        flat, unflatten = ravel_pytree(params)
        self.unflatten: Callable[[Any], Any] = unflatten
        self.weights, self.poses = np.asarray(flat, float), views.poses
        self._views, self._model = views, model
        self._steady = dict(
            zip(
                views.own,
                each_scan(lambda k: _steadied(*views.samples[k], size), views.own),
                strict=True,
            )
        )
        self._groups = optimize.pose_groups(views.sequences, mode)
        self._group_count = max(int(self._groups.max()) + 1, 1)
        self._capacity, self._blocks = 2048, 4

    def patches(self, size: float) -> PatchSet:
        """The patches of the map as it now is."""
        cells = np.floor(self.poses[:, :3, 3] / size).astype(np.int64)
        local = self.poses.copy()
        local[:, :3, 3] -= cells * size  # whole voxels, so that float32 sees only small numbers
        params = self.unflatten(to_device(self.weights))

        def entries(scan: int) -> tuple[np.ndarray, ...]:
            (points, _, valid), (normals, depths) = self._views.samples[scan], self._steady[scan]
            arrays = points, normals, valid, depths, np.float32(local[scan]), size, params
            found = jax.device_get(_entries(*arrays, model=self._model, capacity=self._capacity))
            if found.needed > len(found.keys):
                self._capacity = max(self._capacity, 2 * len(found.keys))
                return entries(scan)
            keys = found.keys[: found.needed] + np.append(
                cells[scan], 8 * self._views.sequences[scan]
            )
            return keys, found.moments[: found.needed]

        def of_own_scans() -> list[np.ndarray]:
            keys = []
            moments = bytearray()  # grows in place: the moments are most of the memory
            for own_keys, own_moments in each_scan(entries, self._views.own):
                keys.append(own_keys)
                moments += own_moments.tobytes()
            if not keys:
                return []
            scans = np.repeat(self._views.own, list(map(len, keys)))
            return [
                np.vstack(keys),
                np.frombuffer(moments, own_moments.dtype).reshape(-1, own_moments.shape[1]),
                scans,
            ]

        keys, moments, scans = self._views.team.joined(of_own_scans)
        return patch_set.join(keys, moments, scans, self.poses, self._groups, size)

    def folds(self, found: PatchSet) -> Any:
        """The quadratic of each fold in turn."""
        of_fold = functools.partial(
            curvature.quadratic, found, len(self.weights), self._group_count
        )
        return in_parallel(of_fold, range(patch_set.FOLDS))

    def whitened(
        self, found: PatchSet, whole: curvature.Quadratic, candidate: Candidate
    ) -> Whitened:
        """The optimiser's data, on the devices, padded to a size that rarely changes."""
        start, basis = evidence.whitening(whole, candidate)
        data, self._blocks = on_devices(
            found.patches, start, basis, self._views.team.mesh, self._blocks
        )
        return data

    def descend(self, found: PatchSet, whole: curvature.Quadratic, candidate: Candidate) -> float:
        """Runs L-BFGS and keeps its best; returns how far that moved the patches, as an RMS."""
        data = self.whitened(found, whole, candidate)
        mesh, (start, basis) = self._views.team.mesh, jax.device_get(data[1:])
        start, basis = start[: len(whole.gradient)], basis[: len(whole.gradient)]
        newton = -basis.T @ np.float32(whole.gradient + whole.hessian @ start)
        state = on_mesh(jax.device_get(_init(jax.device_put(newton), LBFGS)), mesh, WHOLE)
        best, least = state.params, np.inf
        for _ in range(_MOST_STEPS):
            after, info = take_step(state, data, whitened_loss(mesh), LBFGS)
            loss, _, slope = jax.device_get(info)
            if not loss < least:
                break
            best, least, state = state.params, loss, after
            if (
                slope**2 < 0.1 * len(start) + 1e-3 * newton @ newton
            ):  # the rest is lost in the noise
                break
        x = start + basis @ jax.device_get(best)
        weights, corrections = np.split(x, [len(self.weights)])
        before = self.poses
        self.weights = self.weights + weights
        self.poses = v.corrected_poses(before, corrections.reshape(-1, 6), self._groups)
        change = (self.poses - before)[found.patches.scans]
        local = np.einsum("eji,ej->ei", before[found.patches.scans, :3, :3], found.patches.levers)
        moved = np.einsum("eij,ej->ei", change[:, :3, :3], local) + change[:, :3, 3]
        return float(np.sqrt(np.mean(moved**2) * 3))


def fit_patches(
    views: v.Views,
    model: Model | None,
    params: Any,
    mode: str,
    size: float,
    progress: Callable[[], object],
) -> v.Fit:
    """Fits `model`, or the better of the two published ones if it is None.

    `params` must be those that correct nothing: they are the zero model.
    """
    options: dict[Model, np.ndarray]
    if model is None:
        solver = Solver(views, mode, both_polynomials, np.zeros(4, np.float32), size)
        options = dict(
            zip(
                (polynomial, scaled_polynomial),
                np.repeat(np.eye(2, dtype=bool), 2, axis=1),
                strict=True,
            )
        )
    else:
        solver = Solver(views, mode, model, params, size)
        options = {model: np.ones(len(solver.weights), bool)}
    count, zero, seen = len(solver.weights), solver.weights, v.depths_and_angles(views)
    no_model = v.fitted_model(model or polynomial, params, seen)
    nothing, everything = np.zeros(count, bool), np.ones(count, bool)

    def refuse(reason: str) -> v.Fit:
        return v.Fit(no_model, views.poses, False, False, reason, {})

    if not len(seen[0]):
        return refuse(v.NO_PLANES)
    for scale in _COARSE_SIZES:
        for _ in range(_MOST_REPEATS):
            found = solver.patches(scale * size)
            if len(found.counts) < _FEWEST_PATCHES / scale**2:
                return refuse(
                    v.NO_PLANES
                    if np.ptp(views.poses[:, :3, 3], axis=0).max() > 1
                    else v.TOO_LITTLE_MOTION
                )
            if np.mean(found.diverse) < _LEAST_DIVERSE:
                return refuse(v.TOO_LITTLE_MOTION)
            moving = Candidate(everything if scale == 1 else nothing, np.zeros(count))
            moved = solver.descend(found, evidence.total(solver.folds(found), count), moving)
            del found  # the next patches need its memory
            progress()
            if moved < 0.05 * scale * size:
                break

    found = solver.patches(size)
    folds = list(solver.folds(found))
    whole, back = evidence.total(folds, count), zero - solver.weights
    candidates = [Candidate(free, back) for free in options.values()]
    verdicts = evidence.judge(folds, whole, Candidate(nothing, back), candidates)
    best = int(np.argmax([verdict.gain for verdict in verdicts]))
    function, free, verdict = list(options)[best], candidates[best].free, verdicts[best]
    built = solver.weights, solver.poses
    solver.descend(found, whole, candidates[best])
    weights = (
        solver.weights[free]
        if model is None
        else solver.unflatten(solver.weights.astype(np.float32))
    )
    fitted = v.fitted_model(function, weights, seen, verdict.covariance[np.ix_(free, free)])
    rms, band = (float(np.sqrt(np.mean(f(*seen) ** 2))) for f in (fitted.bias, fitted.band))
    gain = (
        200 * verdict.gain / float(np.sum(found.counts))
    )  # the loss is about a half for each point
    details = {
        "patches": len(found.counts),
        "patch_size": size,
        "held_out_gain_percent": gain,
        "held_out_score": verdict.score,
        "candidate": {"model": fitted.name, "rms_bias": rms, "rms_band": band, **fitted.curve()},
    }
    progress()
    found_text = f"{1e3 * rms:.1f} ± {1e3 * band:.1f} mm RMS"
    if verdict.score >= _LEAST_SCORE and rms >= max(_LEAST_BIAS, band):
        text = f"a bias of {found_text} was found ({fitted.name}); it lowers the held-out loss by {gain:.1f}%"
        return v.Fit(fitted, solver.poses, True, True, text, details)
    solver.weights, solver.poses = built
    solver.descend(found, whole, Candidate(nothing, back))
    why = "is too small to matter" if rms < _LEAST_BIAS else "is not borne out by held-out patches"
    text = f"the data support no bias, so the model is zero: the best fit ({found_text}) {why}"
    return v.Fit(no_model, solver.poses, False, True, text, details)
