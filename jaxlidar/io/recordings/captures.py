"""Network captures, pcap and pcapng: finds which sensor they are from."""

import itertools
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxlidar.errors import InputError
from jaxlidar.io.files import opened
from jaxlidar.io.recordings import ouster, velodyne
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.settings import ReadSettings

# A pcap file's first four bytes -> its byte order, and the ticks of its stamps in a second.
_PCAP = {
    struct.pack(f"{order}I", magic): (order, ticks)
    for order in "<>"
    for magic, ticks in ((0xA1B2C3D4, 1e6), (0xA1B23C4D, 1e9))
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _PACKET, _RESOLUTION = (
    1,
    6,
    9,
)  # pcapng's two kinds of block, and an option of the first
_LARGEST_RECORD = 1 << 24
_SNIFFED = 5000  # packets


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The scans of a Velodyne, or of an Ouster whose metadata is at hand."""
    name = str(path)
    with opened(path) as file:
        start = (
            velodyne.packet_in(data) for _, data in itertools.islice(_packets(file, name), _SNIFFED)
        )
        sensors = {found[0] for found in start if found}
        file.seek(0)
        if sensors and settings.metadata is None:
            sensor = chosen_topic(sensors, settings.topic, name)
            packets = ((stamp, velodyne.packet_in(data)) for stamp, data in _packets(file, name))
            yield from velodyne.frames(
                ((t, p[1]) for t, p in packets if p and p[0] == sensor), path
            )
            return
        for _ in _packets(
            file, name
        ):  # ouster-sdk would take a file that is cut short for a whole one
            pass
    yield from ouster.frames(path, settings)


def _packets(file: BinaryIO, name: str) -> Iterator[tuple[float, bytes]]:
    """Each packet's time and bytes."""
    magic = file.read(4)
    if magic == _PCAPNG:
        file.seek(0)
        yield from _blocks(file, name)
        return
    if magic not in _PCAP:
        raise InputError(name, "is not a pcap or pcapng capture")
    order, ticks = _PCAP[magic]
    _exactly(file, 20, name)
    while first := file.read(1):
        seconds, fraction, size, _ = struct.unpack(f"{order}4I", first + _exactly(file, 15, name))
        yield seconds + fraction / ticks, _exactly(file, size, name)


def _blocks(file: BinaryIO, name: str) -> Iterator[tuple[float, bytes]]:
    order, ticks = "<", list[float]()
    while first := file.read(1):
        head = first + _exactly(file, 11, name)
        if head.startswith(_PCAPNG):
            order, ticks = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}2I", head)
        body = head[8:] + _exactly(file, size - 12, name)
        if kind == _INTERFACE:
            _, found, rest = body[8:].partition(struct.pack(f"{order}2H", _RESOLUTION, 1))
            power = rest[0] if found and rest else 6
            ticks.append(2.0 ** (power & 127) if power & 128 else 10.0**power)
        elif kind == _PACKET and len(body) >= 20:
            interface, high, low, length = struct.unpack_from(f"{order}4I", body)
            if interface < len(ticks):
                yield (high << 32 | low) / ticks[interface], body[20 : 20 + length]


def _exactly(file: BinaryIO, size: int, name: str) -> bytes:
    data = file.read(size) if 0 <= size <= _LARGEST_RECORD else b""
    if len(data) != size:
        raise InputError(name, "is cut short or damaged inside a packet; repair it with 'pcapfix'")
    return data
