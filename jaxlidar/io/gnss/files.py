"""Which reader a source of fixes needs."""

import importlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import RECORDINGS, opened
from jaxlidar.io.gnss.cleaning import cleaned
from jaxlidar.io.gnss.fixes import Fixes
from jaxlidar.io.gnss.kinds import kind_of
from jaxlidar.settings import ReadSettings


def fixes_in_log(path: Path, topic: str | None, settings: ReadSettings) -> Fixes:
    """Those in a receiver's log, a table or an `oxts` folder."""
    reader = importlib.import_module(f"jaxlidar.io.gnss.{kind_of(path)}")
    if topic is not None:
        raise InputError(path, f"is no bag, and has no topic {topic!r}")
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is no fix, or no sigma
        return cleaned(reader.read(path, settings), str(path))


def fixes_in_recording(paths: Sequence[Path], topic: str | None, settings: ReadSettings) -> Fixes:
    """Those in the parts of a bag."""
    from jaxlidar.io.gnss import bags

    for path in paths:
        if RECORDINGS.get(path.suffix.lower()) != "bags":
            with opened(path):
                raise InputError(path, "is no ROS bag, and only those have topics of GNSS fixes")
    return bags.fixes_of(paths, topic, settings)
