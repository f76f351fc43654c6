"""The folder that a command writes its results to."""

import argparse
import contextlib
import itertools
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

from jaxlidar.cli.common import advice, signals
from jaxlidar.cli.common.console import INTERRUPTED, say, show
from jaxlidar.errors import InputError, OutputError

POSE_FILES = ("poses_kitti.txt", "poses_tum.txt")

_ALWAYS = ("result.json", "report.html")
_UNPLACED = "the run stopped before these poses were adjusted to the end, placed or checked"

_under_way: list[tuple["Publication", contextlib.ExitStack]] = []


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
      digests: of those files that need not be read again to be listed.
      poses: gives the poses so far and their times, for a run that ends before it has written any.
    """

    def __init__(
        self, args: argparse.Namespace, folder: Path, scratch: Path, names: list[str]
    ) -> None:
        self._args, self.folder, self.scratch, self._names = args, folder, scratch, names
        self.place: Path | None = None
        self.digests: dict[str, str] = {}
        self.poses: Callable[[], tuple[Any, Any]] = lambda: ((), None)

    def publish(self, **findings: Any) -> None:
        """Moves those that are not in `place` yet, and changes these findings in `result.json`."""
        from jaxlidar.io.outputs import atomic
        from jaxlidar.io.outputs.provenance import RESULT, StoredResult, digest

        with signals.undisturbed():
            digests = {
                name: self.digests.get(name) or digest(self.scratch / name)
                for name in atomic.files_under(self.scratch)
                if name != RESULT and not (self.place and (self.place / name).exists())
            }
            for name in digests if self.place else ():
                shutil.move(self.scratch / name, Path(self.place or "", name))
            StoredResult(self.place or self.scratch).amend(findings, digests)
            self.place = self.place or _publish(self._args, self.scratch, self.folder, [*digests])

    def salvage(self) -> None:
        """Publishes the files that are whole, as a result that says which are `missing`."""
        from jaxlidar.io.outputs import atomic
        from jaxlidar.io.outputs.results import write_result
        from jaxlidar.io.poses.files import write_poses

        with signals.undisturbed(), contextlib.suppress(OutputError, OSError):
            (poses, times), findings = self.poses(), dict[str, Any](trusted=False)
            if len(poses) > 1 and not (self.place or (self.scratch / POSE_FILES[0]).exists()):
                write_poses(self.scratch, poses, None if times is None else times[: len(poses)])
                findings["notices"] = [_UNPLACED]
            if not (whole := atomic.files_under(self.scratch)):
                return
            if not self.place and "result.json" not in whole:
                write_result(self.scratch, self._args.command, findings, {})
            places = self.scratch, self.place or self.scratch
            missing = [n for n in self._names if not any((p / n).exists() for p in places)]
            self.publish(missing=missing, **{} if self.place else {"partial": True})
            say(f"what was finished is in {self.place}{os.sep}")


@contextlib.contextmanager
def publication(
    args: argparse.Namespace, names: Iterable[str], within: str = ""
) -> Iterator[Publication]:
    """Its scratch folder lies `within` the output folder, and is gone when the block ends.

    A folder that cannot be written, or where `names` may not be (see `replacing`), is refused here,
    before the work begins. If anything but bad input ends the block, what is finished is kept.
    """
    from jaxlidar.io.outputs.atomic import staged

    _check_names(args, names := list(names))
    folder = Path(args.out) if args.out else _new_run(args.command)
    with contextlib.ExitStack() as stack:
        for made in [folder] * (not args.out) + [folder / within] * bool(within):
            stack.callback(_remove_if_empty, made)
        scratch = stack.enter_context(staged(folder / within, known_as=folder))
        files = Publication(args, folder, scratch, [*names, *_ALWAYS])
        _under_way.append((files, stack))
        stack.callback(_under_way.pop)
        try:
            yield files
        except BaseException as error:
            if not isinstance(error, InputError):
                files.salvage()
            raise
    show(f"results are in {files.place}{os.sep}: open report.html")


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def leave(message: str = "interrupted", code: int = INTERRUPTED) -> NoReturn:
    """Keeps what is finished and ends the process, from any thread and whatever the others do."""
    try:
        sys.setswitchinterval(1e-4)  # or a busy thread would hold up each system call for 5 ms
        signals.moving.acquire()
        for files, stack in list(_under_way):
            with stack:
                files.salvage()
        say(message)
    finally:
        os._exit(code)


@contextlib.contextmanager
def output_folder(args: argparse.Namespace, names: Iterable[str]) -> Iterator[Path]:
    """The scratch folder of a `publication`, whose files move when the block ends."""
    with publication(args, names) as files:
        yield files.scratch
        files.publish()


def _publish(args: argparse.Namespace, scratch: Path, folder: Path, names: list[str]) -> Path:
    """Returns where the result went. A partial one never takes the place of a whole one."""
    from jaxlidar.cli.common.replacing import Guard
    from jaxlidar.io.outputs import atomic
    from jaxlidar.io.outputs.provenance import RESULT, StoredResult, digest

    result, earlier, names = StoredResult(scratch), StoredResult(folder), [*names, RESULT]
    if result.partial and earlier.names and not earlier.partial:
        say(f"{folder} keeps its earlier result, which is whole")
    else:
        try:
            going, staying = Guard(args).outgoing(folder, names)
        except OutputError as error:  # it appeared or changed during the work
            say(f"warning: {error}")
        else:
            result.amend({}, {name: digest(folder / name) for name in staying})
            atomic.publish(scratch, folder, going, names)
            return folder
    hidden = shutil.ignore_patterns(f"{atomic.SCRATCH}*")
    return Path(shutil.copytree(scratch, _new_run(args.command), ignore=hidden, dirs_exist_ok=True))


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

    write_result(folder, command, findings := advice.fitted(findings), settings)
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
    notes = list(filter(advice.ROUTINE.search, verdict.warnings))
    verdict = verdict._replace(
        findings=advice.fitted([*verdict.findings, *notes]),
        warnings=advice.fitted([own for own in verdict.warnings if own not in notes]),
    )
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
    from jaxlidar.io.outputs.atomic import clear_abandoned

    for earlier in Path("runs").glob("*-*-*"):  # no later run would write there
        clear_abandoned(earlier.absolute())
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
