"""The flags for the files that are made from a finished map's scans."""

import argparse
from pathlib import Path
from typing import Any

from jaxlidar.errors import InputError

_DENSE, _GRID, _IMAGE = "dense.laz", "occupancy.yaml", "occupancy.pgm"


def add_product_flags(parser: argparse.ArgumentParser) -> None:
    """`--dense`, `--occupancy` and their options."""
    parser.add_argument(
        "--dense",
        action="store_true",
        help=f"also write {_DENSE}: every return, with its fields and its class",
    )
    parser.add_argument(
        "--clean",
        action="store_true",
        help=f"leave moving things, the sensor's carrier and noise out of {_DENSE}",
    )
    parser.add_argument(
        "--occupancy", action="store_true", help=f"also write {_IMAGE} and {_GRID}, for Nav2"
    )
    parser.add_argument(
        "--occupancy-band",
        metavar="LOW,HIGH",
        help="metres above the ground in which things are obstacles (default: from the data)",
    )
    parser.add_argument(
        "--occupancy-resolution",
        type=float,
        metavar="X",
        help="metres across a cell of the grid (default: from the data)",
    )


def product_files(args: argparse.Namespace) -> list[str]:
    """The names of those that are asked for."""
    return [_DENSE] * args.dense + [_GRID, _IMAGE] * args.occupancy


def product_arguments(args: argparse.Namespace, folder: Path) -> dict[str, Any]:
    """The keywords of `build_map` that write them to `folder`."""
    band = args.occupancy_band
    try:
        heights = None if band is None else tuple(map(float, band.split(",")))
    except ValueError as error:
        raise InputError("--occupancy-band", f"must be LOW,HIGH in metres, not {band!r}") from error
    return {
        "dense": folder / _DENSE if args.dense else None,
        "clean": args.clean,
        "occupancy": folder / _GRID if args.occupancy else None,
        "occupancy_band": heights,
        "occupancy_resolution": args.occupancy_resolution,
    }
