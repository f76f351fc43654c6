"""Times jaxlidar beside its peers in one run, with compile time and peak memory apart.

Each `map` run has a process of its own and no compilation cache, so that its first pass pays for
everything and its peak memory is its own.
"""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import app, flags

import benchmark_depth
import benchmark_long
import benchmark_rosette
import benchmark_urban
import common
import jaxlidar
import peers
from jaxlidar import normals, sim
from jaxlidar.io import read_poses, recover_grid
from jaxlidar.metrics import ate
from jaxlidar.workflows.normals import gathered
from jaxlidar.workflows.simulation import as_clouds

REPEATS = flags.DEFINE_integer("repeats", 5, "Timed passes; the median counts.", lower_bound=1)
PARTS = flags.DEFINE_list("parts", None, "Which tables to make (default: all).")

Recordings = dict[str, tuple[Path, np.ndarray]]


class Pass(NamedTuple):
    """One pass over a recording."""

    poses: np.ndarray
    whole: float  # seconds, from opening the first file to the finished result
    further: float  # seconds a scan after the first two


def one_pass(tool: str, folder: Path) -> Pass:
    """Maps a folder, reading included, with jaxlidar or KISS-ICP."""
    start, ticks = time.perf_counter(), list[float]()

    def tick(*_: Any) -> None:
        ticks.append(time.perf_counter())

    if tool == "jaxlidar":
        poses = jaxlidar.build_map(folder, progress=tick).poses
    else:
        scans = (np.ascontiguousarray(scan.points) for scan in jaxlidar.read_sequence(folder))
        poses = peers.kiss_icp(scans, after_scan=tick)
    return Pass(poses, time.perf_counter() - start, (ticks[-1] - ticks[1]) / (len(ticks) - 2))


def map_rows(recordings: Recordings, repeats: int) -> Iterator[common.Row]:
    """`map` and KISS-ICP, pass for pass in turn, so that both meet the same machine."""
    for name, (folder, truth) in recordings.items():
        with common.own_process() as ours, common.own_process() as theirs:
            pools = {"jaxlidar": ours, "KISS-ICP": theirs}
            rounds = [
                [pool.submit(one_pass, tool, folder).result() for tool, pool in pools.items()]
                for _ in range(1 + repeats)
            ]
            peak = ours.submit(common.peak_gigabytes).result()
        whole, further = np.median([[p[1:] for p in passes] for passes in rounds[1:]], axis=0).T
        yield {
            "recording": name,
            "ATE (m)": ate(rounds[0][0].poses, truth),
            "KISS-ICP ATE (m)": ate(rounds[0][1].poses, truth),
            "ms a further scan": 1e3 * further[0],
            "KISS-ICP ms": 1e3 * further[1],
            "times faster": further[1] / further[0],
            "times faster, whole run": whole[1] / whole[0],
            "compile (s)": rounds[0][0].whole - whole[0],
            "peak (GB)": peak,
        }


def normals_rows(recordings: Recordings, repeats: int) -> Iterator[common.Row]:
    """The grid methods from an (H, W, 3) array on the device, and small_gicp's PCA with k = 30."""
    for name, (folder, _) in recordings.items():
        cloud = next(iter(jaxlidar.read_sequence(folder)))
        if (grid := recover_grid(cloud)) is None:
            continue
        points, valid = gathered(cloud.points, grid.index()), grid.index() >= 0
        peer = functools.partial(peers.small_gicp_normals, points[valid].astype(float))
        peer_time, on_device = (
            np.median(common.seconds(peer, repeats)),
            jax.device_put((points, valid)),
        )
        for method, function in normals.GRID_METHODS.items():
            first, *others = common.seconds(functools.partial(function, *on_device), 10 * repeats)
            yield {
                "scan": f"{name}, {grid.shape[0]} x {grid.shape[1]}",
                "method": method,
                "ms": 1e3 * np.median(others),
                "small_gicp ms": 1e3 * peer_time,
                "times faster": peer_time / np.median(others),
                "compile (s)": first - np.median(others),
            }


def simulated_recording(folder: Path) -> Recordings:
    """A stand-in for machines that have no real recordings."""
    recording = sim.simulate("office", scans=20, seed=common.SEED.value)
    for index, cloud in enumerate(as_clouds(recording)):
        jaxlidar.write(folder / f"{index}.pcd", cloud)
    return {"simulated office": (folder, recording.poses)}


TABLES: dict[str, Callable[[Recordings, int], Iterator[common.Row]]] = {
    "map": map_rows,
    "normals": normals_rows,
    "calibration": benchmark_depth.rows,
    "urban": benchmark_urban.rows,
    "rosette": benchmark_rosette.rows,
    "long": benchmark_long.rows,
}


def main(_: list[str]) -> None:
    if unknown := set(PARTS.value or ()) - set(TABLES):
        raise app.UsageError(f"--parts has {sorted(unknown)}; choose from {list(TABLES)}")
    report, data, quick = common.Report("benchmark"), common.real_data(), common.QUICK.value
    with tempfile.TemporaryDirectory() as scratch:
        if data is None:
            recordings = simulated_recording(Path(scratch))
        else:
            recordings = {
                name: (data / scans, read_poses(data / name / "poses.txt").poses)
                for name, scans in common.RECORDINGS.items()
                if name == "hilti" or not quick
            }
        for part in PARTS.value or TABLES:
            report.table(part, list(TABLES[part](recordings, 1 if quick else REPEATS.value)))


if __name__ == "__main__":
    app.run(main)
