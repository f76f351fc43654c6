"""One pass of odometry over a recording, and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlidar import slam
from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth_model import DepthModel
from jaxlidar.workflows.fusion import Fuser, merge
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.preparation import Prepared, Preparer, corrected
from jaxlidar.workflows.runtime import kernel, prefetched

# What each flag of a scan says, to follow "3 of 40 scans".
FLAGS = {
    "too_few_points": "had too few points; their poses are predictions",
    "lost": "did not fit the map; their poses are predictions",
    "unconstrained": "left a direction of motion open; the prediction stands along it",
    "not_converged": "did not settle",
    "no_grid": "had no beam grid, so their normals are PCA",
    "no_wall": "showed no wall that faces the sensor; their poses are predictions",
    "another_wall": "faced another wall than the scan before; their poses are predictions",
    "no_objects": "shared no object with the scan before; their motion along the wall is taken as zero",
}


@dataclasses.dataclass(frozen=True)
class ScanReport:
    """How one scan went.

    Attributes:
      name: its file, or its number.
      points: its returns.
      registered: its pose comes from the map; never so for the first.
      overlap: the share of it that fits the map.
      rms: of that share's residuals, in metres.
      flags: what went wrong, as the manual lists it.
    """

    name: str
    points: int
    registered: bool
    overlap: float
    rms: float
    flags: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class MapResult:
    """A mapped recording. The world frame is the first scan's.

    Attributes:
      poses: (N, 4, 4) float64 world-from-sensor, one for every scan.
      times: (N,) seconds, if the recording has them.
      cloud: the map, with normals.
      scans: a report for each scan.
      settings: with the sizes that were chosen from the data filled in.
      calibration: under `refine`, the `CalibrationResult` that corrected the poses and the map.
    """

    poses: np.ndarray
    times: np.ndarray | None
    cloud: Cloud
    scans: tuple[ScanReport, ...]
    settings: MapSettings
    calibration: Any = None

    @property
    def trusted(self) -> bool:
        """Whether there is a map, and at least half of the scans after the first were placed."""
        placed = sum(scan.registered for scan in self.scans)
        return len(self.cloud) > 0 and 2 * placed >= len(self.scans) - 1

    @property
    def notices(self) -> tuple[str, ...]:
        """The scans' flags, summed up in plain sentences."""
        flagged = {flag: [s.name for s in self.scans if flag in s.flags] for flag in FLAGS}
        return tuple(
            f"{len(names)} of {len(self.scans)} scans {FLAGS[flag]} (first: {names[0]})"
            for flag, names in flagged.items()
            if names
        )


def track_and_fuse(
    clouds: Clouds,
    chosen: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
) -> MapResult:
    """One pass over a recording. `guess` may know each scan's previous_from_current."""
    prepare = Preparer(chosen)
    state, fuser, pose, motion = None, None, np.eye(4), np.eye(4, dtype=np.float32)
    poses, reports = [], []
    for index, (scan, hint) in enumerate(prefetched((prepare(c), guess(c)) for c in clouds)):
        if state is None and scan.method is not None:
            chosen = prepare.settings
            state = _init(chosen.voxel_size)
            fuser = Fuser(prepare.settings.map_voxel_size)
        if state is None or fuser is None:
            report = ScanReport(scan.name, scan.returns, False, 0.0, 0.0, ("too_few_points",))
        else:
            state, info = _step(
                state, *corrected(scan.sparse, model), motion if hint is None else hint
            )
            info = jax.device_get(info)
            motion = info.motion
            pose = rigid(pose @ info.motion)
            if scan.dense and info.usable and not info.lost:
                fuser.add(index, corrected(scan.dense, model), pose)
            report = _report(scan, info, chosen)
        poses.append(pose)
        reports.append(report)
        if progress:
            progress(report)
    if not poses:
        raise InputError("scans", "there are none")
    trajectory = np.array(poses)
    cloud = merge(fuser.finished() if fuser else [], trajectory, chosen.map_voxel_size or 0.0)
    return MapResult(trajectory, clouds.times, cloud, tuple(reports), chosen)


_init = kernel(slam.init)
_step = kernel(slam.step, donate_argnums=0)


def rigid(pose: np.ndarray) -> np.ndarray:
    """Takes float32's rounding out of the rotation."""
    rotation = pose[:3, :3]
    pose[:3, :3] = rotation @ (1.5 * np.eye(3) - 0.5 * rotation.T @ rotation)
    return pose


def _report(scan: Prepared, info: slam.Info, settings: MapSettings) -> ScanReport:
    raised = {
        "too_few_points": not info.usable,
        "lost": info.lost,
        "unconstrained": info.unconstrained > 0,
        "not_converged": info.registered and not info.converged,
        "no_grid": scan.method not in (None, settings.normals),
    }
    flags = tuple(flag for flag, is_raised in raised.items() if is_raised)
    fit = bool(info.registered), float(info.overlap), float(info.rms)
    return ScanReport(scan.name, scan.returns, *fit, flags)
