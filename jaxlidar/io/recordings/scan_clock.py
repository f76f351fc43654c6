"""The frame and the clock of a bag's scans, to which its other sensors are brought."""

import contextlib
import itertools
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.recordings import bags, messages
from jaxlidar.io.recordings.packets.ouster import SENSOR_FRAME
from jaxlidar.io.recordings.storage import Storage
from jaxlidar.io.stamps import are_unset
from jaxlidar.settings import ReadSettings

_SCANS_SAMPLED = 9
_OTHER_CLOCK = 1.0  # seconds between two topics' delays that no driver or network explains


def clock_shift(stamps: np.ndarray, logged: np.ndarray, scans_delay: float | None) -> float:
    """Seconds that bring stamps to the clock of the scans; zero if they are on it, or none tells."""
    if scans_delay is None or not len(stamps):
        return 0.0
    shift = float(np.median(logged - stamps)) - scans_delay
    return shift if abs(shift) > _OTHER_CLOCK else 0.0


def scans_of(
    storage: Storage, path: Path, settings: ReadSettings
) -> tuple[str | None, float | None]:
    """The frame of the points, and how long after their times they were logged; None if unknown."""
    try:
        topic = bags.topic_of_scans(storage, settings.topic, str(path))
        with contextlib.closing(bags.frames_in(storage, path, settings)) as found:
            frames = list(itertools.islice(found, _SCANS_SAMPLED))
    except InputError:  # a bag with no scans, or with several LiDARs
        return None, None
    if messages.short(storage.topics[topic].kind) == bags.OUSTER:
        return SENSOR_FRAME, next(storage.read(topic))[0] / 1e9 - frames[0].stamp
    stamps, logged = np.array([(frame.stamp, frame.logged) for frame in frames]).T
    delay = 0.0 if are_unset(stamps) else float(np.median(logged - stamps))
    first = messages.frame_of(next(storage.read(topic))[1])
    return first if len({frame.sensor for frame in frames}) == 1 else None, delay
