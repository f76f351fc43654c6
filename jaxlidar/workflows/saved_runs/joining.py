"""Puts the scans of saved runs into one draft, tied by their loops, their overlaps and a user's links."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlidar.adjust import Term
from jaxlidar.errors import InputError
from jaxlidar.host_poses import interpolated
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust import links as terms
from jaxlidar.workflows.saved_runs.findings import LinkReport
from jaxlidar.workflows.saved_runs.overlaps import Overlaps
from jaxlidar.workflows.saved_runs.saved import Link, Part
from jaxlidar.workflows.slam.breaks import LONGEST_MENDED, Break, slides
from jaxlidar.workflows.slam.loops.closure import LOOP_SIGMA, close_loops
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.samples import Prepared

Hint = tuple[int, int, np.ndarray | None]

_SIGMAS = {
    "loop": LOOP_SIGMA,
    "same": LOOP_SIGMA / 3,
    "confirmed": LOOP_SIGMA,
    "unconfirmed": 1.0,
}  # voxels
_LINK_REACH = 30.0  # voxels of drift that a user's link may take out
_TELLING = 256  # points that are equal only in one and the same scan
_USERS = ("confirmed", "unconfirmed")


class _Scans(ScanStore):
    """The parts' scans in a row, each corrected and deskewed as its own run found."""

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__()
        self._places = [(part.scans, row) for part in parts for row in range(len(part.first_poses))]

    def __contains__(self, index: int) -> bool:
        scans, row = self._places[index]
        return row in scans.store and bool(scans.track.used[row])

    def get(self, index: int) -> Prepared:
        scans, row = self._places[index]
        sample, intensity_rgb = scans.with_intensity_rgb(row)
        return Prepared("", 0, "pca", sample, sample, intensity_rgb=intensity_rgb)  # type: ignore[arg-type]

    def first_azimuths(self, count: int) -> np.ndarray:
        return np.zeros(count)


