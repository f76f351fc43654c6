"""Velodyne packets, through velodyne-decoder, which tells the model from the packets."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlidar.io.cloud import Cloud, from_columns
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.frames import Frame

Packet = tuple[float, bytes]  # when the host got it, and its payload

_PAYLOAD = 1206
_UDP_LENGTH = (_PAYLOAD + 8).to_bytes(2)
_BANKS = (b"\xff\xee", b"\xff\xdd", b"\xff\xcc", b"\xff\xbb")
_FARTHEST = 600.0  # metres; the decoder's own limit is below an Alpha Prime's range


def packet_in(frame: bytes) -> tuple[str, bytes] | None:
    """The sender and the payload of a Velodyne packet, whatever link layer is around it."""
    at = frame.find(_UDP_LENGTH, 24, 80)
    while at >= 0 and frame[at + 4 : at + 6] not in _BANKS:
        at = frame.find(_UDP_LENGTH, at + 1, 80)
    if at < 0 or len(frame) < at + 4 + _PAYLOAD:
        return None
    address, port = ".".join(map(str, frame[at - 12 : at - 8])), int.from_bytes(frame[at - 2 : at])
    return f"{address}:{port}", frame[at + 4 : at + 4 + _PAYLOAD]


def frames(packets: Iterable[Packet], path: Path) -> Iterator[Frame]:
    """A scan for each turn of the packets from a capture."""
    library = require("velodyne_decoder", str(path))
    with blamed(str(path), "Velodyne capture"):
        config = library.Config(max_range=_FARTHEST)
        if path.suffix.lower() == ".pcap":  # an HDL-64E spreads its calibration over many packets
            config.model, config.calibration = library.hdl64e.detect_hdl64e(path)
        decoder = library.StreamDecoder(config)
        scans = itertools.chain(
            (decoder.decode(stamp, data, True) for stamp, data in packets),
            map(decoder.finish, [True]),
        )
        for stamp, points in filter(None, scans):
            yield Frame(stamp.host, functools.partial(_as_cloud, points))


def scan_of(packets: Sequence[Packet], name: str) -> Cloud:
    """The scan in one message's packets."""
    library = require("velodyne_decoder", name)
    if not packets:
        return Cloud(np.zeros((0, 3)), name=name)
    vector = library.PacketVector([library.VelodynePacket(*packet) for packet in packets])
    return _as_cloud(
        library.ScanDecoder(library.Config(max_range=_FARTHEST)).decode(vector, True)[1], name
    )


def _as_cloud(points: np.ndarray, name: str) -> Cloud:
    return from_columns({key: points[key].copy() for key in points.dtype.names or ()}, name)
