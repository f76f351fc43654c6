"""The flags that place a map on the earth."""

import argparse
from typing import Any


def add_georeference_flags(parser: argparse.ArgumentParser) -> None:
    """`--gnss`, `--antenna`, `--control` and `--crs`."""
    parser.add_argument("--gnss", metavar="FILE|TOPIC", help="place the map by these fixes")
    parser.add_argument(
        "--antenna",
        metavar="X,Y,Z",
        help="its place in the LiDAR's frame, in metres (default: estimated)",
    )
    parser.add_argument("--control", metavar="FILE", help="a table of control and check points")
    parser.add_argument(
        "--crs",
        help="the system of the outputs, the control points and --poses, such as EPSG:25832 "
        "(default: the UTM zone of the fixes)",
    )


def georeference_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keywords of `build_map`."""
    antenna = None if args.antenna is None else args.antenna.split(",")
    return {"gnss": args.gnss, "antenna": antenna, "control": args.control, "crs": args.crs}
