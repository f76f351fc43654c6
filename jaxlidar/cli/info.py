"""Describe one cloud, as JSON: its returns, bounds, fields and beam grid."""

import argparse

from jaxlidar.cli.console import DONE


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.results import to_json
    from jaxlidar.workflows.description import describe

    print(to_json(describe(args.file)), end="")
    return DONE
