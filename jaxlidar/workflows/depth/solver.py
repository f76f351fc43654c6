"""The default calibration's solver: builds patches on the devices, and descends their loss."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxlidar.depth import curvature, curves, evidence, optimize, patch_set
from jaxlidar.depth.curvature import Quadratic
from jaxlidar.depth.evidence import Candidate
from jaxlidar.depth.models import Model, linearized
from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import denoised, scan_entries
from jaxlidar.runtime.kernels import in_parallel, kernel, to_device
from jaxlidar.runtime.sharding import WHOLE, each_scan, on_mesh, shard_over_scans
from jaxlidar.workflows.depth.patch_shards import on_devices, whitened_loss
from jaxlidar.workflows.depth.scans import CalibrationScans, corrected_poses, depths_and_angles

_MOST_STEPS, _CURVE_STEPS = 9, 200
_LINEAR = 1e-5  # metres RMS; a model that follows its linearization this closely needs no refit

# The variables are whitened, so a unit step is right and no line search is needed.
LBFGS = optax.lbfgs(learning_rate=1.0, scale_init_precond=False, linesearch=None)
_WITH_LINE_SEARCH = optax.lbfgs()

_entries, _denoised = shard_over_scans(scan_entries), shard_over_scans(denoised)
_minimize = kernel(optimize.minimize, static_argnums=(3, 4, 5, 6))
_linearized = kernel(linearized, static_argnums=0)


class Solver:
    """Holds the model's parameters and the poses as they improve.

    Attributes:
      seen: some of the scans' depths and angles, at which curves are taken.
      bias: the model's curve when the patches were last built.
      directions: (weights, k) the changes of its flattened weights that those patches can express.
      slopes: of the curve along them.
    """

    def __init__(
        self, scans: CalibrationScans, mode: str, model: Model, params: Any, size: float
    ) -> None:
        self.params, self.poses = jax.device_get(to_device(params)), scans.poses
        self.seen, self._scans, self.model = depths_and_angles(scans), scans, model
        self._unflatten = ravel_pytree(self.params)[1]
        planes = each_scan(lambda k: _denoised(*scans.samples[k], size), scans.own)
        self._denoised = dict(zip(scans.own, planes, strict=True))
        self._groups = optimize.pose_groups(scans.sequences, mode)
        self._group_count = max(int(self._groups.max()) + 1, 1)
        self._capacity, self._blocks = 2048, 4

    def curve(self, model: Model, params: Any) -> tuple[np.ndarray, np.ndarray]:
        """A model's bias at `seen`, and its slopes by each weight."""
        return jax.device_get(_linearized(model, *to_device((params, *self.seen))))

    def change_to(self, bias: np.ndarray) -> np.ndarray:
        """The step along `directions` that comes nearest to a curve."""
        return np.linalg.lstsq(self.slopes, bias - self.bias, rcond=1e-6)[0]

    def patches(self, size: float) -> PatchSet:
        """The patches of the map as it now is; the model is linearized where it now is."""
        cells = np.floor(self.poses[:, :3, 3] / size).astype(np.int64)
        local = self.poses.copy()
        local[:, :3, 3] -= cells * size  # whole voxels, so that float32 sees only small numbers
        self.bias, slopes = self.curve(self.model, self.params)
        self.directions = curves.principal_directions(slopes)
        self.slopes = slopes @ self.directions
        linear = to_device((self.params, self.directions))

        def entries(scan: int) -> tuple[np.ndarray, ...]:
            (points, _, valid), (normals, depths) = self._scans.samples[scan], self._denoised[scan]
            arrays = points, normals, valid, depths, np.float32(local[scan]), size, *linear
            found = jax.device_get(_entries(*arrays, model=self.model, capacity=self._capacity))
            if found.needed > len(found.keys):
                self._capacity = max(self._capacity, 2 * len(found.keys))
                return entries(scan)
            keys = found.keys[: found.needed] + np.append(
                cells[scan], 8 * self._scans.sequences[scan]
            )
            return keys, found.moments[: found.needed]

        def of_own_scans() -> list[np.ndarray]:
            keys = []
            moments = bytearray()  # grows in place: the moments are most of the memory
            for own_keys, own_moments in each_scan(entries, self._scans.own):
                keys.append(own_keys)
                moments += own_moments.tobytes()
            if not keys:
                return []
            scans = np.repeat(self._scans.own, list(map(len, keys)))
            return [
                np.vstack(keys),
                np.frombuffer(moments, own_moments.dtype).reshape(-1, own_moments.shape[1]),
                scans,
            ]

        keys, moments, scans = self._scans.processes.joined(of_own_scans)
        return patch_set.join(keys, moments, scans, self.poses, self._groups, size)

    def folds(self, found: PatchSet) -> Iterator[Quadratic]:
        """The quadratic of each fold in turn."""
        sizes = self.slopes.shape[1], self._group_count
        of_fold = functools.partial(curvature.quadratic, found, *sizes)
        return in_parallel(of_fold, range(patch_set.FOLDS))

    def descend(
        self, found: PatchSet, whole: Quadratic, candidate: Candidate
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where L-BFGS finds the least loss: the step along `directions`, and the poses."""
        mesh, (start, basis, newton) = (
            self._scans.processes.mesh,
            evidence.whitening(whole, candidate),
        )
        data, self._blocks = on_devices(found.patches, start, basis, mesh, self._blocks)
        noise = np.sqrt(
            0.1 * len(start) + 1e-3 * newton @ newton
        )  # a smaller gradient is lost in it
        y, noise = on_mesh((np.pad(newton, (0, len(data.start) - len(start))), noise), mesh, WHOLE)
        y = jax.device_get(_minimize(y, data, noise, whitened_loss(mesh), LBFGS, _MOST_STEPS, True))
        change, corrections = np.split(start + basis @ y[: len(start)], [len(candidate.free)])
        return change, corrected_poses(self.poses, corrections.reshape(-1, 6), self._groups)

    def stepped(self, change: np.ndarray) -> Any:
        """The parameters whose curve is the one that a step along `directions` predicts."""
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.params)])
        params = jax.device_get(self._unflatten(to_device(flat + self.directions @ change)))
        bias = self.bias + self.slopes @ change
        if curves.rms(self.curve(self.model, params)[0] - bias) < _LINEAR:
            return params
        return self.fitted_to(bias, self.model, self.params, _WITH_LINE_SEARCH, _CURVE_STEPS)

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
        arrays, loss = to_device((start, (*self.seen, bias), 0.0)), curves.curve_loss(model)
        return jax.device_get(_minimize(*arrays, loss, optimizer, steps, False)).model
