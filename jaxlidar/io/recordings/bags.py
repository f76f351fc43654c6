"""ROS 1 and ROS 2 bags: which topic holds the scans, and its messages as frames."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings import messages, undecoded
from jaxlidar.io.recordings.frames import CutShort, Frame, chosen_topic
from jaxlidar.io.recordings.packets import hesai, ouster, velodyne_models
from jaxlidar.io.recordings.storage import Storage, open_parts, open_storage
from jaxlidar.settings import ReadSettings

_PLANAR = ("LaserScan", "MultiEchoLaserScan")
# Raw packets that are read only if no topic has the points that a driver made of them.
OUSTER, _HESAI = "PacketMsg", ("PandarScan", "UdpFrame")


def frames(paths: Sequence[Path], settings: ReadSettings, cuts: list[CutShort]) -> Iterator[Frame]:
    """The scans on one topic of a bag, which may be split into several files."""
    require("rosbags", str(paths[0]))
    with blamed(str(paths[0]), "bag"), contextlib.ExitStack() as stack:
        storage = open_parts(paths, stack)
        cuts += (CutShort(name, "is cut short or damaged") for name in storage.cut)
        yield from frames_in(storage, paths[0], settings)


def frames_in(storage: Storage, path: Path, settings: ReadSettings) -> Generator[Frame, None, None]:
    """Likewise, of a bag that is open."""
    name = str(path)
    topic = topic_of_scans(storage, settings.topic, name)
    kind, ros1 = storage.topics[topic]
    if messages.short(kind) == OUSTER:
        packets = ((logged, messages.array_in(data, ros1)) for logged, data in storage.read(topic))
        metadata = ouster_metadata(storage, topic, path)
        yield from ouster.frames_of_packets(packets, metadata, path, settings)
        return
    notice = ""
    if messages.short(kind) == "VelodyneScan":
        found = (messages.velodyne_packets(data, ros1, name) for _, data in storage.read(topic))
        payloads = (payload for _, payload in itertools.chain.from_iterable(found))
        model, notice = velodyne_models.model_of(payloads, settings.sensor_model, name)
        settings = dataclasses.replace(settings, sensor_model=model)
    elif messages.short(kind) in _HESAI:
        angles, notice = hesai.angles_of(settings, name)
        if not hesai.packets_in(next(storage.read(topic))[1]):
            raise undecoded.refusal(name, "Hesai")
    for logged, data in storage.read(topic):
        if messages.short(kind) in _HESAI:
            scan = functools.partial(hesai.scan_in, data, angles)
        else:
            scan = functools.partial(messages.decode, data, kind, ros1, settings)
        sensor = f"{topic}:{messages.sensor_of(data, kind, ros1)}"
        yield Frame(messages.header_time(data), scan, logged / 1e9, sensor, notice)


def topic_of_scans(storage: Storage, wanted: str | None, name: str) -> str:
    """The topic to read; what follows a colon in `wanted` names a sensor on it."""
    kinds = {topic: messages.short(about.kind) for topic, about in storage.topics.items()}
    usable = [topic for topic, kind in kinds.items() if kind in messages.DECODERS]
    if wanted or not usable:
        usable += [
            topic
            for topic, kind in kinds.items()
            if kind in _HESAI or (kind == OUSTER and not topic.endswith(ouster.OTHER_PACKETS))
        ]
    wanted = wanted and wanted.partition(":")[0]
    for topic, about in sorted(storage.topics.items(), key=lambda item: kinds[item[0]] in _PLANAR):
        is_meant = topic.strip("/") == wanted.strip("/") if wanted else not usable
        if is_meant and topic not in usable and (maker := undecoded.maker_of_type(about.kind)):
            raise undecoded.refusal(name, maker)
        if is_meant and kinds[topic] in _PLANAR:
            cause = f"has a 2D scanner's {kinds[topic]} on {topic}, and this needs a 3D LiDAR's"
            choice = f"; choose one with --topic: {', '.join(sorted(usable))}" * bool(usable)
            raise InputError(name, f"{cause} points{choice}")
    if not usable and storage.cut:
        raise InputError(storage.cut[0], "is not a whole bag: it ends before its first scan")
    if not usable:
        found = ", ".join(f"{topic} ({t.kind})" for topic, t in sorted(storage.topics.items()))
        expected = ", ".join([*messages.DECODERS, OUSTER, *_HESAI])
        raise InputError(name, f"has no {expected}; it has: {found or 'nothing'}")
    return chosen_topic(usable, wanted, name)


def ouster_metadata(storage: Storage, topic: str, path: Path) -> bytes | None:
    """From the topic beside the packets'; for a later part on its own, from the first part."""
    beside = topic[: topic.rfind("/") + 1] + "metadata"
    with contextlib.ExitStack() as stack:
        stem, _, part = path.stem.rpartition("_")
        first = path.with_stem(f"{stem}_0")
        if beside not in storage.topics and part.isdigit() and first.is_file():
            storage = open_storage(first, stack)
        if beside not in storage.topics:
            return None
        return messages.array_in(next(storage.read(beside))[1], storage.topics[beside].ros1)
