"""Fixes that the map contradicts.

A robust kernel is not enough: hundreds that are off together outweigh the map, and would bend it.
"""

import numpy as np
from scipy.ndimage import maximum_filter, median_filter, minimum_filter

from jaxlidar.host_poses import travelled
from jaxlidar.workflows.adjust.accuracy import revisit_pairs

_WIDTH = 7  # fixes of a running median
_SLACK, _SIGMAS = 0.15, 4.0  # by which the map may be off, in voxels; and the fixes
_NEAR_A_LOOP = 60.0  # voxels of path within which two passes are known to agree
_SLOPE = 0.02  # the share of the path by which the map may be bent back to the fixes


def contradicted(
    poses: np.ndarray,
    scans: np.ndarray,
    residuals: np.ndarray,
    sigmas: np.ndarray,
    frames: np.ndarray,
    loops: np.ndarray,
    voxel_size: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Which fixes to leave out, and for each scan the metres by which those that stay may be off.

    The fixes of (K,) `scans` have (K, 3) `residuals` after a rigid fit, and errors of `sigmas`. They
    contradict the map where they stray or jump, and where two passes that `loops` tie get different
    places. Of those passes the earlier is believed.
    """
    along, smooth = travelled(poses), median_filter(residuals, (_WIDTH, 1), mode="mirror")
    own, allowed = along[scans], _SLACK * voxel_size + _SIGMAS * np.linalg.norm(sigmas, axis=1)
    spans = maximum_filter(own, _WIDTH) - minimum_filter(own, _WIDTH)
    is_single = np.linalg.norm(residuals - smooth, axis=1) > allowed + _SLOPE / 2 * spans
    is_out, doubts = np.zeros(len(scans), bool), np.zeros(len(poses))

    def leave_out(row: int, size: float, *others: int) -> None:
        is_out[_SLOPE * np.abs(own - own[row]) < size] = True
        for place in own[[row, *others]]:
            np.maximum(doubts, size / 2 - _SLOPE / 4 * np.abs(along - place), out=doubts)

    steps = np.diff(smooth, axis=0)
    sizes = np.linalg.norm(steps, axis=1)
    limits = np.maximum(allowed[1:], allowed[:-1]) + _SLOPE * np.diff(own)
    jumps = np.flatnonzero((sizes > limits) & (np.diff(frames[scans]) == 0)).tolist()
    while jumps:
        first = jumps.pop(0)
        if jumps and np.linalg.norm(steps[first] + steps[jumps[0]]) < sizes[first] / 2:  # and back
            is_out[first + 1 : jumps.pop(0) + 1] = True
        else:
            leave_out(first, sizes[first])

    is_sound = ~is_out
    for pair in revisit_pairs(poses, frames, voxel_size) if len(loops) else ():
        old, new = np.searchsorted(scans, pair).clip(max=len(scans) - 1)
        is_tied = np.abs(along[loops] - along[pair]).max(axis=1).min() < _NEAR_A_LOOP * voxel_size
        is_tied &= np.abs(own[[old, new]] - along[pair]).max() < _NEAR_A_LOOP * voxel_size / 4
        size = float(np.linalg.norm(smooth[new] - smooth[old]))
        if is_tied and is_sound[[old, new]].all() and size > allowed[[old, new]].max():
            leave_out(new, size, old)
    return is_out | is_single, doubts
