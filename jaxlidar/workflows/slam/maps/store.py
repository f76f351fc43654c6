"""Keeps a recording's prepared scans, so that it is read only once."""

import contextlib
import io
import os
import tempfile
import threading
import zlib
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.workflows.slam.samples import Prepared, Sample

_IN_MEMORY = (
    1 << 28
)  # bytes; later scans are only in a file, by default a temporary one with no name

# Of a scan in the file: where its five .npy arrays are, and the rows that they are padded to.
RECORD = np.dtype(
    [
        ("scan", "<i8"),
        ("start", "<i8"),
        ("size", "<i8"),
        ("crc", "<u4"),
        ("rows", "<i8"),
        ("first_azimuth", "<f8"),
        ("nearest", "<f8"),
    ]
)


class ScanStore:
    """The dense samples of scans by their number, with their phases, intensity and colour.

    Args:
      path: a file that `keep_in` wrote.
      records: what `flushed` returned for it.

    Attributes:
      path: of its file, if that has a name.
    """

    def __init__(self, path: Path | None = None, records: np.ndarray | None = None) -> None:
        self.path, self._bytes, self._lock = path, 0, threading.Lock()
        self._file: IO[bytes] | None = None
        self._arrays: dict[int, list[np.ndarray]] = {}
        self._records = {own[0]: own for own in ([] if records is None else records.tolist())}
        nothing: Any = None
        self._scans = {
            index: Prepared("", 0, "pca", None, nothing, first_azimuth=own[-2], nearest=own[-1])
            for index, own in self._records.items()
        }

    def __contains__(self, index: int) -> bool:
        return index in self._scans

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def put(self, index: int, scan: Prepared) -> None:
        """Keeps a scan, unless it has too few points for a dense sample."""
        if scan.dense is None:
            return
        points, normals, valid = jax.device_get(scan.dense)
        phases = np.zeros(0) if scan.phases is None else scan.phases[0]
        intensity_rgb = np.zeros(0) if scan.intensity_rgb is None else scan.intensity_rgb
        arrays = [
            np.array(points),
            normals.astype(np.float16),
            np.array(valid),
            phases,
            intensity_rgb,
        ]
        nothing: Any = None
        self._scans[index] = scan._replace(
            dense=None, sparse=nothing, phases=None, intensity_rgb=None
        )
        self._bytes += sum(array.nbytes for array in arrays)
        if self._bytes < _IN_MEMORY:
            self._arrays[index] = arrays
        if self.path or index not in self._arrays:
            self._write(index, arrays)

    def get(self, index: int) -> Prepared:
        """That scan, on the host, with no sparse sample."""
        points, normals, valid, phases, intensity_rgb = self._arrays.get(index) or self._read(index)
        return self._scans[index]._replace(
            dense=Sample._make((points, normals.astype(np.float32), valid)),
            phases=(phases, phases[:0]) if len(phases) else None,
            intensity_rgb=intensity_rgb if len(intensity_rgb) else None,
        )

    def points(self, index: int) -> np.ndarray:
        """The valid points of a scan; none if it is not kept."""
        sample = self.get(index).dense if index in self else None
        return np.zeros((0, 3)) if sample is None else np.asarray(sample.points)[sample.valid]

    def first_azimuths(self, count: int) -> np.ndarray:
        """Those of the first so many scans; zero for one that is not kept."""
        return np.array([self._scans[k].first_azimuth if k in self else 0.0 for k in range(count)])

    def nearest(self, index: int) -> float:
        """That of a scan that is kept; see `Prepared`."""
        return self._scans[index].nearest

    def keep_in(self, path: Path) -> None:
        """Writes all scans so far to that file, and from now on each as it comes."""
        if path != self.path:
            other = ScanStore(path)
            self._copy_to(other)
            self._file, other._file = other._file, self._file
            self.path, self._records = path, other._records

    def saved_as(self, path: Path) -> np.ndarray:
        """Makes a new file of its scans, as a hard link to its own if it can; returns their records."""
        other = ScanStore(path)
        with contextlib.suppress(OSError):
            if self.path:
                os.link(self.path, path)
                return self.flushed()
        self._copy_to(other)
        return other.flushed()

    def flushed(self) -> np.ndarray:
        """Its `RECORD`s, once all that they point to is safely on the disk."""
        try:
            if self._file and self._file.writable():
                os.fsync(self._file.fileno())
        except OSError as error:
            raise OutputError(self.path or "", f"cannot be written: {error.strerror}") from error
        return np.array(list(self._records.values()), RECORD)

    def _copy_to(self, other: "ScanStore") -> None:
        other._scans = self._scans
        for index in self._scans:
            other._write(index, self._arrays.get(index) or self._read(index))

    def _write(self, index: int, arrays: list[np.ndarray]) -> None:
        data, valid = io.BytesIO(), arrays[2]
        for array in arrays:  # with one row of their padding
            np.save(data, array[: len(valid) - np.argmax(valid[::-1]) + 1])
        last = next(reversed(self._records.values()), (0, 0, 0))
        start, left = last[1] + last[2], data.getbuffer()
        try:
            with self._lock:
                if self._file is None or not self._file.writable():
                    self._file = self._opened_at(start)
                self._file.seek(start)
                while len(left):
                    left = left[self._file.write(left) :]
        except OSError as error:
            cause = f"cannot keep the scans: {error.strerror}"
            remedy = (
                "make room, and go on with --resume"
                if self.path
                else "set TMPDIR to a folder with more room"
            )
            raise OutputError(self.path or tempfile.gettempdir(), f"{cause}; {remedy}") from error
        about = (
            data.tell(),
            zlib.crc32(data.getbuffer()),
            len(valid),
            self._scans[index].first_azimuth,
            self._scans[index].nearest,
        )
        self._records[index] = index, start, *about

    def _opened_at(self, end: int) -> IO[bytes]:
        if self.path is None:
            return tempfile.TemporaryFile(buffering=0)
        file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        file.truncate(end)
        return file

    def _read(self, index: int) -> list[np.ndarray]:
        _, start, size, crc, rows, *_ = self._records[index]
        try:
            with self._lock:
                self._file = self._file or open(self.path or "", "rb", buffering=0)  # noqa: SIM115
                self._file.seek(start)
                data = self._file.read(size)
        except OSError as error:
            raise InputError(self.path or "", f"cannot be read: {error.strerror}") from error
        if zlib.crc32(data) != crc:
            raise InputError(
                self.path or "", f"is damaged or cut short at scan {index}; map the scans again"
            )
        file = io.BytesIO(data)
        arrays = (np.load(file) for _ in range(5))
        return [a.take(np.arange(rows), axis=0, mode="clip") if len(a) else a for a in arrays]
