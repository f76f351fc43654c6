"""The folder that a command writes its results to."""

import argparse
import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxlidar.cli.console import show
from jaxlidar.errors import OutputError

POSE_FILES = ("poses_kitti.txt", "poses_tum.txt")

_ALWAYS = ("result.json", "report.html")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """`--out` and `--overwrite`."""
    parser.add_argument("--out", metavar="DIR", help="for results (default: a new folder in runs/)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


@contextlib.contextmanager
def output_folder(args: argparse.Namespace, names: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move to `--out` when the block ends well.

    A folder that cannot be written, or that holds a result, a report or one of `names` without
    `--overwrite`, is refused here, before the work begins.
    """
    from jaxlidar.io.atomic import staged

    folder = Path(args.out) if args.out else _new_run(args.command)
    _refuse_earlier_results(args, names)
    try:
        with staged(folder, args.overwrite) as scratch:
            yield scratch
    finally:
        if not args.out:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if the run failed and left it empty
    show(f"results are in {folder}{os.sep}: open report.html")


def save_result(
    folder: Path, command: str, findings: dict[str, Any], settings: dict[str, Any], contents: Any
) -> None:
    """Writes `result.json`, and `report.html` with these `report.contents`."""
    from jaxlidar.io.results import write_result
    from jaxlidar.report.page import write_report

    write_result(folder, command, findings, settings)
    scans = findings["scans"] if isinstance(findings.get("scans"), list) else []
    rows = [
        {key: value for key, value in scan.items() if key not in ("pose", "gravity")}
        for scan in scans
    ]
    tables = {
        "Scans, flagged ones first": sorted(rows, key=lambda row: not row.get("flags")),
        "Settings": [{"setting": key, "value": value} for key, value in settings.items()],
    }
    verdict, sections = contents
    write_report(folder, command, verdict, sections, tables)


def check_output(args: argparse.Namespace, names: Iterable[str]) -> None:
    """Refuses now what `output_folder` would refuse later; it leaves nothing behind."""
    from jaxlidar.io.atomic import staged

    _refuse_earlier_results(args, names)
    with staged(Path(args.out or "runs"), overwrite=False):
        pass


def _refuse_earlier_results(args: argparse.Namespace, names: Iterable[str]) -> None:
    from jaxlidar.io.atomic import refuse_to_replace

    if args.out:  # a folder of our own choosing is new
        refuse_to_replace((Path(args.out, name) for name in (*_ALWAYS, *names)), args.overwrite)


def _new_run(command: str) -> Path:
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            folder.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        except OSError as error:
            raise OutputError(folder, f"cannot be made: {error.strerror}; pass --out") from error
    return folder
