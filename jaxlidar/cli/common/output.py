"""The folder that a command writes its results to."""

import argparse
import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxlidar.cli.common import signals
from jaxlidar.cli.common.console import say, show
from jaxlidar.errors import OutputError

POSE_FILES = ("poses_kitti.txt", "poses_tum.txt")

_ALWAYS = ("result.json", "report.html")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """`--out` and `--overwrite`."""
    parser.add_argument("--out", metavar="DIR", help="for results (default: a new folder in runs/)")
    add_overwrite_flag(parser)


def add_overwrite_flag(parser: argparse.ArgumentParser) -> None:
    """`--overwrite`."""
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace jaxlidar's earlier results there, but never an input or any other file",
    )


class Publication:
    """A command's files on their way to its folder.

    Attributes:
      folder: `--out`, or a new one.
      scratch: where they are written.
      place: where they went, which is another folder if this one could not take them; None until then.
    """

    def __init__(self, args: argparse.Namespace, folder: Path, scratch: Path) -> None:
        self._args, self.folder, self.scratch = args, folder, scratch
        self.place: Path | None = None

    def publish(self, digests: Mapping[str, str] | None = None) -> None:
        """Moves them. Files that have `digests` are not read again to be listed."""
        with signals.handled(signals.ignore):  # the work is done, and only has to be moved
            self.place = _publish(self._args, self.scratch, self.folder, digests or {})

    def amend(self, findings: Mapping[str, Any]) -> None:
        """Adds the files that were written since, and changes those findings in `result.json`."""
        from jaxlidar.io.outputs import atomic
        from jaxlidar.io.outputs.provenance import StoredResult, digest

        assert self.place
        with signals.handled(signals.ignore):
            names = [
                name
                for name in atomic.files_under(self.scratch)
                if not (self.place / name).exists()
            ]
            digests = {name: digest(self.scratch / name) for name in names}
            for name in names:
                shutil.move(self.scratch / name, self.place / name)
            StoredResult(self.place).amend(findings, digests)


@contextlib.contextmanager
def publication(
    args: argparse.Namespace, names: Iterable[str], within: str = ""
) -> Iterator[Publication]:
    """Its scratch folder lies `within` the output folder, and is gone when the block ends.

    A folder that cannot be written, or where `names` may not be (see `replacing`), is refused here,
    before the work begins.
    """
    from jaxlidar.io.outputs.atomic import staged

    _check_names(args, names)
    folder = Path(args.out) if args.out else _new_run(args.command)
    try:
        with staged(folder / within, known_as=folder) as scratch:
            yield (found := Publication(args, folder, scratch))
    finally:
        for made in [folder / within] * bool(within) + [folder] * (not args.out):
            with contextlib.suppress(OSError):
                made.rmdir()  # only if it is empty
    show(f"results are in {found.place}{os.sep}: open report.html")


@contextlib.contextmanager
def output_folder(
    args: argparse.Namespace, names: Iterable[str], digests: Mapping[str, str] | None = None
) -> Iterator[Path]:
    """The scratch folder of a `publication`, whose files move when the block ends well."""
    with publication(args, names) as files:
        yield files.scratch
        files.publish(digests)


def _publish(
    args: argparse.Namespace, scratch: Path, folder: Path, digests: Mapping[str, str]
) -> Path:
    """Returns where the result went. A partial one never takes the place of a whole one."""
    from jaxlidar.cli.common.replacing import Guard
    from jaxlidar.io.outputs import atomic
    from jaxlidar.io.outputs.provenance import StoredResult, digest

    result, earlier = StoredResult(scratch), StoredResult(folder)
    if result.partial and earlier.names and not earlier.partial:
        say(f"{folder} keeps its earlier result, which is whole")
    else:
        try:
            going, staying = Guard(args).outgoing(folder, atomic.files_under(scratch))
        except OutputError as error:  # it appeared or changed during the work
            say(f"warning: {error}")
        else:
            result.list_files({**{name: digest(folder / name) for name in staying}, **digests})
            atomic.publish(scratch, folder, going)
            return folder
    result.list_files(digests)
    return Path(shutil.copytree(scratch, _new_run(args.command), dirs_exist_ok=True))


def save_result(
    folder: Path,
    command: str,
    findings: dict[str, Any],
    settings: dict[str, Any],
    contents: Any,
    tables: Mapping[str, Any] | None = None,
) -> None:
    """Writes `result.json`, and `report.html` with these `report.contents` and further `tables`."""
    from jaxlidar.io.outputs.results import write_result
    from jaxlidar.report.page import write_report

    write_result(folder, command, findings, settings)
    scans = findings["scans"] if isinstance(findings.get("scans"), list) else []
    rows = [
        {key: value for key, value in scan.items() if key not in ("pose", "gravity")}
        for scan in scans
    ]
    tables = {
        **(tables or {}),
        "Scans, flagged ones first": sorted(rows, key=lambda row: not row.get("flags")),
        "Settings": [{"setting": key, "value": value} for key, value in settings.items()],
    }
    verdict, sections = contents
    words = (
        word for own in settings.values() for word in (own if isinstance(own, list) else [own])
    )
    folders = {os.path.dirname(word.rstrip(os.sep)) for word in words if isinstance(word, str)}
    write_report(
        folder, command, verdict, sections, tables, filter(os.path.isdir, folders - {os.sep})
    )


def check_output(args: argparse.Namespace, names: Iterable[str]) -> None:
    """Refuses now what `output_folder` would refuse later; it leaves nothing behind."""
    from jaxlidar.io.outputs.atomic import staged

    _check_names(args, names)
    with staged(Path(args.out or "runs")):
        pass


def _check_names(args: argparse.Namespace, names: Iterable[str]) -> None:
    from jaxlidar.cli.common.replacing import Guard

    if args.out:  # a folder of our own choosing is new
        Guard(args).check_folder(Path(args.out), (*names, *_ALWAYS))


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
