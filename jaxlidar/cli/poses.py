"""The arguments that name pose files, and the flags that say how to read them."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

    from jaxlidar.io.poses import Trajectory


def add_reference_flags(parser: argparse.ArgumentParser, required: bool = False) -> None:
    """`--reference` and the flags that describe it."""
    parser.add_argument(
        "--reference",
        required=required,
        metavar="POSES",
        help="report the error against these poses",
    )
    parser.add_argument("--calib", metavar="FILE", help="KITTI's calib.txt, for its camera poses")


def open_reference(args: argparse.Namespace) -> "Trajectory":
    """The file of `--reference`."""
    from jaxlidar.io.poses import read_poses

    return read_poses(args.reference, args.calib)


def read_reference(args: argparse.Namespace, scans: Any) -> "tuple[np.ndarray, np.ndarray] | None":
    """The scans that have a reference pose, and those poses."""
    from jaxlidar.io.poses import poses_for

    return poses_for(open_reference(args), scans.names, scans.times) if args.reference else None
