"""Scans in, a trajectory and a map out."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import following, unbent
from jaxlidar.io import Imu
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.inputs import Clouds, Scan, Scans
from jaxlidar.workflows.slam.breaks import stretches
from jaxlidar.workflows.slam.imu.source import chosen_imu
from jaxlidar.workflows.slam.map_result import (
    ALREADY_DESKEWED,
    Deskewing,
    ImuReport,
    MapResult,
    ScanReport,
)
from jaxlidar.workflows.slam.maps.placed import Track, fuse_scans
from jaxlidar.workflows.slam.odometry import stopping, track_and_fuse

if TYPE_CHECKING:
    from jaxlidar.io.poses.files import Trajectory
    from jaxlidar.workflows.slam.maps.given import Given
    from jaxlidar.workflows.urban.survey import Survey

# Patches tie a scan to its neighbours only, so an open path that is longer than this bends with
# their least bias. Over such spans the odometry's shape is kept.
_RIGID_VOXELS = 100


def build_map(
    scans: Scans,
    *,
    poses: "ArrayLike | Trajectory | PathLike | None" = None,
    model: DepthModel | PathLike | None = None,
    times: ArrayLike | None = None,
    imu: Imu | PathLike | None = None,
    lidar_from_imu: np.ndarray | None = None,
    to: "Survey | Scan | Iterable[Scan] | None" = None,
    initial: ArrayLike | None = None,
    dense: PathLike | None = None,
    progress: Callable[[ScanReport], object] | None = None,
    keep_partial: bool = False,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """Maps a recording.

    Args:
      scans: a folder, a glob, or an iterable of files, clouds or arrays, each in the sensor frame.
      poses: their (N, 4, 4) world-from-sensor poses or a file of them, in place of the odometry.
      model: a bias model, or its file, to correct the scans with.
      times: a stamp in seconds for each scan, in place of the recording's own.
      imu: its samples, their file, a topic of the recording, or "off". By default, the recording's only IMU.
      lidar_from_imu: its (4, 4) mount. By default, the recording's, or else found from the motion.
      to: an airborne survey, as for `register_urban`, in whose system the result then is, in metres.
      initial: a (4, 4) guess at the first scan's pose in it. By default all of it is searched.
      dense: a new .laz or .las file, to which every return is written, in the map's frame.
      progress: called after each scan.
      keep_partial: at a bad scan or Ctrl-C, return what there is so far, with `stopped_by` set.
      settings: all settings at once.
      **keywords: fields of `MapSettings`, which change those.
    """
    chosen, clouds = resolved(MapSettings, settings, keywords), Clouds(scans, times)
    if chosen.refine and model is not None:
        raise InputError("refine", "fits a model of its own, so it cannot be given one")
    if poses is not None and (imu not in (None, "off") or lidar_from_imu is not None):
        raise InputError("poses", "take the place of the odometry, so an IMU cannot be used")
    if initial is not None and to is None:
        raise InputError("initial", "is a pose in a survey; name that with --to")
    if dense is not None:
        from jaxlidar.workflows.slam.maps.dense import check_dense, write_dense  # with laspy

        check_dense(dense)
    if to is not None:
        from jaxlidar.workflows.localization import in_survey  # it would delay the start

        survey, guess = in_survey.checked(to, initial)
    if chosen.refine or any(option is not None for option in (poses, to, dense)):
        clouds = clouds.repeatable()
    bias = None if model is None else as_model(model)
    if poses is None:
        result = _by_odometry(clouds, chosen, bias, imu, lidar_from_imu, progress, keep_partial)
        track = Track.of(result)
    else:
        from jaxlidar.workflows.slam.maps.audit import are_deskewed_already
        from jaxlidar.workflows.slam.maps.given import given_poses  # SciPy would delay the start

        given = given_poses(poses, clouds, chosen.deskew)
        if are_deskewed_already(clouds, given.poses, given.track, chosen):
            given = given._replace(track=given.track._replace(poses=given.poses, sweeps=None))
        result = _by_given(clouds, given, chosen, bias, progress, keep_partial)
        track = given.track
    if result.stopped_by:
        return result
    with stopping(result.poses.__len__, keep_partial) as stops:
        if chosen.refine and (result.trusted or result.poses_given):
            result, track, bias = _refined(result, track, clouds)
        if to is not None:
            result, track = in_survey.placed(
                in_survey.Run(result, track, clouds, bias), survey, guess
            )
        if dense is not None:
            write_dense(dense, clouds, track, result, bias)
    return dataclasses.replace(result, stopped_by=stops[0]) if stops else result


def _by_odometry(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    imu: Imu | PathLike | None,
    lidar_from_imu: np.ndarray | None,
    progress: Callable[[ScanReport], object] | None,
    keep_partial: bool,
) -> MapResult:
    source = chosen_imu(clouds, imu, lidar_from_imu)
    samples = source if isinstance(source, Imu) else None
    result = track_and_fuse(
        clouds, settings, model, progress, keep_partial=keep_partial, imu=samples
    )
    return dataclasses.replace(result, imu=source) if isinstance(source, ImuReport) else result


def _by_given(
    clouds: Clouds,
    given: "Given",
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None = None,
    keep_partial: bool = False,
) -> MapResult:
    from jaxlidar.workflows.slam.maps.audit import Audit

    track = given.track
    audit = Audit(track.poses, track.used, progress)
    fused = fuse_scans(clouds, track, settings, model, audit, keep_partial)
    done, is_rejected = slice(len(audit.reports)), track.sweeps is None
    return MapResult(
        poses=given.poses[done],
        times=None if given.times is None else given.times[done],
        cloud=fused.cloud,
        scans=tuple(audit.reports),
        settings=fused.settings,
        stopped_by=fused.stopped_by,
        breaks=stretches(k for k, scan in enumerate(audit.reports) if "doubtful" in scan.flags),
        deskewing=Deskewing(False, ALREADY_DESKEWED) if is_rejected else fused.deskewing,
        sweeps=track.sweeps[done] if fused.deskewing.ran and track.sweeps is not None else None,
        poses_given=True,
        pose_fault=audit.cause(),
    )


def _refined(
    result: MapResult, track: Track, clouds: Clouds
) -> tuple[MapResult, Track, DepthModel | None]:
    """Calibrates on the run, and fuses every scan again with the model and poses found."""
    from jaxlidar.workflows.depth.calibration import calibrate  # optax is slow to import
    from jaxlidar.workflows.slam.maps.given import Given

    deskew = result.settings.deskew if result.deskewing.ran else "off"
    rows = np.flatnonzero(track.used | (not result.poses_given))
    own = Track._make(None if field is None else field[rows] for field in track)
    calibration = calibrate(clouds.only(rows), own, deskew=deskew)
    if not calibration.trusted:
        return dataclasses.replace(result, calibration=calibration), track, None
    refined = track._replace(poses=following(track.poses, rows, calibration.poses))
    if result.poses_given:  # for their own instants, which need not be the sweeps' middles
        written = refined.poses @ np.linalg.solve(track.poses, result.poses)
        given = Given(written, result.times, refined)
        result = _by_given(clouds, given, result.settings, calibration.model)
    else:
        if not result.loops:
            span = _RIGID_VOXELS * (result.settings.voxel_size or 1.0)
            refined = refined._replace(poses=unbent(refined.poses, track.poses, span))
        cloud = fuse_scans(clouds, refined, result.settings, calibration.model).cloud
        result = dataclasses.replace(result, poses=refined.poses, cloud=cloud)
    return dataclasses.replace(result, calibration=calibration), refined, calibration.model
