"""Breaks: the stretches of a trajectory whose steps are in doubt."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Array

from jaxlidar.geometry import transform
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.slam import free_space
from jaxlidar.slam.verdict import CONFLICT, MOST_DRIFT, SAME_BREAK
from jaxlidar.workflows.slam.samples import Sample

Break = tuple[int, int]

LONGEST_MENDED = (
    30  # scans of a break that may be left out of a trusted map, once its sides are tied
)


class FreeSpaceCheck:
    """For poses from any method: whether each scan lies where the one before saw through."""

    def __init__(self) -> None:
        self._last: tuple[Sample, np.ndarray] | None = None

    def contradicts(self, sample: Sample, pose: np.ndarray, voxel_size: float) -> bool:
        """For the next scan, at its world-from-sensor pose."""
        last, self._last = self._last, (sample, pose)
        if last is None:
            return False
        return conflict(last[0], sample, np.linalg.inv(last[1]) @ pose, voxel_size) > CONFLICT


def conflict(scan: Sample, other: Sample, scan_from_other: np.ndarray, margin: float) -> float:
    """The share of the `other` points that lie where a scan saw through."""
    return float(host(_conflict(scan, other, *to_device((scan_from_other, margin)))))


@kernel
def _conflict(last: Sample, sample: Sample, last_from_sample: Array, margin: Array) -> Array:
    free = free_space.free_ranges(last.points, last.valid)
    return free_space.conflict(
        free, transform(last_from_sample, sample.points), sample.valid, margin
    )


def stretches(doubtful: Iterable[int]) -> tuple[Break, ...]:
    """The first and last scan of each run of doubtful steps; step k leads to scan k."""
    found: list[Break] = []
    for step in sorted(doubtful):
        joins = found and step - 1 - found[-1][1] <= SAME_BREAK
        found.append((found.pop()[0] if joins else step - 1, step))
    return tuple(found)


def with_lead_in(doubtful: Iterable[int], is_measured: Sequence[bool]) -> set[int]:
    """Adds the unmeasured steps before each doubtful one, during which the error built up."""
    steps = set(doubtful)
    for step in range(len(is_measured) - 2, 0, -1):
        if step + 1 in steps and not is_measured[step]:
            steps.add(step)
    return steps


def slides(breaks: Iterable[Break], is_degenerate: Sequence[bool]) -> tuple[Break, ...]:
    """The breaks that are mostly degenerate steps: the sensor slid along a tunnel, and did not jump."""
    return tuple(
        (first, last)
        for first, last in breaks
        if sum(is_degenerate[first + 1 : last + 1]) > max((last - first) / 2, SAME_BREAK)
    )


def unseen_start(has_points: Sequence[bool], poses: np.ndarray) -> range:
    """The steps before the first scan with points, unless the sensor then was too slow to matter."""
    first = int(np.argmax(has_points))
    pace = np.linalg.norm(poses[min(first + 1, len(poses) - 1), :3, 3] - poses[first, :3, 3])
    return range(1, first + 1) if first * pace > MOST_DRIFT else range(0)
