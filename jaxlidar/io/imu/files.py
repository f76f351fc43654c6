"""Which reader a file's IMU needs, and which of several IMUs is meant."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxlidar.io.files import RECORDINGS
from jaxlidar.io.imu.cleaning import cleaned
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.recordings.frames import chosen_sensor
from jaxlidar.settings import ReadSettings

_READERS = {"bags": "bags", "captures": "ouster", "lvx": "lvx"}  # by the reader of the scans


def topics_of(
    paths: Sequence[Path], settings: ReadSettings, wanted: str | None = None
) -> list[str]:
    """The IMUs in a recording."""
    reader = _reader(paths)
    return reader.topics(paths, settings, wanted) if reader else []


def imu_of(paths: Sequence[Path], topic: str | None, settings: ReadSettings) -> Imu | None:
    """A recording's only IMU, or the one named; None if it has none and none is named."""
    name = str(paths[0])
    # In a bag, what follows a colon names one of a topic's units; a capture's names have a port.
    is_bag = RECORDINGS.get(paths[0].suffix.lower()) == "bags"
    plain, _, unit = topic.partition(":") if topic and is_bag else (topic, "", "")
    found = chosen_sensor(topics_of(paths, settings, topic), plain, name, "IMU", "--imu")
    if found is None:
        return None
    found += f":{unit}" * bool(unit)
    return cleaned(_reader(paths).read(paths, found, settings), f"{name}, {found}")


def _reader(paths: Sequence[Path]) -> Any:
    module = _READERS.get(RECORDINGS.get(paths[0].suffix.lower(), ""))
    return module and importlib.import_module(f"jaxlidar.io.imu.{module}")
