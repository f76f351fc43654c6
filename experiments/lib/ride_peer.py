"""A peer on one ride, in the environment that has it: `python ride_peer.py NAME IN.npz OUT.npz`.

The input has (N, P, 3) `points`, zeros where there is no return, their (P,) `offsets` in seconds
from each sweep's start, the `starts`, (M, 7) `imu` rows, `imu_from_lidar` and the number of
`beams`. The output has the LiDAR's `poses`, the `scans` that they belong to, and `seconds` a scan.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

_EPOCH = 100.0  # stamps cannot be negative
_IMU_AHEAD = 0.11  # seconds of samples after a sweep's start that come before its scan
_RANGE = (0.3, 50.0)
_CORES = os.cpu_count() or 1
# What differs from evalio's defaults, which are for outdoors and for a standing start.
_EVALIO: dict[str, tuple[str, dict[str, Any]]] = {
    "CT-ICP": (
        "CTICP",
        dict(
            voxel_size=0.1,
            init_voxel_size=0.1,
            sample_voxel_size=0.4,
            init_sample_voxel_size=0.4,
            size_voxel_map=0.4,
            min_distance_points=0.05,
            min_number_neighbors=10,
            ls_num_threads=_CORES,
        ),
    ),
    "FORM": ("FORM", {}),
    "DLIO": (
        "DLIO",
        dict(imu_calibrate=False, gravity_align=False, crop_size=0.3, vf_res=0.15, gravity=9.81),
    ),
}

Ride = Mapping[str, np.ndarray]
Estimates = list[tuple[float, np.ndarray]]  # a time within the sweep, and the IMU's pose


def _in_turn(ride: Ride) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """Each scan's new IMU rows, start and points."""
    ends = np.searchsorted(ride["imu"][:, 0], ride["starts"] + _IMU_AHEAD)
    return zip(np.split(ride["imu"], ends), ride["starts"], ride["points"], strict=False)


def _evalio(name: str, ride: Ride, timed: Callable[..., Any]) -> Estimates:
    from evalio import pipelines, types

    odometry, beams = getattr(pipelines, _EVALIO[name][0])(), int(ride["beams"])
    columns = len(ride["offsets"]) // beams
    odometry.set_imu_params(types.ImuParams(rate=200.0, gravity=np.array([0, 0, -9.81])))
    odometry.set_imu_T_lidar(types.SE3.from_mat(np.asfortranarray(ride["imu_from_lidar"])))
    odometry.set_lidar_params(
        types.LidarParams(
            num_rows=beams, num_columns=columns, min_range=_RANGE[0], max_range=_RANGE[1]
        )
    )
    odometry.set_params(odometry.default_params() | _EVALIO[name][1])
    odometry.initialize()
    offsets, found = [types.Duration.from_sec(t) for t in ride["offsets"].tolist()], []
    for rows, start, scan in _in_turn(ride):
        for row in rows:
            stamp = types.Stamp.from_sec(_EPOCH + row[0])
            timed(odometry.add_imu, types.ImuMeasurement(stamp, row[1:4].copy(), row[4:].copy()))
        points = [
            types.Point(x=x, y=y, z=z, t=offsets[i], row=i // columns, col=i % columns)
            for i, (x, y, z) in enumerate(scan.tolist())
            if name == "FORM" or x or y or z  # FORM needs the whole grid
        ]
        stamp = types.Stamp.from_sec(_EPOCH + start)
        timed(odometry.add_lidar, types.LidarMeasurement(stamp, points))
        found += [(at.to_sec() - _EPOCH, pose.to_mat()) for at, pose in odometry.saved_estimates()]
    return found


def _rko_lio(ride: Ride, timed: Callable[..., Any]) -> Estimates:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    config = LIOConfig(voxel_size=0.25, min_range=_RANGE[0], max_range=_RANGE[1])
    odometry, found = LIO(config), []
    pending = ride["imu"]
    for start, scan in zip(ride["starts"], ride["points"], strict=True):
        end, kept = start + ride["offsets"].max(), scan.any(axis=1)
        rows, pending = np.split(pending, [np.searchsorted(pending[:, 0], end)])
        for row in rows:
            timed(odometry.add_imu_measurement, row[4:], row[1:4], round(1e9 * (_EPOCH + row[0])))
        stamps = np.rint(1e9 * (_EPOCH + start + ride["offsets"][kept]))
        timed(odometry.register_scan, scan[kept], stamps, ride["imu_from_lidar"])
        found.append((end, odometry.pose().copy()))
    return found


def main(name: str, source: str, target: str) -> None:
    """Only the peer's own calls are timed."""
    ride, spent = dict(np.load(source)), []

    def timed(call: Callable[..., Any], *arguments: Any) -> None:
        start = time.perf_counter()
        call(*arguments)
        spent.append(time.perf_counter() - start)

    found = _rko_lio(ride, timed) if name == "RKO-LIO" else _evalio(name, ride, timed)
    stamps, poses = map(np.array, zip(*found, strict=True))
    np.savez(
        target,
        scans=np.searchsorted(ride["starts"], stamps + 1e-6) - 1,
        stamps=stamps,
        poses=poses @ ride["imu_from_lidar"],
        seconds=sum(spent) / len(ride["starts"]),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
