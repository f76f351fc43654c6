"""The benchmark's part on rosette registration."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxlidar
from jaxlidar.workflows.rosette.registration import PatternTracker
from lib import common, peers, rosette_cases


def pattern_steps(scans: list[np.ndarray]) -> list[Any]:
    """Algorithm 1, against the aggregated reference."""
    return list(map(PatternTracker(aggregated=True), map(jaxlidar.Cloud, scans)))


def rows(_: Any, repeats: int) -> Iterator[common.Row]:
    """Poses alone, from scans in memory, in the simulated room."""
    for seconds in (0.2, 0.5):
        sweeps = rosette_cases.room(seed=common.SEED.value, sweep_seconds=seconds)
        scans = [np.asarray(sweep.points[sweep.valid], float) for sweep in sweeps]
        ours = common.warm_median(functools.partial(pattern_steps, scans), repeats)
        theirs = common.warm_median(
            functools.partial(peers.small_gicp_odometry, scans, 0.1), repeats
        )
        yield {
            "integration (ms)": 1e3 * seconds,
            "pattern ms a scan": 1e3 * ours / len(scans),
            "small_gicp GICP ms": 1e3 * theirs / len(scans),
            "times faster": theirs / ours,
        }
