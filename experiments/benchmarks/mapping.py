"""The benchmark's parts on mapping: whole recordings, one pair of scans, and start-up."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxlidar
from jaxlidar.metrics import ate
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam.odometer import Odometer
from jaxlidar.workflows.slam.preparation import Preparer
from lib import common, peers

# The command itself, which says when its first scan is done and stops there.
_TO_FIRST_SCAN = """
import contextlib, os, sys
from jaxlidar.cli import main, map
map.scan_progress = lambda _: contextlib.nullcontext(lambda _: os._exit(0))
main.main(sys.argv[1:])
sys.exit("no scan was mapped")
"""


class Pass(NamedTuple):
    """One pass over a recording."""

    poses: np.ndarray
    whole: float  # seconds, from opening the first file to the finished result
    further: float  # seconds a scan after the first two


def one_pass(tool: str, folder: Path | list[Path]) -> Pass:
    """Maps a folder or its files, reading included, with jaxlidar or KISS-ICP."""
    start, ticks = time.perf_counter(), list[float]()

    def tick(*_: Any) -> None:
        ticks.append(time.perf_counter())

    if tool == "jaxlidar":
        poses = jaxlidar.build_map(folder, loops=False, progress=tick).poses
    else:
        scans = (np.ascontiguousarray(scan.points) for scan in jaxlidar.read_sequence(folder))
        poses = peers.kiss_icp(scans, after_scan=tick)
    return Pass(poses, time.perf_counter() - start, (ticks[-1] - ticks[1]) / (len(ticks) - 2))


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """`map --noloops` and KISS-ICP, pass for pass in turn, so that both meet the same machine.

    Each has a process of its own and no compilation cache, so that the first pass pays for
    everything and the peak memory is its own.
    """
    ratios = []
    for name, (folder, truth) in recordings.items():
        with common.own_process() as ours, common.own_process() as theirs:
            pools = {"jaxlidar": ours, "KISS-ICP": theirs}
            rounds = [
                [pool.submit(one_pass, tool, folder).result() for tool, pool in pools.items()]
                for _ in range(1 + repeats)
            ]
            peak = ours.submit(common.peak_gigabytes).result()
        whole, further = np.median([[p[1:] for p in passes] for passes in rounds[1:]], axis=0).T
        ratios.append((further[1] / further[0], whole[1] / whole[0]))
        yield {
            "recording": name,
            "ATE (m)": ate(rounds[0][0].poses, truth),
            "KISS-ICP ATE (m)": ate(rounds[0][1].poses, truth),
            "ms a further scan": 1e3 * further[0],
            "KISS-ICP ms": 1e3 * further[1],
            "times faster": ratios[-1][0],
            "times faster, whole run": ratios[-1][1],
            "compile (s)": rounds[0][0].whole - whole[0],
            "peak (GB)": peak,
        }
    further, whole = np.exp(np.mean(np.log(ratios), axis=0))
    yield {"recording": "geometric mean", "times faster": further, "times faster, whole run": whole}


def stretch_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The time for each further scan over the first 60 of every recording, in one process."""
    ratios = []
    for name, (folder, _) in recordings.items():
        files = list(jaxlidar.read_sequence(folder).paths[:60])
        one_pass("jaxlidar", files)  # compiles
        passes = [
            [one_pass(t, files).further for t in ("jaxlidar", "KISS-ICP")] for _ in range(repeats)
        ]
        ours, theirs = 1e3 * np.median(passes, axis=0)
        ratios.append(theirs / ours)
        yield {
            "recording": name,
            "ms a further scan": ours,
            "KISS-ICP ms": theirs,
            "times faster": ratios[-1],
        }
    mean = np.exp(np.mean(np.log(ratios)))
    yield {
        "recording": "geometric mean",
        "times faster": mean,
        "peak (GB)": common.peak_gigabytes(),
    }


def registered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first_from_second as `map` finds it, from no guess: grids, normals, voxels and the wide search."""
    prepare = Preparer(MapSettings())
    odometer = Odometer(prepare, None, None)
    for points in (first, second):
        odometer.add(prepare(jaxlidar.Cloud(points)), None)
    odometer.settle()
    return odometer.poses[1]


def pair_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The first two scans of the first recording, from memory, with all preprocessing."""
    name, (folder, truth) = next(iter(recordings.items()))
    pair = [
        np.ascontiguousarray(scan.points[scan.valid])
        for scan in jaxlidar.read_sequence(folder).some((0, 1))
    ]
    tools = {"jaxlidar": registered, "small_gicp GICP": peers.small_gicp_pair}
    times = common.in_turn({k: functools.partial(f, *pair) for k, f in tools.items()}, 3 * repeats)
    for tool, align in tools.items():
        miss = (np.linalg.inv(truth[0]) @ truth[1] - align(*pair))[:3, 3]
        yield {
            "pair": name,
            "tool": tool,
            "error (m)": np.linalg.norm(miss),
            "ms": 1e3 * times[tool],
            "times faster": times["small_gicp GICP"] / times[tool],
        }


def startup_rows(recordings: common.Recordings, _: int) -> Iterator[common.Row]:
    """From starting `jaxlidar map` to its first scan, with an empty cache and then with its own."""
    name, (folder, _truth) = next(iter(recordings.items()))
    with tempfile.TemporaryDirectory() as scratch:
        plain = {key: value for key, value in os.environ.items() if "_CACHE" not in key}
        command = [sys.executable, "-c", _TO_FIRST_SCAN, "map", os.fspath(folder.resolve())]
        options: Any = {"check": True, "cwd": scratch, "env": plain | {"XDG_CACHE_HOME": scratch}}
        first, second = common.seconds(lambda: subprocess.run(command, **options).returncode, 2)
    yield {
        "recording": name,
        "first run (s)": first,
        "second run (s)": second,
        "share": second / first,
    }
