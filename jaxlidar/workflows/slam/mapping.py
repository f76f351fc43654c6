"""Scans in, a trajectory and a map out."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import following
from jaxlidar.io import Fixes, Imu
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, Timing
from jaxlidar.workflows.rig.sources import others_of, wheel_steps
from jaxlidar.workflows.saved_runs.keeping import keeping
from jaxlidar.workflows.slam.finishing import Destination, with_products
from jaxlidar.workflows.slam.map_result import (
    ALREADY_DESKEWED,
    Deskewing,
    MapResult,
    ScanReport,
)
from jaxlidar.workflows.slam.maps.placed import PlacedScans, read_along
from jaxlidar.workflows.slam.maps.products import Products, Reading
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.odometer import PointWeights, checked_weights
from jaxlidar.workflows.slam.odometry import stopping, tracked
from jaxlidar.workflows.slam.samples import Prepared

if TYPE_CHECKING:
    from jaxlidar.io.poses.files import Trajectory
    from jaxlidar.workflows.slam.maps.audit import Audit
    from jaxlidar.workflows.slam.maps.draft import Draft
    from jaxlidar.workflows.urban.survey import Survey


def build_map(
    scans: Scans,
    *,
    poses: "ArrayLike | Trajectory | PathLike | None" = None,
    model: DepthModel | PathLike | Sequence[DepthModel | PathLike | None] | None = None,
    times: ArrayLike | None = None,
    imu: Imu | PathLike | None = None,
    lidar_from_imu: np.ndarray | None = None,
    odometry: "ArrayLike | Trajectory | PathLike | None" = None,
    with_: PathLike | Iterable[Scans] | None = None,
    mount: ArrayLike | PathLike | Sequence[ArrayLike | PathLike | None] | None = None,
    weights: PointWeights | None = None,
    to: "Survey | Scan | Iterable[Scan] | None" = None,
    initial: ArrayLike | None = None,
    gnss: Fixes | PathLike | None = None,
    antenna: ArrayLike | None = None,
    control: PathLike | None = None,
    crs: Any = None,
    dense: PathLike | None = None,
    clean: bool = False,
    occupancy: PathLike | None = None,
    occupancy_band: tuple[float, float] | None = None,
    occupancy_resolution: float | None = None,
    range: tuple[int, int] | None = None,
    save: PathLike | None = None,
    checkpoints: PathLike | None = None,
    resume: bool | None = None,
    on_map: Callable[[MapResult], object] | None = None,
    progress: Callable[[ScanReport], object] | None = None,
    keep_partial: bool = False,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """Maps a recording.

    Args:
      scans: a folder, a glob, or an iterable of files, clouds or arrays, each in the sensor frame.
      poses: their (N, 4, 4) world-from-sensor poses or a file of them, in place of the odometry.
      model: a bias model, or its file, to correct the scans with; or a list, with one for each LiDAR.
      times: a stamp in seconds for each scan, in place of the recording's own.
      imu: its samples, their file, a topic of the recording, or "off". By default, the recording's only IMU.
      lidar_from_imu: its (4, 4) mount. By default, the recording's, or else found from the motion.
      odometry: the poses of wheels or another odometry, as for `poses`, or a topic of the recording.
      with_: the rig's further LiDARs, each as `scans` or as a topic of that recording.
      mount: for each of those, a (4, 4) guess at first_from_this, its file, or None. By default it is
        the recording's, or else found from the maps.
      weights: a function (points, normals, valid) -> (n,) for the odometry's sample of each scan, whose
        result is `slam.step`'s `weights`. The adjustment and the map take all points alike.
      to: an airborne survey, as for `register_urban`, in whose system the result then is, in metres.
      initial: a (4, 4) guess at the first scan's pose in it. By default all of it is searched.
      gnss: a receiver's fixes, their file, or a topic of the recording. They place the map in `crs`.
      antenna: its (3,) place in the LiDAR's frame. By default it is estimated.
      control: a table of control and check points, in `crs`.
      crs: the output's projected system, as pyproj takes it; by default the fixes' UTM zone. Given
        `poses` are taken to be in it. The result is in metres, whatever its units.
      dense: a new .laz or .las file, to which every return is written, in the map's frame.
      clean: leave moving things, the sensor's carrier and noise out of that file.
      occupancy: a new .yaml file for Nav2, beside which its .pgm image is written.
      occupancy_band: the metres above the ground between which things are obstacles.
      occupancy_resolution: metres across a cell. Both are by default from the data.
      range: the first and the last scan to map, counted from 0.
      save: a new folder for the saved run, which `adjust_runs` takes.
      checkpoints: a folder in which the odometry keeps its state until the run has finished.
      resume: True goes on from there, and refuses if that was another run; False starts anew. By default
        the same run goes on, and another starts anew.
      on_map: called with the result before `dense` and `occupancy` are written.
      progress: called after each scan.
      keep_partial: at a bad scan or Ctrl-C, return what there is so far, with `stopped_by` set.
      settings: all settings at once.
      **keywords: fields of `MapSettings`, which change those.
    """
    chosen, clouds = resolved(MapSettings, settings, keywords), Clouds(scans, times)
    listed: Any = model if isinstance(model, list | tuple) else [model]
    bias, *models = [None if own is None else as_model(own) for own in listed] or [None]
    if poses is not None and odometry is not None:
        raise InputError("poses", "take the place of the odometry, so --odometry cannot be used")
    if chosen.refine and bias is not None:
        raise InputError("refine", "fits a model of its own, so it cannot be given one")
    if poses is not None and (imu not in (None, "off") or lidar_from_imu is not None):
        raise InputError("poses", "take the place of the odometry, so an IMU cannot be used")
    if checked_weights(weights) and poses is not None:
        raise InputError("poses", "take the place of the odometry, so its weights cannot be used")
    if resume and checkpoints is None:
        raise InputError("resume", "needs the folder of `checkpoints` that the earlier run had")
    products = Products(dense, clean, occupancy, occupancy_band, occupancy_resolution)
    others = others_of(clouds, with_, mount, models, chosen, range)
    wheels = None if odometry is None else wheel_steps(clouds.repeatable(), odometry, chosen.deskew)
    if range is not None:
        whole, clouds = len(clouds.repeatable()), clouds.part(range)
        wheels = wheels and wheels._replace(steps=[None, *wheels.steps[range[0] + 1 :]])
        poses = None if poses is None else _part_of(poses, whole, range)
    destination = Destination(
        lambda: Timing(len(clouds.repeatable()), clouds.times, clouds.sequence),
        *(chosen.level, poses is not None, to, initial, gnss, antenna, control, crs),
    )
    if destination.sources:
        poses = destination.sources.in_metres(poses)
    if chosen.refine or poses is not None or products.are_wanted or checkpoints is not None:
        clouds = clouds.repeatable()
    sensor: dict[str, Any] = {"imu": imu, "lidar_from_imu": lidar_from_imu, "weights": weights}
    sensor["odometry"] = wheels
    with keeping(
        save, checkpoints, resume, clouds, chosen, {"model": bias, "poses": poses, **sensor}
    ) as kept:
        if poses is None:
            draft = tracked(
                clouds,
                chosen,
                bias,
                progress,
                keep_partial=keep_partial,
                checkpoints=kept.checkpoints,
                **sensor,
            )
        else:
            draft = by_given(clouds, poses, chosen, bias, progress, keep_partial)
        if chosen.refine and not draft.result.stopped_by:
            with draft.stoppable(keep_partial):
                _refine(draft, clouds)
        if others and not draft.result.stopped_by:
            from jaxlidar.workflows.rig import mounting  # SciPy would delay the start

            with draft.stoppable(keep_partial):
                mounting.mount(draft, others)
        remarks = kept.save(draft)
        if gnss is None and clouds.sequence is not None and (topics := clouds.sequence.gnss_topics):
            remarks += (
                f"the recording has GNSS fixes; --gnss {topics[0]} would place the map by them",
            )
        draft.note(remarks=draft.result.remarks + remarks)
        result, to_output = destination.finished(draft, keep_partial)
        rig = [(others[own.number - 1].clouds, own) for own in draft.others]
        readings = [Reading(clouds, draft.scans, result.settings, rig)]
        result = with_products(result, to_output, products, readings, on_map, keep_partial)
        kept.end(result)
    return result


def _part_of(poses: Any, count: int, span: tuple[int, int]) -> Any:
    """Those in a `range`, if there is one for each of the whole recording's scans."""
    from jaxlidar.io.poses.files import Trajectory, read_poses

    rows = slice(span[0], span[1] + 1)
    poses = read_poses(poses) if isinstance(poses, str | os.PathLike) else poses
    if not isinstance(poses, Trajectory):
        return poses[rows] if np.ndim(poses) and len(poses) == count else poses
    if len(poses.poses) != count or poses.ids is not None:
        return poses
    return poses._replace(
        poses=poses.poses[rows], times=None if poses.times is None else poses.times[rows]
    )


