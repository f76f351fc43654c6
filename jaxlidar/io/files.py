"""The formats by their endings; opening and writing one file."""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import text, units
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.settings import ReadSettings

PathLike = str | os.PathLike[str]

TABLES = (".asc", ".csv", ".pts", ".tsv", ".txt", ".xyz", ".xyzn", ".xyzrgb")

# Ending -> "module.function" in `formats`. A module is imported when its format is met.
READERS = {
    ".bin": "raw.read",
    ".las": "las.read",
    ".laz": "las.read",
    ".npy": "arrays.read_npy",
    ".npz": "arrays.read_npz",
    ".pcd": "pcd.read",
    ".ply": "ply.read",
    **dict.fromkeys(TABLES, "tables.read"),
}
WRITERS = {ending: reader.replace("read", "write") for ending, reader in READERS.items()}

WRAPPERS = (".active", ".zstd")  # follow the ending of a bag that is unfinished, or compressed

# Ending -> module in `recordings`, for the files that hold many scans.
RECORDINGS = {
    **dict.fromkeys((".bag", ".db3", ".mcap", *WRAPPERS), "bags"),
    **dict.fromkeys((".pcap", ".pcapng"), "captures"),
    **dict.fromkeys((".lvx", ".lvx2"), "lvx"),
    ".e57": "e57",
    ".osf": "osf",
    ".ptx": "ptx",
}
ENDINGS = (*READERS, *RECORDINGS)


def read_file(path: PathLike, settings: ReadSettings) -> Cloud:
    """The cloud in a file of one of the `READERS`, in metres."""
    name, ending = os.fspath(path), Path(path).suffix.lower()
    with opened(path) as file:
        if ending not in READERS:
            raise InputError(name, f"is of an unknown kind; expected {', '.join(ENDINGS)}")
        try:
            return units.in_metres(_load(READERS[ending])(file, name, settings), settings)
        except InputError as error:
            raise InputError(error.subject, _one_line(error.cause)) from error.__cause__


def write(path: PathLike, cloud: Cloud | np.ndarray, *, overwrite: bool = False) -> None:
    """Writes a cloud with its normals and fields as PLY, PCD, LAS, LAZ, .npy, .npz, .bin or text.

    A cloud that was read in another unit than metres is written in that unit.

    Raises:
      OutputError: the file exists and `overwrite` is false, or it cannot be written whole.
    """
    writer = writer_for(path)
    with new_file(Path(path), overwrite) as file:
        writer(file, as_cloud(cloud), os.fspath(path))


def writer_for(path: PathLike) -> Callable[[BinaryIO, Cloud, str], None]:
    """The writer for a file's ending; lets a command refuse a name before it starts work."""
    ending = Path(path).suffix.lower()
    if ending not in WRITERS:
        raise OutputError(path, f"is of no kind that can be written; use {', '.join(WRITERS)}")
    writer = _load(WRITERS[ending])
    return lambda file, cloud, name: writer(file, units.in_own_units(cloud), name)


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """An input file, once it is known to be neither missing, empty nor a Git LFS pointer."""
    try:
        with open(path, "rb") as file:
            start = file.peek(64)
            if not start:
                raise InputError(path, "is empty")
            if start.startswith(b"version https://git-lfs"):
                raise InputError(path, "is a Git LFS pointer; fetch the data with 'git lfs pull'")
            yield file
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(path, "does not fit in memory; split or thin it") from error


def text_lines(path: PathLike, settings: ReadSettings) -> list[str]:
    """Of a text file in any encoding, without the blank ones at its end."""
    with opened(path) as file:
        return "".join(text.blocks(file, os.fspath(path), settings)).rstrip().split("\n")


def _one_line(cause: str) -> str:
    """A cause may quote the file, at any length and with any control characters."""
    cause = cause if len(cause) <= 400 else f"{cause[:200]} ... {cause[-150:]}"
    return "".join(letter if letter.isprintable() else "?" for letter in cause)


def _load(target: str) -> Callable[..., Any]:
    module, function = target.split(".")
    return getattr(importlib.import_module(f"jaxlidar.io.formats.{module}"), function)
