"""The `NavSatFix` messages of a ROS bag, on the clock of its scans."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed
from jaxlidar.io.gnss import cleaning
from jaxlidar.io.gnss.cleaning import Raw
from jaxlidar.io.gnss.fixes import Fixes
from jaxlidar.io.recordings import messages, scan_clock
from jaxlidar.io.recordings.frames import chosen_sensor
from jaxlidar.io.recordings.storage import NAV_SAT_FIX, Storage, open_parts, topics_of_kind
from jaxlidar.io.stamps import are_unset, in_order
from jaxlidar.settings import ReadSettings


def fixes_of(paths: Sequence[Path], wanted: str | None, settings: ReadSettings) -> Fixes:
    """Those on a recording's only topic of fixes, or on the one named. Any part may lack it."""
    with blamed(str(paths[0]), "bag"), contextlib.ExitStack() as stack:
        storage = open_parts(paths, stack)
        found = topics_of_kind(storage.topics, NAV_SAT_FIX)
        topic = chosen_sensor(found, wanted, str(paths[0]), "GNSS receiver", "--gnss")
        if topic is None:
            raise InputError(paths[0], "has no NavSatFix messages")
        rows, shift = _read(storage, topic, scan_clock.scans_of(storage, paths[0], settings)[1])
    name = f"{paths[0]}, {topic}"
    is_fix = rows[:, -1] != cleaning.NO_FIX
    rows = np.concatenate([in_order(rows[is_fix], name), rows[~is_fix]])
    rows[:, 0] += shift
    notice = f"its stamps are on another clock than the scans', and are moved by {shift:.3f} s"
    return cleaning.cleaned(Raw(rows, "ellipsoid", notices=(notice,) * bool(shift)), name)


def _read(storage: Storage, topic: str, scans_delay: float | None) -> tuple[np.ndarray, float]:
    """The rows of a `Raw`, and the seconds that bring them to the scans' clock."""
    ros1 = storage.topics[topic].ros1
    found = [
        (at / 1e9, messages.header_time(data), *messages.nav_sat_fix(data, ros1))
        for at, data in storage.read(topic)
    ]
    logged, stamps, status, lat, lon, height, *covariance = np.array(found).T
    grades = cleaning.grades_of(status, cleaning.ROS_GRADES)
    sigmas, shift = cleaning.sigmas_of(*covariance[::4]), 0.0
    if (is_fix := grades != cleaning.NO_FIX).any():  # before its first, a receiver has no time
        stamps = logged if are_unset(stamps[is_fix]) else stamps
        shift = scan_clock.clock_shift(stamps[is_fix], logged[is_fix], scans_delay)
    return np.column_stack([stamps, lon, lat, height, sigmas, grades]), shift
