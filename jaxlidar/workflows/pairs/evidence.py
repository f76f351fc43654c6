"""What contradicts a pose, which ICP does not optimise: free space, points left over, and scale.

The limits were set on two thirds of the hard cases in `experiments/verdicts.py`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxlidar.host_poses import as_poses, moved, rotated
from jaxlidar.workflows.pairs.search import Candidate
from jaxlidar.workflows.pairs.target import RADIUS, Prepared

_BEAMS, _LEAST_ANGLE = 4, 0.03  # the nearest beams to a point, and radians within which they count
_MOST_OWN_CONFLICT = 0.12  # of a cloud with itself, if it was seen from its origin
_MOST_CONFLICT, _CHANGED = 0.05, 0.01  # of a right pose: at all, and beyond the clouds' own
_MOST_LEFT_OVER = 0.1
_REFUTING, _LEAST_REFUTING = 2.0, 0.005  # a rival's contradiction: as a multiple, and beyond that
_COMPARABLE = 0.6  # of the best support, or of the most points confirmed
_FREE_SPACE_PENALTY = 5.0
_CLOSER = 1.25  # on `orchard`, the true pose has 1.3 to 1.7, and the best of the wrong ones 1.2
_LOWEST_STOREY, _SAME_PLAN = 2.0, 0.45  # metres, and a share of the best support
_LEAST_SCALE, _MOST_SCALE, _LEAST_GAIN, _LEAST_SCALED_FIT = 0.005, 0.25, 1.15, 0.4


class _Beams:
    """A cloud as seen from the origin of its own frame."""

    def __init__(self, cloud: Prepared) -> None:
        self._cloud, returns = cloud, cloud.points + cloud.origin
        self._tree = KDTree(_directions(returns), balanced_tree=False)
        gaps = self._tree.query(self._tree.data[::20], _BEAMS + 1)[0][:, -1]
        self._angle = max(2 * np.median(gaps), _LEAST_ANGLE)
        confirmed, pierced = self.judged(cloud, np.eye(4), skipped=1)
        self.own_conflict = pierced / (confirmed + pierced + 1)

    def judged(self, other: Prepared, pose: np.ndarray, skipped: int = 0) -> np.ndarray:
        """How many of the other's points have a return on their surface, and how many were seen through."""
        points, normals = other.sample
        normals = normals * np.sign(np.sum(normals * (points + other.origin), 1, keepdims=True))
        points, normals = moved(pose, points), rotated(pose, normals)
        rays = _directions(points + self._cloud.origin)
        ranks = list(range(1 + skipped, 1 + skipped + _BEAMS))
        angles, rows = self._tree.query(rays, ranks, distance_upper_bound=self._angle)
        seen = np.isfinite(angles).all(axis=1)
        points, normals, rays, rows = points[seen], normals[seen], rays[seen], rows[seen]
        away = np.where(normals.any(axis=1, keepdims=True), normals, rays)
        side = np.sign(np.sum(away * rays, axis=1))  # negative if the two saw opposite sides
        away *= side[:, None]
        behind = np.einsum("nki,ni->nk", self._cloud.points[rows] - points[:, None], away)
        ranges = np.linalg.norm(points + self._cloud.origin, axis=1, keepdims=True)
        behind /= self._cloud.voxel_size + 0.01 * ranges
        aside = self._tree.data[rows] - rays[:, None]
        is_among = np.any(np.einsum("nki,ni->nk", aside, aside[:, 0]) < 0, axis=1)
        is_confirmed = (np.abs(behind) < 0.5).any(axis=1) & (side > 0)
        return np.array([is_confirmed.sum(), np.sum((behind > 2).all(axis=1) & is_among)])


