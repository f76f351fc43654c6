"""The one path by which scans are read, from a file, a folder, a glob, a bag or a capture."""

import collections
import contextlib
import copy
import dataclasses
import functools
import glob
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, Unpack

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits, units
from jaxlidar.io.cloud import Cloud, joined
from jaxlidar.io.files import ENDINGS, RECORDINGS, WRAPPERS, PathLike, read_file
from jaxlidar.io.gnss.files import fixes_in_log, fixes_in_recording
from jaxlidar.io.gnss.fixes import Fixes
from jaxlidar.io.gnss.kinds import oxts_files
from jaxlidar.io.imu import table
from jaxlidar.io.imu.cleaning import cleaned
from jaxlidar.io.imu.files import imu_of, topics_of
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.recordings import livox, storage
from jaxlidar.io.recordings.frames import CutShort
from jaxlidar.io.recordings.stream import Stream, frames_of
from jaxlidar.io.stamps import advancing
from jaxlidar.io.times_file import given_times, times_beside
from jaxlidar.keywords import ReadKeywords, resolved
from jaxlidar.settings import ReadSettings

if TYPE_CHECKING:
    from jaxlidar.io.poses.files import Trajectory

_OFTEN_NO_CLOUD = (".txt", ".csv", ".tsv")  # poses, times and labels lie among scans
_ONE_CLOUD = (".e57", ".ptx", ".lvx", ".lvx2")  # recordings that are also one cloud as a whole
_Timed = TypeVar("_Timed", Imu, Fixes)


