"""The IMU in an Ouster, from its packets. They are stamped by the same clock as the scans."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.imu.cleaning import Raw
from jaxlidar.io.recordings import captures
from jaxlidar.io.recordings.packets.ouster import SENSOR_FRAME, sensor_of_capture
from jaxlidar.settings import ReadSettings

_DATAGRAMS_SEARCHED = 3000


def topics(paths: Sequence[Path], settings: ReadSettings, wanted: str | None = None) -> list[str]:
    """Who sends IMU packets early in a capture, to the port that the metadata names."""
    try:
        about, _ = sensor_of_capture(paths[0], settings)
    except InputError:  # another maker's capture
        return []
    size = require("ouster.sdk.core", str(paths[0])).PacketFormat(about).imu_packet_size
    early = itertools.islice(captures.datagrams_of(paths), _DATAGRAMS_SEARCHED)
    senders = sorted({sender for _, sender, payload in early if len(payload) == size})
    port = about.config.udp_port_imu
    return [sender for sender in senders if not port or sender.endswith(f":{port}")]


def read(paths: Sequence[Path], topic: str, settings: ReadSettings) -> Raw:
    """The samples of one of a capture's `topics`."""
    (about, _), name = sensor_of_capture(paths[0], settings), str(paths[0])
    own = (d for d in captures.datagrams_of(paths) if d.sender == topic)
    with blamed(name, "Ouster capture"):
        rows, _ = samples(((int(d.stamp * 1e9), d.payload) for d in own), about, name)
    return Raw(rows, 1.0, 1.0, mount(about, SENSOR_FRAME))


def samples(
    packets: Iterable[tuple[int, bytes]], about: Any, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 7) rows in SI units, and the seconds when each was logged."""
    core = require("ouster.sdk.core", name)
    layout, rows = core.PacketFormat(about), [np.zeros((0, 8))]
    size, packet = layout.imu_packet_size, core.ImuPacket(layout)
    for logged, data in packets:
        if len(data) in (size, size + 1):  # older drivers add a byte
            packet.buf[:] = np.frombuffer(data, np.uint8, size)
            is_legacy = about.format.udp_profile_imu == core.UDPProfileIMU.LEGACY
            stamps = np.array([packet.gyro_ts()]) if is_legacy else packet.timestamp()
            arrival = np.full(len(stamps), logged / 1e9)
            found = np.column_stack([stamps / 1e9, packet.gyro(), packet.accel(), arrival])
            rows.append(found if is_legacy else found[packet.status() & 1 > 0])
    return np.concatenate(rows)[:, :7], np.concatenate(rows)[:, 7]


def mount(about: Any, points_frame: str | None) -> np.ndarray | None:
    """The IMU's pose in one of the two frames that Ouster's drivers give points in."""
    pose = np.array(about.imu_to_sensor_transform)
    if not (points_frame or "").endswith(("os_sensor", "os1_sensor", "os_lidar", "os1_lidar")):
        return None
    if str(points_frame).endswith("lidar"):
        pose = np.linalg.inv(about.lidar_to_sensor_transform) @ pose
    pose[:3, 3] /= 1000  # the metadata is in millimetres
    return pose
