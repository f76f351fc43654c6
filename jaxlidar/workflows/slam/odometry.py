"""One pass over a recording: odometry, submaps, and then loop closure."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam import breaks
from jaxlidar.workflows.slam.fusion import merge
from jaxlidar.workflows.slam.map_result import Deskewing, MapResult, ScanReport
from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.skew_trial import SkewTrial

_ALREADY_DESKEWED = "the scans fit better as they are, so they seem to be deskewed already"


def track_and_fuse(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
    keep_partial: bool = False,
) -> MapResult:
    """Maps a recording. `guess` may know each scan's previous_from_current."""
    stamps, prepare = clouds.times, Preparer(settings, clouds.times)
    odometer, told, deskewed = Odometer(prepare, model, stamps), 0, None
    trial = SkewTrial(
        lambda first: Odometer(
            prepare, model, None if stamps is None else stamps[first:], fuses=False
        )
    )

    def tell() -> None:
        nonlocal told
        while progress and told < len(odometer.reports):
            told += 1
            progress(odometer.reports[told - 1])

    with stopping(lambda: len(odometer.poses), keep_partial) as stops:
        try:
            for scan, hint in prefetched((prepare(c), guess(c)) for c in prepare.primed(clouds)):
                odometer.add(scan._replace(phases=None) if trial.rejected else scan, hint)
                deskewed = deskewed or (scan.phases and Deskewing(True, scan.deskewing))
                if settings.deskew == "times" and (
                    again := trial.to_replay(scan, hint, odometer.last_step)
                ):
                    odometer = Odometer(prepare, model, stamps)
                    for replayed in again:
                        odometer.add(*replayed)
                tell()
        finally:
            odometer.settle()
        tell()
    if not odometer.poses:
        raise InputError(clouds.name, "there are none")
    deskewing = deskewed or Deskewing(False, prepare.deskewing)
    deskewing = Deskewing(False, _ALREADY_DESKEWED) if trial.rejected else deskewing
    return _finished(odometer, prepare.settings, stamps, deskewing, *stops)


def _finished(
    odometer: Odometer,
    settings: Any,
    stamps: np.ndarray | None,
    deskewing: Deskewing,
    stopped_by: BaseException | None = None,
) -> MapResult:
    from jaxlidar.workflows.slam.closure import Closed, close_loops  # SciPy would delay the start

    submaps, poses, reports = odometer.submaps(), np.array(odometer.poses), odometer.reports
    doubtful = [k for k, report in enumerate(reports) if "doubtful" in report.flags]
    doubtful += breaks.unseen_start(["too_few_points" not in r.flags for r in reports], poses)
    closed = Closed(poses, (), breaks.stretches(doubtful))
    if settings.loops:
        closed = close_loops(submaps, poses, closed.breaks, settings.voxel_size)
    return MapResult(
        poses=closed.poses,
        times=None if stamps is None else stamps[: len(poses)] + odometer.middles[: len(poses)],
        cloud=merge(submaps, closed.poses, settings.map_voxel_size),
        scans=tuple(reports),
        settings=settings,
        loops=closed.loops,
        stopped_by=stopped_by,
        breaks=closed.breaks,
        deskewing=deskewing,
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
