"""The rosette paper's Tables 2 to 4, on simulated versions of its two experiments."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar.metrics import ate
from jaxlidar.settings import RosetteSettings
from lib import common, parameters, peers, rosette_cases

SETTINGS = parameters.define_settings(
    RosetteSettings,
    ("voxel_size", "map_voxel_size", "min_range", "max_range", "scan_points", "loops"),
)
METHODS = flags.DEFINE_list(
    "methods", None, "Some of pattern, auto, unguided, map, small_gicp, Open3D, KISS-ICP."
)
NOISE = flags.DEFINE_float("noise", 0.02, "Standard deviation of a range, in metres.")
SEEDS = flags.DEFINE_integer("seeds", 3, "How many, from --seed on.", lower_bound=1)
LONGER = flags.DEFINE_list("integration_ms", "300,400,500", "Table 4's times, besides 200 ms.")

_AS_AUTO: dict[str, Any] = {"normals": "pca", "adjust": False, "keep_moving": True}


def methods(voxel_size: float) -> dict[str, Callable[[list[np.ndarray]], np.ndarray]]:
    """Ours with the flags' settings, and the peers at a voxel size that suits the scene."""
    settings = dataclasses.asdict(SETTINGS())
    del settings["method"]
    return {
        "pattern": lambda scans: jaxlidar.register_rosette(scans, "pattern", **settings).poses,
        "auto": lambda scans: jaxlidar.register_rosette(scans, **settings).poses,
        "unguided": lambda scans: jaxlidar.build_map(scans, **_AS_AUTO, **settings).poses,
        "map": lambda scans: jaxlidar.build_map(scans, **settings).poses,
        "small_gicp GICP": lambda scans: peers.small_gicp_odometry(scans, voxel_size),
        "Open3D Global ICP": lambda scans: peers.open3d_global_icp(scans, voxel_size),
        "KISS-ICP": lambda scans: peers.kiss_icp(scans, 2 * voxel_size),
    }


def compare(recording: Any, voxel_size: float) -> Iterator[dict[str, Any]]:
    """Every method on one recording. Times are once compiled, and ours include building the map."""
    sweeps = list(itertools.islice(recording, 8 if common.QUICK.value else None))
    truth = recording.poses[: len(sweeps)]
    scans = [np.asarray(sweep.points[sweep.valid], float) for sweep in sweeps]
    for name, method in methods(voxel_size).items():
        if METHODS.value and name.split()[0] not in METHODS.value:
            continue
        method(scans[:3])
        start = time.perf_counter()
        poses = method(scans)
        seconds = time.perf_counter() - start
        error = rosette_cases.dimension_error(sweeps, truth, poses)
        yield {
            "method": name,
            "dimension error (m)": error,
            "ATE (m)": ate(poses, truth),
            "seconds": seconds,
        }


def over_seeds(make: Callable[..., Any], voxel_size: float) -> list[dict[str, Any]]:
    """Each method's means, and its worst ATE."""
    seeds = common.SEED.value + np.arange(1 if common.QUICK.value else SEEDS.value)
    runs = [list(compare(make(seed=int(seed), noise=NOISE.value), voxel_size)) for seed in seeds]
    return [
        {
            key: value if key == "method" else np.mean([row[key] for row in rows])
            for key, value in rows[0].items()
        }
        | {"worst ATE (m)": max(row["ATE (m)"] for row in rows)}
        for rows in zip(*runs, strict=True)
    ]


def main(_: list[str]) -> None:
    report = common.Report("rosette_registration")
    scene: dict[str, Any] = {"seed": common.SEED.value, "noise": NOISE.value}
    room = over_seeds(rosette_cases.room, 0.1)
    report.table("Tables 2 and 3, simulated room", room)
    if common.QUICK.value:
        return
    report.table("Tables 2 and 3, simulated hangar", over_seeds(rosette_cases.hangar, 0.25))
    rows = [{"method": row["method"], "200 ms": row["seconds"]} for row in room]
    for milliseconds in map(int, LONGER.value):
        found = compare(rosette_cases.room(**scene, sweep_seconds=milliseconds / 1e3), 0.1)
        for row, result in zip(rows, found, strict=True):
            row[f"{milliseconds} ms"] = result["seconds"]
    report.table("Table 4, simulated room: seconds by integration time", rows)


if __name__ == "__main__":
    app.run(main)
