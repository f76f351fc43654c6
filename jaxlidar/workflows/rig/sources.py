"""Opens a rig's further LiDARs and its odometry, and checks them before the work begins."""

import dataclasses
import glob
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import motions, orthonormalized
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.poses.files import Trajectory, read_poses
from jaxlidar.io.sequence import ScanSequence, read_sequence
from jaxlidar.io.stamps import usual_interval
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds, checked_pose


class Other(NamedTuple):
    """A further LiDAR, as the user gave it.

    Attributes:
      name: its folder, file or topic.
      number: from 1, in the order that they were given.
      clouds: its scans.
      times: their stamps; or, if they are paired with the first LiDAR's in order, their numbers.
      is_timed: they are stamps.
      mount: (4, 4) first_from_this, if there is a guess.
      source: of that: "given", "tf_static", or "found" if there is none.
      model: that corrects it.
      settings: the user's.
    """

    name: str
    number: int
    clouds: Clouds
    times: np.ndarray
    is_timed: bool
    mount: np.ndarray | None
    source: str
    model: DepthModel | None
    settings: MapSettings

    @property
    def interval(self) -> float:
        """Between its `times`, as a rule."""
        return usual_interval(self.times) or 1.0

    def first_offset(self, times: np.ndarray) -> float:
        """Zero if its times overlap those. On a clock of its own, it is taken to start with them."""
        overlaps = self.times[0] <= times[-1] and times[0] <= self.times[-1]
        return 0.0 if overlaps else float(times[0] - self.times[0])


class WheelSteps(NamedTuple):
    """An odometry's name, and its previous_from_current for each scan; None where it has none."""

    name: str
    steps: list[np.ndarray | None]


def others_of(
    first: Clouds,
    scans: Any,
    mounts: Any,
    models: Sequence[DepthModel | None],
    settings: MapSettings,
    span: tuple[int, int] | None = None,
) -> list[Other]:
    """From `build_map`'s `with_` and `mount`. `first` is the whole recording, and `span` its `range`."""
    is_one = isinstance(scans, str | os.PathLike | ScanSequence)
    recordings = [] if scans is None else [scans] if is_one else list(scans)
    is_one = isinstance(mounts, str | os.PathLike) or getattr(mounts, "ndim", 0) == 2
    poses = [None] * len(recordings) if mounts is None else [mounts] if is_one else list(mounts)
    if len(poses) != len(recordings):
        raise InputError("mount", f"is given {len(poses)} times for {len(recordings)} of --with")
    if len(models) > len(recordings):
        raise InputError(
            "model", f"is given {len(models) + 1} times for {len(recordings) + 1} LiDARs"
        )
    opened = [_opened(first, own, number) for number, own in enumerate(recordings, 1)]
    everyone = first, *(clouds for _, clouds in opened)
    is_timed = bool(opened) and all(usual_interval(clouds.times) for clouds in everyone)
    found = []
    for number, ((name, clouds), pose) in enumerate(zip(opened, poses, strict=True)):
        if not is_timed and len(clouds) != len(first.repeatable()):
            counts = f"has {len(clouds)} scans and the first LiDAR {len(first)}"
            raise InputError(name, f"{counts}; to be paired, all LiDARs need a times.txt")
        mount, source = _mount(first, clouds, pose)
        clouds = clouds.part(span) if span and not is_timed else clouds
        times = np.array(clouds.times if is_timed else range(len(clouds)), float)
        model = models[number] if number < len(models) else None
        found.append(
            Other(name, number + 1, clouds, times, is_timed, mount, source, model, settings)
        )
    return found


def wheel_steps(clouds: Clouds, odometry: Any, deskew: str) -> WheelSteps:
    """From a file, a topic, a `Trajectory` or (N, 4, 4) poses, at the middles of the sweeps."""
    from jaxlidar.workflows.slam.maps.given import given_poses  # it would delay the start

    if isinstance(odometry, str | os.PathLike):
        bag = _bag_of(clouds, odometry)
        odometry = bag.odometry(os.fspath(odometry)) if bag else read_poses(odometry)
    name, stamps = getattr(odometry, "name", "odometry"), clouds.times
    if isinstance(odometry, Trajectory) and odometry.times is not None and stamps is not None:
        is_apart = odometry.times.min() > stamps[-1] or odometry.times.max() < stamps[0]
        if is_apart and len(odometry.poses) != len(clouds):
            return WheelSteps(name, [None] * len(clouds))
    try:
        track = given_poses(odometry, clouds, deskew, are_own=False).track
    except InputError as error:
        raise InputError(name, error.cause) if error.subject == "poses" else error from None
    steps = zip(motions(track.poses), track.used[1:] & track.used[:-1], strict=True)
    return WheelSteps(name, [None, *(step if is_known else None for step, is_known in steps)])


def _opened(first: Clouds, scans: Any, number: int) -> tuple[str, Clouds]:
    """A name that is no file is a topic of the first LiDAR's bag."""
    if isinstance(scans, Cloud) or getattr(scans, "ndim", 0) == 2:
        raise InputError("with_", "must be a list of recordings, each a list of scans")
    if not isinstance(scans, str | os.PathLike):
        return f"LiDAR {number}", Clouds(scans).repeatable()
    name, sequence = os.fspath(scans), first.sequence
    if sequence is None:
        return name, Clouds(scans).repeatable()
    if _bag_of(first, name):
        own = read_sequence(sequence.paths, settings=sequence.settings, topic=name, times=None)
    else:
        reading = dataclasses.replace(sequence.settings, topic=None, times=None, metadata=None)
        own = read_sequence(name, settings=reading)
    if (own.paths, own.names) == (sequence.paths, sequence.names):
        raise InputError(name, "is the first LiDAR itself; --with takes another")
    return name, Clouds(own).repeatable()


def _mount(first: Clouds, other: Clouds, given: Any) -> tuple[np.ndarray | None, str]:
    if isinstance(given, str | os.PathLike):
        if len(poses := read_poses(given).poses) != 1:
            raise InputError(given, f"has {len(poses)} poses, where one is expected")
        given = poses[0]
    if given is not None:
        return orthonormalized(checked_pose(given, "mount")), "given"
    ours, theirs = first.sequence, other.sequence
    pose = None if ours is None or theirs is None else ours.mount_of(theirs)
    return pose, "found" if pose is None else "tf_static"


def _bag_of(clouds: Clouds, name: PathLike) -> ScanSequence | None:
    """Their recording, if that is a bag and no file has this name."""
    is_file = os.path.lexists(name) or glob.glob(os.fspath(name))
    return clouds.sequence if clouds.sequence and clouds.sequence.is_bag and not is_file else None