class ScanSequence:
    """Scans that are read one at a time as they are iterated; it can be iterated again.

    Attributes:
      paths: the files, in order.
      names: of the scans; their files, unless those hold many.
      times: seconds of each scan, from a file of times, the recording or the files' names; else
        None. Where a clock steps back, they carry on without the step.
      notices: what a user should know about how the scans were read, a sentence each.
      ignored: clouds in the same folder that were taken for strays.
      first: the number of its first scan in the whole recording.
    """

    def __init__(
        self, paths: Iterable[Path], settings: ReadSettings, ignored: Iterable[Path] = ()
    ) -> None:
        self.paths, self.ignored, self._settings = tuple(paths), tuple(ignored), settings
        self._stream = Stream(self.paths, settings) if are_recording(self.paths) else None
        self.names = self._stream.names if self._stream else [str(path) for path in self.paths]
        self.times, notices = self._stamps()
        self.first = 0
        self.notices = (*notices, *(self._skipped() if settings.skip_damaged else ()))

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Cloud]:
        return self.some(range(len(self)))

    def __getitem__(self, index: int) -> Cloud:
        """One scan. A bag or capture is read from its start each time: for many, use `some`."""
        (cloud,) = self.some([range(len(self))[index]])
        return cloud

    def some(self, rows: Iterable[int]) -> Iterator[Cloud]:
        """Only these scans."""
        rows = [row + self.first for row in rows]
        files = (functools.partial(self._read, row) for row in rows)
        return map(self._or_skipped, self._stream.some(rows) if self._stream else files)

    def part(self, first: int, last: int) -> "ScanSequence":
        """From one scan to another, both included."""
        part, rows = copy.copy(self), slice(first, last + 1)
        part.first, part.names = self.first + first, self.names[rows]
        part.times = None if self.times is None else self.times[rows]
        return part

    @property
    def settings(self) -> ReadSettings:
        """With which it is read."""
        return self._settings

    @property
    def imu_topics(self) -> tuple[str, ...]:
        """The IMUs in a bag, a capture or an LVX file."""
        return tuple(topics_of(self.paths, self._settings)) if self._stream else ()

    def imu(self, topic: str | None = None) -> Imu | None:
        """The only IMU or the one named, on the clock of `times`; None if there is none.

        Raises:
          InputError: there are several, the one named is absent, or its samples are unusable.
        """
        if self._stream is None:
            if topic is None:
                return None
            raise InputError(topic, "is no IMU topic: scans in files of their own have none")
        imu = imu_of(self.paths, topic, self._settings)
        return None if imu is None else self._on_own_clock(imu)

    @property
    def gnss_topics(self) -> tuple[str, ...]:
        """The topics of `NavSatFix` messages in any part of a bag."""
        if not self.is_bag:
            return ()
        return tuple(storage.topics_of_kind(storage.topics_in(self.paths), storage.NAV_SAT_FIX))

    def fixes(self, topic: str | None = None) -> Fixes:
        """The fixes on the only one of `gnss_topics` or the one named, on the clock of `times`.

        Raises:
          InputError: there are none or several, the one named is absent, or it has no fix.
        """
        if self._stream is None:
            raise InputError(
                topic or "gnss", "is no GNSS topic: scans in files of their own have none"
            )
        return self._on_own_clock(fixes_in_recording(self.paths, topic, self._settings))

    @property
    def is_bag(self) -> bool:
        """Whether it is a ROS bag, whose other sensors go by their topics."""
        return bool(self._stream) and RECORDINGS.get(self.paths[0].suffix.lower()) == "bags"

    def odometry(self, topic: str) -> "Trajectory":
        """The poses on a bag's topic of `nav_msgs/Odometry`, on the clock of `times`."""
        from jaxlidar.io.poses.bags import odometry_of  # SciPy would delay the start

        if not self.is_bag:
            raise InputError(topic, "is no topic of odometry: only a ROS bag has those")
        found = odometry_of(self.paths, topic, self._settings)
        return found._replace(times=np.asarray(found.times) + self._clock_shift())

    def mount_of(self, other: "ScanSequence") -> np.ndarray | None:
        """this_from_other, if both are of one bag and its `/tf_static` connects their frames."""
        if not self.is_bag or other.paths != self.paths:
            return None
        from jaxlidar.io.recordings.tf import between_lidars

        return between_lidars(self.paths, self._settings, other.settings)

    def _on_own_clock(self, sensor: _Timed) -> _Timed:
        shift = self._clock_shift()
        return (
            dataclasses.replace(sensor, times=np.asarray(sensor.times) + shift) if shift else sensor
        )

    def _clock_shift(self) -> float:
        """From the recording's clock to that of a file of times."""
        recorded = self._stream.times if self._stream else None
        if self._settings.times is None or self.times is None or recorded is None:
            return 0.0
        return float(np.median(self.times - recorded[self.first :][: len(self)]))

    def _stamps(self) -> tuple[np.ndarray | None, list[str]]:
        """The scans' times from the first source that has them, and notices."""
        notices = list(self._stream.notices) if self._stream else []
        if (source := self._settings.times) is not None:
            times: np.ndarray | None = given_times(Path(source), len(self), self._settings)
        elif self._stream:
            times, source = self._stream.times, str(self.paths[0])
        else:
            times, named = None, [_stamp(path) for path in self.paths]
            if list(self.paths) == in_natural_order(self.paths):  # as the lines of such a file are
                times, notices = times_beside(self.paths, self._settings)
            if times is None:
                return (None, notices) if None in named else (np.array(named), [])
            source = str(self.paths[0].parent)
        if times is None:
            return None, notices
        times, steps = advancing(times, source)
        return times, notices + steps

    def _skipped(self) -> list[str]:
        """Reads every scan, to name the damaged ones before any work. If most fail, it is no damage."""
        errors = [cloud.metadata["damage"] for cloud in self if "damage" in cloud.metadata]
        if 2 * len(errors) > len(self):
            raise errors[0]
        named = [f"{error.subject} {error.cause}" for error in errors[:5]]
        return [f"{len(errors)} of {len(self)} scans are skipped: {'; '.join(named)}"] * bool(named)

    def _or_skipped(self, decode: Callable[[], Cloud]) -> Cloud:
        try:
            return decode()
        except InputError as error:
            if self._settings.skip_damaged:
                return Cloud(np.zeros((0, 3)), name=error.subject, metadata={"damage": error})
            hint = "; or give --skip-damaged" * (len(self) > 1 and "--" not in error.cause)
            raise InputError(error.subject, error.cause + hint) from error

    def _read(self, row: int) -> Cloud:
        path = self.paths[row]
        # A raw scan with no points is a file with no bytes; it keeps its place in the run.
        if path.suffix.lower() == ".bin" and path.is_file() and not path.stat().st_size:
            return Cloud(np.zeros((0, 3)), name=str(path))
        return read(path, **vars(self._settings))


