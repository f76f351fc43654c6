"""Ouster's packets, in a capture or a bag, through ouster-sdk."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.files import opened
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.settings import ReadSettings

SENSOR_FRAME = "os_sensor"  # as the ROS driver names the frame in which packets are decoded
OTHER_PACKETS = ("imu_packets", "zone_packets")  # topics of the same type as the LiDAR's
_FIELDS = ("SIGNAL", "REFLECTIVITY", "NEAR_IR")


def frames(path: Path, parts: Iterable[Path], settings: ReadSettings) -> Iterator[Frame]:
    """The scans in the `parts` of a capture, whose metadata goes by `path`."""
    name = str(path)
    (about, source), pcap = sensor_of_capture(path, settings), require("ouster.sdk.pcap", name)
    with blamed(name, "Ouster capture"):
        # Not `open_source`, which takes a name that it cannot place for a sensor on the network.
        sources = (pcap.PcapPacketSource(str(part), sensor_info=[about]) for part in parts)
        packets = ((p.host_timestamp, p.buf) for _, p in itertools.chain.from_iterable(sources))
        yield from _scans(packets, about, source, name)


def frames_of_packets(
    packets: Iterable[tuple[int, bytes]], metadata: bytes | None, path: Path, settings: ReadSettings
) -> Iterator[Frame]:
    """The scans in a bag's packets, each with the nanoseconds when it was logged."""
    return _scans(packets, *sensor_of_bag(metadata, path, settings), str(path))


def sensor_of_capture(path: Path, settings: ReadSettings) -> tuple[Any, str]:
    """The SDK's `SensorInfo`, and where it is from."""
    trouble = "has no Velodyne or Hesai XT32 packets; if it is an Ouster's,"
    file = _metadata_file(path, settings, trouble)
    return _sensor_in(file, settings, str(path)), str(file)


def sensor_of_bag(metadata: bytes | None, path: Path, settings: ReadSettings) -> tuple[Any, str]:
    """Likewise; a file that the user names comes before the bag's own `metadata`."""
    if metadata is None or settings.metadata:
        file = _metadata_file(path, settings, "has an Ouster's packets and no metadata topic;")
        return _sensor_in(file, settings, str(path)), str(file)
    core = require("ouster.sdk.core", str(path))
    return core.SensorInfo(metadata.rstrip(b"\0").decode()), "its metadata topic"


def as_frames(found: Iterable[Any], about: Any, name: str) -> Iterator[Frame]:
    """The first returns of each of the SDK's frames, as a destaggered grid in the sensor's frame."""
    core = require("ouster.sdk.core", name)
    to_points, destagger = core.XYZLut(about, False), functools.partial(core.destagger, about)
    for frame in found:
        if frame is not None and (stamps := frame.timestamp[frame.status & 1 > 0]).size:
            decode = functools.partial(_as_cloud, frame, stamps.min(), to_points, destagger)
            yield Frame(stamps.min() / 1e9, decode)


def _batched(packets: Iterable[tuple[int, bytes]], about: Any, core: Any) -> Iterator[Any]:
    layout, batcher, frame = (
        core.PacketFormat(about),
        core.FrameBatcher(about),
        core.LidarFrame(about),
    )
    size = layout.lidar_packet_size
    for logged, data in packets:
        if len(data) not in (size, size + 1):  # older drivers add a byte
            continue
        packet = core.LidarPacket(layout)
        packet.buf[:], packet.host_timestamp = np.frombuffer(data, np.uint8, size), logged
        is_own = packet.validate(about) == core.PacketValidationFailure.NONE
        if is_own and batcher.batch(packet, frame):
            yield frame
            frame = core.LidarFrame(about)
    if batcher.batched_packets():
        yield frame


def _scans(packets: Iterable[Any], about: Any, source: str, name: str) -> Iterator[Frame]:
    found = as_frames(_batched(packets, about, require("ouster.sdk.core", name)), about, name)
    if (first := next(found, None)) is None:
        raise InputError(
            name, f"has no packets of the sensor in {source}; name its own with --metadata"
        )
    return itertools.chain([first], found)


def _sensor_in(metadata: Path, settings: ReadSettings, name: str) -> Any:
    core = require("ouster.sdk.core", name)
    with opened(metadata) as file, blamed(str(metadata), "metadata file of an Ouster"):
        return core.SensorInfo(file.read(settings.max_header_bytes).decode("utf-8-sig"))


def _metadata_file(path: Path, settings: ReadSettings, trouble: str) -> Path:
    if settings.metadata:
        return Path(settings.metadata)
    same = [path.with_name(path.stem + ending) for ending in (".json", "_0.json")]
    found = [file for file in same if file.is_file()][:1] or list(path.parent.glob("*.json"))
    if len(found) != 1:
        raise InputError(path, f"{trouble} name its .json file with --metadata")
    return found[0]


def _as_cloud(
    frame: Any, start: int, to_points: Callable[..., Any], destagger: Callable[..., Any], name: str
) -> Cloud:
    offsets = (np.maximum(frame.timestamp, start) - start).astype(np.uint32)
    images = {key.lower(): frame.field(key) for key in _FIELDS if frame.has_field(key)}
    images["t"] = np.tile(offsets, (frame.h, 1))
    fields = {key: destagger(image).ravel() for key, image in images.items()}
    points = destagger(to_points(frame)).reshape(-1, 3)
    return Cloud(points, fields, shape=(frame.h, frame.w), name=name)
