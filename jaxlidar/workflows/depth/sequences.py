"""Loads the recordings that a calibration works on; each process reads its own share."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import following
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.poses.files import poses_for, read_poses
from jaxlidar.io.sequence import are_recording
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.scans import CalibrationScans
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.odometry import track_and_fuse
from jaxlidar.workflows.slam.preparation import Preparer, straightened
from jaxlidar.workflows.slam.sweeps import velocities

MOST_SCANS = 500  # in the joint problem; the poses of the others follow their neighbours'
SCAN_POINTS = 16384


@dataclasses.dataclass(frozen=True, eq=False)
class SequenceResult:
    """One sequence after calibration.

    Attributes:
      poses: (N, 4, 4) corrected, one for every scan that had a pose.
      initial_poses: the same before; from odometry if none were given.
      rows: which of the recording's scans those are.
      times: of those scans, if known.
      scans: the scans that took part, with their corrected poses.
      used: which rows of `poses` those are.
      breaks: of the odometry, if that gave the initial poses.
    """

    poses: np.ndarray
    initial_poses: np.ndarray
    rows: np.ndarray
    times: np.ndarray | None
    scans: CalibrationScans
    used: np.ndarray
    breaks: tuple[tuple[int, int], ...] = ()


def load_sequences(
    scans: Any,
    poses: Any,
    progress: Callable[[], object],
    deskew: str = MapSettings.deskew,
    processes: ProcessGroup | None = None,
    thin: Callable[[Clouds, np.ndarray, np.ndarray], list[Any]] | None = None,
) -> tuple[list[SequenceResult], Any]:
    """Each recording's samples and initial poses, and the sizes that suit them.

    `thin(clouds, rows, motions)` gives `CalibrationScans.thinned`.
    """
    several = isinstance(scans, list | tuple) and len(scans) > 0 and not _is_scan(scans[0])
    recordings = [Clouds(r).repeatable() for r in (scans if several else [scans])]
    given = [None] * len(recordings) if poses is None else poses if several else [poses]
    if len(given) != len(recordings) or isinstance(given, str):
        raise InputError(
            "poses", f"must be a list with one entry for each of {len(recordings)} sequences"
        )
    sizes, results = MapSettings(scan_points=SCAN_POINTS, deskew=deskew), []
    most = max(MOST_SCANS // len(recordings), 2)
    processes = processes or ProcessGroup()
    for number, (clouds, source) in enumerate(zip(recordings, given, strict=True)):
        rows, initial, breaks = processes.from_one(
            number, functools.partial(_initial_poses, clouds, source, progress, deskew)
        )
        used = np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))
        times = None if clouds.times is None else clouds.times[rows]
        motions = velocities(initial, rows if times is None else times)[used]
        samples, good, sizes = _read_share(clouds, rows[used], motions, sizes, processes, progress)
        chosen = CalibrationScans(
            samples=[samples.get(k) for k in good],
            poses=initial[used[good]],
            sequences=np.zeros(len(good), int),
            processes=processes,
            thinned=thin(clouds, rows[used[good]], motions[good]) if thin else (),
        )
        found = tuple((first, last) for first, last in breaks.tolist())
        results.append(SequenceResult(initial, initial, rows, times, chosen, used[good], found))
    return results, sizes


def _read_share(
    clouds: Clouds,
    rows: np.ndarray,
    motions: np.ndarray,
    sizes: MapSettings,
    processes: ProcessGroup,
    progress: Callable[[], object],
) -> tuple[dict[int, Any], np.ndarray, MapSettings]:
    """This process's samples by their place in `rows`; all places that have one; and the sizes."""
    share, samples = list(processes.share(len(rows))), {}

    def first_sizes() -> list[float]:
        prepare = Preparer(sizes)
        if any(prepare(cloud).dense for cloud in clouds.some(rows)):
            return [prepare.settings.voxel_size, prepare.settings.map_voxel_size]
        raise InputError(clouds.name, "has no scan with enough points")

    if processes.size > 1:  # all must work with the same
        voxel, spacing = map(float, processes.from_one(0, first_sizes))
        sizes = dataclasses.replace(sizes, voxel_size=voxel, map_voxel_size=spacing)
    prepare = Preparer(sizes, clouds.times)

    def read() -> list[np.ndarray]:
        for k, scan in zip(share, prefetched(map(prepare, clouds.some(rows[share]))), strict=True):
            if scan.dense is not None:
                samples[k] = jax.device_get(straightened(scan, motions[k]))
            progress()
        return [np.array(list(samples), int)]

    (good,) = processes.joined(read)
    if not len(good):
        raise InputError(clouds.name, "has no scan with enough points")
    return samples, good, prepare.settings


def joined(parts: Sequence[CalibrationScans]) -> CalibrationScans:
    """Several sequences as one set of scans."""
    return parts[0]._replace(
        samples=[sample for part in parts for sample in part.samples],
        poses=np.concatenate([part.poses for part in parts]),
        sequences=np.repeat(np.arange(len(parts)), [len(part.poses) for part in parts]),
        thinned=[scan for part in parts for scan in part.thinned],
    )


def _is_scan(item: Any) -> bool:
    if isinstance(item, str | os.PathLike):
        return os.path.isfile(item) and not are_recording((Path(item),))
    return isinstance(item, Cloud) or (hasattr(item, "ndim") and item.ndim < 4)


def _initial_poses(
    clouds: Clouds, source: Any, progress: Callable[[], object], deskew: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which scans have a pose, those poses, and the (K, 2) breaks of the odometry if it ran."""
    breaks = np.zeros((0, 2), int)
    if isinstance(source, str | os.PathLike):
        source = read_poses(source)
    if hasattr(source, "ids"):
        return *poses_for(source, clouds.names, clouds.times), breaks
    if source is None:
        mapped = track_and_fuse(clouds, MapSettings(deskew=deskew), None, lambda _: progress())
        source, breaks = mapped.poses, np.array(mapped.breaks, int).reshape(-1, 2)
    poses = np.asarray(source, float)
    if poses.shape != (len(clouds), 4, 4) or not np.isfinite(poses).all():
        raise InputError("poses", f"must be finite and ({len(clouds)}, 4, 4), not {poses.shape}")
    return np.arange(len(poses)), poses, breaks


def updated(sequence: SequenceResult, fitted: np.ndarray) -> SequenceResult:
    """With the poses that were fitted; those of the scans that took no part follow them."""
    poses = following(sequence.initial_poses, sequence.used, fitted)
    return dataclasses.replace(sequence, poses=poses, scans=sequence.scans._replace(poses=fitted))
