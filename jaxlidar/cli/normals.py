"""Write one scan with a normal for each point, in the scan's own order.

A point with no reliable normal gets (0, 0, 0).
"""

import argparse
import dataclasses
from pathlib import Path

from jaxlidar.cli.console import DONE, UNTRUSTED, say, show, warn
from jaxlidar.cli.flags import add_settings, read_settings
from jaxlidar.cli.scans import add_reading_flags, reading
from jaxlidar.errors import InputError
from jaxlidar.settings import NormalSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", metavar="SCAN", help="a cloud, a bag or a capture")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help=".ply, .pcd, .las, .laz, .npy, .npz or .csv"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    add_settings(parser, NormalSettings())
    add_reading_flags(parser, one_scan=True)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io import atomic, files
    from jaxlidar.io.sequence import read

    settings = read_settings(args, NormalSettings)
    files.writer_for(args.out)
    atomic.refuse_to_replace([Path(args.out)], args.overwrite)
    cloud = read(args.scan, args.scan_index, **reading(args))
    if not cloud.valid.any():
        raise InputError(args.scan, "holds no returns")

    from jaxlidar.workflows.normals import estimate_normals

    result = estimate_normals(cloud, **settings)
    warn(result.notices)
    files.write(
        args.out, dataclasses.replace(cloud, normals=result.normals), overwrite=args.overwrite
    )
    show(f"{result.valid.sum()} of {cloud.valid.sum()} returns have a normal ({result.method})")
    if not result.valid.any():
        say(f"{args.scan}: no point lies on a surface that could be fitted")
        return UNTRUSTED
    return DONE
