"""Scans in, a trajectory and a map out."""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.io import Imu
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.inputs import Clouds, Scans
from jaxlidar.workflows.slam.fusion import merge, submaps_of
from jaxlidar.workflows.slam.imu.source import chosen_imu
from jaxlidar.workflows.slam.map_result import ImuReport, MapResult, ScanReport
from jaxlidar.workflows.slam.odometry import stopping, track_and_fuse
from jaxlidar.workflows.slam.preparation import Preparer, straightened
from jaxlidar.workflows.slam.sweeps import velocities


def build_map(
    scans: Scans,
    *,
    model: DepthModel | PathLike | None = None,
    times: ArrayLike | None = None,
    imu: Imu | PathLike | None = None,
    lidar_from_imu: np.ndarray | None = None,
    progress: Callable[[ScanReport], object] | None = None,
    keep_partial: bool = False,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """Maps a recording.

    Args:
      scans: a folder, a glob, or an iterable of files, clouds or arrays, each in the sensor frame.
      model: a bias model, or its file, to correct the scans with.
      times: a stamp in seconds for each scan, in place of the recording's own.
      imu: its samples, their file, a topic of the recording, or "off". By default, the recording's only IMU.
      lidar_from_imu: its (4, 4) mount. By default, the recording's, or else found from the motion.
      progress: called after each scan.
      keep_partial: at a bad scan or Ctrl-C, return what there is so far, with `stopped_by` set.
      settings: all settings at once.
      **keywords: fields of `MapSettings`, which change those.
    """
    chosen, clouds = resolved(MapSettings, settings, keywords), Clouds(scans, times)
    if chosen.refine and model is not None:
        raise InputError("refine", "fits a model of its own, so it cannot be given one")
    clouds = clouds.repeatable() if chosen.refine else clouds
    source = chosen_imu(clouds, imu, lidar_from_imu)
    result = track_and_fuse(
        clouds,
        chosen,
        None if model is None else as_model(model),
        progress,
        keep_partial=keep_partial,
        imu=source if isinstance(source, Imu) else None,
    )
    if isinstance(source, ImuReport):
        result = dataclasses.replace(result, imu=source)
    if not chosen.refine or not result.trusted or result.stopped_by:
        return result
    with stopping(result.poses.__len__, keep_partial) as stops:
        return _refined(result, clouds)
    return dataclasses.replace(result, stopped_by=stops[0])


def _refined(result: MapResult, clouds: Clouds) -> MapResult:
    """Calibrates on the run, and fuses every scan again with the model and poses found."""
    from jaxlidar.workflows.depth.calibration import calibrate  # optax is slow to import

    deskew = result.settings.deskew if result.deskewing.ran else "off"
    calibration = calibrate(clouds, result.poses, deskew=deskew)
    if calibration.trusted:
        prepare, motions = (
            Preparer(dataclasses.replace(result.settings, deskew=deskew), clouds.times),
            velocities(calibration.poses, clouds.times),
        )
        scans = zip(
            prefetched(map(prepare, prepare.primed(clouds))), motions, result.scans, strict=True
        )
        samples = (
            None if "lost" in r.flags else straightened(s, motion, calibration.model)
            for s, motion, r in scans
        )
        size = prepare.settings.map_voxel_size
        cloud = merge(submaps_of(samples, calibration.poses, size, None), calibration.poses, size)
        result = dataclasses.replace(result, poses=calibration.poses, cloud=cloud)
    return dataclasses.replace(result, calibration=calibration)
