"""Finds where two sets of scans show one place, with a hint or with none."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.host_poses import moved, orthonormalized, rotation_angles, travelled
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.slam import places
from jaxlidar.workflows.adjust import links
from jaxlidar.workflows.saved_runs.saved import Link
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.kernels import call
from jaxlidar.workflows.slam.loops import closure, revisits
from jaxlidar.workflows.slam.loops.proof import Proof, Side
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_LOOKALIKES, _TRIES = (
    12,
    3,
)  # pairs of two runs' submaps whose images are aligned, and that are verified
_ON_THE_PATH, _WITNESSES = (
    8.0,
    4,
)  # voxels within which other submaps must bear a match out; how many
_AROUND = 30.0  # voxels of path to either side of a linked scan
_HINT_SHIFT, _HINT_TURN = 4.0, np.radians(10)  # by which a guess may be off; the first is in voxels


class Submap(NamedTuple):
    """Its first scan, in whose frame it is; its points; and their image from above."""

    anchor: int
    outline: revisits.Outline
    place: places.Place


class Overlaps:
    """Among the scans of several runs, whose poses need only be right between `breaks`.

    `ups` (N, 3) are in the scans' own frames, or NaN.
    """

    def __init__(
        self, scans: PlacedScans, breaks: Sequence[Break], ups: np.ndarray, voxel_size: float
    ) -> None:
        self._scans, self._breaks, self._ups, self._size = scans, breaks, ups, voxel_size
        self._frames = links.frames(len(ups), breaks, ())
        self._proof = Proof(scans, self._frames, voxel_size)

    def refined(
        self, old: int, new: int, guess: np.ndarray | None
    ) -> tuple[np.ndarray, bool] | None:
        """old_from_new as the scans around the two have it, and whether they prove it.

        An overlap that is too thin to prove anything may still improve a guess. None if nothing fits.
        """
        earlier, later = self._around(old), self._around(new)
        if min(len(earlier.points), len(later.points)) < closure.FEWEST_POINTS:
            return None
        pose, is_trusted = self._registered(old, earlier, new, later, guess)
        if is_trusted or guess is None:
            return (pose, True) if is_trusted else None
        change = np.linalg.solve(guess, pose)
        is_near = np.linalg.norm(change[:3, 3]) < _HINT_SHIFT * self._size
        return (pose, False) if is_near and rotation_angles(change) < _HINT_TURN else None

    def between(self, runs: np.ndarray, groups: np.ndarray, processes: ProcessGroup) -> list[Link]:
        """Loops that connect the (N,) `runs` where they overlap, unless they are of one of `groups`."""
        anchors, groups, found = (
            closure.anchors_of(self._scans, self._breaks, self._size),
            groups.copy(),
            [],
        )
        ends = np.append(anchors[1:], len(runs))
        submaps: dict[int, list[Submap]] = {}
        for anchor, end in zip(anchors.tolist(), ends.tolist(), strict=True):
            rows = [row for row in range(anchor, end) if runs[row] == runs[anchor]]
            outline = revisits.outline(self._scans, rows, anchor, self._size)
            if len(outline.points) >= closure.FEWEST_POINTS:
                about = (
                    outline.path.mean(axis=0),
                    self._up(anchor, outline),
                    closure.PIXEL * self._size,
                )
                place = places.describe(outline.points, outline.normals, *about)
                submaps.setdefault(runs[anchor], []).append(Submap(anchor, outline, place))
        pairs = [
            (a, b)
            for a, b in itertools.combinations(submaps.values(), 2)
            if groups[a[0].anchor] != groups[b[0].anchor]
        ]
        guesses = processes.joined(
            lambda: [
                np.array(
                    [row for k in processes.share(len(pairs)) for row in _guesses(*pairs[k])]
                ).reshape(-1, 19)
            ]
        )[0]
        by_anchor = {submap.anchor: submap for own in submaps.values() for submap in own}
        for row in guesses[np.argsort(-guesses[:, 0], kind="stable")]:
            old, new = by_anchor[int(row[1])], by_anchor[int(row[2])]
            if groups[old.anchor] != groups[new.anchor]:
                pose = self._matched(
                    old,
                    new,
                    row[3:].reshape(4, 4),
                    submaps[runs[old.anchor]],
                    submaps[runs[new.anchor]],
                )
                if pose is not None:
                    found.append(Link((old.anchor, new.anchor), pose, "loop"))
                    groups[groups == groups[new.anchor]] = groups[old.anchor]
        return found

    def _matched(
        self, old: Submap, new: Submap, guess: np.ndarray, olds: list[Submap], news: list[Submap]
    ) -> np.ndarray | None:
        """old_from_new, if it is found with no guess too, and the rest of the runs bears it out."""
        earlier, later = (self._side(one.anchor, one.outline) for one in (old, new))
        if (pose := self._proof.found_again(earlier, later, guess)) is None:
            return None
        votes = list(itertools.islice(self._witnesses(old, new, pose, olds, news), _WITNESSES))
        return pose if 2 * sum(votes) >= len(votes) else None

    def _witnesses(
        self, old: Submap, new: Submap, pose: np.ndarray, olds: list[Submap], news: list[Submap]
    ) -> Iterator[bool]:
        """Whether they fit, for the later run's other submaps that `pose` puts on the earlier's path."""
        poses, frames = self._scans.track.poses, self._frames
        change = poses[old.anchor] @ pose @ np.linalg.inv(poses[new.anchor])
        olds = [own for own in olds if frames[own.anchor] == frames[old.anchor]]
        paths = [moved(poses[own.anchor], own.outline.path) for own in olds]
        for later in sorted(news, key=lambda own: abs(own.anchor - new.anchor))[1:]:
            placed = change @ poses[later.anchor]
            middle = moved(placed, later.outline.path).mean(axis=0)
            gaps = [np.linalg.norm(path - middle, axis=1).min() for path in paths]
            if frames[later.anchor] == frames[new.anchor] and min(gaps) < _ON_THE_PATH * self._size:
                earlier = olds[np.argmin(gaps)]
                guess = np.linalg.solve(poses[earlier.anchor], placed)
                yield self._registered(
                    earlier.anchor, earlier.outline, later.anchor, later.outline, guess
                )[1]

    def _registered(
        self,
        old: int,
        earlier: revisits.Outline,
        new: int,
        later: revisits.Outline,
        guess: np.ndarray | None,
    ) -> tuple[np.ndarray, bool]:
        return self._proof.registered(self._side(old, earlier), self._side(new, later), guess)

    def _side(self, scan: int, outline: revisits.Outline) -> Side:
        return Side(scan, outline, self._up(scan, outline))

    def _around(self, scan: int) -> revisits.Outline:
        along = travelled(self._scans.track.poses)
        is_near = (self._frames == self._frames[scan]) & (
            np.abs(along - along[scan]) < _AROUND * self._size
        )
        return revisits.outline(self._scans, np.flatnonzero(is_near).tolist(), scan, self._size)

    def _up(self, scan: int, outline: revisits.Outline) -> np.ndarray:
        return (
            self._ups[scan]
            if np.isfinite(self._ups[scan, 0])
            else places.vertical([outline.points])
        )


def _guesses(olds: list[Submap], news: list[Submap]) -> list[np.ndarray]:
    """Rows of a peak, two anchors and old_from_new, for the submaps that look most alike."""
    headings = np.array([places.likeness(new.place, [old.place for old in olds]) for new in news])
    found = []
    for flat in np.argsort(-headings.max(axis=2), axis=None)[:_LOOKALIKES]:
        new, old = divmod(int(flat), len(olds))
        given = to_device((news[new].place, olds[old].place, headings[new, old]))
        guess, peak = map(host, call(places.aligned, *given))
        found.append(
            np.array([peak, olds[old].anchor, news[new].anchor, *orthonormalized(guess).ravel()])
        )
    return sorted(found, key=lambda row: -row[0])[:_TRIES]
