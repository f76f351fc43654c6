"""Registers a sequence of Livox scans."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxlidar import rosette
from jaxlidar.errors import InputError
from jaxlidar.host_poses import orthonormalized
from jaxlidar.io.cloud import Cloud
from jaxlidar.keywords import RosetteKeywords, resolved
from jaxlidar.rosette.pairs import Description, PairResult
from jaxlidar.rosette.reference import Reference
from jaxlidar.runtime.kernels import host, kernel, prefetched
from jaxlidar.runtime.padding import padded
from jaxlidar.settings import MapSettings, RosetteSettings
from jaxlidar.workflows.examination import in_sensor_frame
from jaxlidar.workflows.inputs import Clouds, Scans
from jaxlidar.workflows.slam import breaks
from jaxlidar.workflows.slam.fusion import Fuser, merge
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.odometry import stopping, tracked
from jaxlidar.workflows.slam.preparation import Preparer

_FAILURES = ("no_wall", "another_wall", "no_objects")


class PatternTracker:
    """Algorithm 1: each scan against the one before, or against the `aggregated` reference of Eq. 9."""

    def __init__(self, aggregated: bool = False) -> None:
        self._advance = _against_reference if aggregated else _against_previous
        self._last: Any = None
        self._radius = 0.0

    def __call__(self, cloud: Cloud) -> PairResult | None:
        """previous_from_current, on the host; None for the first scan."""
        points = in_sensor_frame(cloud)[0].points
        if len(points):
            x, y, z = points[:: len(points) // 2000 + 1].T
            with np.errstate(invalid="ignore"):
                self._radius = np.max(
                    np.arctan2(np.hypot(y, z), x)[x > 0], initial=max(self._radius, 0.05)
                )
        with np.errstate(over="ignore", invalid="ignore"):
            points, valid = padded(points, least=1 << 15)
        self._last, result = self._advance(
            self._last, *jax.device_put((points, valid, np.float32(min(self._radius, 1.2))))
        )
        return jax.device_get(result)

    def motion(self, cloud: Cloud) -> np.ndarray | None:
        """The same, where all of the method's assumptions hold."""
        result = self(cloud)
        return None if result is None or _failures(result) else np.asarray(result.pose)


def register_rosette(
    scans: Scans,
    method: str | None = None,
    *,
    progress: Callable[[ScanReport], object] | None = None,
    keep_partial: bool = False,
    settings: RosetteSettings | None = None,
    **keywords: Unpack[RosetteKeywords],
) -> MapResult:
    """Poses and a map from Livox scans.

    Args:
      scans: as `build_map` takes them.
      method: `pattern` is the paper's; `auto`, the default, starts `build_map` from that where it holds.
      progress: called after each scan.
      keep_partial: as in `build_map`.
      settings: all settings at once.
      **keywords: the other fields of `RosetteSettings`, which change those.
    """
    chosen = vars(resolved(RosetteSettings, settings, keywords, method=method)).copy()
    method = chosen.pop("method")
    clouds, sizes = (
        Clouds(scans),
        MapSettings(normals="pca", adjust=False, keep_moving=True, **chosen),
    )
    if method == "auto":
        return tracked(
            clouds, sizes, None, progress, PatternTracker().motion, keep_partial
        ).finished()
    return _by_pattern(clouds, sizes, progress or (lambda _: None), keep_partial)


def _by_pattern(
    clouds: Clouds,
    settings: MapSettings,
    progress: Callable[[ScanReport], object],
    keep_partial: bool,
) -> MapResult:
    """Eqs. 8 and 9. Where a step fails, the last motion stands in for what is unknown."""
    prepare, track, fuser = Preparer(settings), PatternTracker(aggregated=True), None
    pose, motion, poses, reports = np.eye(4), np.eye(4), list[np.ndarray](), []
    check = breaks.FreeSpaceCheck()
    with stopping(poses.__len__, keep_partial) as stops:
        for index, (scan, result) in enumerate(prefetched((prepare(c), track(c)) for c in clouds)):
            flags = () if result is None else _failures(result)
            if result is not None and flags in ((), ("no_objects",)):
                motion = host(result.pose)
            pose = orthonormalized(pose @ motion)
            if scan.dense is not None:
                if check.contradicts(scan.sparse, pose, prepare.settings.voxel_size) and not flags:
                    flags += ("doubtful",)
                fuser = fuser or Fuser(prepare.settings.map_voxel_size)
                fuser.add(index, scan.dense, pose)
            poses.append(pose)
            reports.append(
                ScanReport(
                    scan.name, scan.returns, result is not None and not flags, np.nan, np.nan, flags
                )
            )
            progress(reports[-1])
    if not poses:
        raise InputError(clouds.name, "there are none")
    trajectory = np.array(poses)
    cloud = merge(fuser.finished() if fuser else [], trajectory, prepare.settings.map_voxel_size)
    times = None if clouds.times is None else clouds.times[: len(poses)]
    found = breaks.stretches(index for index, report in enumerate(reports) if report.flags)
    return MapResult(
        trajectory,
        times,
        cloud,
        tuple(reports),
        prepare.settings,
        stopped_by=next(iter(stops), None),
        breaks=found,
    )


def _failures(result: PairResult) -> tuple[str, ...]:
    return tuple(name for name in _FAILURES if getattr(result, name))


def _described(points: Any, valid: Any, radius: Any) -> Description:
    return rosette.describe_scan(points, valid & jax.numpy.isfinite(points).all(axis=1), radius)


@kernel
def _against_previous(previous: Description | None, *scan: Any) -> tuple[Description, Any]:
    current = _described(*scan)
    return current, None if previous is None else rosette.register_pair(previous, current)


@kernel
def _against_reference(reference: Reference | None, *scan: Any) -> tuple[Reference, Any]:
    current = _described(*scan)
    return (rosette.init(current), None) if reference is None else rosette.step(reference, current)