def proved(source: Prepared, target: Prepared, found: Sequence[Candidate]) -> int | None:
    """Which of these distinct poses next to nothing contradicts, while much contradicts each other.

    Two single scans are judged by each other's beams. A source may also lie nearly whole on a larger
    target; a rival's points then count against it only where that has some close by.
    """
    poses, supports = map(np.array, zip(*found, strict=True))

    def unrefuted(confirmed: np.ndarray, against: np.ndarray, most: float) -> int | None:
        merits, shares = (
            confirmed - _FREE_SPACE_PENALTY * against,
            against / (confirmed + against + 1),
        )
        best = int(np.argmax(np.where(supports >= _COMPARABLE * supports.max(), merits, -np.inf)))
        stands = shares < _REFUTING * shares[best] + _LEAST_REFUTING
        stands &= confirmed >= _COMPARABLE * confirmed[best]
        return best if shares[best] < most and stands.sum() == 1 else None

    if _is_a_map(target, source):
        gaps = np.array([target.gaps(moved(pose, source.sample[0]), 10)[0] for pose in poses])
        on, near = (np.sum(gaps < most * target.voxel_size, axis=1) for most in (1.5, 10))
        best = unrefuted(on, near - on, _MOST_LEFT_OVER)
        if best is not None and on[best] > (1 - _MOST_LEFT_OVER) * gaps.shape[1]:
            return best
    if any(np.linalg.norm(one.origin) > 2 * RADIUS * one.voxel_size for one in (source, target)):
        return None  # not in its sensor's frame
    ours, theirs = _Beams(source), _Beams(target)
    if (own := max(ours.own_conflict, theirs.own_conflict)) > _MOST_OWN_CONFLICT:
        return None
    counts = [theirs.judged(source, p) + ours.judged(target, np.linalg.inv(p)) for p in poses]
    confirmed, pierced = np.transpose(counts)
    return unrefuted(confirmed, pierced, min(own + _CHANGED, _MOST_CONFLICT))


def stands_out(source: Prepared, target: Prepared, found: Sequence[Candidate]) -> bool:
    """Whether the first pose puts clearly the most points right on a map's, as no row of like trees does.

    That is too little to prove a place, and enough to bear out a guess.
    """
    if not _is_a_map(target, source):
        return False
    close = [np.isfinite(target.gaps(moved(p, source.sample[0]), 0.5)[0]).sum() for p, _ in found]
    return bool(close[0] > _CLOSER * max(close[1:], default=np.inf))


def storeys(source: Prepared, best: Candidate, found: Sequence[Candidate]) -> list[np.ndarray]:
    """The poses straight above or below the best that fit too. Furniture moves, so it refutes none."""

    def is_storey(pose: np.ndarray) -> bool:
        x, y, z = np.abs(moved(pose - best.pose, source.sample[0])).mean(axis=0)
        return bool(z > _LOWEST_STOREY and np.hypot(x, y) < z / 4)

    return [
        pose for pose, support in found if support > _SAME_PLAN * best.support and is_storey(pose)
    ]


def scale(source: Prepared, target: Prepared, pose: np.ndarray) -> float | None:
    """The source's size over the target's, if ICP with a scale fits clearly better than `pose`."""
    planar, size = np.flatnonzero(source.sample[1].any(axis=1)), target.voxel_size
    planar = planar[:: len(planar) // 1500 + 1]
    points, normals = moved(pose, source.sample[0][planar]), rotated(pose, source.sample[1][planar])
    factor, fits = 1.0, []
    for width in size * np.geomspace(4, 0.25, 20):
        gaps, rows = target.gaps(points, 6)
        across = np.sum(normals * (target.points.take(rows, 0, mode="clip") - points), axis=1)
        fits.append(np.sum((gaps < 2 * size) * np.exp(-0.5 * (across / (0.25 * size)) ** 2)))
        slopes = np.column_stack([normals, np.cross(points, normals), np.sum(points * normals, 1)])
        weights = np.isfinite(gaps) / (1 + (across / width) ** 2)
        step = np.linalg.lstsq(slopes * weights[:, None], across * weights)[0]
        if abs(step[6]) > _MOST_SCALE:  # a few points shrink onto one
            return None
        change = as_poses(step[None, :6])[0]
        points, normals = moved(change, points * (1 + step[6])), rotated(change, normals)
        factor /= 1 + step[6]
    is_better = fits[-1] > max(_LEAST_GAIN * fits[0], _LEAST_SCALED_FIT * len(points), 50)
    return float(factor) if is_better and _LEAST_SCALE < abs(factor - 1) < _MOST_SCALE else None


def _is_a_map(target: Prepared, source: Prepared) -> bool:
    """Between two scans, nearest points would only match their rings."""
    return len(target.points) > 2 * len(source.points)


def _directions(points: np.ndarray) -> np.ndarray:
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)
