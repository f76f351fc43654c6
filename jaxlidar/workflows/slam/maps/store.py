"""Keeps a recording's prepared scans until their poses are final, so that it is read only once."""

import io
import tempfile
import threading
from typing import IO, Any

import jax
import numpy as np

from jaxlidar.errors import OutputError
from jaxlidar.workflows.slam.samples import Prepared, Sample

_IN_MEMORY = 1 << 28  # bytes; later scans go to a temporary file, which has no name


class ScanStore:
    """The dense samples of scans by their number, with their phases, intensity and colour."""

    def __init__(self) -> None:
        self._scans: dict[int, tuple[Prepared, list[np.ndarray] | tuple[int, int]]] = {}
        self._bytes, self._lock = 0, threading.Lock()
        self._file: IO[bytes] | None = None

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
        self._bytes += sum(array.nbytes for array in arrays)
        nothing: Any = None
        bare = scan._replace(dense=None, sparse=nothing, phases=None, intensity_rgb=None)
        self._scans[index] = bare, arrays if self._bytes < _IN_MEMORY else self._written(arrays)

    def get(self, index: int) -> Prepared:
        """That scan, on the host, with no sparse sample."""
        bare, kept = self._scans[index]
        points, normals, valid, phases, intensity_rgb = (
            kept if isinstance(kept, list) else self._read(*kept)
        )
        return bare._replace(
            dense=Sample._make((points, normals.astype(np.float32), valid)),
            phases=(phases, phases[:0]) if len(phases) else None,
            intensity_rgb=intensity_rgb if len(intensity_rgb) else None,
        )

    def first_azimuths(self, count: int) -> np.ndarray:
        """Those of the first so many scans; zero for one that is not kept."""
        return np.array(
            [self._scans[k][0].first_azimuth if k in self else 0.0 for k in range(count)]
        )

    def nearest(self, index: int) -> float:
        """That of a scan that is kept; see `Prepared`."""
        return self._scans[index][0].nearest

    def _written(self, arrays: list[np.ndarray]) -> tuple[int, int]:
        data = io.BytesIO()
        for array in arrays:
            np.save(data, array)
        try:
            with self._lock:
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                start, left = self._file.seek(0, io.SEEK_END), data.getbuffer()
                while len(left):
                    left = left[self._file.write(left) :]
        except OSError as error:
            cause = f"cannot keep the scans until they are placed: {error.strerror}"
            raise OutputError(
                tempfile.gettempdir(), f"{cause}; set TMPDIR to a folder with more room"
            ) from error
        return start, data.tell()

    def _read(self, start: int, size: int) -> list[np.ndarray]:
        assert self._file
        with self._lock:
            self._file.seek(start)
            data = io.BytesIO(self._file.read(size))
        return [np.load(data) for _ in range(5)]
