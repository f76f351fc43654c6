"""The folder that a command writes its results to."""

import argparse
import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxlidar.cli.console import show
from jaxlidar.errors import OutputError

POSE_FILES = ("poses_kitti.txt", "poses_tum.txt")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """`--out` and `--overwrite`."""
    parser.add_argument("--out", metavar="DIR", help="for results (default: a new folder in runs/)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


@contextlib.contextmanager
def output_folder(args: argparse.Namespace, names: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move to `--out` when the block ends well.

    A folder that cannot be written, or that holds `result.json` or one of `names` without
    `--overwrite`, is refused here, before the work begins.
    """
    from jaxlidar.io.atomic import refuse_to_replace, staged

    folder = Path(args.out) if args.out else _new_run(args.command)
    refuse_to_replace((folder / name for name in ("result.json", *names)), args.overwrite)
    try:
        with staged(folder, args.overwrite) as scratch:
            yield scratch
    finally:
        if not args.out:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if the run failed and left it empty
    show(f"results are in {folder}{os.sep}")


def check_output(args: argparse.Namespace, names: Iterable[str]) -> None:
    """Refuses now what `output_folder` would refuse later; it leaves nothing behind."""
    from jaxlidar.io.atomic import refuse_to_replace, staged

    if args.out:
        refuse_to_replace(
            (Path(args.out, name) for name in ("result.json", *names)), args.overwrite
        )
    with staged(Path(args.out or "runs"), overwrite=False):
        pass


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
