"""Describe one cloud, as JSON: its returns, bounds, fields and beam grid."""

import argparse

from jaxlidar.cli.common.console import DONE
from jaxlidar.cli.common.scans import add_reading_flags, reading


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a cloud, a bag or a capture")
    add_reading_flags(parser, one_scan=True)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.outputs.results import to_json
    from jaxlidar.workflows.description import describe

    print(to_json(describe(args.file, args.scan_index, **reading(args))), end="")
    return DONE
