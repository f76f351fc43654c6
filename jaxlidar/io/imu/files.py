"""Which reader a file's IMU needs, and which of several IMUs is meant."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.io.files import RECORDINGS, opened
from jaxlidar.io.imu.cleaning import cleaned
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.recordings.frames import chosen_sensor
from jaxlidar.settings import ReadSettings

_READERS = {"bags": "bags", "captures": "ouster", "lvx": "lvx"}  # by the reader of the scans


def topics_of(
    paths: Sequence[Path], settings: ReadSettings, wanted: str | None = None
) -> list[str]:
    """The IMUs in the first part of a recording."""
    reader = _reader(paths[0])
    return reader.topics(paths[0], settings, wanted) if reader else []


def imu_of(paths: Sequence[Path], topic: str | None, settings: ReadSettings) -> Imu | None:
    """A recording's only IMU, or the one named; None if it has none and none is named."""
    name = str(paths[0])
    topic = chosen_sensor(topics_of(paths, settings, topic), topic, name, "IMU", "--imu")
    if topic is None:
        return None
    parts = [
        _reader(path).read(path, topic, settings)
        for path in paths
        if topic in topics_of([path], settings, topic)
    ]
    whole = parts[0]._replace(rows=np.concatenate([part.rows for part in parts]))
    return cleaned(whole, f"{name}, {topic}")


def _reader(path: Path) -> Any:
    if not path.is_dir():
        with opened(path):
            pass
    module = "bags" if path.is_dir() else _READERS.get(RECORDINGS.get(path.suffix.lower(), ""))
    return module and importlib.import_module(f"jaxlidar.io.imu.{module}")