def read(
    path: PathLike,
    scan_index: int | None = None,
    *,
    settings: ReadSettings | None = None,
    **keywords: Unpack[ReadKeywords],
) -> Cloud:
    """The cloud in a file. Keywords override `settings`.

    Of a recording it is scan `scan_index`. By default that is the first of a bag or a capture, and
    all of an E57 or Livox file as one cloud.

    Raises:
      InputError: the file is missing, empty, cut short, damaged, too large or of an unknown kind.
    """
    chosen, ending = resolved(ReadSettings, settings, keywords), Path(path).suffix.lower()
    if scan_index is None and ending in _ONE_CLOUD:
        parts, count, cuts = [], 0, list[CutShort]()
        for frame in frames_of([Path(path)], chosen, cuts):
            parts.append(frame.decode(os.fspath(path)))
            limits.check_points(count := count + len(parts[-1]), os.fspath(path), chosen)
        if cuts:
            raise InputError(path, f"{cuts[0].cause}; copy it again")
        return units.in_metres(joined(parts, os.fspath(path)), chosen)
    if scan_index is None and is_one_cloud(path):
        return read_file(path, chosen)
    return picked(read_sequence(path, settings=chosen), scan_index, path)


def read_sequence(
    scans: PathLike | Iterable[PathLike],
    *,
    settings: ReadSettings | None = None,
    **keywords: Unpack[ReadKeywords],
) -> ScanSequence:
    """The scans in a folder, a glob, a list of files, a bag or a capture.

    Folders and globs are put in natural order (2 before 10); a list keeps its own. Of a folder's
    files, only those of its most common format count, and numbered ones before unnumbered ones.
    Several bags or captures are the parts of one recording. Keywords override `settings`.
    """
    chosen = resolved(ReadSettings, settings, keywords)
    if not isinstance(scans, str | os.PathLike):
        parts = (files_of(p)[0] if Path(p, "metadata.yaml").is_file() else [Path(p)] for p in scans)
        return ScanSequence(itertools.chain.from_iterable(parts), chosen)
    paths, ignored = files_of(scans)
    return ScanSequence(paths, chosen, ignored)


def read_imu(
    path: PathLike,
    topic: str | None = None,
    *,
    settings: ReadSettings | None = None,
) -> Imu:
    """The samples in a text table, a ROS bag, an Ouster's capture or an LVX file, in SI units.

    `topic` chooses among several IMUs. The `topic` of `settings` chooses among several LiDARs, for
    the mount and the clock, and its `metadata` names an Ouster's.

    Raises:
      InputError: the file is unreadable, or has no IMU, or several and none is named.
    """
    chosen, file = settings or ReadSettings(), Path(path)
    if file.suffix.lower() not in RECORDINGS and not file.is_dir():
        if topic is not None:
            raise InputError(path, f"is a table, and has no topic {topic!r}")
        return cleaned(table.read(file, chosen), os.fspath(path))
    paths = tuple(files_of(path)[0]) if file.is_dir() else (file,)
    imu = imu_of(paths, topic, chosen) if are_recording(paths) else None
    if imu is None:
        hint = "; an Ouster's needs its .json beside it" * file.suffix.lower().startswith(".pcap")
        raise InputError(path, f"has no IMU samples that can be read{hint}")
    return imu


def read_fixes(
    path: PathLike,
    topic: str | None = None,
    *,
    settings: ReadSettings | None = None,
) -> Fixes:
    """The GNSS fixes in an NMEA, GPX or RTKLIB file, KITTI's `oxts`, a text table or a ROS bag.

    `topic` chooses among a bag's receivers. The `topic` of `settings` chooses among its LiDARs, for
    the clock.

    Raises:
      InputError: the file is unreadable, has no fix or no heights, or has several receivers and
        none is named.
    """
    chosen, file = settings or ReadSettings(), Path(path)
    if not file.is_dir() and file.suffix.lower() in RECORDINGS:
        return fixes_in_recording([file], topic, chosen)
    if not file.is_dir() or oxts_files(file):
        return fixes_in_log(file, topic, chosen)
    return fixes_in_recording(_parts_of_bag(file), topic, chosen)


