"""Pairs the user's poses with the scans, and takes the motion within each sweep from them."""

import itertools
import os
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import as_poses, interpolated
from jaxlidar.io.poses.files import Trajectory, poses_for, read_poses
from jaxlidar.io.stamps import usual_interval
from jaxlidar.slam.continuous.deskewing import DEGREE
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.maps.placed import Track
from jaxlidar.workflows.slam.maps.pose_clock import delay_of
from jaxlidar.workflows.slam.sweeps import (
    SWEEP_NODES,
    SweepClock,
    fitted_sweeps,
    instants_of,
    sweeps_of,
)

_SAME_INSTANT = 1e-3  # seconds
_LONGEST_GAP = 2.5  # usual intervals of scans or poses; there is no interpolation across more
_NOT_RIGID = 1e-3
_CLOCK_SCANS = 3


class Given(NamedTuple):
    """A pose for every scan, the instants that they are for if known, and the track that follows.

    `remarks` tell the user what was done to pair them, and `fault` what to blame if they do not fit.
    """

    poses: np.ndarray
    times: np.ndarray | None
    track: Track
    remarks: tuple[str, ...] = ()
    fault: str = ""


def given_poses(source: Any, clouds: Clouds, deskew: str, are_own: bool = True) -> Given:
    """From a file, a `Trajectory` or (N, 4, 4) poses. A scan with no pose gets its neighbours'.

    Only if they `are_own`, the LiDAR's and no other body's, can the scans show that their clock is off.
    """
    trajectory = _trajectory(source, len(clouds))
    stamps, usual = clouds.times, usual_interval(clouds.times)
    middle, reach = _timing(clouds, deskew)
    middles = None if stamps is None else stamps + middle
    is_timed = trajectory.times is not None and trajectory.ids is None
    if stamps is not None and usual and is_timed and len(trajectory.poses) not in (1, len(stamps)):
        own_times, rows = np.unique(np.asarray(trajectory.times), return_index=True)
        delay = (
            delay_of(own_times, trajectory.poses[rows], clouds, stamps + middle) if are_own else 0.0
        )
        ordered = Trajectory(trajectory.poses[rows], own_times - delay, trajectory.name)
        if delay or _is_sampled(own_times, stamps, usual):
            return _sampled(ordered, stamps + middle, usual, reach, delay)

    rows, poses = poses_for(trajectory, clouds.names, stamps)
    everyone, used = np.arange(len(clouds)), np.isin(np.arange(len(clouds)), rows)
    instants: Any = everyone.astype(float)
    times, leads = middles, np.zeros(len(rows))
    if middles is not None and usual:
        own = _times_of(trajectory, rows, stamps)
        times = middles.copy()
        if own is not None and np.mean(np.abs(own - middles[rows]) < usual) > 0.9:  # one clock
            times[rows], leads = own, np.clip((middles[rows] - own) / usual, -1, 1)
        instants = instants if (timed := instants_of(times)) is None else timed
    filled = interpolated(instants[rows], poses, instants)
    filled[rows] = poses
    centred, sweeps = filled.copy(), np.zeros((len(filled), DEGREE, 6))
    if reach:
        sweeps[rows] = sweeps_of(poses, instants[rows])
        moves = _along(sweeps[rows], leads[:, None] + reach * SWEEP_NODES)
        centred[rows], sweeps[rows] = fitted_sweeps(poses[:, None] @ moves, reach)
    return Given(filled, times, Track(centred, sweeps, used, np.zeros_like(used)))


def _trajectory(source: Any, count: int) -> Trajectory:
    if isinstance(source, str | os.PathLike):
        return read_poses(source)
    if isinstance(source, Trajectory):
        return source
    try:
        poses = np.array(source, float)
    except (TypeError, ValueError) as error:
        raise InputError("poses", "must be a file, a Trajectory or an array of poses") from error
    if poses.shape != (count, 4, 4) or not np.isfinite(poses).all():
        raise InputError("poses", f"must be finite and ({count}, 4, 4), not {poses.shape}")
    turns = poses[:, :3, :3]
    errors = np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
    errors += np.abs(poses[:, 3] - (0, 0, 0, 1)).max(axis=1) + (np.linalg.det(turns) < 0)
    if errors.max() > _NOT_RIGID:
        raise InputError("poses", f"pose {np.argmax(errors > _NOT_RIGID)} is not rigid")
    return Trajectory(poses, None, "poses")


def _timing(clouds: Clouds, deskew: str) -> tuple[float, float]:
    """Seconds from a stamp to the middle of its sweep, and half a sweep in usual intervals."""
    clock, found = SweepClock(deskew, clouds.times), []
    for cloud in itertools.islice(clock.primed(clouds), _CLOCK_SCANS * (deskew != "off")):
        if cloud.valid.any() and (phases := clock.phases(cloud, 1)) is not None:
            found.append((clock.middle, np.abs(phases).max()))
    middle, reach = np.median(found or [(0.0, 0.5)], axis=0)
    return float(middle), float(reach)


def _is_sampled(times: np.ndarray, stamps: np.ndarray, usual: float) -> bool:
    """Whether the poses keep a pace of their own, as an INS's do, and are not those of the scans."""
    step = usual_interval(times) or usual
    after = np.searchsorted(times, stamps - _SAME_INSTANT).clip(max=len(times) - 1)
    return step < 0.75 * usual or np.mean(np.abs(times[after] - stamps) < _SAME_INSTANT) < 0.5


def _sampled(
    trajectory: Trajectory, middles: np.ndarray, usual: float, reach: float, delay: float
) -> Given:
    times = np.asarray(trajectory.times)
    step = usual_interval(times) or usual
    after = np.searchsorted(times, middles).clip(1, len(times) - 1)
    used = (times[0] - _SAME_INSTANT <= middles) & (middles <= times[-1] + _SAME_INSTANT)
    used &= times[after] - times[after - 1] < _LONGEST_GAP * max(usual, step)
    if not used.any():
        spans = (f"{own.min():.1f} to {own.max():.1f} s" for own in (times, middles))
        cause = "has poses from {}, for scans from {}: put them on one clock"
        raise InputError(trajectory.name, cause.format(*spans))
    nodes = np.clip(middles, times[0], times[-1])[:, None] - times[0] + usual * reach * SWEEP_NODES
    along = interpolated(times - times[0], trajectory.poses, nodes.ravel(), usual * reach)
    poses, sweeps = fitted_sweeps(along.reshape(*nodes.shape, 4, 4), reach)
    moved = f"the poses fit the scans only with {-delay:+.2f} s added to their times"
    slow = f"they are {step:.2g} s apart, which seems too slow to follow this motion"
    track = Track(poses, sweeps, used, np.zeros_like(used))
    return Given(poses, middles, track, (moved,) * bool(delay), slow * (step > 1.5 * usual))


def _times_of(trajectory: Trajectory, rows: np.ndarray, stamps: Any) -> np.ndarray | None:
    """The file's own times for the scans in `rows`."""
    if trajectory.times is None or len(trajectory.times) == len(rows):
        return trajectory.times
    times = np.sort(trajectory.times)
    return times[np.searchsorted((times[1:] + times[:-1]) / 2, stamps[rows])]


def _along(sweeps: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(N, K, 4, 4) the poses at (N, K) phases, in each sweep's frame at phase zero."""
    return as_poses(phases[..., None] ** np.arange(1, DEGREE + 1) @ sweeps)
