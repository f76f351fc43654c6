"""The default calibration's poses: builds patches on the devices, and descends their loss."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxlidar.depth import optimize, patch_set
from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import rigid_entries
from jaxlidar.depth.pose_step import pose_step
from jaxlidar.runtime.kernels import kernel
from jaxlidar.runtime.sharding import WHOLE, each_scan, on_mesh, shard_over_scans
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.patch_shards import on_devices, whitened_loss
from jaxlidar.workflows.depth.scans import (
    NO_PLANES,
    TOO_LITTLE_MOTION,
    CalibrationScans,
    corrected_poses,
)

_MOST_STEPS, _MOST_REPEATS = 9, 4
_FEWEST_PATCHES = 40
_LEAST_DIVERSE = 0.05  # share of the patches that must be seen from far apart
# Of a patch. A floor at z = 0 would lie on the voxels' border, which cuts its noise in two.
_GRID_OFFSET = np.array([0.37, 0.43, 0.47])

# The variables are whitened, so a unit step is safe and no line search is needed.
LBFGS = optax.lbfgs(learning_rate=1.0, scale_init_precond=False, linesearch=None)

_entries = shard_over_scans(rigid_entries)
minimize = kernel(optimize.minimize, static_argnums=(3, 4, 5, 6))


class Members(NamedTuple):
    """Which entry each point is in, counted as `PatchSet.sources` does.

    Attributes:
      starts: (S + 1,) each scan's first entry.
      rows: for this process's scans, each point's entry from there; the sample's length for none.
    """

    starts: np.ndarray
    rows: dict[int, np.ndarray]


def settled(
    scans: CalibrationScans,
    size: float,
    scale: float,
    mode: str,
    model: DepthModel | None,
    progress: Callable[[], object],
) -> tuple[CalibrationScans, str | None]:
    """The scans with their poses improved on patches of `scale` times `size`; and why not, if not."""
    for _ in range(_MOST_REPEATS):
        found, _ = patches_of(scans, scale * size, mode, model)
        if len(found.counts) < _FEWEST_PATCHES / scale**2:
            travelled = np.ptp(scans.poses[:, :3, 3], axis=0).max()
            return scans, NO_PLANES if travelled > 1 else TOO_LITTLE_MOTION
        if np.mean(found.diverse) < _LEAST_DIVERSE:
            return scans, TOO_LITTLE_MOTION
        poses = descend(scans, found)
        moved, scans = found.displacement(scans.poses, poses), scans._replace(poses=poses)
        del found  # the next patches need its memory
        progress()
        if moved < 0.05 * scale * size:
            break
    return scans, None


def patches_of(
    scans: CalibrationScans,
    size: float,
    mode: str,
    model: DepthModel | None = None,
    members: bool = False,
) -> tuple[PatchSet, Members]:
    """The patches of the map as `model` corrects it. Points' rows are kept only for `members`."""
    poses = scans.poses + np.pad(size * _GRID_OFFSET[:, None], ((0, 1), (3, 0)))
    cells = np.floor(poses[:, :3, 3] / size).astype(np.int64)
    local, rows = poses.copy(), {}
    local[:, :3, 3] -= cells * size  # whole voxels, so that float32 sees only small numbers
    origins = np.column_stack([cells, 8 * scans.segments]).astype(np.int32)

    def entries(scan: int) -> tuple[np.ndarray, np.ndarray]:
        arrays = *scans.straightened(scan, model), np.float32(local[scan]), size
        found, own = jax.device_get(_entries(*arrays))
        if members:
            rows[scan] = own
        return found.keys[: found.needed] + origins[scan], found.moments[: found.needed]

    def of_own_scans() -> list[np.ndarray]:
        keys, moments, counts = bytearray(), bytearray(), []  # they grow in place
        for own_keys, own_moments in each_scan(entries, scans.own):
            keys += own_keys.tobytes()
            moments += np.float32(own_moments).tobytes()
            counts.append(len(own_keys))
        return [
            np.frombuffer(keys, np.int32).reshape(-1, 4),
            np.frombuffer(moments, np.float32).reshape(-1, 10),
            np.array(counts, int),
        ]

    keys, moments, counts = scans.processes.joined(of_own_scans)
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    found = patch_set.join(keys, moments, owners, poses, scans.groups(mode), size)
    return found, Members(starts=np.append(0, np.cumsum(counts)), rows=rows)


def descend(scans: CalibrationScans, found: PatchSet) -> np.ndarray:
    """The poses at which L-BFGS, from the Gauss-Newton step, finds the least loss."""
    groups, mesh = np.asarray(found.patches.groups), scans.processes.mesh
    if groups.max() < 0 or not len(found.counts):
        return scans.poses
    basis, newton = pose_step(found, int(groups.max()) + 1)
    data = on_devices(found.patches, basis, mesh)
    noise = np.sqrt(0.1 * newton.size + 1e-4 * np.sum(newton**2))  # hides a smaller gradient
    y = np.pad(newton, ((0, len(data.basis) - len(newton)), (0, 0)))
    y, noise = on_mesh((y, noise), mesh, WHOLE)
    y = jax.device_get(minimize(y, data, noise, whitened_loss(mesh), LBFGS, _MOST_STEPS, True))
    return corrected_poses(scans.poses, np.einsum("gij,gj->gi", basis, y[: len(basis)]), groups)
