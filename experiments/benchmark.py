"""Times jaxlidar beside its peers in one run, with compile time and peak memory apart."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from absl import app, flags

import jaxlidar
from benchmarks import (
    commands,
    counts,
    depth,
    gradients,
    laps,
    long,
    mapping,
    normals,
    reading,
    rosette,
    urban,
)
from jaxlidar import sim
from jaxlidar.io import read_poses
from jaxlidar.runtime.kernels import keep_freed_memory
from jaxlidar.workflows.simulation import as_clouds
from lib import common
from lib import robustness_cases as cases

REPEATS = flags.DEFINE_integer("repeats", 5, "Timed passes; the median counts.", lower_bound=1)
PARTS = flags.DEFINE_list("parts", None, "Which tables to make (default: all).")


def simulated_recording(folder: Path) -> common.Recordings:
    """A stand-in for machines that have no real recordings."""
    recording = sim.simulate("office", scans=20, seed=common.SEED.value)
    for index, cloud in enumerate(as_clouds(recording)):
        jaxlidar.write(folder / f"{index}.pcd", cloud)
    return {"simulated office": (folder, recording.poses)}


TABLES: dict[str, Callable[[common.Recordings, int], Iterator[common.Row]]] = {
    "normals": normals.rows,
    "kernels": normals.kernel_rows,
    "map": commands.rows,
    "adjustment": commands.adjustment_rows,
    "dense": mapping.dense_rows,
    "stretches": mapping.stretch_rows,
    "moving": mapping.removal_rows,
    "pair": mapping.pair_rows,
    "gradients": gradients.rows,
    "odometry_gradients": gradients.odometry_rows,
    "startup": commands.startup_rows,
    "stages": counts.stage_rows,
    "traffic": counts.traffic_rows,
    "reading": reading.rows,
    "calibration": depth.rows,
    "calibration_whole": depth.whole_rows,
    "calibration_long": depth.long_rows,
    "urban": urban.rows,
    "icp2d": urban.step_rows,
    "rosette": rosette.rows,
    "long": long.rows,
    "laps": laps.rows,
}


def main(_: list[str]) -> None:
    if unknown := set(PARTS.value or ()) - set(TABLES):
        raise app.UsageError(f"--parts has {sorted(unknown)}; choose from {list(TABLES)}")
    keep_freed_memory()  # as every workflow does; the peers gain from it too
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
        long_runs = {
            name: (cases.scans_folder(data, name), cases.reference_poses(data, name))
            for name in cases.LONG
            if data and not quick
        }
        for part in PARTS.value or TABLES:
            every = dict.fromkeys(
                ("stretches", "moving", "dense", "calibration_whole"), recordings | long_runs
            )
            loops = (
                data and not quick and {"kitti_loops": (data / "kitti_loops/scans", np.zeros(0))}
            )
            every["adjustment"] = long_runs | (loops or {})
            if data and part == "laps":
                every[part] = {laps.LAP.value: (data / laps.LAP.value / "scans", np.zeros(0))}
            chosen = (every | {"map": long_runs}).get(part) or recordings
            report.table(part, list(TABLES[part](chosen, 1 if quick else REPEATS.value)))


if __name__ == "__main__":
    app.run(main)
