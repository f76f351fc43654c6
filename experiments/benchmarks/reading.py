"""The benchmark's part on reading: time and memory at a usual size, and at ten times that."""

import functools
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxlidar
from lib import common


def cost(paths: list[Path], repeats: int) -> np.ndarray:
    """Seconds and peak bytes to read every scan of these files."""

    def read(paths: list[Path]) -> int:
        return sum(map(len, jaxlidar.read_sequence(paths)))

    seconds = common.warm_median(functools.partial(read, paths), repeats)
    tracemalloc.start()
    read(paths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def rows(_: Any, repeats: int) -> Iterator[common.Row]:
    """Random clouds of 120,000 points; then the real recordings of packets, once and ten times over."""
    rng, usual = np.random.default_rng(common.SEED.value), 2000 if common.QUICK.value else 120_000
    with tempfile.TemporaryDirectory() as folder:
        cases = {}
        for ending in ("bin", "pcd", "ply", "laz", "npy", "csv"):
            cases[ending] = [[Path(folder, f"{k}.{ending}")] for k in (1, 10)]
            for (path,), count in zip(cases[ending], (usual, 10 * usual), strict=True):
                jaxlidar.write(path, rng.normal(0, 20, (count, 3)).astype(np.float32))
        if data := common.real_data():
            for path in (
                data / "sensors/vlp16/capture.pcap",
                *data.glob("sensors/*/packets_bag/*.db3"),
            ):
                cases[path.suffix[1:]] = [[path], [path] * 10]
        for ending, sizes in cases.items():
            small, large = (cost(paths, repeats) for paths in sizes)
            time, memory = large / small
            yield {
                "format": ending,
                "ms": 1e3 * small[0],
                "time at 10x": time,
                "memory at 10x": memory,
            }
