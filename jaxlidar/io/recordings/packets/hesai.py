"""Packets of the Hesai XT32 (protocol 6.1), in the frame of Hesai's drivers: y is azimuth zero."""

import functools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud, from_columns
from jaxlidar.io.files import opened
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.settings import ReadSettings

_LASERS, _BLOCKS = 32, 8
_RETURN = [("distance", "<u2"), ("intensity", "u1"), ("reserved", "u1")]
_PACKET = np.dtype(
    [
        ("start", "V9"),
        ("millimetres", "u1"),  # in a unit of distance
        ("flags", "V2"),
        ("blocks", [("azimuth", "<u2"), ("returns", _RETURN, (_LASERS,))], (_BLOCKS,)),
        ("status", "V11"),
        ("rpm", "<i2"),
        ("date", "u1", (6,)),  # year to second
        ("microseconds", "<u4"),
    ]
)
# The start of a packet, protocol 6.1, two reserved bytes, 32 lasers and 8 blocks.
_PATTERN = re.compile(rb"\xee\xff\x06\x01..\x20\x08.{%d}" % (_PACKET.itemsize - 8), re.DOTALL)
_FIRING_SECONDS, _LASER_SECONDS = 50e-6, 1.512e-6
_FULL_TURN = 36000  # hundredths of a degree


def packets_in(data: bytes) -> list[bytes]:
    """The XT32's packets in a message or a datagram; each driver wraps them in its own way."""
    return _PATTERN.findall(data)


def angles_of(settings: ReadSettings, name: str) -> tuple[np.ndarray, str]:
    """(32, 2) each laser's elevation and azimuth offset in radians, and a notice if they are nominal."""
    if settings.metadata is None:
        notice = (
            f"{name}: the XT32's nominal beam angles are used, which can be 0.15° off; "
            "name the unit's own angle correction .csv with --metadata"
        )
        return np.radians(np.column_stack([15.0 - np.arange(_LASERS), np.zeros(_LASERS)])), notice
    with opened(settings.metadata) as file:
        lines = file.read(1 << 16).decode("utf-8-sig", "replace")
    number = r"[ \t]*([-+]?\d{1,2}(?:\.\d*)?)[ \t]*"
    rows = np.array(re.findall(rf"(?m)^{number},{number},{number},?\r?$", lines), float)
    if rows.shape != (_LASERS, 3) or np.any(rows[:, 0] != 1 + np.arange(_LASERS)):
        raise InputError(
            settings.metadata,
            "is no XT32's angle correction: expected channel, elevation, azimuth for 1 to 32",
        )
    return np.radians(rows[:, 1:]), ""


def frames(
    packets: Iterable[tuple[float, bytes]], settings: ReadSettings, name: str
) -> Iterator[Frame]:
    """A scan for each turn of a capture's packets, stamped when its first one arrived."""
    angles, notice = angles_of(settings, name)

    def frame() -> Frame:
        return Frame(start, functools.partial(scan_in, b"".join(turn), angles), notice=notice)

    turn, start, before = list[bytes](), 0.0, 0
    for stamp, packet in packets:
        azimuth = int.from_bytes(packet[12:14], "little")
        way = _direction(np.frombuffer(packet, _PACKET, 1))[0]
        if turn and way * (before - azimuth) > _FULL_TURN / 36:  # not for two swapped packets
            yield frame()
            turn = []
        start, before = start if turn else stamp, azimuth
        turn.append(packet)
    if turn:
        yield frame()


def scan_in(data: bytes, angles: np.ndarray, name: str) -> Cloud:
    """The returns in these packets, with seconds from the first packet's stamp."""
    packets = np.frombuffer(b"".join(packets_in(data)), _PACKET)
    azimuths, returns = packets["blocks"]["azimuth"], packets["blocks"]["returns"]
    distances = returns["distance"] * (packets["millimetres"] * 1e-3)[:, None, None]
    # With two returns a pulse, pairs of blocks share a firing, and a lone return is in both.
    is_dual = (azimuths[:, ::2] == azimuths[:, 1::2]).all(axis=1)[:, None]
    distances[:, 1::2] *= ~is_dual[..., None] | (distances[:, 1::2] != distances[:, ::2])
    seconds = packets["date"][:, 4:] @ (60.0, 1.0) + packets["microseconds"] * 1e-6
    seconds = (seconds - seconds[:1] + 1800) % 3600 - 1800
    later_firings = np.arange(_BLOCKS)[::-1] // (1 + is_dual)  # a packet's stamp is its last one's
    firings = seconds[:, None] - _FIRING_SECONDS * later_firings

    packet, block, laser = hits = np.nonzero(distances)
    # A block's azimuth is that of its start, and the head turns on while its lasers fire.
    spin = _direction(packets) * np.abs(packets["rpm"] * (2 * np.pi / 60))
    azimuth = azimuths[packet, block] * (2 * np.pi / _FULL_TURN) + angles[laser, 1]
    azimuth += spin[packet] * (_LASER_SECONDS * laser)
    flat = distances[hits] * np.cos(angles[:, 0])[laser]
    columns = {
        "x": np.float32(flat * np.sin(azimuth)),
        "y": np.float32(flat * np.cos(azimuth)),
        "z": np.float32(distances[hits] * np.sin(angles[:, 0])[laser]),
        "intensity": returns["intensity"][hits],
        "ring": np.uint8(laser),
        "time": np.float32(firings[packet, block] + _LASER_SECONDS * laser),
    }
    return from_columns({key: np.asarray(values) for key, values in columns.items()}, name)


def _direction(packets: np.ndarray) -> np.ndarray:
    """For each, 1 if its azimuth rises, and -1 if the sensor is set to turn the other way."""
    azimuths = packets["blocks"]["azimuth"].astype(int)
    return np.where((azimuths[:, -1] - azimuths[:, 0]) % _FULL_TURN > _FULL_TURN / 2, -1, 1)
