"""The default calibration's model of the sensor: Gauss-Newton steps, together with the poses."""

from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxlidar.depth import curvature, curves, evidence, optimize
from jaxlidar.depth.candidates import Unknowns, prior_of
from jaxlidar.depth.cones import find_cones
from jaxlidar.depth.models import Model, every_model, linearized
from jaxlidar.depth.patch_set import FOLDS, PatchSet
from jaxlidar.depth.patches import FULL_ENTRY
from jaxlidar.depth.residuals import Residuals, residuals
from jaxlidar.runtime.kernels import in_parallel, kernel, to_device
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth.patch_map import Members, patches_of
from jaxlidar.workflows.depth.scans import (
    CalibrationScans,
    corrected_poses,
    depths_and_angles,
    fitted_model,
    some_points,
)

_MOST_POINTS = 300_000  # beyond these, errors that no model has limit the fit, and noise does not
_POINTS_AT_ONCE = 8192  # no patch of the key scans has more
_OUTLIER = 4.685  # of the usual residual, for Tukey's weights: points round a corner, mostly
_MARGIN = 3.5  # of the usual residual, which is less than the noise along a ray
_CURVE_STEPS = 200
_LINEAR = 1e-5  # metres RMS; a model that follows its linearization this closely needs no refit
_WITH_LINE_SEARCH = optax.lbfgs()

_linearized = kernel(linearized, static_argnums=0)
_minimize = kernel(optimize.minimize, static_argnums=(2, 3, 4))
_residuals = kernel(residuals, static_argnums=8)


