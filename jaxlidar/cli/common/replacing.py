"""The one rule for what a command may replace or remove.

It may do so only under `--overwrite`, only to a file that an earlier run of ours wrote there and
that has not changed since, and never to one of its own inputs, by whatever link that is reached.
"""

import argparse
import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.outputs import atomic, provenance
from jaxlidar.io.sequence import files_of

_OUTPUT_ARGUMENTS = ("out", "save_index")


class Guard:
    """Applies the rule for one command line."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args

    def check_folder(self, folder: Path, names: Iterable[str]) -> None:
        """Raises unless these files may be written. A name that ends in / claims a whole folder."""
        earlier = provenance.StoredResult(folder)
        for name in names:
            if name.endswith("/") and (folder / name).is_dir():
                inside = atomic.files_under(folder / name)
                claimed = [name + file for file in inside if not file.startswith(".")]
            else:
                claimed = [name.rstrip("/")]
            for file in claimed:
                self._check(folder / file, functools.partial(earlier.is_intact, file))
            for place in (folder / parent for parent in Path(name, "_").parents[1:-1]):
                if os.path.lexists(place) and not place.is_dir():
                    raise OutputError(place, "is a file, where a folder is to be made")

    def check_file(self, path: Path, is_result: Callable[[Path], bool]) -> None:
        """Raises unless a file outside a result folder may be written.

        `is_result` knows the command's own product by its content, where no note of it was kept.
        """
        self._check(path, lambda: provenance.is_noted(path) or is_result(path))
        with atomic.staged(path.parent):
            pass

    def outgoing(self, folder: Path, written: list[str]) -> tuple[list[str], list[str]]:
        """The earlier result's files that make way for those `written`, and the ones that stay.

        It goes as a whole, so that nothing stale lies beside the new one. But if the command read
        from it, only the files in the way go.
        """
        earlier = provenance.StoredResult(folder)
        ours = set(filter(earlier.is_intact, earlier.names))
        for name in written:
            self._check(folder / name, functools.partial(ours.__contains__, name))
        in_use = any(self._is_input(folder / name) for name in earlier.names)
        going = ours & set(written) if in_use else ours
        return sorted(going), sorted(ours - going)

    def _check(self, path: Path, is_ours: Callable[[], bool]) -> None:
        if not os.path.lexists(path):
            return
        if self._is_input(path):
            raise OutputError(path, "is an input, which is never replaced; write somewhere else")
        if path.is_symlink() or not path.is_file() or not is_ours():
            raise OutputError(
                path,
                "exists already and is not an unchanged result of jaxlidar, so even --overwrite "
                "leaves it; move it away, or write somewhere else",
            )
        if not self._args.overwrite:
            raise OutputError(path, "exists already; choose another name, or pass --overwrite")

    def _is_input(self, path: Path) -> bool:
        return _identity(path) in self._inputs

    @functools.cached_property
    def _inputs(self) -> set[tuple[int, int] | None]:
        """Every file that any argument names, so that no command has a list to keep up."""
        paths: list[Path] = []
        texts = {a.dest for a in self._args.actions if a.nargs != 0 and not (a.type or a.choices)}
        for key in texts - set(_OUTPUT_ARGUMENTS):
            value = getattr(self._args, key)
            for word in filter(None, value if isinstance(value, list) else [value]):
                with contextlib.suppress(InputError, OSError):
                    paths += files_of(word)[0]
        return set(map(_identity, paths)) - {None}


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file, through symbolic and hard links."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