def by_given(
    clouds: Clouds,
    source: "ArrayLike | Trajectory | PathLike",
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    keep_partial: bool,
) -> "Draft":
    """Checks the poses, and finds the sensor's errors with those held."""
    from jaxlidar.workflows.slam.maps.audit import Audit, are_deskewed_already
    from jaxlidar.workflows.slam.maps.draft import Draft  # SciPy would delay the start
    from jaxlidar.workflows.slam.maps.given import given_poses

    given = given_poses(source, clouds, settings.deskew)
    track, reason = given.track, ""
    if is_rejected := are_deskewed_already(clouds, given.poses, track, settings):
        track = track._replace(poses=given.poses, sweeps=None)
    audit, scans = Audit(track.poses, track.used, progress), PlacedScans(ScanStore(), track, model)
    prepare, prepared = read_along(clouds, track, settings, model)
    with stopping(audit.reports.__len__, keep_partial) as stops:
        for index, scan in enumerate(prepared):
            scans.store.put(index, scan)
            audit(index, scan, scans.sample(index), prepare.settings)
            reason = reason or (scan.deskewing if scan.phases else "")
    done, why_not = (
        np.arange(len(audit.reports)),
        ALREADY_DESKEWED if is_rejected else prepare.deskewing,
    )
    result = MapResult(
        poses=given.poses[done],
        times=None if given.times is None else given.times[done],
        cloud=Cloud(np.zeros((0, 3))),
        settings=dataclasses.replace(prepare.settings, deskew=settings.deskew),
        stopped_by=next(iter(stops), None),
        deskewing=Deskewing(bool(reason), reason or why_not),
        poses_given=True,
        remarks=given.remarks,
        **_findings(audit, given.fault),
    )
    track = track.some(done) if reason else track.some(done)._replace(sweeps=None)
    draft = Draft(result, scans._replace(track=track._replace(doubtful=_doubtful(audit))))
    with draft.stoppable(keep_partial):
        if settings.adjust and not isinstance(result.stopped_by, KeyboardInterrupt):
            draft.find_sensor()
        if draft.result.sensor.skew and not settings.refine:
            draft.adjust()  # for each scan's own share, which must not take up its pose's error
            draft.hold()
        draft.find_gravity()
    return draft


