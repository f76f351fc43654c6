"""Loads the recordings that a calibration works on; each process reads its own share."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import following
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.poses.files import read_poses
from jaxlidar.io.sequence import are_recording
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import MapSettings
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.workflows.depth.pose_solver import with_found_skew
from jaxlidar.workflows.depth.scans import CalibrationScans
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.given import given_poses
from jaxlidar.workflows.slam.maps.intensity_rgb import point_inputs
from jaxlidar.workflows.slam.maps.placed import Track
from jaxlidar.workflows.slam.odometry import tracked
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared, with_true_normals
from jaxlidar.workflows.slam.sweeps import Skew, velocities

MOST_PUBLISHED = 500  # scans for the published method; the other poses follow their neighbours'
SCAN_POINTS = 16384

_THIN_SCAN = 6144  # points; one more size to compile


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


class _Start(NamedTuple):
    """What is known of a recording's motion.

    Attributes:
      rows: which of its scans have a pose.
      poses: theirs.
      sweeps: their motions within the sweep; none at all if the scans are to stay as they are.
      placed: whether each can take part; a scan that the odometry lost cannot.
      breaks: (K, 2) of the odometry.
      skew: the fields of a `Skew` that gives the points their phases, or none.
    """

    rows: np.ndarray
    poses: np.ndarray
    sweeps: np.ndarray
    placed: np.ndarray
    breaks: np.ndarray
    skew: np.ndarray


def load_sequences(
    scans: Any,
    poses: Any,
    progress: Callable[[], object],
    deskew: str = MapSettings.deskew,
    processes: ProcessGroup | None = None,
    thin: Callable[[Clouds, np.ndarray, np.ndarray, Skew | None], list[Any]] | None = None,
) -> tuple[list[SequenceResult], Any]:
    """Each recording's samples and initial poses, and the sizes that suit them.

    `thin(clouds, rows, sweeps, skew)` gives `CalibrationScans.thinned`.
    """
    recordings, given = recordings_of(scans, poses)
    sizes, results = MapSettings(scan_points=SCAN_POINTS, deskew=deskew), []
    processes = processes or ProcessGroup()
    for number, (clouds, source) in enumerate(zip(recordings, given, strict=True)):
        start = functools.partial(_start_of, clouds, source, progress, deskew)
        rows, initial, sweeps, placed, breaks, found_skew = processes.from_one(number, start)
        skew = Skew(*found_skew.tolist()) if len(found_skew) else None
        used = np.flatnonzero(placed)
        if thin and len(used) > (most := max(MOST_PUBLISHED // len(recordings), 2)):
            used = used[np.linspace(0, len(used) - 1, most).round().astype(int)]
        sizes = dataclasses.replace(sizes, deskew=deskew if len(sweeps) else "off")
        sweeps = (sweeps if len(sweeps) else np.zeros((len(rows), DEGREE, 6))).astype(np.float32)
        read, good, sizes = _read_share(
            clouds, rows[used], sweeps[used], skew, sizes, processes, progress
        )
        used, own = used[good], [read.get(k, (None, None, None)) for k in good]
        chosen = CalibrationScans(
            samples=[sample for sample, *_ in own],
            sweeps=[
                None if phases is None else (phases, sweep)
                for (_, phases, _), sweep in zip(own, sweeps[used], strict=True)
            ],
            inputs=[inputs for *_, inputs in own],
            poses=initial[used],
            sequences=np.zeros(len(used), int),
            segments=np.searchsorted(breaks[:, 1], used, side="right"),
            processes=processes,
            thinned=thin(clouds, rows[used], sweeps[used], skew) if thin else (),
        )
        times = None if clouds.times is None else clouds.times[rows]
        if sizes.deskew != "off" and not thin and not _has_phases(chosen):
            stamps = None if times is None else times[used]
            chosen = with_found_skew(chosen, stamps, sizes.voxel_size or 1.0)
        found = tuple((first, last) for first, last in breaks.tolist())
        results.append(SequenceResult(initial, initial, rows, times, chosen, used, found))
    return results, sizes


def recordings_of(scans: Any, poses: Any) -> tuple[list[Clouds], list[Any]]:
    """One recording or several, and the poses or None for each."""
    several = isinstance(scans, list | tuple) and len(scans) > 0 and not _is_scan(scans[0])
    recordings = [Clouds(r).repeatable() for r in (scans if several else [scans])]
    given = [None] * len(recordings) if poses is None else poses if several else [poses]
    if len(given) != len(recordings) or isinstance(given, str):
        raise InputError(
            "poses", f"must be a list with one entry for each of {len(recordings)} sequences"
        )
    return recordings, given


def _has_phases(scans: CalibrationScans) -> bool:
    """Whether any scan has, at any process."""
    return bool(scans.processes.joined(lambda: [[s is not None for s in scans.sweeps]])[0].any())


def _read_share(
    clouds: Clouds,
    rows: np.ndarray,
    sweeps: np.ndarray,
    skew: Skew | None,
    sizes: MapSettings,
    processes: ProcessGroup,
    progress: Callable[[], object],
) -> tuple[dict[int, Any], np.ndarray, MapSettings]:
    """This process's samples, phases and inputs by place in `rows`; all places that have one; the sizes."""
    share, samples = list(processes.share(len(rows))), {}

    def first_sizes() -> list[float]:
        prepare = Preparer(sizes)
        scans = itertools.chain(prepare.primed(clouds.some(rows[share])), clouds.some(rows))
        if any(prepare(cloud).dense for cloud in scans):
            return [prepare.settings.voxel_size, prepare.settings.map_voxel_size]
        raise InputError(clouds.name, "has no scan with enough points")

    if processes.size > 1:  # all must work with the same
        voxel, spacing = map(float, processes.from_one(0, first_sizes))
        sizes = dataclasses.replace(sizes, voxel_size=voxel, map_voxel_size=spacing)
    prepare = Preparer(sizes, clouds.times, skew)

    def prepared(cloud: Cloud) -> tuple[Prepared, np.ndarray]:
        scan = prepare(cloud)
        return scan, point_inputs(cloud)[prepare.rows if scan.dense else []]

    def read() -> list[np.ndarray]:
        scans = prefetched(map(prepared, prepare.primed(clouds.some(rows[share]))))
        for k, (scan, inputs) in zip(share, scans, strict=True):
            if scan.dense is not None:
                sample = with_true_normals(scan, jax.device_put(sweeps[k])).dense
                samples[k] = _trimmed(
                    (jax.device_get(sample), scan.phases and scan.phases[0], inputs)
                )
            progress()
        return [np.array(list(samples), int)]

    (good,) = processes.joined(read)
    if not len(good):
        raise InputError(clouds.name, "has no scan with enough points")
    return samples, good, prepare.settings


