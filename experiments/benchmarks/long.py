"""The benchmark's part on long runs."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxlidar
from jaxlidar import sim
from jaxlidar.workflows.simulation import as_clouds
from lib import common

_LAP = 1000  # scans


def mapped(folder: str, scans: int) -> tuple[float, float, int]:
    """Seconds a scan once compiled, from reading to the written map; peak gigabytes; and loops."""
    paths, loops = (
        list(itertools.islice(itertools.cycle(jaxlidar.read_sequence(folder).paths), scans)),
        [],
    )

    def run() -> None:
        result = jaxlidar.build_map(paths)
        jaxlidar.write(Path(folder, "out", "map.ply"), result.cloud, overwrite=True)
        loops.append(result.loop_closures)

    jaxlidar.build_map(paths[:20])
    return common.seconds(run)[0] / scans, common.peak_gigabytes(), loops[0]


def rows(_: Any, __: int) -> Iterator[common.Row]:
    """Laps of the simulated city with a VLP-16; each but the first is closed onto those before."""
    counts = (10, 30) if common.QUICK.value else (2000, 20_000)
    with tempfile.TemporaryDirectory() as folder:
        recording = sim.simulate(
            "city", scans=min(counts[1], _LAP), noise=0.02, seed=common.SEED.value
        )
        for index, cloud in enumerate(as_clouds(recording)):
            jaxlidar.write(Path(folder, f"{index}.npy"), cloud)
        for scans in counts:
            with common.own_process() as pool:
                seconds, peak, loops = pool.submit(mapped, folder, scans).result()
            yield {
                "simulated scans": scans,
                "ms a scan": 1e3 * seconds,
                "peak (GB)": peak,
                "loops": loops,
            }
