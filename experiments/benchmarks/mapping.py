"""The benchmark's parts on mapping within one process: each further scan, and one pair of scans."""

import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np

import jaxlidar
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam.maps.products import Products
from jaxlidar.workflows.slam.odometer import Odometer, Source
from jaxlidar.workflows.slam.preparation import Preparer
from lib import common, peers


def further_scan(tool: str, files: list[Path]) -> float:
    """Seconds a scan after the first two. Each tool has its scans read in a second thread."""
    ticks = list[float]()

    def tick(*_: Any) -> None:
        ticks.append(time.perf_counter())

    if tool == "jaxlidar":
        jaxlidar.build_map(files, progress=tick)
    else:
        scans = (np.ascontiguousarray(scan.points) for scan in jaxlidar.read_sequence(files))
        peers.kiss_icp(prefetched(scans), after_scan=tick)
    return (ticks[-1] - ticks[1]) / (len(ticks) - 2)


def stretch_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The time for each further scan over the first 60 of every recording, in one process."""
    ratios = []
    for name, (folder, _) in recordings.items():
        files = list(jaxlidar.read_sequence(folder).paths[:60])
        further_scan("jaxlidar", files)  # compiles
        passes = [
            [further_scan(t, files) for t in ("jaxlidar", "KISS-ICP")] for _ in range(repeats)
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


def removal_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """What removing moving things adds to `build_map`, once it is compiled."""
    for name, (folder, _) in recordings.items():
        works = {
            key: functools.partial(jaxlidar.build_map, folder, keep_moving=key == "kept")
            for key in ("kept", "removed")
        }
        kept, removed = common.in_turn(works, repeats).values()
        yield {
            "recording": name,
            "--keep-moving (s)": kept,
            "default (s)": removed,
            "ratio": removed / kept,
        }


def dense_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """What the dense cloud adds to `build_map`, beside laspy writing that file's points from memory."""
    for name, (folder, _) in recordings.items():
        with tempfile.TemporaryDirectory() as scratch:
            passes = [_dense_pass(folder, Path(scratch, f"{k}.laz")) for k in range(1 + repeats)]
        points, added, alone = np.median(passes[1:], axis=0)
        yield {
            "recording": name,
            "million points": points / 1e6,
            "--dense adds (s)": added,
            "laspy (s)": alone,
            "ratio": added / alone,
        }


def _dense_pass(folder: Path, path: Path) -> tuple[int, float, float]:
    with common.timed(Products, "write") as added:
        jaxlidar.build_map(folder, dense=path)
    cloud = laspy.read(path)
    return len(cloud), sum(added), common.seconds(lambda: cloud.write(path))[0]


def registered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first_from_second as `map` finds it, from no guess: grids, normals, voxels and the wide search."""
    prepare = Preparer(MapSettings())
    odometer = Odometer(Source(prepare))
    for points in (first, second):
        odometer.add(prepare(jaxlidar.Cloud(points)), None)
    odometer.wait_for_result()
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
