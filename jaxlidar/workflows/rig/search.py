"""Finds a further LiDAR's mount and clock with no guess, by placing its own map in the first's."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxlidar.host_poses import as_steps, make_pose, moved, nearest_rotation, travelled
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.links import LEVER
from jaxlidar.workflows.pairs.registration import register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.rig.path import Mount, Path
from jaxlidar.workflows.rig.sources import Other
from jaxlidar.workflows.slam.maps.placed import PlacedScans
from jaxlidar.workflows.slam.odometry import tracked

_SCANS, _MOST_SCANS = 50, 40  # that are tracked; and that make a map
_TRIES = (
    (0.0, 30.0),
    (0.5, 600.0),
    (0.25, 100.0),
)  # a share of the way, and intervals to either side
_LEVER = 3.0  # metres; the scale of the distance between two sensors of a rig
_USUAL_OFFSET = 0.005  # seconds; the scale of its Cauchy prior
_STILL = 2.0  # voxels of path, within which the motion cannot refute a wrong mount


def searched(
    first: PlacedScans, path: Path, other: Other, settings: MapSettings
) -> Iterator[Mount]:
    """Candidates, each from another stretch. `settings` are as the user gave them."""
    size, shift = settings.voxel_size or 1.0, other.first_offset(path.times)
    along, tried = travelled(path.poses), set()
    for share, margin in _TRIES:
        begins = path.times[np.argmax(along >= min(share * along[-1] + size, along[-1])) - 1]
        start = np.clip(
            np.searchsorted(other.times + shift, begins), 0, max(len(other.times) - _SCANS, 0)
        )
        rows = np.arange(start, min(start + _SCANS, len(other.times)))
        ends = other.times[rows[[0, -1]]] + shift + margin * path.interval * np.array([-1, 1])
        near = np.flatnonzero((ends[0] <= path.times) & (path.times <= ends[1]) & first.track.used)
        if (start, len(near)) in tried or not len(near):
            continue
        tried.add((start, len(near)))
        alone = dataclasses.replace(other.settings, adjust=False, loops=False)
        own = tracked(other.clouds.part((start, rows[-1])), alone, other.model, None)
        track = own.scans.track
        stretches = np.cumsum(track.doubtful)
        kept = np.flatnonzero(track.used & (stretches == np.argmax(np.bincount(stretches))))
        if not len(kept):
            continue
        source = cloud_of(own.scans, kept)
        found = register_to(Target(source), Target(cloud_of(first, near)))
        times = own.result.times[kept] if other.is_timed else other.times[rows[kept]]  # type: ignore[index]
        moves = travelled(track.poses[kept])[-1] > _STILL * size
        for pose in (
            (found.pose, *getattr(found, "rivals", ())[:2]) if moves or found.trusted else ()
        ):
            offsets = np.arange(*(ends - times[[0, -1]]), path.interval / 5) if moves else []
            offsets = np.append(shift, offsets if other.is_timed else [])
            yield _along(path, times, pose @ track.poses[kept], offsets, size)


def cloud_of(scans: PlacedScans, rows: np.ndarray) -> np.ndarray:
    """The points of some of those scans, in the world."""
    rows = rows[:: len(rows) // _MOST_SCANS + 1]
    return np.vstack([moved(scans.track.poses[row], scans.returns(row)[0]) for row in rows])


def _along(
    path: Path, times: np.ndarray, poses: np.ndarray, offsets: np.ndarray, size: float
) -> Mount:
    """The offset at which those poses keep most nearly one place on the rig, and that place."""
    mounts = np.linalg.inv(path(times + offsets[:, None])) @ poses
    means = mounts.mean(axis=1)
    means = make_pose(nearest_rotation(means[:, :3, :3]), means[:, :3, 3])
    errors = as_steps(np.linalg.inv(means)[:, None] @ mounts) * np.repeat([1, LEVER * size], 3)
    # Neighbours share their errors, so the scans count as a few measurements.
    costs = 5 * np.log(np.mean(errors**2, axis=(1, 2)) + (0.02 * size) ** 2)
    costs += np.log1p((offsets / _USUAL_OFFSET) ** 2) / 2
    costs += np.sum(means[:, :3, 3] ** 2, axis=1) / (2 * _LEVER**2)
    return Mount(means[np.argmin(costs)], float(offsets[np.argmin(costs)]))
