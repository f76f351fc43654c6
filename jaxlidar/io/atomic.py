"""Writes that either happen whole or leave things as they were."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxlidar.errors import OutputError


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    """Raises if something is in the way of one of `paths`."""
    for path in paths:
        if not overwrite and os.path.lexists(path):
            raise OutputError(path, "exists already; choose another name, or pass --overwrite")


@contextlib.contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden scratch folder whose entries move into `folder` when the block ends well.

    Entries of `folder` under other names stay. Nothing moves until everything is written.
    """
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            try:
                yield new
            except OutputError as error:
                subject = error.subject.replace(str(new), str(folder))
                raise OutputError(subject, error.cause) from error
            _publish(new, old, folder, overwrite)
    except OSError as error:
        raise OutputError(folder, f"cannot be written: {error.strerror or error}") from error
    finally:
        for path in missing:
            with contextlib.suppress(OSError):
                path.rmdir()  # succeeds only on a folder that we made and left empty


def _publish(new: Path, old: Path, folder: Path, overwrite: bool) -> None:
    entries = sorted(new.iterdir())
    refuse_to_replace((folder / entry.name for entry in entries), overwrite)
    for entry in entries:
        if entry.is_file() and (folder / entry.name).is_dir():
            raise OutputError(folder / entry.name, "is a folder, where a file is to be written")
    for entry in entries:
        if entry.is_dir() and os.path.lexists(folder / entry.name):
            shutil.move(folder / entry.name, old)
        os.replace(entry, folder / entry.name)


@contextlib.contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """An open file that appears at `path` when the block ends well."""
    refuse_to_replace([path], overwrite)
    with staged(path.parent, overwrite) as scratch:
        try:
            with open(scratch / path.name, "w+b") as file:
                yield file
        except OSError as error:
            raise OutputError(path, f"cannot be written: {error.strerror or error}") from error
