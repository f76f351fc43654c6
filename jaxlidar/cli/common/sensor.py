"""The flags that describe the sensors: a bias model, an IMU, further LiDARs and wheels."""

import argparse
import os
from typing import Any

from jaxlidar.cli.common.poses import one_pose, open_poses


def add_sensor_flags(parser: argparse.ArgumentParser, is_rig: bool = False) -> None:
    """`--model`, `--imu` and `--lidar-from-imu`."""
    parser.add_argument(
        "--model",
        action="append" if is_rig else "store",
        metavar="FILE",
        help="correct the scans with this model.json" + "; again for each of --with" * is_rig,
    )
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


def add_rig_flags(parser: argparse.ArgumentParser) -> None:
    """`--with`, `--mount` and `--odometry`."""
    parser.add_argument(
        "--with",
        dest="with_",
        action="extend",
        nargs="+",
        metavar="SCANS|TOPIC",
        help="further LiDARs on the rig: each a folder, quoted glob, file or topic",
    )
    parser.add_argument(
        "--mount",
        action="append",
        metavar="POSE",
        help="a file with a guess at first_from_this, once for each (default: /tf_static, or found)",
    )
    parser.add_argument(
        "--odometry", metavar="POSES|TOPIC", help="wheel or other odometry, as the motion prior"
    )


def rig_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keywords of `build_map` and `calibrate`."""
    odometry = args.odometry
    if odometry and os.path.lexists(odometry):
        odometry = open_poses(odometry, None, None, flag="")
    mounts = args.mount and list(map(one_pose, args.mount))
    return {"with_": args.with_, "mount": mounts, "odometry": odometry}


def rig_inputs(args: argparse.Namespace) -> dict[str, Any]:
    """Their values, for `result.json`."""
    return {"with": args.with_, "mount": args.mount, "odometry": args.odometry}


def rig_findings(result: Any) -> dict[str, Any]:
    """Those of a `MapResult`, for `result.json`."""
    mounts = [mount.findings() for mount in result.mounts]
    return {"mounts": mounts, "odometry": result.odometry and vars(result.odometry)}
