"""The IMUs in a ROS bag, on the clock and in the frame of its scans."""

import contextlib
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed
from jaxlidar.io.imu import interleaved, ouster
from jaxlidar.io.imu.cleaning import Raw
from jaxlidar.io.recordings import bags, messages, scan_clock, tf
from jaxlidar.io.recordings.frames import chosen_sensor
from jaxlidar.io.recordings.packets.ouster import sensor_of_bag
from jaxlidar.io.recordings.storage import Storage, open_parts, topics_in, topics_of_kind
from jaxlidar.io.stamps import are_unset
from jaxlidar.settings import ReadSettings


def topics(paths: Sequence[Path], settings: ReadSettings, wanted: str | None = None) -> list[str]:
    """Ouster's raw packets count only if there is no `Imu` topic, or if they are `wanted`."""
    every = topics_in(paths)
    found = topics_of_kind(every, "sensor_msgs/Imu")
    if wanted or not found:
        packets = (t for t, about in every.items() if messages.short(about.kind) == bags.OUSTER)
        found += [topic for topic in packets if topic.endswith("imu_packets")]
    return sorted(found)


def read(paths: Sequence[Path], wanted: str, settings: ReadSettings) -> Raw:
    """The samples of one of `topics`; what follows a colon names one of several IMUs on it."""
    path, name, topic = paths[0], str(paths[0]), wanted.partition(":")[0]
    with blamed(name, "bag"), contextlib.ExitStack() as stack:
        storage = open_parts(paths, stack)
        kind, ros1 = storage.topics[topic]
        points_frame, scans_delay = scan_clock.scans_of(storage, path, settings)
        if messages.short(kind) == bags.OUSTER:
            about = sensor_of_bag(bags.ouster_metadata(storage, topic, path), path, settings)[0]
            packets = ((at, messages.array_in(data, ros1)) for at, data in storage.read(topic))
            rows, logged = ouster.samples(packets, about, name)
            raw = Raw(rows, 1.0, 1.0, ouster.mount(about, points_frame))
        else:
            logged, rows, imu_frame = _of_one_unit(storage, wanted, name)
            if are_unset(rows[:, 0]):
                rows[:, 0] = logged
            # The message is defined in SI units, but Livox's drivers fill it with g.
            raw = Raw(rows, 1.0, None, tf.static_pose(storage, points_frame, imu_frame, name))
    return raw._replace(clock_shift=scan_clock.clock_shift(rows[:, 0], logged, scans_delay))


def _of_one_unit(storage: Storage, wanted: str, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """When each sample was logged, the (N, 7) samples, and their frame."""
    topic, frames = wanted.partition(":")[0], dict[str, int]()

    def samples() -> Iterator[tuple[float, ...]]:
        """After the header come 37 doubles: orientation, angular velocity and acceleration, each
        followed by its covariance, which starts with -1 if the driver has no such reading."""
        for at, data in storage.read(topic):
            start = messages.after_header(data, storage.topics[topic].ros1)
            values = struct.unpack_from("<37d", data, start)
            if values[16] != -1 and values[28] != -1:
                frame = frames.setdefault(messages.frame_of(data), len(frames))
                yield at / 1e9, frame, messages.header_time(data), *values[13:16], *values[25:28]

    found = np.fromiter(samples(), np.dtype((float, 9)))
    if not len(found):
        raise InputError(name, f"has no readings on {topic}: a covariance of -1 marks them absent")
    units, names = found[:, 1], list(frames)
    if not 1 < len(names) <= min(interleaved.MOST_UNITS, int(np.sum(np.diff(units) != 0))):
        units = interleaved.unit_numbers(found[:, 2:])
        names = [str(unit) for unit in range(units.max() + 1)]
    if wanted != f"{topic}:all" and (len(names) > 1 or wanted != topic):
        choices = [f"{topic}:{unit}" for unit in (*names, "all")]
        chosen = chosen_sensor(choices, None if wanted == topic else wanted, name, "IMU", "--imu")
        found = found[units == choices.index(str(chosen))]
    return found[:, 0], found[:, 2:], list(frames)[int(found[0, 1])]
