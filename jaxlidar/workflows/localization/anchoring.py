"""Bends a trajectory into a fixed frame: its submaps are placed there, and enter a pose graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.geometry import pose_graph
from jaxlidar.geometry.pose_graph import Edge
from jaxlidar.host_poses import following, moved
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.slam.breaks import Break, stretches

_LENGTH = 12  # voxels of path in a submap
_SCANS = 12  # most in a submap
_LEVER = 30  # voxels
_DRIFT, _USUAL_DRIFT = 0.05, 0.01  # shares of the path: the most, and the standard deviation
_SLACK = 1.5  # metres from its guess at which a placement is believed, besides drift
_LOST = 6.0  # metres of possible drift after which a guess is no help
_BRIDGED = 0.5  # metres of usual drift that may build up with no placement
_LONGEST_PAUSE = 4  # submaps between two searches of the whole target


class Fix(NamedTuple):
    """A trusted target_from_submap, and its standard deviation in metres."""

    pose: np.ndarray
    sigma: float


# Takes a submap's points and a guess, which is None for a search of the whole target.
Placer = Callable[[np.ndarray, np.ndarray | None], Fix | None]


class Anchored(NamedTuple):
    """Target-from-sensor poses, which scans lie in a placed submap, and the breaks left."""

    poses: np.ndarray
    is_placed: np.ndarray
    breaks: tuple[Break, ...]


class Trajectory:
    """Poses cut into short submaps, none of which spans a break.

    Attributes:
      spans: the scans of each submap.
      keys: the scan in the middle of each, in whose frame it is. Drift within it cancels there.
    """

    def __init__(self, poses: np.ndarray, breaks: Sequence[Break], voxel_size: float) -> None:
        self._poses, self._breaks, self._size = poses, breaks, voxel_size
        steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
        self._travelled = np.cumsum(steps)
        edges = [0, *(end for pair in breaks for end in pair), len(poses) - 1]
        self.spans: list[np.ndarray] = []
        self._segments: list[int] = []
        for segment, (first, last) in enumerate(zip(edges[::2], edges[1::2], strict=True)):
            spans = self._cut(np.arange(first, last + 1))
            self.spans += spans
            self._segments += [segment] * len(spans)
        middles = (np.argmin(np.abs(d - d.mean())) for d in map(self._travelled.take, self._used()))
        self.keys = np.array([rows[k] for rows, k in zip(self._used(), middles, strict=True)])

    def submaps(self, scans: Iterable[np.ndarray]) -> list[np.ndarray]:
        """From each scan's deskewed points."""
        owners = {int(row): index for index, rows in enumerate(self._used()) for row in rows}
        parts, submaps = list[np.ndarray](), list[np.ndarray]()
        for row, points in enumerate(scans):
            if (index := owners.get(row)) is not None:
                parts.append(moved(self._between(self.keys[index], row), points))
                if row == self.spans[index][-1]:
                    whole, parts = np.vstack(parts), []
                    thinned = downsampled(whole, self._size / 4) if len(whole) else whole
                    submaps.append(thinned.astype(np.float32))
        return submaps

    def anchored(
        self, submaps: Sequence[np.ndarray], place: Placer, initial: np.ndarray | None
    ) -> Anchored:
        """`initial` is a guess at the first scan's pose. With no placement the poses stay as they are."""
        fixes: dict[int, Fix] = {}
        for index, guess in self._starts(fixes, initial):
            if (fix := place(submaps[index], guess)) is not None:
                found = {index: fix}
                for way in (1, -1):
                    found |= self._followed(submaps, place, index, fix, way, fixes)
                is_alone = self._segments.count(self._segments[index]) == 1
                if len(found) > 1 or is_alone:  # a neighbour must bear a search out
                    fixes |= found
        is_placed = np.zeros(len(self._poses), bool)
        if not fixes:
            return Anchored(self._poses, is_placed, ((0, len(self._poses) - 1),))
        nodes, believed = self._solved(fixes)
        for index in believed:
            is_placed[self.spans[index]] = True
        return Anchored(self._blended(nodes), is_placed, self.breaks_left(is_placed))

    def _cut(self, rows: np.ndarray) -> list[np.ndarray]:
        """The spans at both ends are half as long, so that little lies beyond the last key."""
        along = self._travelled[rows] - self._travelled[rows[0]]
        count = int(along[-1] / (_LENGTH * self._size))
        numbers = np.rint(along / max(along[-1], 1e-9) * count)
        return np.split(rows, 1 + np.flatnonzero(np.diff(numbers)))

    def _used(self) -> list[np.ndarray]:
        return [
            rows[np.linspace(0, len(rows) - 1, min(len(rows), _SCANS)).round().astype(int)]
            for rows in self.spans
        ]

    def _starts(
        self, fixes: dict[int, Fix], initial: np.ndarray | None
    ) -> Iterator[tuple[int, np.ndarray | None]]:
        """Submaps that are still unplaced, with a guess. Searches that fail are spaced out."""
        if initial is not None:
            for index in range(min(len(self.keys), 3)):
                if index not in fixes and self._segments[index] == 0:
                    yield index, initial @ self._between(0, self.keys[index])
        index = pause = 0
        while index < len(self.keys):
            if not any(self._is_near(index, other) for other in fixes):
                yield index, None
            pause = 1 if index in fixes else min(pause + 1, _LONGEST_PAUSE)
            later = [k for k in range(index + 1, len(self.keys)) if self._starts_segment(k)]
            index = min([index + (pause + 1) // 2, *later[:1]])

    def _followed(
        self,
        submaps: Sequence[np.ndarray],
        place: Placer,
        last: int,
        fix: Fix,
        way: int,
        known: dict[int, Fix],
    ) -> dict[int, Fix]:
        """The submaps on one side of a placed one, each guessed from the last that was placed."""
        found, index = {}, last + way
        while 0 <= index < len(self.keys) and index not in known and self._is_near(index, last):
            guess = fix.pose @ self._between(self.keys[last], self.keys[index])
            new = place(submaps[index], guess)
            if new and self._apart(new.pose, guess) < _SLACK + _DRIFT * self._way(index, last):
                found[index], fix, last = new, new, index
            index += way
        return found

    def _solved(self, fixes: dict[int, Fix]) -> tuple[np.ndarray, list[int]]:
        """The keys' poses, and the submaps whose placements agree with the rest."""
        rows, lever = np.array(sorted(fixes)), _LEVER * self._size
        target = np.eye(4)  # node 0; near the others, since the solver turns each about its own
        target[:3, 3] = fixes[rows[0]].pose[:3, 3]
        nodes, edges = [target], []
        for index, key in enumerate(self.keys):
            cost = np.abs(rows - index) + 1e6 * (
                np.take(self._segments, rows) != self._segments[index]
            )
            nearest = rows[np.argmin(cost)]
            nodes.append(fixes[nearest].pose @ self._between(self.keys[nearest], key))
            if index:
                sigma = 0.01 * self._size + _USUAL_DRIFT * self._way(index, index - 1)
                sigma += 1e3 * self._starts_segment(index)
                step = self._between(self.keys[index - 1], key)
                edges.append(Edge(index, index + 1, step, sigma, lever))
        for index in rows:
            pose, sigma = np.linalg.inv(target) @ fixes[index].pose, fixes[index].sigma
            edges.append(Edge(0, index + 1, pose, sigma, lever, tolerance=_SLACK))
        solved, believed = pose_graph.solve(np.array(nodes), edges)
        return solved[1:], rows[believed[-len(rows) :]].tolist()

    def _blended(self, nodes: np.ndarray) -> np.ndarray:
        """Corrections are blended within a segment, and across a break only for the scans in it."""
        poses, is_known = self._poses.copy(), np.zeros(len(self._poses), bool)
        for segment in set(self._segments):
            members = np.flatnonzero(np.equal(self._segments, segment))
            rows = np.concatenate([self.spans[index] for index in members])
            poses[rows] = following(poses[rows], self.keys[members] - rows[0], nodes[members])
            is_known[rows] = True
        return following(self._poses, np.flatnonzero(is_known), poses[is_known])

    def breaks_left(self, is_placed: np.ndarray) -> tuple[Break, ...]:
        """The breaks but for single steps between placed submaps, and what lies far from any."""
        doubtful, adrift = list[int](), np.zeros(len(is_placed), bool)
        for first, last in self._breaks:
            if last > first + 1 or not is_placed[[first, last]].all():
                doubtful += range(first + 1, last + 1)
        for segment in set(self._segments):
            pairs = zip(self.spans, self._segments, strict=True)
            rows = np.concatenate([span for span, own in pairs if own == segment])
            along = self._travelled[rows]
            marks = np.concatenate([[-np.inf], along[is_placed[rows]], [np.inf]])
            after = np.searchsorted(marks, along)
            way = np.minimum(marks[after] - along, along - marks[after - 1])
            adrift[rows] = _USUAL_DRIFT * way > _BRIDGED
        return stretches([*doubtful, *(1 + np.flatnonzero(adrift[1:] | adrift[:-1])).tolist()])

    def _starts_segment(self, index: int) -> bool:
        return self._segments[index] != self._segments[index - 1]

    def _is_near(self, index: int, other: int) -> bool:
        """Whether the odometry from one submap to the other is a useful guess."""
        is_joined = self._segments[index] == self._segments[other]
        return is_joined and _DRIFT * self._way(index, other) < _LOST

    def _way(self, index: int, other: int) -> float:
        return float(abs(self._travelled[self.keys[index]] - self._travelled[self.keys[other]]))

    def _between(self, first: int, second: int) -> np.ndarray:
        return np.linalg.inv(self._poses[first]) @ self._poses[second]

    def _apart(self, pose: np.ndarray, other: np.ndarray) -> float:
        change = pose - other
        turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
        return float(np.hypot(np.linalg.norm(change[:3, 3]), _LENGTH * self._size * turn))