def _parts_of_bag(folder: Path) -> tuple[Path, ...]:
    with contextlib.suppress(InputError):
        if are_recording(paths := tuple(files_of(folder)[0])):
            return paths
    raise InputError(folder, "is neither a ROS bag nor KITTI's oxts folder; name a file of fixes")


def picked(scans: ScanSequence, scan_index: int | None, name: PathLike) -> Cloud:
    """The scan that a user asked for, of the recording that they called `name`."""
    if scan_index is None and not are_recording(scans.paths):
        raise InputError(name, "is a folder; name one of its files, or a scan with --scan-index")
    if not 0 <= (scan_index or 0) < len(scans):
        raise InputError(name, f"has {len(scans)} scans, counted from 0, and no scan {scan_index}")
    return scans[scan_index or 0]


def is_one_cloud(path: PathLike) -> bool:
    """Whether `read` gives all of a file, as it does unless that is a bag or a capture."""
    ending = Path(path).suffix.lower()
    return ending in _ONE_CLOUD or (ending not in RECORDINGS and not Path(path).is_dir())


def files_of(scans: PathLike) -> tuple[list[Path], list[Path]]:
    """The files that a name stands for, and the clouds among them that are taken for strays."""
    path = Path(scans)
    if path.is_file():
        return [path], []
    if path.is_dir():
        return _folder(path)
    found = without_notes(_clouds(map(Path, glob.glob(os.fspath(scans)))))
    if not found:
        raise InputError(scans, "is no folder or file, and as a pattern it matches no scan")
    return in_natural_order(found), []


def are_recording(paths: tuple[Path, ...]) -> bool:
    """Whether the files hold many scans each."""
    if len(paths) == 1 and paths[0].suffix.lower() == ".csv":
        return livox.is_viewer_csv(paths[0])
    return bool(paths) and all(path.suffix.lower() in RECORDINGS for path in paths)


def without_notes(paths: list[Path]) -> list[Path]:
    """Leaves out text files, unless they are most of the files and the others are few."""
    others = [path for path in paths if path.suffix.lower() not in _OFTEN_NO_CLOUD]
    if any(path.suffix.lower() in RECORDINGS for path in others):  # and their .yaml, .json or -wal
        kept = [path for path in others if path.suffix.lower() in ENDINGS or not path.is_file()]
        played = {path.with_name(f"{path.name}.zstd") for path in kept}  # ROS unpacks them in place
        return [path for path in kept if path not in played]
    return others if 4 * len(others) >= len(paths) else paths


def _folder(folder: Path) -> tuple[list[Path], list[Path]]:
    try:
        entries = sorted(folder.iterdir())
        found = without_notes(_clouds(entries))
        if all(path.suffix.lower() in _OFTEN_NO_CLOUD for path in found):
            inner = [entry for entry in entries if entry.is_dir() and _holds_more(entry, found)]
            if inner or not found:
                hint = f"; did you mean {inner[0]}?" if inner else f" ({', '.join(ENDINGS)})"
                raise InputError(folder, f"holds no scans{hint}")
    except OSError as error:
        raise InputError(folder, f"cannot be read: {error.strerror}") from error
    numbered = [path for path in found if re.search("[0-9]", path.stem)] or found
    kinds = collections.Counter(map(_format, numbered)).most_common(2)
    if len(kinds) == 2 and kinds[0][1] == kinds[1][1]:
        first, second = (kind for kind, _ in kinds)
        raise InputError(
            folder, f"holds as many {first} as {second} files; choose with '{folder}/*{first}'"
        )
    scans = {path for path in numbered if _format(path) == kinds[0][0]}
    strays = [p for p in found if p not in scans and p.suffix.lower() not in _OFTEN_NO_CLOUD]
    return in_natural_order(scans), strays


def _format(path: Path) -> str:
    return Path(path.stem if path.suffix.lower() in WRAPPERS else path).suffix.lower()


def _holds_more(folder: Path, notes: list[Path]) -> bool:
    inside = _clouds(folder.iterdir())
    return len(inside) > len(notes) or (len(notes) < 8 and bool(inside))


def _clouds(paths: Iterable[Path]) -> list[Path]:
    visible = (path for path in paths if not path.name.startswith("."))
    return [path for path in visible if path.suffix.lower() in ENDINGS and not path.is_dir()]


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
