"""Ouster captures, through ouster-sdk."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.files import opened
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.settings import ReadSettings

_FIELDS = ("SIGNAL", "REFLECTIVITY", "NEAR_IR")


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The first returns of each frame, as a destaggered grid in the sensor's frame."""
    name, metadata = str(path), Path(settings.metadata or _beside(path))
    core, pcap = (require(f"ouster.sdk.{module}", name) for module in ("core", "pcap"))
    with opened(metadata) as file, blamed(str(metadata), "metadata file of an Ouster"):
        about = core.SensorInfo(file.read(settings.max_header_bytes).decode("utf-8-sig"))
        to_points = core.XYZLut(about)
    destagger, found = functools.partial(core.destagger, about), False
    with blamed(name, "Ouster capture"):
        # Not `open_source`, which takes a name that it cannot place for a sensor on the network.
        for (frame,) in pcap.PcapFrameSetSource(name, sensor_info=[about]):
            if frame is not None and (stamps := frame.timestamp[frame.status & 1 > 0]).size:
                found = True
                decode = functools.partial(_as_cloud, frame, stamps.min(), to_points, destagger)
                yield Frame(stamps.min() / 1e9, decode)
    if not found:
        raise InputError(
            name, f"has no packets of the sensor in {metadata}; name its own with --metadata"
        )


def _beside(path: Path) -> Path:
    same = [path.with_name(path.stem + ending) for ending in (".json", "_0.json")]
    found = [file for file in same if file.is_file()][:1] or list(path.parent.glob("*.json"))
    if len(found) != 1:
        raise InputError(
            path,
            "has no Velodyne packets; if it is an Ouster's, name its .json file with --metadata",
        )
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
