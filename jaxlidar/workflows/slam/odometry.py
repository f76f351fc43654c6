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
from jaxlidar.workflows.slam.fusion import merge
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.preparation import Preparer


def track_and_fuse(
    clouds: Clouds,
    settings: MapSettings,
    model: DepthModel | None,
    progress: Callable[[ScanReport], object] | None,
    guess: Callable[[Cloud], np.ndarray | None] = lambda _: None,
    keep_partial: bool = False,
) -> MapResult:
    """Maps a recording. `guess` may know each scan's previous_from_current."""
    prepare = Preparer(settings, clouds.times)
    odometer = Odometer(prepare, model, clouds.times)
    told = 0

    def tell() -> None:
        nonlocal told
        while progress and told < len(odometer.reports):
            told += 1
            progress(odometer.reports[told - 1])

    with stopping(odometer.poses, keep_partial) as stops:
        try:
            for scan, hint in prefetched((prepare(cloud), guess(cloud)) for cloud in clouds):
                odometer.add(scan, hint)
                tell()
        finally:
            odometer.settle()
        tell()
    if not odometer.poses:
        raise InputError(clouds.name, "there are none")
    from jaxlidar.workflows.slam.closure import (  # SciPy would delay the first scan
        Closed,
        close_loops,
    )

    settings, submaps, closed = (
        prepare.settings,
        odometer.submaps(),
        Closed(np.array(odometer.poses), ()),
    )
    if settings.loops:
        doubtful = np.array(
            [not r.registered or "unconstrained" in r.flags for r in odometer.reports]
        )
        closed = close_loops(submaps, closed.poses, doubtful, prepare.settings.voxel_size)
    cloud = merge(submaps, closed.poses, prepare.settings.map_voxel_size)
    times = None if clouds.times is None else clouds.times[: len(closed.poses)]
    return MapResult(
        closed.poses, times, cloud, tuple(odometer.reports), settings, closed.loops, *stops
    )


@contextlib.contextmanager
def stopping(done: list[Any], keep_partial: bool) -> Iterator[list[Any]]:
    """Under `keep_partial`, ends its block quietly at a bad scan or Ctrl-C, and lists that cause."""
    causes: list[BaseException] = []
    try:
        yield causes
    except (InputError, KeyboardInterrupt) as cause:
        if not keep_partial or len(done) < 2:
            raise
        causes.append(cause)
