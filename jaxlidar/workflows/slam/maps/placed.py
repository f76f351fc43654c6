"""Scans whose poses are known, fused into the finished map."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import prefetched, to_device
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds, Scans
from jaxlidar.workflows.slam.fusion import Fuser, merge
from jaxlidar.workflows.slam.map_result import Deskewing, MapResult
from jaxlidar.workflows.slam.odometry import stopping
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared, Sample, straightened

_UNPLACED = {"lost", "no_pose", "too_few_points"}


class Track(NamedTuple):
    """Where each scan of a recording was taken.

    Attributes:
      poses: (N, 4, 4) world-from-sensor, at the middle of each sweep.
      sweeps: (N, 5, 6) as in `slam.Info`; None leaves the scans as they are.
      used: (N,) which scans belong in the map.
      doubtful: (N,) which were reached by a step that is in doubt.
    """

    poses: np.ndarray
    sweeps: np.ndarray | None
    used: np.ndarray
    doubtful: np.ndarray

    @classmethod
    def of(cls, result: MapResult) -> "Track":
        """That of a run."""
        return cls(
            poses=result.poses,
            sweeps=result.sweeps,
            used=np.array([not _UNPLACED & set(scan.flags) for scan in result.scans]),
            doubtful=np.array(["doubtful" in scan.flags for scan in result.scans]),
        )


class Fused(NamedTuple):
    """A map, with the sizes that were chosen for it, and what ended it early, if anything did."""

    cloud: Cloud
    settings: MapSettings
    deskewing: Deskewing
    stopped_by: BaseException | None


Judge = Callable[[int, Prepared, Sample | None, MapSettings], bool]


def read_along(
    scans: Scans, track: Track, settings: MapSettings, model: DepthModel | None
) -> tuple[Preparer, Iterator[tuple[Prepared, Sample | None]]]:
    """Each scan with its corrected and deskewed sample, if it is used; and what prepares them."""
    clouds, deskew = Clouds(scans), "off" if track.sweeps is None else settings.deskew
    prepare = Preparer(dataclasses.replace(settings, deskew=deskew), clouds.times)
    model = None if model is None or model.is_zero else to_device(model)

    def read(index: int, cloud: Cloud) -> tuple[Prepared, Sample | None]:
        scan, sweep = prepare(cloud), np.zeros(0) if track.sweeps is None else track.sweeps[index]
        return scan, straightened(scan, sweep, model) if track.used[index] else None

    return prepare, prefetched(map(read, range(len(track.poses)), prepare.primed(clouds)))


def fuse_scans(
    scans: Scans,
    track: Track,
    settings: MapSettings,
    model: DepthModel | None = None,
    judge: Judge | None = None,
    keep_partial: bool = False,
) -> Fused:
    """Reads the scans once, corrects and deskews them, and averages them into a map.

    `judge` sees each scan's index, the scan, its deskewed sample (None if it is not used) and the
    settings. It says whether the step to that scan is in doubt, in place of `track.doubtful`.
    """
    prepare, samples = read_along(scans, track, settings, model)
    fuser, done, reason, was_doubtful = None, 0, "", False
    with stopping(lambda: done, keep_partial) as stops:
        for scan, sample in samples:
            sizes, reason = prepare.settings, reason or (scan.deskewing if scan.phases else "")
            is_doubtful = judge(done, scan, sample, sizes) if judge else track.doubtful[done]
            if is_doubtful and fuser:
                fuser.doubt(is_new=not was_doubtful)
            if sample is not None:
                fuser = fuser or Fuser(sizes.map_voxel_size, sizes.voxel_size, sizes.keep_moving)
                fuser.add(done, sample, track.poses[done], scan.shades)
            done, was_doubtful = done + 1, is_doubtful
    return Fused(
        cloud=merge(
            fuser.finished() if fuser else [], track.poses, prepare.settings.map_voxel_size
        ),
        settings=dataclasses.replace(prepare.settings, deskew=settings.deskew),
        deskewing=Deskewing(bool(reason), reason or prepare.deskewing),
        stopped_by=stops[0] if stops else None,
    )
