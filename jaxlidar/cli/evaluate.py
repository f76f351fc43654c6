"""Compare poses with a reference, as JSON: APE with and without alignment, RPE and KITTI drift.

Rows are paired in order. Two timed files of different lengths are paired by time.
"""

import argparse

from jaxlidar.cli.common.console import DONE, warn
from jaxlidar.cli.common.poses import (
    add_columns_flag,
    add_reference_flags,
    open_poses,
    open_reference,
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("poses", metavar="POSES", help="KITTI, TUM, 4x4, or a table with a header")
    add_columns_flag(parser, "POSES")
    add_reference_flags(parser, required=True)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.outputs.results import to_json
    from jaxlidar.io.poses.files import paired
    from jaxlidar.metrics.frames import frame_hints
    from jaxlidar.metrics.trajectory import trajectory_errors

    pair = paired(open_poses(args.poses, None, args.pose_columns), open_reference(args))
    hints = frame_hints(*pair)
    warn(hints)
    print(to_json(trajectory_errors(*pair) | {"notices": hints}), end="")
    return DONE
