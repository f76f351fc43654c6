"""The SCANS argument."""

import argparse
from pathlib import Path
from typing import Any

from jaxlidar.cli.console import warn


def add_scans_argument(parser: argparse.ArgumentParser) -> None:
    """One recording: a folder, a quoted glob, or the files that a shell made of a glob."""
    parser.add_argument("scans", nargs="+", metavar="SCANS", help="a folder or a glob of scans")


def open_scans(names: list[str]) -> Any:
    """The recording that `add_scans_argument` names."""
    from jaxlidar.io.sequence import in_natural_order, read_sequence

    scans = read_sequence(names[0] if len(names) == 1 else in_natural_order(map(Path, names)))
    if scans.ignored:
        warn([f"{len(scans.ignored)} other clouds there are left out (first: {scans.ignored[0]})"])
    return scans
