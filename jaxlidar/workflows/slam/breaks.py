"""Which steps of a trajectory cannot be vouched for, by evidence that ICP did not optimise."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Array

from jaxlidar.geometry import transform
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.slam import Info, free_space
from jaxlidar.workflows.slam.samples import Sample

Break = tuple[int, int]

# Each of these alone puts a step in doubt; together, their squared shares add up.
_CONFLICT = 0.09  # share of the scan in space that the last one saw through
_DEGENERATE_CONFLICT = 0.03  # where a direction is degenerate, and this is all that checks it
_SURPRISE = 85.0  # squared standard deviations from the motion prior
_SCORE_DROP = 3.0  # below the usual
_MARGIN, _MARGIN_A_DROP = 0.2, 0.3  # over a rival pose; more, where neither fits as usual
_SIGMA = 0.2  # metres, of the step's position
_REVERSAL = 1.0  # metres

_LINGERING = 0.07  # of that sum, just after a doubtful step
_COASTED = 0.6  # metres of uncertainty that may build up while the motion prior stands in
_JOLT = 2.0  # standard deviations; a scan that says nothing cannot rule one out
_IMU_SHARE = 0.25  # its filter allows for far worse accelerometers than the usual ones
_UNKNOWN_VELOCITY = 0.25  # metres a step, while the prior rests on no measurement at all
_SAME_BREAK = 4  # scans between two doubtful steps


class Judge:
    """Follows the odometry, and says of each step whether it is in doubt.

    A wrong step bends the map and the velocity, so that the next wrong one looks nearly right. After
    a doubtful step, far less evidence therefore keeps the doubt up.
    """

    def __init__(self) -> None:
        self._coasted = 0.0  # metres
        self._last_step = np.eye(4)
        self._probation = 0  # steps
        self._has_velocity = False

    def doubts(self, info: Info) -> bool:
        """For the step that led to this scan."""
        is_measured = bool(info.registered and not info.unconstrained)
        self._has_velocity |= is_measured
        # The errors of unmeasured steps all come from one velocity, so they add up in full.
        self._coasted = self._coasted / 2 if is_measured else self._coasted + self._slip(info)
        step = np.asarray(info.motion)
        evidence = (
            doubt(info) * bool(info.registered)
            + (_reversal(self._last_step, step) / _REVERSAL) ** 2
        )
        is_borne_out = is_measured and evidence < _LINGERING if self._probation else evidence < 1
        is_sound = is_borne_out and not info.restarted and self._coasted < _COASTED
        self._last_step = step
        self._probation = max(self._probation - 1, 0) if is_sound else _SAME_BREAK
        return not is_sound

    def _slip(self, info: Info) -> float:
        """Metres by which a step that was not measured may be off."""
        sigma = np.sqrt(variance(info))
        if not info.registered:
            return _JOLT * sigma
        if info.by_imu:
            return _IMU_SHARE * sigma
        return sigma if self._has_velocity else max(sigma, _UNKNOWN_VELOCITY)


class FreeSpaceCheck:
    """For poses from any method: whether each scan lies where the one before saw through."""

    def __init__(self) -> None:
        self._last: tuple[Sample, np.ndarray] | None = None

    def contradicts(self, sample: Sample, pose: np.ndarray, voxel_size: float) -> bool:
        """For the next scan, at its world-from-sensor pose."""
        last, self._last = self._last, (sample, pose)
        if last is None:
            return False
        step = to_device((np.linalg.inv(last[1]) @ pose, voxel_size))
        return bool(host(_conflict(last[0], sample, *step)) > _CONFLICT)


@kernel
def _conflict(last: Sample, sample: Sample, last_from_sample: Array, margin: Array) -> Array:
    free = free_space.free_ranges(last.points, last.valid)
    return free_space.conflict(
        free, transform(last_from_sample, sample.points), sample.valid, margin
    )


def doubt(info: Info) -> float:
    """Below 1 for a registration that can be believed."""
    drop = max(float(info.score_drop), 0)
    shares = (
        info.conflict / (_DEGENERATE_CONFLICT if info.unconstrained else _CONFLICT),
        info.surprise / _SURPRISE,
        drop / _SCORE_DROP,
        (_MARGIN + _MARGIN_A_DROP * drop) / (info.margin + 1e-6),
        np.sqrt(variance(info)) / _SIGMA,
    )
    return sum(float(share) ** 2 for share in shares)


def stretches(doubtful: Iterable[int]) -> tuple[Break, ...]:
    """The first and last scan of each run of doubtful steps; step k leads to scan k."""
    found: list[Break] = []
    for step in sorted(doubtful):
        joins = found and step - 1 - found[-1][1] <= _SAME_BREAK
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
        if sum(is_degenerate[first + 1 : last + 1]) > max((last - first) / 2, _SAME_BREAK)
    )


def unseen_start(has_points: Sequence[bool], poses: np.ndarray) -> range:
    """The steps before the first scan with points, unless the sensor then was too slow to matter."""
    first = int(np.argmax(has_points))
    pace = np.linalg.norm(poses[min(first + 1, len(poses) - 1), :3, 3] - poses[first, :3, 3])
    return range(1, first + 1) if first * pace > _COASTED else range(0)


def variance(info: Info) -> float:
    """Of the step's position, along its least certain direction."""
    return float(np.linalg.eigvalsh(info.covariance[:3, :3])[-1])


def _reversal(first: np.ndarray, second: np.ndarray) -> float:
    """Metres that two steps go out and straight back, which no carrier does."""
    out, back, net = (
        float(np.linalg.norm(step[:3, 3])) for step in (first, second, first @ second)
    )
    return max(min(out, back) - net, 0.0)
