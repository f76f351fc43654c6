"""The IMU in a Livox, from an LVX 1.1 file, which does not say where it lies in the housing."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlidar.io.imu.cleaning import STANDARD_GRAVITY, Raw
from jaxlidar.io.recordings import livox, lvx
from jaxlidar.settings import ReadSettings

_FRAMES_SEARCHED = 40  # two seconds


def topics(paths: Sequence[Path], settings: ReadSettings, wanted: str | None = None) -> list[str]:
    """The devices that have IMU samples; of several, the one whose points are read."""
    early = itertools.islice(lvx.file_frames(paths, settings, []), _FRAMES_SEARCHED)
    found = {str(p.device) for packages in early for p in packages if p.kind is lvx.IMU}
    return sorted(found if wanted or settings.topic is None else found & {settings.topic})


def read(paths: Sequence[Path], topic: str, settings: ReadSettings) -> Raw:
    """A sample is six floats: rad/s, then g."""
    rows, laps, before = [], 0, None
    for package in itertools.chain.from_iterable(lvx.file_frames(paths, settings, [])):
        if str(package.device) != topic:
            continue
        period = livox.PERIODS.get(package.clock, 0)
        if period and before is not None:  # counted with the points, so that both lap alike
            laps += round((before - package.stamp) / period)
        before = package.stamp
        if package.kind is lvx.IMU:
            seconds = (package.stamp + laps * period) / 1e9
            rows.append((seconds, *np.frombuffer(package.data, "<f4", 6).tolist()))
    return Raw(np.array(rows).reshape(-1, 7), 1.0, STANDARD_GRAVITY)
