"""The rosette paper's Tables 2 to 4, on simulated versions of its two experiments."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from absl import app

import jaxlidar
from jaxlidar.metrics import ate
from lib import common, peers, rosette_cases


def methods(voxel_size: float) -> dict[str, Callable[[list[np.ndarray]], np.ndarray]]:
    """Ours with their defaults, and the peers at a voxel size that suits the scene."""
    return {
        "pattern": lambda scans: jaxlidar.register_rosette(scans, "pattern").poses,
        "auto": lambda scans: jaxlidar.register_rosette(scans).poses,
        "small_gicp GICP": lambda scans: peers.small_gicp_odometry(scans, voxel_size),
        "Open3D FPFH": lambda scans: peers.open3d_fpfh_odometry(scans, 2 * voxel_size),
        "KISS-ICP": lambda scans: peers.kiss_icp(scans, 2 * voxel_size),
    }


def compare(recording: Any, voxel_size: float) -> Iterator[dict[str, Any]]:
    """Every method on one recording. Times are once compiled, and ours include building the map."""
    sweeps = list(recording)
    scans = [np.asarray(sweep.points[sweep.valid], float) for sweep in sweeps]
    for name, method in methods(voxel_size).items():
        method(scans[:3])
        start = time.perf_counter()
        poses = method(scans)
        seconds = time.perf_counter() - start
        error = rosette_cases.dimension_error(sweeps, recording.poses, poses)
        yield {
            "method": name,
            "dimension error (m)": error,
            "ATE (m)": ate(poses, recording.poses),
            "seconds": seconds,
        }


def main(_: list[str]) -> None:
    report, seed = common.Report("rosette_registration"), common.SEED.value
    room = list(compare(rosette_cases.room(seed=seed), 0.1))
    report.table("Tables 2 and 3, simulated room", room)
    if common.QUICK.value:
        return
    report.table(
        "Tables 2 and 3, simulated hangar", list(compare(rosette_cases.hangar(seed=seed), 0.25))
    )
    rows = [{"method": row["method"], "200 ms": row["seconds"]} for row in room]
    for milliseconds in (300, 400, 500):
        found = compare(rosette_cases.room(seed=seed, sweep_seconds=milliseconds / 1e3), 0.1)
        for row, result in zip(rows, found, strict=True):
            row[f"{milliseconds} ms"] = result["seconds"]
    report.table("Table 4, simulated room: seconds by integration time", rows)


if __name__ == "__main__":
    app.run(main)
