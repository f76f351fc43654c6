"""The flags that describe the sensor to the odometry: its bias model and its IMU."""

import argparse
from typing import Any

from jaxlidar.cli.common.poses import one_pose


def add_sensor_flags(parser: argparse.ArgumentParser) -> None:
    """`--model`, `--imu` and `--lidar-from-imu`."""
    parser.add_argument("--model", metavar="FILE", help="correct the scans with this model.json")
    parser.add_argument(
        "--imu",
        metavar="FILE|TOPIC|off",
        help="an IMU's samples (default: the only IMU of a bag or capture)",
    )
    parser.add_argument(
        "--lidar-from-imu",
        metavar="POSE",
        help="a file with its mount (default: the recording's, or found from the motion)",
    )


def sensor_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keywords of `build_map`."""
    mount = one_pose(args.lidar_from_imu) if args.lidar_from_imu else None
    return {"model": args.model, "imu": args.imu, "lidar_from_imu": mount}