def _findings(audit: "Audit", suspect: str = "") -> dict[str, Any]:
    return {
        "scans": tuple(audit.reports),
        "breaks": audit.breaks,
        "pose_fault": audit.cause(suspect),
    }


def _doubtful(audit: "Audit") -> np.ndarray:
    return np.array(["doubtful" in scan.flags for scan in audit.reports])


def _refine(draft: "Draft", clouds: Clouds) -> None:
    """Fits a whole model of the sensor, and adjusts again with it. Given poses are then checked anew."""
    from jaxlidar.workflows.depth.calibration import calibrate  # optax is slow to import
    from jaxlidar.workflows.slam.maps.audit import Audit

    result, track = draft.result, draft.scans.track
    if not result.poses_given and result.breaks:
        return
    rows = np.flatnonzero(track.used | (not result.poses_given))
    deskew = result.settings.deskew if result.deskewing.ran else "off"
    calibration = calibrate(clouds.only(rows), track.some(rows), deskew=deskew)
    draft.note(calibration=calibration)
    if not calibration.trusted:
        return
    if result.poses_given:
        draft.free(following(track.poses, rows, calibration.poses))
    if calibration.supported:
        draft.correct(calibration.model)
    if calibration.supported or result.poses_given:
        draft.adjust(is_near=True)
    if result.poses_given:
        scans = draft.scans
        audit = Audit(scans.track.poses, track.used, None)
        for index, report in enumerate(result.scans):
            blank = Prepared(report.name, report.points, None, None, None)  # type: ignore[arg-type]
            scan = scans.store.get(index) if index in scans.store else blank
            audit(index, scan, scans.sample(index), result.settings)
        draft.scans = scans._replace(track=scans.track._replace(doubtful=_doubtful(audit)))
        draft.note(**_findings(audit))
