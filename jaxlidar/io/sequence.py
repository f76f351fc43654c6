"""A recording as a lazy sequence of scans."""

import collections
import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import READERS, PathLike, read


class ScanSequence:
    """Scans that are read one at a time as they are iterated; it can be iterated again.

    Attributes:
      paths: the files, in order.
      times: seconds of each scan if the file names are time stamps, and else None.
      ignored: clouds in the same folder that were taken for strays.
    """

    def __init__(self, paths: Iterable[Path], ignored: Iterable[Path] = ()) -> None:
        self.paths = tuple(paths)
        self.ignored = tuple(ignored)
        stamps = [_stamp(path) for path in self.paths]
        self.times = None if None in stamps else np.array(stamps)

    def __len__(self) -> int:
        return len(self.paths)

    def __iter__(self) -> Iterator[Cloud]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Cloud:
        path = self.paths[index]
        # A raw scan with no points is a file with no bytes; it keeps its place in the run.
        if path.suffix.lower() == ".bin" and path.is_file() and not path.stat().st_size:
            return Cloud(np.zeros((0, 3)), name=str(path))
        return read(path)


def read_sequence(scans: PathLike | Iterable[PathLike]) -> ScanSequence:
    """The scans in a folder, a glob or a list of files.

    Folders and globs are put in natural order (2 before 10); a list keeps its own. Of a folder's
    files, only those of its most common format count, and numbered ones before unnumbered ones.
    """
    if not isinstance(scans, str | os.PathLike):
        return ScanSequence(map(Path, scans))
    path = Path(scans)
    if path.is_file():
        return ScanSequence([path])
    if path.is_dir():
        return _folder(path)
    found = _clouds(map(Path, glob.glob(os.fspath(scans))))
    if not found:
        raise InputError(scans, "is no folder or file, and as a pattern it matches no scan")
    return ScanSequence(in_natural_order(found))


def _folder(folder: Path) -> ScanSequence:
    try:
        entries = sorted(folder.iterdir())
        found = _clouds(entries)
        if not found:
            inner = [entry for entry in entries if entry.is_dir() and _clouds(entry.iterdir())]
            hint = f"; did you mean {inner[0]}?" if inner else ""
            raise InputError(folder, f"holds no scans ({', '.join(READERS)}){hint}")
    except OSError as error:
        raise InputError(folder, f"cannot be read: {error.strerror}") from error
    numbered = [path for path in found if re.search("[0-9]", path.stem)] or found
    kinds = collections.Counter(path.suffix.lower() for path in numbered).most_common(2)
    if len(kinds) == 2 and kinds[0][1] == kinds[1][1]:
        first, second = (kind for kind, _ in kinds)
        raise InputError(
            folder, f"holds as many {first} as {second} files; choose with '{folder}/*{first}'"
        )
    scans = {path for path in numbered if path.suffix.lower() == kinds[0][0]}
    return ScanSequence(in_natural_order(scans), (path for path in found if path not in scans))


def _clouds(paths: Iterable[Path]) -> list[Path]:
    visible = (path for path in paths if not path.name.startswith("."))
    return [path for path in visible if path.suffix.lower() in READERS and not path.is_dir()]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Paths by time stamp if all are named by one, and else with digits compared as numbers."""

    def natural(path: Path) -> tuple[list[str | int], Path]:
        parts = re.split("([0-9]+)", str(path))
        return [int(part) if i % 2 else part.lower() for i, part in enumerate(parts)], path

    ordered = sorted(paths, key=natural)
    if all(_stamp(path) is not None for path in ordered):
        ordered.sort(key=lambda path: _stamp(path) or 0.0)
    return ordered


def _stamp(path: Path) -> float | None:
    """Unix time from `<sec>_<nsec>`, `<sec>.<fraction>`, or a count of ms, µs or ns."""
    if match := re.fullmatch("([0-9]{10})_([0-9]{1,9})", path.stem):
        return int(match[1]) + int(match[2]) * 1e-9
    if match := re.fullmatch(r"(1[0-9]{9})(?:\.([0-9]+)|((?:[0-9]{3}){1,3}))", path.stem):
        return float(f"{match[1]}.{match[2] or match[3]}")
    return None
