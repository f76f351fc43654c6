"""The arguments that name pose files, and the flags that say how to read them."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from jaxlidar.cli.common.console import warn
from jaxlidar.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxlidar.io.poses.files import Trajectory

_FLAG = "--pose-columns"
_BY_FLAG = re.compile(rf"(in its header or )?with {_FLAG}(, or in a header line)?")


def add_columns_flag(parser: argparse.ArgumentParser, of: str, flag: str = _FLAG) -> None:
    """The flag that names the columns of the pose file `of`."""
    about = f"of {of}, such as time,x,y,z,qw,qx,qy,qz (default: from its header or values)"
    parser.add_argument(flag, metavar="NAMES", help=about)


def open_poses(
    path: str, calib: str | None, columns: str | None, flag: str = _FLAG
) -> "Trajectory":
    """A pose file, with its notices shown. `flag` is the one that names its columns, if any does."""
    from jaxlidar.io.poses.files import read_poses

    try:
        trajectory = read_poses(path, calib, columns=columns)
    except InputError as error:
        cause = error.cause if flag else _BY_FLAG.sub("in a header line", error.cause)
        raise InputError(error.subject, cause.replace(_FLAG, flag)) from error
    warn(trajectory.notices)
    return trajectory


def one_pose(path: str, units: tuple[float, ...] = (1.0, 1.0, 1.0)) -> "np.ndarray":
    """The only pose in a file, in metres. The file is in `units`, unless it names its own."""
    from jaxlidar.host_poses import scaled

    found = open_poses(path, None, None, flag="")
    if len(found.poses) != 1:
        raise InputError(path, f"has {len(found.poses)} poses, where one is expected")
    return found.poses[0] if found.has_unit else scaled(found.poses[0], units)


def add_reference_flags(parser: argparse.ArgumentParser, required: bool = False) -> None:
    """`--reference` and the flags that describe it."""
    parser.add_argument(
        "--reference",
        required=required,
        metavar="POSES",
        help="report the error against these poses",
    )
    parser.add_argument("--calib", metavar="FILE", help="KITTI's calib.txt, for its camera poses")
    add_columns_flag(parser, "--reference", "--reference-columns")


def open_reference(args: argparse.Namespace) -> "Trajectory":
    """The file of `--reference`."""
    return open_poses(args.reference, args.calib, args.reference_columns, "--reference-columns")


def read_reference(
    args: argparse.Namespace, scans: Any, units: tuple[float, ...] = (1.0, 1.0, 1.0)
) -> "tuple[np.ndarray, np.ndarray] | None":
    """The scans that have a reference pose, and those poses in metres; `units` as for `one_pose`."""
    from jaxlidar.host_poses import scaled
    from jaxlidar.io.poses.files import poses_for
    from jaxlidar.metrics.trajectory import lag_of

    if not args.reference:
        return None
    found = open_reference(args)
    rows, poses = poses_for(found, scans.names, scans.times)
    if len(rows) == len(found.poses) and (lag := lag_of(scans.times, found.times)):
        warn([f"{found.name}: its times are {lag:+.6g} s from the scans', yet rows pair in order"])
    return rows, poses if found.has_unit else scaled(poses, units)
