"""The vehicle or person that carries the sensor: what moves through the map, yet stays beside it.

A floor or a corridor's wall also keeps its place in the sensor's frame, but no beam passes through
it. A sensor that goes nowhere has no carrier.
"""

import numpy as np
from scipy import ndimage

from jaxlidar.workflows.examination import in_sensor_frame
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.maps.placed import PlacedScans
from jaxlidar.workflows.slam.maps.voters import Voters

# Metres. Checked on the car of `nuscenes`; a person's sway is a guess, with no recording to test it.
_REACH, _CELL, _SWAY = 4.0, 0.1, 0.3
_PROBES, _FEWEST_PROBES, _APART, _VOTERS = 12, 4, 0.3, 16
_SHARE = 0.7  # of the probes in which a cell must hold a return
_SHAPE = (round(2 * _REACH / _CELL) + 2,) * 3


class Carrier:
    """Found in a few scans along the path, as they were measured: it has no skew."""

    def __init__(self, clouds: Clouds, scans: PlacedScans, voxel_size: float) -> None:
        used, voters = np.flatnonzero(scans.track.used), Voters(scans, voxel_size, _VOTERS)
        probes = used[_spread(scans.track.poses[used, :3, 3])].tolist()
        counts, passes, hits = np.zeros((3, np.prod(_SHAPE)), np.int32)
        for index, cloud in zip(probes, clouds.some(probes), strict=True):
            cloud = in_sensor_frame(cloud)[0]
            near = cloud.points[cloud.valid & _are_near(cloud.points)]
            cells, rows = np.unique(_cells(near), return_index=True)
            if len(cells):
                votes = voters.votes(index, near[rows], np.zeros((len(rows), 3)))
                counts[cells] += 1
                passes[cells] += votes[0]
                hits[cells] += votes[1]
        # Few beams cross a roof, so the cells that hang together are judged as one.
        stays = (counts > _SHARE * len(probes)) & (passes >= hits)
        parts = ndimage.label(stays.reshape(_SHAPE), np.ones((3, 3, 3)))[0].ravel()
        is_passed = np.bincount(parts, passes - hits) > np.maximum(np.bincount(parts), len(probes))
        self._body = stays & is_passed[parts]
        width = 2 * round(_SWAY / _CELL) + 1
        self._around = ndimage.maximum_filter(self._body.reshape(_SHAPE), width).ravel()

    def holds(self, points: np.ndarray, is_unconfirmed: np.ndarray) -> np.ndarray:
        """Which of a scan's returns are on it: those in its cells, and some near those.

        These are unconfirmed by other scans, or at the sensor itself, where some drivers put misses.
        """
        found, rows = np.zeros(len(points), bool), np.flatnonzero(_are_near(points))
        cells = _cells(points[rows])
        is_loose = is_unconfirmed[rows] | (np.linalg.norm(points[rows], axis=1) < _SWAY)
        found[rows] = self._body[cells] | (self._around[cells] & is_loose)
        return found


def _spread(places: np.ndarray) -> np.ndarray:
    """The rows of a few of the sensor's (N, 3) places along its path; none if that is too short."""
    rows = [0]
    for row, place in enumerate(places):
        rows += [row] * bool(np.linalg.norm(place - places[rows[-1]]) > _APART)
    count = min(len(rows), _PROBES) * (len(rows) >= _FEWEST_PROBES)
    return np.array(rows)[np.linspace(0, len(rows) - 1, count).round().astype(int)]


def _are_near(points: np.ndarray) -> np.ndarray:
    x, y, z = np.abs(points.T) < _REACH
    return x & y & z


def _cells(points: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(tuple(((points.T + _REACH) / _CELL).astype(np.intp)), _SHAPE)
