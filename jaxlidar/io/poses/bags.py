"""The `nav_msgs/Odometry` messages of a ROS bag, on the clock of its scans."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose
from jaxlidar.io.extras import blamed
from jaxlidar.io.poses.files import Trajectory
from jaxlidar.io.recordings import messages, scan_clock
from jaxlidar.io.recordings.frames import chosen_sensor
from jaxlidar.io.recordings.storage import open_parts, topics_of_kind
from jaxlidar.io.stamps import are_unset, in_order
from jaxlidar.settings import ReadSettings


def odometry_of(paths: Sequence[Path], wanted: str, settings: ReadSettings) -> Trajectory:
    """The poses on that topic, without those that are not finite or have no orientation."""
    with blamed(str(paths[0]), "bag"), contextlib.ExitStack() as stack:
        storage = open_parts(paths, stack)
        found = topics_of_kind(storage.topics, "nav_msgs/Odometry")
        topic = str(chosen_sensor(found, wanted, str(paths[0]), "odometry", "--odometry"))
        ros1, scans_delay = (
            storage.topics[topic].ros1,
            scan_clock.scans_of(storage, paths[0], settings)[1],
        )
        read = (
            (messages.header_time(data), at / 1e9, *messages.odometry_pose(data, ros1))
            for at, data in storage.read(topic)
        )
        rows: np.ndarray = np.fromiter(read, np.dtype((float, 9)))
    name = f"{paths[0]}, {topic}"
    rows = rows[np.isfinite(rows).all(axis=1) & (np.abs(rows[:, 5:]).max(axis=1) > 0.1)]
    if not len(rows):
        raise InputError(name, "has no poses: every orientation is zero, or a value is not finite")
    if are_unset(rows[:, 0]):
        rows[:, 0] = rows[:, 1]
    shift, rows = scan_clock.clock_shift(rows[:, 0], rows[:, 1], scans_delay), in_order(rows, name)
    poses = make_pose(Rotation.from_quat(rows[:, 5:]).as_matrix(), rows[:, 2:5])
    return Trajectory(poses, rows[:, 0] + shift, name)
