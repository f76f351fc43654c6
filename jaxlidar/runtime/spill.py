"""Keeps arrays in memory up to a budget, and the rest in a temporary file, which has no name."""

import io
import math
import tempfile
from collections.abc import Iterable
from typing import IO, NamedTuple

import numpy as np

from jaxlidar.errors import OutputError

_IN_MEMORY = 1 << 27  # bytes


class _OnDisk(NamedTuple):
    start: int
    dtype: np.dtype
    shape: tuple[int, ...]


Kept = list[np.ndarray | _OnDisk]


class Spill:
    """For one thread. `contents` says what it keeps, in the error of a full disk."""

    def __init__(self, contents: str) -> None:
        self._contents, self._bytes = contents, 0
        self._file: IO[bytes] | None = None

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def put(self, arrays: Iterable[np.ndarray]) -> Kept:
        """Keeps them, and returns what `get` needs."""
        return [self._kept(array) for array in arrays]

    def get(self, kept: Kept, rows: slice = slice(None)) -> list[np.ndarray]:
        """A run of rows of each of those arrays."""
        return [self._read(own, rows) if isinstance(own, _OnDisk) else own[rows] for own in kept]

    def _kept(self, array: np.ndarray) -> np.ndarray | _OnDisk:
        self._bytes += array.nbytes
        if self._bytes < _IN_MEMORY:
            return array
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            start, left = self._file.seek(0, io.SEEK_END), memoryview(array.tobytes())
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            cause = f"cannot keep {self._contents}: {error.strerror}"
            advice = "set TMPDIR to a folder with more room"
            raise OutputError(tempfile.gettempdir(), f"{cause}; {advice}") from error
        return _OnDisk(start=start, dtype=array.dtype, shape=array.shape)

    def _read(self, array: _OnDisk, rows: slice) -> np.ndarray:
        assert self._file
        wanted, row = range(array.shape[0])[rows], array.shape[1:]
        size = array.dtype.itemsize * math.prod(row)
        self._file.seek(array.start + wanted.start * size)
        data = self._file.read(len(wanted) * size)
        return np.frombuffer(data, array.dtype).reshape(len(wanted), *row)
