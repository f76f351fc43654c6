"""Compare poses with a reference, as JSON: APE with and without alignment, RPE and KITTI drift.

Rows are paired in order. Two timed files that differ in length or in their times are paired by time.
"""

import argparse
import contextlib
from typing import Any, cast

from jaxlidar.cli.common import poses
from jaxlidar.cli.common.advice import fitted
from jaxlidar.cli.common.console import DONE, warn
from jaxlidar.errors import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("poses", metavar="POSES", help="KITTI, TUM, 4x4, or a table with a header")
    poses.add_columns_flag(parser, "POSES")
    poses.add_reference_flags(parser, required=True)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.outputs.results import to_json
    from jaxlidar.io.poses.files import paired
    from jaxlidar.metrics.frames import frame_hints
    from jaxlidar.metrics.trajectory import ate, lag_of, trajectory_errors

    ours, theirs = poses.open_poses(args.poses, None, args.pose_columns), poses.open_reference(args)
    pair, hints = paired(ours, theirs), []
    if lag := lag_of(ours.times, theirs.times):
        way, times = "in order, as if the clocks differed", cast(Any, ours.times)
        shared = (times - lag >= times[0] - 0.01) & (times - lag <= times[-1] + 0.01)
        with contextlib.suppress(InputError):  # too few of their times agree
            timed = paired(ours._replace(poses=ours.poses[shared], times=times[shared]), theirs)
            if len(timed[0]) > 2 and ate(*timed) < ate(*pair) + 1e-3:
                pair, way = timed, "by time"
        hints = [f"the reference's times are {lag:+.6g} s from the poses'; rows are paired {way}"]
    hints += frame_hints(*pair)
    warn(hints)
    print(to_json(trajectory_errors(*pair) | {"notices": fitted(hints)}), end="")
    return DONE
