"""The mounts in a bag's `/tf_static`."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.host_poses import make_pose
from jaxlidar.io.extras import blamed
from jaxlidar.io.recordings import messages, scan_clock
from jaxlidar.io.recordings.storage import Storage, open_parts
from jaxlidar.settings import ReadSettings


def between_lidars(
    paths: Sequence[Path], first: ReadSettings, other: ReadSettings
) -> np.ndarray | None:
    """first_from_other, for two topics of scans."""
    with blamed(str(paths[0]), "bag"), contextlib.ExitStack() as stack:
        storage = open_parts(paths, stack)
        ours, theirs = (scan_clock.scans_of(storage, paths[0], own)[0] for own in (first, other))
        return static_pose(storage, ours, theirs, str(paths[0]))


def static_pose(
    storage: Storage, target: str | None, source: str | None, name: str
) -> np.ndarray | None:
    """target_from_source. One name for both frames says nothing: drivers do that by default."""
    if target is None or source is None or target == source:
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
                        parent = link.header.frame_id.strip("/")
                        parents[link.child_frame_id.strip("/")] = parent, pose
    above_target, above_source = _ancestors(parents, target), _ancestors(parents, source)
    shared = next((frame for frame in above_target if frame in above_source), None)
    return None if shared is None else np.linalg.solve(above_target[shared], above_source[shared])


def _ancestors(parents: dict[str, tuple[str, np.ndarray]], frame: str) -> dict[str, np.ndarray]:
    """The frame's pose in itself and in each frame above it."""
    poses = {frame: np.eye(4)}
    while frame in parents and parents[frame][0] not in poses:
        parent, parent_from_frame = parents[frame]
        poses[parent], frame = parent_from_frame @ poses[frame], parent
    return poses
