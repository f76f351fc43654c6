"""Finds where the IMU rose or fell and the scans did not, as in a lift, whose walls move with the sensor."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation, Slerp

from jaxlidar.host_poses import rotation_vectors
from jaxlidar.workflows.slam.imu.alignment import Alignment
from jaxlidar.workflows.slam.imu.signals import Signals, integral

_SPAN, _LONGEST = 1.5, 90.0  # seconds: of the second differences, and of a ride
# m/s², and times the median. A lift at 0.4 m/s reaches 0.2.
_LEAST, _OUTLYING = 0.15, 6.0
_MOST_TURN_ERROR = 0.1  # rad/s, as a mean over the span, of an IMU that is healthy
_FASTEST = 1.0  # m/s by the scans, within a cabin; the car of `kitti_drive` passes the limit above
_BINS = 4  # of each step


class Ride(NamedTuple):
    """Its first and last scan, and (N, 3) what each scan's position lacks; zero if it did not end."""

    first: int
    last: int
    rises: np.ndarray


def rides(
    signals: Signals, found: Alignment, times: np.ndarray, poses: np.ndarray, is_sure: np.ndarray
) -> list[Ride]:
    """`is_sure` says which steps between poses count."""
    since, edges = times - times[0], times - found.time_offset
    rows, reach = np.arange(len(times)), max(round(_SPAN / np.median(np.diff(times))), 1)
    if len(rows) <= 2 * reach or np.any(np.diff(times) <= 0):
        return []
    apart, middle = _flight_less_path(signals, found, times, poses), rows[reach:-reach]
    before, after = middle - reach, middle + reach
    early, late = (
        (apart[middle] - apart[end]) / (since[middle] - since[end])[:, None]
        for end in (before, after)
    )
    forces = 2 * (late - early) / (since[after] - since[before])[:, None]

    turns = np.diff(signals.integrals(edges)[:, :3], axis=0) @ found.lidar_from_imu[:3, :3].T
    misses = np.linalg.norm(
        turns - rotation_vectors(poses[:-1, :3, :3].mT @ poses[1:, :3, :3]), axis=1
    )
    is_sound = is_sure & signals.are_sound(edges[:-1], edges[1:])
    sums = np.cumsum(np.pad([misses, ~is_sound], ((0, 0), (1, 0))), axis=1)
    missed, faults = sums[:, after] - sums[:, before]
    is_healthy = (faults == 0) & (missed < _MOST_TURN_ERROR * (since[after] - since[before]))
    if not is_healthy.any():
        return []
    way = np.linalg.norm(poses[after, :3, 3] - poses[before, :3, 3], axis=1)
    is_slow = way < _FASTEST * (since[after] - since[before])
    middle, forces, is_slow = middle[is_healthy], forces[is_healthy], is_slow[is_healthy]
    strengths = np.linalg.norm(forces, axis=1)  # which the map's tilt leaves as they are
    excess = strengths - median_filter(strengths, min(40 * reach + 1, len(strengths)))
    limit = np.clip(_OUTLYING * np.median(np.abs(excess)), _LEAST, 2 * _LEAST)
    signs = np.sign(excess) * (np.abs(excess) > limit) * is_slow
    scans, signs = middle[signs != 0], signs[signs != 0]
    events = np.split(
        np.arange(len(scans)), 1 + np.flatnonzero((np.diff(signs) != 0) | (np.diff(scans) > reach))
    )
    found_rides = []
    while events and len(start := events.pop(0)):
        has_end = events and signs[events[0][0]] != signs[start[0]]
        has_end = has_end and since[scans[events[0][0]]] - since[scans[start[0]]] < _LONGEST
        first, last = (
            scans[start[0]] - reach,
            scans[(events.pop(0) if has_end else start)[-1]] + reach,
        )
        up = forces[(first <= middle) & (middle <= last)].mean(axis=0)
        up /= np.linalg.norm(up)
        heights = _heights(since, apart @ up, first, last, reach) * bool(has_end)
        found_rides.append(Ride(int(first), int(last), heights[:, None] * up))
    return found_rides


def _flight_less_path(
    signals: Signals, found: Alignment, times: np.ndarray, poses: np.ndarray
) -> np.ndarray:
    """The specific force, twice integrated in the world, less the IMU's place by the scans."""
    since = times - times[0]
    edges = np.interp(np.arange(_BINS * (len(times) - 1) + 1) / _BINS, range(len(times)), since)
    gains = np.diff(signals.integrals(times[0] - found.time_offset + edges)[:, 3:], axis=0)
    of_imu = poses @ found.lidar_from_imu
    attitudes = Slerp(since, Rotation.from_matrix(of_imu[:, :3, :3]))((edges[1:] + edges[:-1]) / 2)
    velocities = np.cumsum(
        np.vstack([np.zeros(3), attitudes.apply(found.force_sign * gains)]), axis=0
    )
    return integral(edges, velocities)[::_BINS] - of_imu[:, :3, 3]


def _heights(since: np.ndarray, apart: np.ndarray, first: int, last: int, reach: int) -> np.ndarray:
    """What is left of `apart` by the one parabola of gravity that it follows before and after."""
    rows, since = np.arange(len(since)), since - since[first]
    is_rest = (np.abs(rows - first) <= reach / 2) | (np.abs(rows - last) <= reach / 2)
    terms = np.column_stack([rows > (first + last) / 2, since[:, None] ** np.arange(3)])
    height, *parabola = np.linalg.lstsq(terms[is_rest], apart[is_rest])[0]
    return np.select([rows <= first, rows < last], [0, apart - terms[:, 1:] @ parabola], height)
