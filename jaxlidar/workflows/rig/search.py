"""Finds a further LiDAR's mount and clock with no guess, from its own odometry and map."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxlidar.host_poses import (
    as_steps,
    make_pose,
    moved,
    nearest_rotation,
    rotation_angles,
    travelled,
)
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.links import LEVER
from jaxlidar.workflows.pairs.registration import PairResult, register_to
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
_SPAN, _RIDGE = 4, 0.003  # scans of each relative motion; (its error / the lever arm's prior)²
SHOWN, _SIGMAS = (
    np.repeat([0.2, 0.03], 3),
    3.0,
)  # metres and radians, as so many standard deviations
_ROUGH_TURN, _LEAST_SUPPORT = 0.2, 0.1  # radians; and as in `register`
_MOST_MISFIT = 1.0  # voxels between the two paths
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
        clouds, poses = (
            (Target(cloud_of(own.scans, kept)), Target(cloud_of(first, near))),
            track.poses[kept],
        )
        times = own.result.times[kept] if other.is_timed else other.times[rows[kept]]  # type: ignore[index]
        if len(kept) <= 2 * _SPAN or travelled(poses)[-1] < _STILL * size:
            if (found := register_to(*clouds)).trusted:
                yield _along(path, times, found.pose @ poses, np.array([shift]), size)[0]
            continue
        earliest, latest = ends - times[[0, -1]]
        offsets = np.arange(earliest, latest, path.interval / 5) if other.is_timed else np.zeros(0)
        yield from _of_a_stretch(clouds, path, times, poses, np.append(shift, offsets), size)


def _of_a_stretch(
    clouds: tuple[Target, Target],
    path: Path,
    times: np.ndarray,
    poses: np.ndarray,
    offsets: np.ndarray,
    size: float,
) -> Iterator[Mount]:
    """By the maps from where the motion puts them; by the motion alone; and by the maps alone."""
    mount, misfit = _hand_eye(path, times, poses, offsets, size)
    middle, most = len(times) // 2, _MOST_MISFIT * size
    if misfit < most:
        guess = path(times[middle] + mount.time_offset) @ mount.pose @ np.linalg.inv(poses[middle])
        if not mount.is_shown and lies_there(found := register_to(*clouds, guess), True):
            yield _along(path, times, found.pose @ poses, np.array([mount.time_offset]), size)[0]
        yield mount
    found = register_to(*clouds)
    for pose in (found.pose, *found.rivals[:2]):
        mount, misfit = _along(path, times, pose @ poses, offsets, size)
        if misfit < most:
            yield mount


def lies_there(found: PairResult, moves: bool) -> bool:
    """Whether `register` bears out a guess. If the rig `moves`, only poses close by are its rivals."""
    if found.trusted or not moves:
        return found.trusted
    changes = found.rivals @ np.linalg.inv(found.pose)
    shifts = np.linalg.norm((changes - np.eye(4)) @ np.append(found.pivot, 1), axis=1)
    is_near = (shifts < _LEVER) & (rotation_angles(changes) < _ROUGH_TURN)
    is_held = not {"uncertain", "scaled"} & set(found.flags) and found.support > _LEAST_SUPPORT
    return is_held and not is_near.any()


def cloud_of(scans: PlacedScans, rows: np.ndarray) -> np.ndarray:
    """The points of some of those scans, in the world."""
    rows = rows[:: len(rows) // _MOST_SCANS + 1]
    return np.vstack([moved(scans.track.poses[row], scans.returns(row)[0]) for row in rows])


def _hand_eye(
    path: Path, times: np.ndarray, poses: np.ndarray, offsets: np.ndarray, size: float
) -> tuple[Mount, float]:
    """AX = XB at each offset, by Procrustes and least squares in turn. What the motion hides stays zero."""
    ours, theirs = (
        np.linalg.inv(p[..., :-_SPAN, :, :]) @ p[..., _SPAN:, :, :]
        for p in (path(times + offsets[:, None]), poses)
    )
    a, b = (as_steps(own) * np.repeat([1, LEVER * size], 3) for own in (ours, theirs))
    swings, places = ours[..., :3, :3] - np.eye(3), np.zeros((len(offsets), 1, 3, 1))
    normal = (swings.mT @ swings).sum(axis=1) + _RIDGE * np.eye(3)
    for _ in range(5):
        seen = a[..., :3] + (swings @ places)[..., 0]
        turns = nearest_rotation(seen.mT @ b[:, :3] + a[..., 3:].mT @ b[:, 3:])
        left = b[:, :3] @ turns.mT - a[..., :3]
        places = np.linalg.solve(normal, (swings.mT @ left[..., None]).sum(axis=1))[:, None]
    errors = np.concatenate(
        [left - (swings @ places)[..., 0], b[:, 3:] @ turns.mT - a[..., 3:]], -1
    )
    mount, misfit = _likeliest(make_pose(turns, places[:, 0, :, 0]), offsets, errors, size)
    best = np.argmin(np.abs(offsets - mount.time_offset))
    turned = np.cross(b.reshape(-1, 2, 1, 3) @ turns[best].T, np.eye(3)).mT.reshape(-1, 6, 3)
    slopes = np.concatenate([np.pad(swings[best], ((0, 0), (0, 3), (0, 0))), turned], axis=2)
    information = (slopes.mT @ slopes).sum(axis=0) / (_SPAN * misfit**2 + 1e-12)
    least = np.linalg.eigvalsh(information * np.outer(SHOWN, SHOWN))[0]
    return mount._replace(is_shown=bool(least > _SIGMAS**2)), misfit


def _along(
    path: Path, times: np.ndarray, poses: np.ndarray, offsets: np.ndarray, size: float
) -> tuple[Mount, float]:
    """The offset at which those poses keep most nearly one place on the rig, and that place."""
    mounts = np.linalg.inv(path(times + offsets[:, None])) @ poses
    means = mounts.mean(axis=1)
    means = make_pose(nearest_rotation(means[:, :3, :3]), means[:, :3, 3])
    errors = as_steps(np.linalg.inv(means)[:, None] @ mounts) * np.repeat([1, LEVER * size], 3)
    return _likeliest(means, offsets, errors, size)


def _likeliest(
    mounts: np.ndarray, offsets: np.ndarray, errors: np.ndarray, size: float
) -> tuple[Mount, float]:
    """With the RMS of its errors. Neighbours share those, so the scans count as a few measurements."""
    squares = np.mean(errors**2, axis=(1, 2))
    costs = 5 * np.log(squares + (0.02 * size) ** 2) + np.log1p((offsets / _USUAL_OFFSET) ** 2) / 2
    best = np.argmin(costs + np.sum(mounts[:, :3, 3] ** 2, axis=1) / (2 * _LEVER**2))
    return Mount(mounts[best], float(offsets[best])), float(np.sqrt(squares[best]))