def _trimmed(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """A sample and what goes with its points, without most of the padding if the scan is thin."""
    if parts[0].valid[_THIN_SCAN:].any():
        return parts
    return jax.tree.map(lambda array: array[:_THIN_SCAN].copy(), parts)


def joined(parts: Sequence[CalibrationScans]) -> CalibrationScans:
    """Several sequences as one set of scans."""
    firsts = np.cumsum([0] + [part.segments[-1] + 1 for part in parts[:-1]])
    return parts[0]._replace(
        samples=[sample for part in parts for sample in part.samples],
        sweeps=[sweep for part in parts for sweep in part.sweeps],
        inputs=[inputs for part in parts for inputs in part.inputs],
        segments=np.concatenate([p.segments + k for p, k in zip(parts, firsts, strict=True)]),
        poses=np.concatenate([part.poses for part in parts]),
        sequences=np.repeat(np.arange(len(parts)), [len(part.poses) for part in parts]),
        thinned=[scan for part in parts for scan in part.thinned],
    )


def _is_scan(item: Any) -> bool:
    if isinstance(item, str | os.PathLike):
        return os.path.isfile(item) and not are_recording((Path(item),))
    return isinstance(item, Cloud) or (hasattr(item, "ndim") and item.ndim < 4)


def _start_of(clouds: Clouds, source: Any, progress: Callable[[], object], deskew: str) -> _Start:
    """From poses, their file, a `MapResult` or its `Track`, or else from the odometry."""
    breaks = np.zeros((0, 2), int)
    if isinstance(source, str | os.PathLike):
        source = read_poses(source)
    if source is None:
        draft = tracked(clouds, MapSettings(deskew=deskew), None, lambda _: progress())
        source, breaks = draft.scans.track, np.array(draft.result.breaks, int).reshape(-1, 2)
    if isinstance(source, MapResult) and source.poses_given:
        source = source.poses
    elif isinstance(source, MapResult):
        source, breaks = Track.of(source), np.array(source.breaks, int).reshape(-1, 2)
    if hasattr(source, "ids"):
        given = given_poses(source, clouds, deskew)
        if given.remarks:  # a calibration has no notices in which to say so
            raise InputError(source.name, f"{given.remarks[0]}; put them on one clock")
        rows, poses = np.flatnonzero(given.track.used), given.poses[given.track.used]
    else:
        poses = np.asarray(source.poses if isinstance(source, Track) else source, float)
        if poses.shape != (len(clouds), 4, 4) or not np.isfinite(poses).all():
            cause = f"must be finite and ({len(clouds)}, 4, 4), not {poses.shape}"
            raise InputError("poses", cause)
        rows = np.arange(len(poses))
    if not isinstance(source, Track):
        sweeps = velocities(poses, rows if clouds.times is None else clouds.times[rows])
        return _Start(rows, poses, sweeps, np.ones(len(rows), bool), breaks, np.zeros(0))
    placed = source.used.copy()
    for first, last in breaks:
        placed[first + 1 : last] = False
    sweeps = np.zeros((0, DEGREE, 6)) if source.sweeps is None else source.sweeps
    return _Start(rows, poses, sweeps, placed, breaks, np.array(source.skew or (), float))


def updated(sequence: SequenceResult, fitted: np.ndarray) -> SequenceResult:
    """With the poses that were fitted; those of the scans that took no part follow them."""
    if np.array_equal(fitted, sequence.scans.poses):
        return sequence
    poses = following(sequence.initial_poses, sequence.used, fitted)
    return dataclasses.replace(sequence, poses=poses, scans=sequence.scans._replace(poses=fitted))
