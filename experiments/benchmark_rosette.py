"""The benchmark's part on rosette registration."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import common
import jaxlidar
import peers
import rosette_cases
from jaxlidar.workflows.rosette import PatternTracker


def rows(_: Any, repeats: int) -> Iterator[common.Row]:
    """Poses alone, from scans in memory, in the simulated room."""
    for seconds in (0.2, 0.5):
        sweeps = rosette_cases.room(seed=common.SEED.value, sweep_seconds=seconds)
        scans = [np.asarray(sweep.points[sweep.valid], float) for sweep in sweeps]
        ours = common.warm_median(
            lambda s=scans: list(map(PatternTracker(), map(jaxlidar.Cloud, s))), repeats
        )  # type: ignore[misc]
        theirs = common.warm_median(lambda s=scans: peers.small_gicp_odometry(s, 0.1), repeats)  # type: ignore[misc]
        yield {
            "integration (ms)": 1e3 * seconds,
            "pattern ms a scan": 1e3 * ours / len(scans),
            "small_gicp GICP ms": 1e3 * theirs / len(scans),
            "times faster": theirs / ours,
        }
