"""MAD-ICP or GenZ-ICP, in evalio's own environment: `python evalio_odometry.py NAME IN.npz OUT.npy`."""

import os
import sys

import numpy as np


def main(name: str, source: str, target: str) -> None:
    """Reads scans, and writes their poses. Every setting but MAD-ICP's `realtime` is evalio's default."""
    from evalio import pipelines, types

    odometry, poses = {"MAD-ICP": pipelines.MadICP, "GenZ-ICP": pipelines.GenZICP}[name](), []
    odometry.set_imu_T_lidar(types.SE3.identity())
    odometry.set_lidar_params(
        types.LidarParams(num_rows=64, num_columns=2048, min_range=0.5, max_range=200.0)
    )
    threads = os.cpu_count() or 1
    odometry.set_params({"realtime": False, "num_threads": threads} if name == "MAD-ICP" else {})
    odometry.initialize()
    for index, scan in enumerate(np.load(source).values()):
        points = [types.Point(x=x, y=y, z=z) for x, y, z in scan.tolist()]
        odometry.add_lidar(types.LidarMeasurement(types.Stamp.from_sec(1 + index / 10), points))
        poses += [pose.to_mat() for _, pose in odometry.saved_estimates()]
    np.save(target, poses)


if __name__ == "__main__":
    main(*sys.argv[1:])
