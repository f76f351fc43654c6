"""One pass over a recording: the odometry, and then its adjustment."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import Imu
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.examination import WORLD_FRAME, are_in_world_frame
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.rig.findings import OdometryReport
from jaxlidar.workflows.slam import breaks, cloud_maps
from jaxlidar.workflows.slam.imu.source import chosen_imu
from jaxlidar.workflows.slam.map_result import ImuReport, MapResult, ScanReport
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.odometer import PointWeights, Source
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared
from jaxlidar.workflows.slam.tracker import Tracker

if TYPE_CHECKING:
    from jaxlidar.workflows.rig.sources import WheelSteps
    from jaxlidar.workflows.saved_runs.checkpoints import Checkpoints
    from jaxlidar.workflows.slam.maps.draft import Draft
    from jaxlidar.workflows.slam.maps.earlier import Earlier


def tracked(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
    keep_partial: bool = False,
    imu: Imu | PathLike | None = "off",
    lidar_from_imu: np.ndarray | None = None,
    weights: PointWeights | None = None,
    checkpoints: "Checkpoints | None" = None,
    odometry: "WheelSteps | None" = None,
) -> "Draft":
    """Tracks and adjusts a recording. `guess` may know each scan's previous_from_current."""
    samples = chosen_imu(clouds, imu, lidar_from_imu)
    prepare = Preparer(settings, clouds.times, model=model)
    source, told = Source(prepare, model, clouds.times, weights), 0
    tracker = Tracker(source, samples if isinstance(samples, Imu) else None)
    if checkpoints:
        checkpoints.restore(prepare, tracker)

    def prepared() -> Iterator[tuple[Prepared, np.ndarray | None, Any]]:
        done = len(tracker.odometer.poses)
        rest = clouds.some(range(done, len(clouds))) if done else prepare.primed(clouds)
        for count, cloud in enumerate(rest, done + 1):
            if count == done + 1:  # once a scan has been read, so that bad input need not wait
                cloud_maps.compile_ahead()
            yield (
                prepare(cloud)._replace(wheel_step=odometry and odometry.steps[count - 1]),
                guess(cloud),
                checkpoints and checkpoints.if_due(prepare, count == len(clouds)),
            )

    def tell() -> None:
        nonlocal told
        while progress and told < len(tracker.odometer.reports):
            told += 1
            progress(tracker.odometer.reports[told - 1])

    with stopping(lambda: len(tracker.odometer.poses), keep_partial) as stops:
        try:
            for scan, hint, frozen in prefetched(prepared()):
                tracker.add(scan, hint)
                if checkpoints and frozen:
                    checkpoints.save(frozen, prepare, tracker)
                tell()
        finally:
            tracker.odometer.wait_for_result()
        tell()
    if not tracker.odometer.poses:
        raise InputError(clouds.name, "there are none")
    stopped_by, wheels = next(iter(stops), None), odometry and odometry.name
    draft = drafted(tracker, prepare.settings, model, keep_partial, stopped_by, wheels=wheels)
    if isinstance(samples, ImuReport):
        draft.note(imu=samples)
    return draft


def drafted(
    tracker: Tracker,
    settings: MapSettings,
    model: DepthModel | None,
    keep_partial: bool = False,
    stopped_by: BaseException | None = None,
    earlier: "Earlier | None" = None,
    wheels: str | None = None,
) -> "Draft":
    """Ends a run's odometry, closes its loops and, unless it was interrupted, adjusts it.

    `wheels` names the user's odometry, if the scans came with one.
    """
    from jaxlidar.workflows.rig.wheels import fitted  # SciPy would delay the start
    from jaxlidar.workflows.slam.jumps import jumps
    from jaxlidar.workflows.slam.maps.draft import Draft

    tracker.finish()
    odometer = tracker.odometer
    poses, reports = np.array(odometer.poses), odometer.reports
    found = None if wheels is None else fitted(wheels, odometer)
    if isinstance(found, OdometryReport):
        reports = _without_wheels(reports, odometer.wheel_priors)
    poses, reports, remarks = _with_rides(poses, reports, tracker.rides())
    if odometer.times is None and wheels is None:
        for row in jumps(odometer.steps, poses, odometer.store.points):
            reports[row] = _flagged(reports[row], "doubtful")
    doubtful = [k for k, report in enumerate(reports) if "doubtful" in report.flags]
    doubtful = [*breaks.with_lead_in(doubtful, [report.is_measured for report in reports])]
    doubtful += breaks.unseen_start(["too_few_points" not in r.flags for r in reports], poses)
    result = MapResult(
        poses=poses,
        times=odometer.times,
        cloud=Cloud(np.zeros((0, 3))),
        scans=tuple(reports),
        settings=settings,
        stopped_by=stopped_by,
        breaks=breaks.stretches(doubtful),
        deskewing=tracker.deskewing,
        sweeps=odometer.sweeps if tracker.deskewing.ran else None,
        imu=tracker.imu_report(poses),
    )
    scans = PlacedScans(odometer.store, Track.of(result), model)
    draft = Draft(result, scans, odometer.covariances[1:], earlier=earlier)
    draft.note(remarks=remarks, pose_fault=WORLD_FRAME * are_in_world_frame(poses, scans.returns))
    if isinstance(found, OdometryReport):
        draft.note(odometry=found)
    else:
        draft.wheels = found
    adjusts = settings.adjust and not isinstance(stopped_by, KeyboardInterrupt)
    with draft.stoppable(keep_partial):
        if adjusts:
            draft.find_sensor()
        if settings.loops:
            draft.close_loops()
        draft.find_gravity(odometer.imu.gravity if odometer.imu else None)
        if adjusts:
            draft.adjust()
    return draft


def _with_rides(
    poses: np.ndarray, reports: list[ScanReport], rides: list[Any]
) -> tuple[np.ndarray, list[ScanReport], tuple[str, ...]]:
    """Takes the IMU's height over each, as a break in which the sensor slid; and says so."""
    reports, remarks = list(reports), []
    for first, last, rises in rides:
        poses[:, :3, 3] += rises
        for row in range(first + 1, last + 1):
            reports[row] = _flagged(reports[row], "unconstrained", "doubtful")
        height = np.linalg.norm(rises[-1])
        remarks.append(
            f"over scans {first} to {last} the IMU rose or fell and the scans did not, as in a lift"
            + f"; its {height:.1f} m were put in" * bool(height)
        )
    return poses, reports, tuple(remarks)


def _without_wheels(reports: list[ScanReport], priors: list[Any]) -> list[ScanReport]:
    """Puts the steps in doubt that rested on an odometry which is not these scans'."""
    priors = [None] * (len(reports) - len(priors)) + priors
    return [
        report if prior is None or report.is_measured else _flagged(report, "doubtful")
        for report, prior in zip(reports, priors, strict=True)
    ]


def _flagged(report: ScanReport, *flags: str) -> ScanReport:
    return dataclasses.replace(report, flags=tuple(dict.fromkeys((*report.flags, *flags))))


@contextlib.contextmanager
def stopping(done: Callable[[], int], keep_partial: bool) -> Iterator[list[Any]]:
    """Under `keep_partial`, ends its block quietly at a bad scan or Ctrl-C, and lists that cause.

    `done` says how many scans have a pose; fewer than two are not worth keeping.
    """
    causes: list[BaseException] = []
    try:
        yield causes
    except (InputError, KeyboardInterrupt) as cause:
        if not keep_partial or done() < 2:
            raise
        causes.append(cause)
