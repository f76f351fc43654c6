"""What the workflows accept as a scan or as a recording."""

import copy
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.io import viewpoints
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import ScanSequence, read, read_sequence

Scan = PathLike | Cloud | np.ndarray
Scans = PathLike | Iterable[Scan]

_PROBES = 5  # scans that settle a recording's viewpoints


def one_cloud(scan: Scan, name: str = "<array>") -> Cloud:
    """A file read, or an array or cloud taken as it is."""
    return read(scan) if isinstance(scan, str | os.PathLike) else as_cloud(scan, name)


def checked_pose(pose: ArrayLike, name: str) -> np.ndarray:
    """A float64 copy of a guess, which must be nearly rigid."""
    try:
        matrix = np.array(pose, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or abs(np.linalg.det(matrix) - 1) > 0.05
    ):
        raise InputError(name, "must be a rigid 4x4 pose")
    return matrix


def read_ahead(
    clouds: Iterable[Cloud], count: int, inspect: Callable[[Iterator[Cloud]], None]
) -> Iterator[Cloud]:
    """The same scans, once `inspect` has taken up to `count` of them.

    A bad file ends what `inspect` gets, and is raised in its turn: the scans before it are of use.
    """
    rest, ahead, failures = iter(clouds), list[Cloud](), list[InputError]()

    def first() -> Iterator[Cloud]:
        try:
            for cloud in itertools.islice(rest, count):
                ahead.append(cloud)
                yield cloud
        except InputError as error:
            failures.append(error)

    inspect(first())
    while ahead:
        yield ahead.pop(0)
    if failures:
        raise failures[0]
    yield from rest


class Timing(NamedTuple):
    """How many scans there are, their stamps, and the recording that they are read from."""

    scans: int
    times: np.ndarray | None
    sequence: ScanSequence | None = None


class _Selection:
    def __init__(self, clouds: "Clouds", rows: np.ndarray) -> None:
        self._clouds, self._rows = clouds, rows
        self.times = None if clouds.times is None else clouds.times[rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Cloud:
        return next(self._clouds.some([self._rows[index]]))

    def __iter__(self) -> Iterator[Cloud]:
        return self._clouds.some(self._rows)


class Clouds:
    """A recording, or an iterable of files, clouds and arrays, as clouds one at a time."""

    def __init__(self, scans: Scans, times: ArrayLike | None = None) -> None:
        if isinstance(scans, Cloud):
            raise InputError(scans.name, "is one cloud, where a list of scans is expected")
        is_path = isinstance(scans, str | os.PathLike)
        self.name = str(scans) if is_path else "scans"
        self._scans: Any = read_sequence(scans) if is_path else scans  # type: ignore[arg-type]
        if isinstance(scans, Clouds):
            self.name, self._scans = scans.name, scans._scans
        self.times: np.ndarray | None = getattr(scans, "times", None)
        if self.times is None:
            self.times = getattr(self._scans, "times", None)
        if times is not None:
            self.times = _checked_times(times, len(self.repeatable()))

    def __len__(self) -> int:
        return len(self._scans)

    def __iter__(self) -> Iterator[Cloud]:
        for index, scan in enumerate(self._scans):
            yield self._settled(one_cloud(scan, f"scan {index}"))

    @property
    def sequence(self) -> ScanSequence | None:
        """The recording, if the scans are read from one."""
        return self._scans if isinstance(self._scans, ScanSequence) else None

    @property
    def names(self) -> list[str]:
        """The scans' files, or their numbers."""
        if isinstance(self._scans, ScanSequence):
            return self._scans.names
        items = enumerate(self._scans)
        return [str(s if isinstance(s, str | os.PathLike) else index) for index, s in items]

    def repeatable(self) -> "Clouds":
        """Itself, once scans that can be iterated only once have been gathered in memory."""
        if not hasattr(self._scans, "__getitem__"):
            self._scans = list(self._scans)
        if not len(self):
            raise InputError(self.name, "there are none")
        return self

    def some(self, rows: Iterable[int]) -> Iterator[Cloud]:
        """Only these scans, of a repeatable recording."""
        return map(self._settled, self._as_read(rows))

    def only(self, rows: np.ndarray) -> "Clouds":
        """A repeatable recording without the scans that are not in `rows`."""
        return self if len(rows) == len(self) else Clouds(_Selection(self, rows))

    def part(self, span: Any) -> "Clouds":
        """From the first to the last scan of a user's `range`."""
        count = len(self.repeatable())
        is_pair = np.shape(span) == (2,) and all(isinstance(end, int | np.integer) for end in span)
        if not is_pair or not 0 <= span[0] <= span[1] < count:
            raise InputError("range", f"must be FIRST:LAST, two of the scans from 0 to {count - 1}")
        if self.sequence is None:
            return self.only(np.arange(span[0], span[1] + 1))
        part = copy.copy(self)
        part._scans = self.sequence.part(*span)
        part.times = None if self.times is None else self.times[span[0] : span[1] + 1]
        return part

    def _as_read(self, rows: Iterable[int]) -> Iterator[Cloud]:
        if isinstance(self._scans, ScanSequence):
            return self._scans.some(rows)
        return (one_cloud(self._scans[row], f"scan {row}") for row in rows)

    def _settled(self, cloud: Cloud) -> Cloud:
        if cloud.metadata.get("viewpoint_is") != "auto" or self._convention is None:
            return cloud
        metadata = {**cloud.metadata, "viewpoint_is": self._convention}
        return dataclasses.replace(cloud, metadata=metadata)

    @functools.cached_property
    def _convention(self) -> str | None:
        """Of the recording's viewpoints. Its first poses are often too small to show it."""
        if not hasattr(self._scans, "__getitem__"):
            return None
        rows = sorted({(len(self) - 1) * k // (_PROBES - 1) for k in range(_PROBES)})
        poses, found = set(), set()
        for cloud in self._as_read(rows):
            poses.add(tuple(cloud.metadata.get("viewpoint", ())))
            if cloud.metadata.get("viewpoint_is") == "auto":
                found |= {viewpoints.convention_of(cloud)} - {None}
        if not found and len(poses) == 1 < len(rows):
            return "applied"  # a fixed mounting adds no motion in either reading
        return found.pop() if len(found) == 1 else None


def _checked_times(times: ArrayLike, count: int) -> np.ndarray:
    try:
        stamps = np.array(times, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("times", "must be an array of seconds") from error
    if stamps.shape != (count,):
        raise InputError("times", f"must have one for each of {count} scans, not {stamps.shape}")
    if not np.isfinite(stamps).all() or np.any(np.diff(stamps) <= 0):
        raise InputError("times", "must be finite, and increase from scan to scan")
    return stamps