class SensorSolver:
    """Holds the bias model's parameters, the beams' offsets and the scans' poses as they improve.

    Attributes:
      seen: some of the scans' depths and angles, at which curves are taken.
      resolved: each of the cones in `beams` is one beam.
      unknowns: what the weights of the last `weigh` mean.
      patches: how many that had.
    """

    def __init__(
        self, scans: CalibrationScans, model: Model, zero: Any, settings: CalibrationSettings
    ) -> None:
        self.scans, self.model, self._mode = scans, model, settings.pose_mode
        self.params = self._zero = jax.device_get(to_device(zero))
        self.seen, self._unflatten = depths_and_angles(scans), ravel_pytree(self.params)[1]
        self._points = some_points(scans)[0]
        self.beams, self.resolved = find_cones(self._points)
        self._cones = len(self.beams.elevations) * settings.beams

    def curve(self, model: Model, params: Any) -> tuple[np.ndarray, np.ndarray]:
        """A model's bias at `seen`, and its slopes by each weight."""
        return jax.device_get(_linearized(model, *to_device((params, *self.seen))))

    def weigh(self, size: float) -> evidence.Evidence:
        """What the patches of the map, as it now is, say about the sensor."""
        self._bias, slopes = self.curve(self.model, self.params)
        named = self.model is every_model
        self._directions = np.eye(slopes.shape[1]) if named else curves.principal_directions(slopes)
        slopes = slopes @ self._directions
        back = self._directions.T @ (_flat(self._zero) - _flat(self.params))
        missed = self.curve(self.model, self._zero)[0] - self._bias - slopes @ back
        if curves.rms(missed) > _LINEAR:
            back += np.linalg.lstsq(slopes, missed, rcond=1e-6)[0]
        self._back = np.append(back, -self.beams.offsets[: self._cones])

        current = fitted_model(self.model, self.params, self.seen, beams=self.beams)
        moves = to_device(current) if self._back.any() else None
        found, members = patches_of(self.scans, size, self._mode, moves, members=True)
        points = _patch_points(self.scans, found, members)
        folds = list(in_parallel(lambda fold: self._system(found, points, fold), range(FOLDS)))
        self.patches = len(found.counts)
        self.unknowns = Unknowns(
            slopes=slopes,
            named=named,
            cones=self.beams if self._cones else None,
            probes=self._points,
            points=len(points[0]),
            noise=found.noise,
        )
        prior = prior_of(self.unknowns, np.sum([np.diag(fold) for fold in folds], axis=0)[1:])
        return evidence.weigh(folds, self._back, prior)

    def move(self, weighed: evidence.Evidence, weights: np.ndarray) -> np.ndarray:
        """Goes to the model of these weights, and the poses that go with it; returns that step."""
        step, count = self._back + weights, self._directions.shape[1]
        self.params = self._stepped(step[:count])
        if self._cones:
            offsets: Any = weights[count:].reshape(-1, 2)
            self.beams = self.beams._replace(offsets=offsets)
        corrections = (weighed.follow @ np.append(1, weights)).reshape(-1, 6)
        poses = corrected_poses(self.scans.poses, corrections, self.scans.groups(self._mode))
        self.scans = self.scans._replace(poses=poses)
        return step

    def fitted_to(
        self,
        bias: np.ndarray,
        model: Model,
        params: Any,
        optimizer: optax.GradientTransformation,
        steps: int,
    ) -> Any:
        """The parameters nearest to a curve that `optimizer` finds, starting from `params`."""
        start = optimize.Params(model=params, corrections=to_device(np.zeros((0, 6))))
        arrays, loss = to_device((start, (*self.seen, bias))), curves.curve_loss(model)
        return jax.device_get(_minimize(*arrays, loss, optimizer, steps)).model

    def _stepped(self, change: np.ndarray) -> Any:
        """The parameters whose curve is the one that a step along the directions predicts."""
        flat = _flat(self.params) + self._directions @ change
        params = jax.device_get(self._unflatten(to_device(flat)))
        bias = self._bias + self.unknowns.slopes @ change
        if curves.rms(self.curve(self.model, params)[0] - bias) < _LINEAR:
            return params
        return self.fitted_to(bias, self.model, self.params, _WITH_LINE_SEARCH, _CURVE_STEPS)

    def _system(self, found: PatchSet, points: list[np.ndarray], fold: int) -> np.ndarray:
        """That of one fold, as in `curvature`."""
        patches, (entries, measured, deskewed) = found.patches, points
        groups, owners = np.asarray(patches.groups), np.asarray(patches.owners)
        size = 1 + len(self._back) + 6 * max(groups.max() + 1, 1)
        system, linear = np.zeros((size, size)), (self.beams, self.params, self._directions)
        rows = np.flatnonzero(found.folds[owners[entries]] == fold)
        ends = np.flatnonzero(np.diff(owners[entries[rows]], append=-1)) + 1
        weights, first = 2 * np.asarray(patches.weights) / (found.counts - 1), 0
        noise, margin = found.noise, min(_MARGIN * found.noise, found.size / 5)
        while first < len(rows):
            last = ends[np.searchsorted(ends, first + _POINTS_AT_ONCE, side="right") - 1]
            some = rows[np.minimum(np.arange(first, first + _POINTS_AT_ONCE), last - 1)]
            own, places = np.unique(entries[some], return_inverse=True)
            around = found.planes(own)[places], found.voxels(own)[places], margin
            arrays = measured[some], deskewed[some], *around, *linear
            terms = jax.device_get(_residuals(*to_device(arrays), self.model))
            terms, own = Residuals(*(a[: last - first] for a in terms)), entries[rows[first:last]]
            robust = np.maximum(1 - (terms.values / (_OUTLIER * noise)) ** 2, 0) ** 2
            facts = weights[owners[own]] * robust, owners[own], groups[patches.scans[own]]
            curvature.accumulate(system, terms, *facts, self._cones)
            first = last
        return system


def _flat(params: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def _patch_points(scans: CalibrationScans, found: PatchSet, members: Members) -> list[np.ndarray]:
    """Up to about `FULL_ENTRY` points of each entry, in order: their entries, measured and deskewed."""
    rng, entry_of = np.random.default_rng(0), np.full(members.starts[-1], -1, np.int32)
    chosen = rng.random(len(found.counts)) * found.counts.sum() < _MOST_POINTS
    kept = np.flatnonzero(chosen[found.patches.owners])
    entry_of[found.sources[kept]] = kept

    def of_scan(scan: int) -> tuple[np.ndarray, ...]:
        rows, own = members.rows[scan], entry_of[slice(*members.starts[scan : scan + 2])]
        points = np.flatnonzero(rows < len(own))
        points = points[own[rows[points]] >= 0]
        crowd = np.bincount(rows[points])[rows[points]]
        points = points[np.random.default_rng(scan).random(len(points)) * crowd < FULL_ENTRY]
        deskewed = jax.device_get(scans.straightened(scan).points)
        return own[rows[points]], scans.samples[scan].points[points], deskewed[points]

    parts = scans.processes.joined(
        lambda: [np.concatenate(part) for part in zip(*map(of_scan, scans.own), strict=True)]
    )
    order = np.argsort(parts[0], kind="stable")
    return [part[order] for part in parts]