class Joint:
    """The scans of all parts, whose poses follow the links that are added.

    Attributes:
      parts: the recordings.
      owners: (N,) each scan's part.
      links: so far.
      poses: (N, 4, 4) that agree with those.
    """

    def __init__(self, parts: Sequence[Part], links: Sequence[Link], settings: MapSettings) -> None:
        self.parts, self.links, self._settings = parts, list(links), settings
        self.owners = np.repeat(np.arange(len(parts)), [len(part.first_poses) for part in parts])
        self.poses, self._size = (
            self._all(lambda part: part.scans.track.poses),
            settings.voxel_size or 1.0,
        )
        firsts = np.searchsorted(self.owners, range(len(parts))).tolist()
        self._borders = [(first - 1, first) for first in firsts[1:]]
        self._own_breaks = [
            (first + a, first + b)
            for first, part in zip(firsts, parts, strict=True)
            for a, b in part.result.breaks
        ]
        doubtful = self._all(lambda part: part.scans.track.doubtful)
        doubtful[firsts[1:]] = True
        track = Track(self.poses, None, self._all(lambda part: part.scans.track.used), doubtful)
        self._scans, self._searched = PlacedScans(_Scans(parts), track, None), self._frames()
        self._contradicted: list[Link] = []

    def unlink(self, first: int, second: int) -> None:
        """Rules out the loop or link between two scans, or else the odometry's step between neighbours."""
        pair = min(first, second), max(first, second)
        others = [
            link
            for link in self.links
            if tuple(sorted(link.scans)) != pair or link.kind == "removed"
        ]
        if len(others) == len(self.links) and pair[1] - pair[0] != 1:
            near = sorted(
                (link.scans for link in self._held()),
                key=lambda own: abs(min(own) - pair[0]) + abs(max(own) - pair[1]),
            )
            hint = "; the nearest is {}:{}".format(*near[0]) if near else ""
            raise InputError("unlink", f"{first}:{second} is no loop or link{hint}")
        self.links = [*others, Link(pair, np.eye(4), "removed")]

    def link(self, first: int, second: int, guess: np.ndarray | None) -> None:
        """Adds a user's link, as the scans refine it. With no guess, they are taken to be near each other."""
        self.links = [
            link
            for link in self.links
            if {*link.scans} != {first, second} or link.kind not in _USERS
        ]
        overlaps, now = self._overlaps(), np.linalg.solve(self.poses[first], self.poses[second])
        is_one_run = self.owners[first] == self.owners[second]
        pose, is_proved = np.eye(4) if guess is None else guess, False
        for start in [guess] if guess is not None else [None, *[now] * bool(is_one_run), pose]:
            found = overlaps.refined(first, second, start)
            if found is not None and (found[1] or start is pose):
                pose, is_proved = found
                break
        self._add(Link((first, second), pose, "confirmed" if is_proved else "unconfirmed"))

    def find_overlaps(self, processes: ProcessGroup) -> None:
        """Between parts that nothing connects yet: scans that are in both, and then places that both show."""
        seen: dict[bytes, int] = {}
        for scan, (part, row) in enumerate(
            (p, k) for p in self.parts for k in range(len(p.first_poses))
        ):
            if len(self.parts) > 1 and scan in self._scans.store:
                sample: Any = part.scans.store.get(row).dense
                other = seen.setdefault(sample.points[:_TELLING].tobytes(), scan)
                is_new = all(link.scans != (other, scan) for link in self.links)
                if self.owners[other] != self.owners[scan] and is_new:
                    self._add(Link((other, scan), np.eye(4), "same"))
        if len(set(groups := self._groups())) > 1 and self._settings.loops:
            for link in self._overlaps().between(self.owners, groups, processes):
                if not self._is_removed(link.scans):
                    self._add(link)

    def close_loops(self) -> None:
        """Between the stretches that have been connected since the saved runs were searched."""
        if not self._settings.loops or len(set(self._frames())) == len(set(self._searched)):
            return
        known, breaks = self._term(self._held()), self._breaks()
        closed = close_loops(
            self._placed(), breaks, self._size, self._slides(), known, self._searched
        )
        if closed is None:
            return
        pairs, have = map(tuple, closed.loops.scans.tolist()), {link.scans for link in self.links}
        found = zip(pairs, closed.loops.measured, strict=True)
        loops = [Link(own, pose, "loop") for own, pose in found if own not in have]
        # A guess that rests on a user's word is no evidence, so such a loop must be proved by itself.
        frames, overlaps = self._frames(self._firm()), self._overlaps()
        proved = [
            loop
            for loop in loops
            if not np.ptp(frames[list(loop.scans)])
            or (overlaps.refined(*loop.scans, loop.pose) or (0, False))[1]
        ]
        self.links += proved
        if len(proved) == len(loops):
            self.poses = closed.poses

    def drafted(self, is_solved: bool, processes: ProcessGroup) -> Draft:
        """With its sparse terms solved, and without the links that the rest contradicts."""
        results, is_apart = [part.result for part in self.parts], self._are_apart()
        reports = (scan for result in results for scan in result.scans)
        result = dataclasses.replace(
            results[0],
            poses=self._all(lambda part: part.result.poses),
            times=None
            if any(r.times is None for r in results)
            else self._all(lambda part: part.result.times),
            scans=tuple(
                dataclasses.replace(scan, flags=(*scan.flags, "apart")) if apart else scan
                for scan, apart in zip(reports, is_apart, strict=True)
            ),
            settings=self._settings,
            breaks=self._breaks(),
            poses_given=is_solved and results[0].poses_given,
        )
        track = self._scans.track._replace(poses=self._all(lambda part: part.first_poses))
        scans = self._scans._replace(track=track._replace(used=track.used & ~is_apart))
        covariances = self._all(lambda part: np.concatenate([part.covariances, np.eye(6)[None]]))[
            :-1
        ]
        draft = Draft(result, scans, covariances, processes)
        draft.origin = int(np.argmin(is_apart))
        kept = {
            *map(tuple, draft.tie(self._term(self._held()), self.poses, is_solved).scans.tolist())
        }
        self._contradicted = [
            link for link in self._held() if link.scans not in kept and link.kind in _USERS
        ]
        self.links = [link for link in self.links if link.scans in kept or link.kind == "removed"]
        draft.note(loops=tuple(link.scans for link in self.links if link.kind == "loop"))
        draft.mend(self._mended(is_apart))
        return draft

    def link_reports(self, draft: Draft) -> tuple[LinkReport, ...]:
        """On the user's links. One that new loops bear out counts as confirmed."""
        found, frames = [], self._frames(self._firm())
        for link in (
            *self.links,
            *(own._replace(kind="contradicted") for own in self._contradicted),
        ):
            ends = list(link.scans)
            is_borne_out = (
                link.kind == "unconfirmed"
                and not np.ptp(frames[ends])
                and np.ptp(self._searched[ends])
            )
            if link.kind in (*_USERS, "contradicted"):
                pose = np.linalg.solve(*draft.poses[ends])
                found.append(
                    LinkReport(link.scans, "confirmed" if is_borne_out else link.kind, pose)
                )
        return tuple(found)

    def _add(self, link: Link) -> None:
        """Moves the later side onto the link, unless the two are connected already."""
        (old, new), pose, frames = link.scans, link.pose, self._frames()
        if np.argmax(frames == frames[old]) > np.argmax(frames == frames[new]):
            old, new, pose = new, old, np.linalg.inv(pose)
        if frames[old] != frames[new]:
            is_moved = frames == frames[new]
            # What follows in its run, or all of a run that joins another, keeps its place beside it.
            groups, later = self._groups(), np.arange(len(frames)) > np.argmax(is_moved)
            is_moved |= (
                groups == groups[new]
                if groups[old] != groups[new]
                else later & np.isin(self.owners, self.owners[is_moved])
            )
            is_moved &= frames != frames[old]
            change = self.poses[old] @ pose @ np.linalg.inv(self.poses[new])
            self.poses = np.where(is_moved[:, None, None], change @ self.poses, self.poses)
            for first, last in (
                own for own in self._breaks() if is_moved[own[0]] != is_moved[own[1]]
            ):
                inner = np.arange(first + 1, last)
                if len(inner := inner[~np.isin(frames[inner], frames[[old, new]])]):
                    self.poses[inner] = interpolated(
                        np.array([first, last]), self.poses[[first, last]], inner
                    )
        self.links.append(link)

    def _mended(self, is_apart: np.ndarray) -> list[Break]:
        """A run's break needs a confirmed link, a shared scan or two loops across it; its border, any tie."""
        stretches = terms.frames(len(self.poses), self._breaks(), ())
        firm = self._firm()
        sides = [tuple(sorted(stretches[list(link.scans)])) for link in firm]
        sure = [
            link
            for link, own in zip(firm, sides, strict=True)
            if link.kind != "loop"
            or sides.count(own) > 1
            or self.owners[link.scans[0]] != self.owners[link.scans[1]]
        ]
        frames = self._frames(sure)
        longest = (
            LONGEST_MENDED
            if any(link.kind in _USERS for link in self.links) or len(self.parts) > 1
            else 1
        )
        return [
            (first, last)
            for first, last in self._breaks()
            if (frames[first] == frames[last] and last - first <= longest)
            or is_apart[[first, last]].any()
        ]

    def _are_apart(self) -> np.ndarray:
        """(N,) outside the group that has the most parts, or else the first."""
        groups = self._groups()
        of_parts = groups[np.searchsorted(self.owners, range(len(self.parts)))].tolist()
        return groups != max(of_parts, key=of_parts.count)

    def _overlaps(self) -> Overlaps:
        def ups(part: Part) -> np.ndarray:
            down = part.result.gravity
            return (
                -(np.full(3, np.nan) if down is None else down) @ part.scans.track.poses[:, :3, :3]
            )

        return Overlaps(self._placed(), self._breaks(), self._all(ups), self._size)

    def _placed(self) -> PlacedScans:
        return self._scans._replace(track=self._scans.track._replace(poses=self.poses))

    def _breaks(self) -> tuple[Break, ...]:
        cuts = [
            link.scans
            for link in self.links
            if link.kind == "removed" and link.scans[1] - link.scans[0] == 1
        ]
        cuts = [
            cut
            for cut in cuts
            if not any(first <= cut[0] < last for first, last in self._own_breaks)
        ]
        return tuple(sorted({*self._own_breaks, *self._borders, *cuts}))

    def _slides(self) -> tuple[Break, ...]:
        reports = (scan for part in self.parts for scan in part.result.scans)
        return slides(self._own_breaks, ["unconstrained" in scan.flags for scan in reports])

    def _frames(self, links: Sequence[Link] | None = None) -> np.ndarray:
        return terms.frames(
            len(self.poses), self._breaks(), [self._term(self._held() if links is None else links)]
        )

    def _groups(self) -> np.ndarray:
        """As `_frames`, with each part in one piece."""
        return terms.frames(len(self.poses), self._borders, [self._term(self._held())])

    def _held(self) -> list[Link]:
        return [link for link in self.links if link.kind in _SIGMAS]

    def _firm(self) -> list[Link]:
        return [link for link in self._held() if link.kind != "unconfirmed"]

    def _is_removed(self, scans: tuple[int, int]) -> bool:
        return any(link.kind == "removed" and link.scans == scans for link in self.links)

    def _term(self, links: Sequence[Link]) -> Term:
        scans = np.array([link.scans for link in links], int).reshape(-1, 2)
        sigmas = self._size * np.array([_SIGMAS[link.kind] for link in links])
        reach = self._size * np.array(
            [1.0 if link.kind == "loop" else _LINK_REACH for link in links]
        )
        return terms.measured_poses(
            scans, np.reshape([link.pose for link in links], (-1, 4, 4)), sigmas, reach, self._size
        )

    def _all(self, of_part: Any) -> np.ndarray:
        return np.concatenate([of_part(part) for part in self.parts])
