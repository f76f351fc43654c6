"""Puts the scans of saved runs into one draft, tied by their loops, their overlaps and a user's links."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxlidar.host_poses import interpolated
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.saved_runs.findings import LinkReport
from jaxlidar.workflows.saved_runs.graph import USERS, LinkGraph
from jaxlidar.workflows.saved_runs.overlaps import Overlaps
from jaxlidar.workflows.saved_runs.saved import Link, Part
from jaxlidar.workflows.slam.breaks import Break, slides
from jaxlidar.workflows.slam.loops.closure import close_loops
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, in_a_row

Hint = tuple[int, int, np.ndarray | None]

_TELLING = 256  # points that are equal only in one and the same scan
_MOST_SHARED = 20  # scans that link two parts


class Joint:
    """The scans of all parts, whose poses follow the links that are added.

    Attributes:
      parts: the recordings.
      graph: their links so far.
    """

    def __init__(self, parts: Sequence[Part], links: Sequence[Link], settings: MapSettings) -> None:
        self._settings, self._size = settings, settings.voxel_size or 1.0
        self.parts, self.graph = parts, LinkGraph(parts, links, self._size)
        self._poses = self._all(lambda part: part.scans.track.poses)
        self._scans = in_a_row([part.scans for part in parts])
        self._searched = self.graph.frames(self.graph.held)  # for loops, when they were mapped
        self._contradicted: list[Link] = []

    def link(self, first: int, second: int, guess: np.ndarray | None) -> None:
        """Adds a user's link, as the scans refine it. With no guess, they are taken to be near each other."""
        graph, now = self.graph, np.linalg.solve(self._poses[first], self._poses[second])
        graph.links = [
            own for own in graph.links if {*own.scans} != {first, second} or own.kind == "removed"
        ]
        is_one_run, overlaps = graph.owners[first] == graph.owners[second], self._overlaps()
        pose, is_proved = np.eye(4) if guess is None else guess, False
        for start in [guess] if guess is not None else [None, *[now] * bool(is_one_run), pose]:
            found = overlaps.refined(first, second, start)
            if found is not None and (found[1] or start is pose):
                pose, is_proved = found
                break
        self._add(Link((first, second), pose, "confirmed" if is_proved else "unconfirmed"))

    def find_overlaps(self, processes: ProcessGroup) -> None:
        """Between parts that nothing connects yet: scans that are in both, and then places that both show."""
        graph, have = self.graph, {link.scans for link in self.graph.links}
        for pair in self._shared_scans():
            if pair not in have:
                self._add(Link(pair, np.eye(4), "same"))
        if np.ptp(groups := graph.groups()) and self._settings.loops:
            for link in self._overlaps().between(graph.owners, groups, processes):
                if link.scans not in have:
                    self._add(link)

    def close_loops(self) -> None:
        """Between the stretches that have been connected since the saved runs were searched."""
        graph, known = self.graph, self.graph.term(self.graph.held)
        if not self._settings.loops or all(not np.ptp(own) for own in self._searched[known.scans]):
            return
        reports = (scan for part in self.parts for scan in part.result.scans)
        slid = slides(graph.own_breaks, ["unconstrained" in scan.flags for scan in reports])
        closed = close_loops(self._placed(), graph.breaks, self._size, slid, known, self._searched)
        if closed is None:
            return
        have, frames, overlaps = (
            {link.scans for link in graph.links},
            graph.frames(graph.firm),
            self._overlaps(),
        )
        found = zip(closed.loops.scans.tolist(), closed.loops.measured, strict=True)
        loops = [
            Link((old, new), pose, "loop") for (old, new), pose in found if (old, new) not in have
        ]

        def holds(loop: Link) -> bool:
            """A guess that rests on a user's word is no evidence, so such a loop must be proved by itself."""
            if not np.ptp(frames[list(loop.scans)]):
                return True
            return (own := overlaps.refined(*loop.scans, loop.pose)) is not None and own[1]

        graph.links += (proved := list(filter(holds, loops)))
        if len(proved) == len(closed.loops.scans):
            self._poses = closed.poses

    def drafted(self, is_solved: bool, processes: ProcessGroup) -> Draft:
        """With its sparse terms solved, and without the links that the rest contradicts."""
        graph, is_apart = self.graph, self.graph.are_apart()
        track = self._scans.track
        track = track._replace(
            poses=self._all(lambda part: part.first_poses), used=track.used & ~is_apart
        )
        steps = self._all(lambda part: np.concatenate([np.eye(6)[None], part.covariances]))
        draft = Draft(
            self._result(is_solved, is_apart),
            self._scans._replace(track=track),
            steps[1:],
            processes,
        )
        draft.origin = int(np.argmin(is_apart))
        kept = draft.tie(graph.term(graph.held), self._poses, is_solved).scans.tolist()
        lost = [link for link in graph.held if list(link.scans) not in kept]
        self._contradicted = [
            own._replace(kind="contradicted") for own in lost if own.kind in USERS
        ]
        graph.links = [
            own for own in graph.links if list(own.scans) in kept or own.kind == "removed"
        ]
        draft.note(loops=tuple(link.scans for link in graph.links if link.kind == "loop"))
        draft.mend(graph.mended())
        self._confirm_by_loops(draft.problem.poses)
        return draft

    def link_reports(self, poses: np.ndarray) -> tuple[LinkReport, ...]:
        """On the user's links, with the scans at these poses."""
        return tuple(
            LinkReport(link.scans, link.kind, np.linalg.solve(*poses[list(link.scans)]))
            for link in (*self.graph.links, *self._contradicted)
            if link.kind in (*USERS, "contradicted")
        )

    def _confirm_by_loops(self, poses: np.ndarray) -> None:
        """A link that the scans at its ends could not prove is borne out by the loops that it led to."""
        graph, frames = self.graph, self.graph.frames(self.graph.firm)
        for row, link in enumerate(graph.links):
            ends = list(link.scans)
            if (
                link.kind == "unconfirmed"
                and np.ptp(self._searched[ends])
                and not np.ptp(frames[ends])
            ):
                graph.links[row] = Link(link.scans, np.linalg.solve(*poses[ends]), "confirmed")

    def _result(self, is_solved: bool, is_apart: np.ndarray) -> MapResult:
        reports = (scan for part in self.parts for scan in part.result.scans)
        is_timed = all(part.result.times is not None for part in self.parts)
        return dataclasses.replace(
            self.parts[0].result,
            poses=self._all(lambda part: part.result.poses),
            times=self._all(lambda part: part.result.times) if is_timed else None,
            scans=tuple(
                dataclasses.replace(scan, flags=(*scan.flags, "apart")) if apart else scan
                for scan, apart in zip(reports, is_apart, strict=True)
            ),
            settings=self._settings,
            breaks=self.graph.breaks,
            mounts=tuple(mount for part in self.parts for mount in part.result.mounts),
            poses_given=is_solved and len(self.parts) == 1 and self.parts[0].result.poses_given,
        )

    def _shared_scans(self) -> Iterator[Break]:
        seen, pairs = dict[bytes, int](), dict[tuple[int, int], list[Break]]()
        for scan, owner in enumerate(self.graph.owners.tolist()):
            if scan in self._scans.store:
                sample: Any = (
                    self.parts[owner].scans.store.get(scan - self.graph.firsts[owner]).dense
                )
                other = seen.setdefault(
                    hashlib.sha256(sample.points[:_TELLING].tobytes()).digest(), scan
                )
                if self.graph.owners[other] != owner:
                    pairs.setdefault((self.graph.owners[other], owner), []).append((other, scan))
        for own in pairs.values():
            yield from own[:: len(own) // _MOST_SHARED + 1]

    def _add(self, link: Link) -> None:
        """Moves the later side onto the link, unless the two are connected already."""
        graph, (old, new), pose = self.graph, link.scans, link.pose
        frames, groups, poses = graph.frames(graph.held), graph.groups(), self._poses
        graph.links.append(link)
        if frames[old] == frames[new]:
            return
        if np.argmax(frames == frames[old]) > np.argmax(frames == frames[new]):
            old, new, pose = new, old, np.linalg.inv(pose)
        is_moved = frames == frames[new]
        if groups[old] != groups[new]:
            is_moved = groups == groups[new]
        else:  # what follows in its run keeps its place beside it
            is_later = np.arange(len(frames)) > np.argmax(is_moved)
            is_moved |= (
                is_later & np.isin(graph.owners, graph.owners[is_moved]) & (frames != frames[old])
            )
        change = poses[old] @ pose @ np.linalg.inv(poses[new])
        self._poses = poses = np.where(is_moved[:, None, None], change @ poses, poses)
        for first, last in (own for own in graph.breaks if is_moved[own[0]] != is_moved[own[1]]):
            inner = np.arange(first + 1, last)
            if len(inner := inner[~np.isin(frames[inner], frames[[old, new]])]):
                poses[inner] = interpolated(np.array([first, last]), poses[[first, last]], inner)

    def _overlaps(self) -> Overlaps:
        def ups(part: Part) -> np.ndarray:
            down = np.full(3, np.nan) if part.result.gravity is None else part.result.gravity
            return -down @ part.scans.track.poses[:, :3, :3]

        return Overlaps(self._placed(), self.graph.breaks, self._all(ups), self._size)

    def _placed(self) -> PlacedScans:
        return self._scans._replace(track=self._scans.track._replace(poses=self._poses))

    def _all(self, of_part: Callable[[Part], Any]) -> np.ndarray:
        return np.concatenate([of_part(part) for part in self.parts])
