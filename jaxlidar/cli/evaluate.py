"""Compare poses with a reference, as JSON: APE, RPE and KITTI drift.

Rows are paired in order. Two TUM files of different lengths are paired by time.
"""

import argparse

from jaxlidar.cli.console import DONE


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("poses", metavar="POSES", help="KITTI, TUM or 4x4 poses")
    parser.add_argument("--reference", required=True, metavar="POSES", help="the true ones")
    parser.add_argument("--calib", metavar="FILE", help="KITTI's calib.txt, for its camera poses")


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.poses import paired, read_poses
    from jaxlidar.io.results import to_json
    from jaxlidar.metrics.trajectory import trajectory_errors

    ours, theirs = read_poses(args.poses), read_poses(args.reference, args.calib)
    print(to_json(trajectory_errors(*paired(ours, theirs))), end="")
    return DONE
