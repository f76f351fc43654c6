"""Writes that either happen whole or leave things as they were."""

import contextlib
import functools
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxlidar.errors import OutputError

SCRATCH = ".partial-"
_ON_THIS_HOST = f"{SCRATCH}{zlib.crc32(platform.node().encode()):08x}-"


@contextlib.contextmanager
def staged(folder: Path, known_as: Path | None = None) -> Iterator[Path]:
    """A hidden scratch folder inside `folder`. It is gone when the block ends, however it ends.

    Errors name its files as if they were in `known_as`, or else in `folder`.
    """
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        clear_abandoned(folder.absolute())
        prefix = f"{_ON_THIS_HOST}{os.getpid()}-"
        with tempfile.TemporaryDirectory(
            None, prefix, folder, ignore_cleanup_errors=True
        ) as scratch:
            try:
                yield Path(scratch)
            except OutputError as error:
                subject = error.subject.replace(scratch, str(known_as or folder))
                raise OutputError(subject, error.cause) from error
    except OSError as error:
        raise OutputError(
            known_as or folder, f"cannot be written: {error.strerror or error}"
        ) from error
    finally:
        for path in missing:
            with contextlib.suppress(OSError):
                path.rmdir()  # succeeds only on a folder that we made and left empty


@functools.lru_cache(16)
def clear_abandoned(folder: Path) -> None:
    """Removes, once, the scratch folders there whose processes on this host were killed."""
    for scratch in folder.glob(f"{_ON_THIS_HOST}*") if os.name == "posix" else ():
        with contextlib.suppress(PermissionError, ValueError, OverflowError):
            try:
                os.kill(int(scratch.name.split("-")[2]), 0)  # only asks whether it exists
            except ProcessLookupError:
                shutil.rmtree(scratch, ignore_errors=True)


def files_under(folder: Path) -> list[str]:
    """The files at any depth, by their names from `folder` on, with forward slashes; no scratch."""
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    names = (path.relative_to(folder).as_posix() for path in found)
    return sorted(name for name in names if f"/{SCRATCH}" not in f"/{name}")


def publish(scratch: Path, folder: Path, outgoing: Iterable[str], names: Iterable[str]) -> None:
    """Swaps the files `outgoing` of `folder` for the `names` of `scratch`: all of them, or none.

    No other file is replaced or removed.
    """
    outgoing, moved = list(outgoing), list[tuple[Path, Path]]()
    with staged(folder) as aside:
        moves = [(folder / name, aside / name) for name in outgoing]
        moves += [(scratch / name, folder / name) for name in names]
        try:
            for source, target in moves:
                _refuse_to_replace(target)
                target.parent.mkdir(parents=True, exist_ok=True)
                moved.append((source, target))
                os.replace(source, target)
        except BaseException:
            for source, target in reversed(moved):
                if not os.path.lexists(source):
                    os.replace(target, source)
            raise
    for emptied in {Path(name).parent for name in outgoing} - {Path()}:
        with contextlib.suppress(OSError):
            (folder / emptied).rmdir()


@contextlib.contextmanager
def new_file(path: Path, overwrite: bool, is_synced: bool = False) -> Iterator[BinaryIO]:
    """An open file that appears at `path` when the block ends well; after a power cut too, if `is_synced`."""
    _refuse_to_replace(path, overwrite)
    with staged(path.parent) as scratch:
        try:
            with open(scratch / path.name, "w+b") as file:
                yield file
                if is_synced:
                    file.flush()
                    os.fsync(file.fileno())
            _refuse_to_replace(path, overwrite)
            os.replace(scratch / path.name, path)
        except Exception as error:
            if fault := _failure_to_append(scratch / path.name, error):
                raise OutputError(path, f"cannot be written: {fault.strerror or fault}") from error
            raise


def _failure_to_append(path: Path, error: Exception) -> OSError | None:
    """LAZ and NumPy's writers hide a full disk behind errors of their own, so this tries once more."""
    try:
        with open(path, "ab") as file:
            file.write(bytes(1 << 16))
    except OSError as fault:
        return fault
    return error if isinstance(error, OSError) else None


def _refuse_to_replace(path: Path, overwrite: bool = False) -> None:
    if path.is_dir():
        raise OutputError(path, "is a folder, where a file is to be written")
    if not overwrite and os.path.lexists(path):
        raise OutputError(path, "exists already; choose another name, or pass --overwrite")
