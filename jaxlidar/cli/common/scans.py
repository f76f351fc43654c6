"""The arguments that name scans, and the flags that say how to read them."""

import argparse
from pathlib import Path
from typing import Any

from jaxlidar.cli.common.console import warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.errors import InputError
from jaxlidar.settings import ReadSettings


def add_reading_flags(parser: argparse.ArgumentParser, one_scan: bool = False) -> None:
    """Those of `ReadSettings`; and `--scan-index` for a command that takes one scan."""
    group = parser.add_argument_group("reading")
    if one_scan:
        group.add_argument(
            "--scan-index",
            type=int,
            metavar="N",
            help="of a recording, from 0 (default: a bag's or capture's first; all of an E57 or .lvx)",
        )
    add_settings(group, ReadSettings())


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The checked values of the flags for `ReadSettings`."""
    return read_settings(args, ReadSettings)


def add_scans_argument(parser: argparse.ArgumentParser) -> None:
    """One recording: a folder, a quoted glob, a bag, a capture, or the files of a shell's glob."""
    parser.add_argument("scans", nargs="+", metavar="SCANS", help="a folder, glob, bag or capture")
    add_reading_flags(parser)


def open_scans(names: list[str], args: argparse.Namespace) -> Any:
    """The recording that `add_scans_argument` names."""
    from jaxlidar.io.sequence import in_natural_order, read_sequence, without_notes

    paths = in_natural_order(without_notes(list(map(Path, names))))
    scans = read_sequence(names[0] if len(names) == 1 else paths, **reading(args))
    if scans.ignored:
        warn([f"{len(scans.ignored)} other clouds there are left out (first: {scans.ignored[0]})"])
    warn(scans.notices)
    return scans


def output_names(scans: Any, unfit: tuple[str, ...] = ()) -> list[str]:
    """The scans' own names, or PCD files where their format cannot be written or is `unfit`."""
    from jaxlidar.io.files import WRITERS

    if len(scans.paths) != len(scans):
        stamps = [f"{time:.6f}.pcd" for time in (() if scans.times is None else scans.times)]
        in_order = stamps and stamps == sorted(set(stamps)) and scans.times[0] > 1e9
        return stamps if in_order else [f"{index:06d}.pcd" for index in range(len(scans))]
    kept = WRITERS.keys() - unfit
    names = [p.name if p.suffix.lower() in kept else f"{p.stem}.pcd" for p in scans.paths]
    if len(set(names)) < len(names):
        raise InputError(
            scans.paths[0].parent, "and another folder have scans of one name; take one at a time"
        )
    return names
