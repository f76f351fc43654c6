"""Livox's .lvx (version 1.1) and .lvx2 files, after its specifications and its SDK's headers."""

import itertools
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits
from jaxlidar.io.formats.tables import Columns
from jaxlidar.io.recordings import livox
from jaxlidar.io.recordings.frames import CutShort, Frame, opened_part, until_cut
from jaxlidar.settings import ReadSettings

_FILE = struct.Struct("<16s4BIIB")  # signature, version, magic, milliseconds a frame, devices
_FRAME = struct.Struct("<3Q")  # its own offset, the next one's, its number
_PACKAGE = struct.Struct("<B8xBBQ")  # device, kind of stamp, kind of points, stamp
_PACKAGE_2 = struct.Struct("<xIxBQ2xBI5x")  # device, kind of stamp, stamp, kind of points, bytes
_MAGIC = 0xAC0EA767
_DEVICE_BYTES = {(1, 1): 59, (2, 0): 63}

_XYZ = [("x", "<i4"), ("y", "<i4"), ("z", "<i4")]
_ANGLES = [("zenith", "<u2"), ("azimuth", "<u2")]
_DEPTH, _BRIGHT = [("depth", "<u4")], [("reflectivity", "u1")]
_TAGGED = [*_BRIGHT, ("tag", "u1")]


class _Kind(NamedTuple):
    """A kind of package: what the returns of a sample share, each return, and how many of both."""

    shared: list[tuple[str, str]]
    each: list[tuple[str, str]]
    returns: int
    samples: int
    unit: float = 1e-3

    @property
    def dtype(self) -> np.dtype:
        return np.dtype([*self.shared, ("returns", self.each, (self.returns,))])


_KINDS = {
    0: _Kind([], _XYZ + _BRIGHT, 1, 100),
    1: _Kind([], _DEPTH + _ANGLES + _BRIGHT, 1, 100),
    2: _Kind([], _XYZ + _TAGGED, 1, 96),
    3: _Kind([], _DEPTH + _ANGLES + _TAGGED, 1, 96),
    4: _Kind([], _XYZ + _TAGGED, 2, 48),
    5: _Kind(_ANGLES, _DEPTH + _TAGGED, 2, 48),
    7: _Kind([], _XYZ + _TAGGED, 3, 30),
    8: _Kind(_ANGLES, _DEPTH + _TAGGED, 3, 30),
}
IMU = _KINDS[6] = _Kind([], [(f"{kind}{axis}", "<f4") for kind in "wa" for axis in "xyz"], 1, 1)
_SIZES = {code: kind.dtype.itemsize * kind.samples for code, kind in _KINDS.items()}
_KINDS_2 = {1: _KINDS[2], 2: _Kind([], [(axis, "<i2") for axis in "xyz"] + _TAGGED, 1, 96, 1e-2)}


class _Package(NamedTuple):
    device: int
    kind: _Kind
    clock: int
    stamp: int
    data: bytes


def frames(paths: Sequence[Path], settings: ReadSettings, cuts: list[CutShort]) -> Iterator[Frame]:
    """The scans of one sensor, in its own frame: a device's extrinsics are not applied."""

    def parts() -> Iterator[tuple[str, Columns]]:
        for packages in file_frames(paths, settings, cuts):
            packages = sorted((p for p in packages if p.kind is not IMU), key=lambda p: p.device)
            for key, alike in itertools.groupby(packages, lambda p: (p.device, p.kind, p.clock)):
                yield str(key[0]), _columns(list(alike))

    name = str(paths[0])
    return livox.scans_of(livox.of_one_sensor(parts(), settings, name), name, settings)


def file_frames(paths: Sequence[Path], settings: ReadSettings, cuts: list) -> Iterator[list]:
    """The packages in each of the files' own frames."""
    return until_cut((_file_frames(path, settings) for path in paths), cuts)


def _file_frames(path: Path, settings: ReadSettings) -> Iterator[list[_Package]]:
    name = str(path)
    with opened_part(path) as file:
        head = file.read(_FILE.size).ljust(_FILE.size)
        signature, major, minor, _, _, magic, _, devices = _FILE.unpack(head)
        if not signature.startswith(b"livox_tech") or magic != _MAGIC:
            raise InputError(name, "is not an LVX file: it does not start with 'livox_tech'")
        if (major, minor) not in _DEVICE_BYTES:
            raise InputError(name, f"is LVX {major}.{minor}; export it as CSV with Livox Viewer")
        file.seek(_FILE.size + devices * _DEVICE_BYTES[major, minor])
        while limits.bytes_left(file):
            here = file.tell()
            own, following, _ = _FRAME.unpack(file.read(_FRAME.size).ljust(_FRAME.size, b"\xff"))
            size = following - here - _FRAME.size
            if own != here or not 0 <= size <= limits.bytes_left(file):
                raise _damaged(name, here)
            limits.check_points(size // 14, name, settings)
            yield list(_packages(file.read(size), major, name, here))


def _packages(data: bytes, version: int, name: str, offset: int) -> Iterator[_Package]:
    at, head = 0, _PACKAGE if version == 1 else _PACKAGE_2
    while at < len(data):
        if at + head.size > len(data):
            raise _damaged(name, offset)
        if version == 1:
            device, clock, code, stamp = head.unpack_from(data, at)
            kind, size = _KINDS.get(code), _SIZES.get(code, len(data))
            stamp = (
                (stamp >> 32) * 1000 if clock == livox.UTC else stamp
            )  # microseconds in the hour
        else:
            device, _, stamp, code, size = head.unpack_from(data, at)
            kind, clock = _KINDS_2.get(code), 0
        at += head.size + size
        if at > len(data) or (kind and size % kind.dtype.itemsize):
            raise _damaged(name, offset)
        if kind and size:
            yield _Package(device, kind, clock, min(stamp, 1 << 62), data[at - size : at])


def _columns(packages: list[_Package]) -> Columns:
    kind = packages[0].kind
    samples = np.frombuffer(b"".join(package.data for package in packages), kind.dtype)
    columns = {key: samples["returns"][key].ravel() for key, _ in kind.each}
    columns |= {key: np.repeat(samples[key], kind.returns) for key, _ in kind.shared}
    if "depth" in columns:
        zenith, azimuth = (np.radians(columns.pop(key) / 100) for key, _ in _ANGLES)
        depth = columns.pop("depth")
        flat = depth * np.sin(zenith)
        columns |= {
            "x": flat * np.cos(azimuth),
            "y": flat * np.sin(azimuth),
            "z": depth * np.cos(zenith),
        }
    counts = [len(p.data) // kind.dtype.itemsize * kind.returns for p in packages]
    stamps = np.repeat([package.stamp for package in packages], counts)
    positions = {axis: columns.pop(axis) * kind.unit for axis in "xyz"}
    return (
        positions | columns | {"timestamp": stamps, "timestamp type": np.array([packages[0].clock])}
    )


def _damaged(name: str, offset: int) -> CutShort:
    return CutShort(name, f"is cut short or damaged in the frame at byte {offset}")
