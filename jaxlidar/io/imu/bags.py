"""The IMUs in a ROS bag, on the clock and in the frame of its scans."""

import contextlib
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose
from jaxlidar.io.extras import blamed
from jaxlidar.io.imu import ouster
from jaxlidar.io.imu.cleaning import Raw
from jaxlidar.io.recordings import bags, messages, scan_clock
from jaxlidar.io.recordings.packets.ouster import sensor_of_bag
from jaxlidar.io.recordings.storage import Storage, open_storage, topics_of_kind
from jaxlidar.io.stamps import are_unset
from jaxlidar.settings import ReadSettings


def topics(path: Path, settings: ReadSettings, wanted: str | None = None) -> list[str]:
    """Ouster's raw packets count only if there is no `Imu` topic, or if they are `wanted`."""
    with blamed(str(path), "bag"), contextlib.ExitStack() as stack:
        every = open_storage(path, stack).topics
    found = topics_of_kind(every, "sensor_msgs/Imu")
    if wanted or not found:
        packets = (t for t, about in every.items() if messages.short(about.kind) == bags.OUSTER)
        found += [topic for topic in packets if topic.endswith("imu_packets")]
    return sorted(found)


def read(path: Path, topic: str, settings: ReadSettings) -> Raw:
    """The samples of one of `topics`."""
    name = str(path)
    with blamed(name, "bag"), contextlib.ExitStack() as stack:
        storage = open_storage(path, stack)
        kind, ros1 = storage.topics[topic]
        points_frame, scans_delay = scan_clock.scans_of(storage, path, settings)
        if messages.short(kind) == bags.OUSTER:
            about = sensor_of_bag(bags.ouster_metadata(storage, topic, path), path, settings)[0]
            packets = ((at, messages.array_in(data, ros1)) for at, data in storage.read(topic))
            rows, logged = ouster.samples(packets, about, name)
            raw = Raw(rows, 1.0, 1.0, ouster.mount(about, points_frame))
        else:
            found = [(at / 1e9, *_sample(data, ros1)) for at, data in storage.read(topic)]
            logged, rows = np.array(found)[:, 0], np.array(found)[:, 1:]
            if are_unset(rows[:, 0]):
                rows[:, 0] = logged
            imu_frame = messages.frame_of(next(storage.read(topic))[1])
            # The message is defined in SI units, but Livox's drivers fill it with g.
            raw = Raw(rows, 1.0, None, _mount(storage, points_frame, imu_frame, name))
    return raw._replace(clock_shift=scan_clock.clock_shift(rows[:, 0], logged, scans_delay))


def _sample(data: bytes, ros1: bool) -> tuple[float, ...]:
    """After the header come 37 doubles: orientation, angular velocity and acceleration, each
    followed by its covariance, which starts with -1 if the driver has no such reading."""
    values = np.frombuffer(data, "<f8", 37, messages.after_header(data, ros1))
    is_absent = values[16] == -1 or values[28] == -1
    return np.nan if is_absent else messages.header_time(data), *values[13:16], *values[25:28]


def _mount(storage: Storage, points: str | None, imu: str, name: str) -> np.ndarray | None:
    """Through `/tf_static`. One name for both frames says nothing: drivers do that by default."""
    if points is None or points == imu:
        return None
    parents: dict[str, tuple[str, np.ndarray]] = {}
    for topic, (kind, ros1) in storage.topics.items():
        if topic.endswith("tf_static") and messages.short(kind) == "TFMessage":
            for _, data in storage.read(topic):
                for link in messages.transforms(data, ros1, name):
                    t, q = link.transform.translation, link.transform.rotation
                    numbers = np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
                    if np.isfinite(numbers).all() and numbers[3:].any():
                        pose = make_pose(Rotation.from_quat(numbers[3:]).as_matrix(), numbers[:3])
                        parents[link.child_frame_id.strip("/")] = (
                            link.header.frame_id.strip("/"),
                            pose,
                        )
    above_points, above_imu = _ancestors(parents, points), _ancestors(parents, imu)
    shared = next((frame for frame in above_points if frame in above_imu), None)
    return None if shared is None else np.linalg.inv(above_points[shared]) @ above_imu[shared]


def _ancestors(parents: dict[str, tuple[str, np.ndarray]], frame: str) -> dict[str, np.ndarray]:
    """The frame's pose in itself and in each frame above it."""
    poses = {frame: np.eye(4)}
    while frame in parents and parents[frame][0] not in poses:
        parent, parent_from_frame = parents[frame]
        poses[parent], frame = parent_from_frame @ poses[frame], parent
    return poses
