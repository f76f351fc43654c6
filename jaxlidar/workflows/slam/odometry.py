"""One pass over a recording: odometry, submaps, and then loop closure."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import Imu
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam import breaks
from jaxlidar.workflows.slam.fusion import merge
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.run import Run


def track_and_fuse(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
    keep_partial: bool = False,
    imu: Imu | None = None,
) -> MapResult:
    """Maps a recording. `guess` may know each scan's previous_from_current."""
    prepare = Preparer(settings, clouds.times)
    run, told = Run(prepare, model, clouds.times, imu), 0

    def tell() -> None:
        nonlocal told
        while progress and told < len(run.odometer.reports):
            told += 1
            progress(run.odometer.reports[told - 1])

    with stopping(lambda: len(run.odometer.poses), keep_partial) as stops:
        try:
            for scan, hint in prefetched((prepare(c), guess(c)) for c in prepare.primed(clouds)):
                run.add(scan, hint)
                tell()
        finally:
            run.odometer.settle()
        tell()
    if not run.odometer.poses:
        raise InputError(clouds.name, "there are none")
    return finished(run, prepare.settings, *stops)


def finished(run: Run, settings: Any, stopped_by: BaseException | None = None) -> MapResult:
    """Closes the run's loops and merges its submaps."""
    from jaxlidar.workflows.slam.loops.closure import (  # SciPy would delay the start
        Closed,
        close_loops,
    )

    run.finish()
    odometer = run.odometer
    submaps, poses, reports = odometer.submaps(), np.array(odometer.poses), odometer.reports
    doubtful = [k for k, report in enumerate(reports) if "doubtful" in report.flags]
    doubtful = [*breaks.with_lead_in(doubtful, [report.is_measured for report in reports])]
    doubtful += breaks.unseen_start(["too_few_points" not in r.flags for r in reports], poses)
    poses = odometer.imu.levelled(poses, settings.voxel_size) if odometer.imu else poses
    closed = Closed(poses, (), breaks.stretches(doubtful))
    if settings.loops:
        slides = breaks.slides(closed.breaks, ["unconstrained" in r.flags for r in reports])
        closed = close_loops(submaps, poses, closed.breaks, settings.voxel_size, slides)
    return MapResult(
        poses=closed.poses,
        times=odometer.times if odometer.has_times else None,
        cloud=merge(submaps, closed.poses, settings.map_voxel_size),
        scans=tuple(reports),
        settings=settings,
        loops=closed.loops,
        stopped_by=stopped_by,
        breaks=closed.breaks,
        deskewing=run.deskewing,
        sweeps=np.array(odometer.sweeps) if run.deskewing.ran else None,
        imu=run.imu_report(closed.poses),
    )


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
