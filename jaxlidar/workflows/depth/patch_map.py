"""The patches on which the default calibration fits a model of the sensor, built on the devices."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlidar.depth import patch_set
from jaxlidar.depth.patch_set import PatchSet
from jaxlidar.depth.patches import rigid_entries
from jaxlidar.runtime.sharding import each_scan, shard_over_scans
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.scans import CalibrationScans

# Of a patch. A floor at z = 0 would lie on the voxels' border, which cuts its noise in two.
_GRID_OFFSET = np.array([0.37, 0.43, 0.47])

_entries = shard_over_scans(rigid_entries)


class Members(NamedTuple):
    """Which entry each point is in, counted as `PatchSet.sources` does.

    Attributes:
      starts: (S + 1,) each scan's first entry.
      rows: for this process's scans, each point's entry from there; the sample's length for none.
    """

    starts: np.ndarray
    rows: dict[int, np.ndarray]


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
