"""Finds by how much the times of given poses are off the scans' clock, as GPS time is from UTC."""

import jax
import numpy as np

from jaxlidar.host_poses import interpolated
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.maps.mistakes import PREFERENCE, peak
from jaxlidar.workflows.slam.maps.scan_pairs import Keyframe, Pair, Probes
from jaxlidar.workflows.slam.preparation import Preparer

_PAIRS, _SPAN = 8, 0.4  # and seconds between the scans of each
_DELAYS = np.arange(-400, 401) / 10  # seconds; TAI is 37 s ahead of UTC
_RIVAL = 1.0  # seconds from the best delay


def delay_of(times: np.ndarray, poses: np.ndarray, clouds: Clouds, middles: np.ndarray) -> float:
    """The seconds by which ascending `times` are late. Zero, unless one other delay clearly fits."""
    pairs = _pairs(clouds, middles)
    instants = np.array([middles[[pair.key.scan, pair.probes.scan]] for pair in pairs])

    def steps(delay: float) -> dict[int, np.ndarray]:
        ends = interpolated(times, poses, instants.ravel() + delay)
        is_covered = (times[0] <= instants + delay) & (instants + delay <= times[-1])
        found = np.linalg.solve(ends[::2], ends[1::2])
        return {int(k): found[k] for k in np.flatnonzero(is_covered.all(axis=1))}

    def fits(delay: float) -> list[bool]:
        return [not pairs[k].fit(step).has_failed for k, step in steps(delay).items()]

    def score(delay: float) -> float:
        own = steps(delay)
        is_enough = 2 * len(own) >= len(pairs)
        return float(np.mean([pairs[k].score(own[k], 100) for k in own])) if is_enough else 0.0

    if len(pairs) < _PAIRS / 2 or sum(fits(0.0)) >= len(pairs) - 1:
        return 0.0
    scores = {delay: score(delay) for delay in _DELAYS}
    best = peak(lambda delay: scores.get(delay) or score(delay), _DELAYS)
    rival = max(own for delay, own in scores.items() if abs(delay - best) > _RIVAL or not delay)
    return best if PREFERENCE * score(best) > rival and all(fits(best)) else 0.0


def _pairs(clouds: Clouds, middles: np.ndarray) -> list[Pair]:
    span = max(round(_SPAN / np.median(np.diff(middles))), 1)
    firsts = np.arange(len(middles) - span)[:: len(middles) // _PAIRS or 1]
    rows = np.union1d(firsts, firsts + span).tolist()
    prepare, surfaces = Preparer(MapSettings(deskew="off")), {}
    for row, cloud in zip(rows, clouds.some(rows), strict=True):
        if (dense := prepare(cloud).dense) and jax.device_get(dense.valid).any():
            points, normals, valid = jax.device_get(dense)
            surfaces[row] = row, points[valid], normals[valid], prepare.settings.voxel_size
    kept = (k for k in firsts if k in surfaces and k + span in surfaces)
    return [Pair(Keyframe(*surfaces[k]), Probes.of(*surfaces[k + span])) for k in kept]
