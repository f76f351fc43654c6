"""Finds where short submaps of a trajectory lie in a fixed frame, each guessed from its neighbour."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.host_poses import following, moved, travelled
from jaxlidar.workflows.downsampling import downsampled
from jaxlidar.workflows.slam.breaks import Break, stretches

_LENGTH = 12  # voxels of path in a submap
_SCANS = 12  # most in a submap
_DRIFT, _USUAL_DRIFT = 0.05, 0.01  # shares of the path: the most, and the standard deviation
SLACK = 1.5  # metres from its guess at which a placement is believed, besides drift
_LOST = 6.0  # metres of possible drift after which a guess is no help
_BRIDGED = 0.5  # metres of usual drift that may build up with no placement
_LONGEST_PAUSE = 4  # submaps between two searches of the whole target


class Fix(NamedTuple):
    """A trusted target_from_submap, and its standard deviation in metres."""

    pose: np.ndarray
    sigma: float


# Takes a submap's points and a guess, which is None for a search of the whole target.
Placer = Callable[[np.ndarray, np.ndarray | None], Fix | None]


class SubmapPath:
    """Poses cut into short submaps, none of which spans a break.

    Attributes:
      spans: the scans of each submap.
      keys: the scan in the middle of each, in whose frame it is. Drift within it cancels there.
    """

    def __init__(self, poses: np.ndarray, breaks: Sequence[Break], voxel_size: float) -> None:
        self._poses, self._breaks, self._size = poses, breaks, voxel_size
        self._travelled = travelled(poses)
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

    def fixes(
        self, submaps: Sequence[np.ndarray], place: Placer, initial: np.ndarray | None
    ) -> dict[int, Fix]:
        """Those of the submaps that were placed. `initial` is a guess at the first scan's pose."""
        fixes: dict[int, Fix] = {}
        for index, guess in self._starts(fixes, initial):
            if (fix := place(submaps[index], guess)) is not None:
                found = {index: fix}
                for way in (1, -1):
                    found |= self._followed(submaps, place, index, fix, way, fixes)
                is_alone = self._segments.count(self._segments[index]) == 1
                if len(found) > 1 or is_alone:  # a neighbour must bear a search out
                    fixes |= found
        return dict(sorted(fixes.items()))

    def guesses(self, fixes: dict[int, Fix]) -> np.ndarray:
        """Each scan's pose by the nearest placed submap, of its own segment if that has one."""
        rows, poses = np.array(list(fixes)), self._poses.copy()
        for index, span in enumerate(self.spans):
            is_apart = np.take(self._segments, rows) != self._segments[index]
            nearest = rows[np.argmin(np.abs(rows - index) + 1e6 * is_apart)]
            poses[span] = fixes[nearest].pose @ self._between(self.keys[nearest], span)
        known = np.concatenate(self.spans)
        return following(self._poses, known, poses[known])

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
            if new and self._apart(new.pose, guess) < SLACK + _DRIFT * self._way(index, last):
                found[index], fix, last = new, new, index
            index += way
        return found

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

    def _between(self, first: int, second: int | np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._poses[first]) @ self._poses[second]

    def _apart(self, pose: np.ndarray, other: np.ndarray) -> float:
        change = pose - other
        turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
        return float(np.hypot(np.linalg.norm(change[:3, 3]), _LENGTH * self._size * turn))
