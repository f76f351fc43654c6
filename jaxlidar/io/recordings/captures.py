"""Network captures, pcap and pcapng: finds which sensor they are from."""

import collections
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxlidar.errors import InputError
from jaxlidar.io.recordings import undecoded
from jaxlidar.io.recordings.frames import CutShort, Frame, chosen_topic, opened_part, until_cut
from jaxlidar.io.recordings.packets import hesai, ouster, velodyne, velodyne_models
from jaxlidar.settings import ReadSettings

# A pcap file's first four bytes -> its byte order, and the ticks of its stamps in a second.
_PCAP = {
    struct.pack(f"{order}I", magic): (order, ticks)
    for order in "<>"
    for magic, ticks in ((0xA1B2C3D4, 1e6), (0xA1B23C4D, 1e9))
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _PACKET = 1, 6  # pcapng's two kinds of block
_RESOLUTION = 9  # an option of the first
_LARGEST_RECORD = 1 << 24
_IPV4_UDP = re.compile(rb"\x45.{5}[\x00\x40]\x00.\x11", re.DOTALL)  # no options or fragments
_LONGEST_LINK_HEADER = 48
_XT32, _VELODYNE = "XT32", "Velodyne"  # the latter for packets that name no model
_DECODED = {_XT32, _VELODYNE, *velodyne_models.MODELS}


class _Datagram(NamedTuple):
    stamp: float
    sender: str  # its address, and the port that it sends to
    payload: bytes


def frames(paths: Sequence[Path], settings: ReadSettings, cuts: list[CutShort]) -> Iterator[Frame]:
    """The scans of a Velodyne or a Hesai XT32, or of an Ouster whose metadata is at hand."""
    path, name = paths[0], str(paths[0])
    # Read to the end, also because ouster-sdk would take a file that is cut short for a whole one.
    found = until_cut(map(datagrams, paths), cuts)
    kinds = collections.Counter((d.sender, _kind(d.payload)) for d in found)
    if cuts and not kinds:
        return
    sensors = _sensors(kinds)
    is_ouster = str(settings.metadata).lower().endswith(".json")
    if is_ouster or not sensors:
        makers = [kind for _, kind in kinds if kind and kind not in _DECODED]
        if makers and not is_ouster and not path.with_suffix(".json").is_file():
            raise undecoded.refusal(name, makers[0])
        yield from ouster.frames(path, _in_order(paths), settings)
        return
    sender, own = sensors[chosen_topic(sensors, settings.topic, name)]

    def packets() -> Iterator[velodyne.Packet]:
        sent = (d for d in datagrams_of(paths) if d.sender == sender)
        return ((stamp, payload) for stamp, _, payload in sent if _kind(payload) in own)

    if own == {_XT32}:
        yield from hesai.frames(packets(), settings, name)
    else:
        yield from velodyne.frames(packets, settings, name)


def _kind(payload: bytes) -> str | None:
    """One of `_DECODED`, or the maker of other packets."""
    if velodyne.is_packet(payload):
        has_model = velodyne_models.has_product_byte(payload)
        return velodyne_models.named_by(payload[-1]) if has_model else _VELODYNE
    return _XT32 if hesai.packets_in(payload[:1100]) else undecoded.maker_of_packet(payload)


def _sensors(counts: Mapping[tuple[str, str | None], int]) -> dict[str, tuple[str, set[str]]]:
    """Each sensor's name, its sender and its kinds of packet. Two may keep one factory address."""
    senders = collections.defaultdict[str, dict[str, int]](dict)
    sensors: dict[str, tuple[str, set[str]]] = {}
    for (sender, kind), count in counts.items():
        if kind in _DECODED:
            senders[sender][kind] = count
    for sender, kinds in senders.items():
        # Status bytes and damage now and then look like another model's product byte.
        steady = [kind for kind, count in kinds.items() if count > 0.05 * sum(kinds.values())]
        if len(steady) > 1:
            sensors |= {f"{sender}/{kind}": (sender, {kind}) for kind in steady}
        else:
            sensors[sender] = sender, {_XT32} if steady == [_XT32] else kinds.keys() - {_XT32}
    return sensors


def datagrams_of(paths: Sequence[Path]) -> Iterator[_Datagram]:
    """Those of a capture's files in the order of time, each up to any cut."""
    return until_cut(map(datagrams, _in_order(paths)), [])


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """The files that have a datagram, by their first."""
    firsts = ((next(until_cut([datagrams(path)], []), None), path) for path in paths)
    return [path for _, path in sorted((first.stamp, path) for first, path in firsts if first)]


def datagrams(path: Path) -> Iterator[_Datagram]:
    """The whole UDP datagrams, whatever link layer is around them."""
    with opened_part(path) as file:
        for stamp, data in _packets(file, str(path)):
            if header := _IPV4_UDP.search(data, 0, _LONGEST_LINK_HEADER + 10):
                at = header.start()
                port, size = (int.from_bytes(data[at + k : at + k + 2]) for k in (22, 24))
                if at + 20 + size <= len(data):
                    address = ".".join(map(str, data[at + 12 : at + 16]))
                    yield _Datagram(stamp, f"{address}:{port}", data[at + 28 : at + 20 + size])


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
        raise CutShort(name, "is cut short or damaged inside a packet")
    return data
