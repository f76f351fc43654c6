"""Where a recording was read from, so that a saved run can read it again."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import read_sequence
from jaxlidar.workflows.inputs import Clouds


def origin_of(clouds: Clouds) -> dict[str, Any] | None:
    """None if they came from no file."""
    if (sequence := clouds.sequence) is None:
        return None
    reading = vars(sequence.settings) | {"times": None}
    if reading["metadata"]:
        reading["metadata"] = os.path.abspath(reading["metadata"])
    paths = list(map(os.path.abspath, sequence.paths))
    origin = {"paths": paths, "sizes": list(map(size_of, paths)), "reading": reading}
    return origin | {"first": sequence.first, "stamps": clouds.times}


def reopened(origin: dict[str, Any] | None, count: int, name: str) -> Clouds:
    """So many scans.

    Raises:
      InputError: the recording has moved, gone or changed.
    """
    if origin is None:
        raise InputError(name, "was not read from a file")
    for path, size in zip(origin["paths"], origin["sizes"], strict=True):
        if size_of(path) != size:
            raise InputError(path, "has changed" if os.path.exists(path) else "has moved or gone")
    sequence, first = read_sequence(origin["paths"], **origin["reading"]), origin["first"]
    clouds = Clouds(sequence.part(first, first + count - 1))
    clouds.times = None if origin["stamps"] is None else np.array(origin["stamps"], float)
    return clouds


def size_of(path: PathLike) -> int:
    """Of a file or a bag's folder; -1 if it is not there."""
    try:
        is_folder = os.path.isdir(path)
        return sum(map(size_of, Path(path).iterdir())) if is_folder else os.path.getsize(path)
    except OSError:
        return -1
