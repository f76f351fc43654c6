"""What ties the scans of saved runs to each other: the odometry's steps, loops and links."""

from collections.abc import Sequence

import numpy as np

from jaxlidar.adjust import Term
from jaxlidar.errors import InputError
from jaxlidar.workflows.adjust.links import frames, measured_poses
from jaxlidar.workflows.saved_runs.saved import Link, Part
from jaxlidar.workflows.slam.breaks import LONGEST_MENDED, Break
from jaxlidar.workflows.slam.loops.closure import LOOP_SIGMA

USERS = ("confirmed", "unconfirmed")

# In voxels: the error of each kind, and the drift that any but a loop may take out.
_SIGMAS = {"loop": LOOP_SIGMA, "same": LOOP_SIGMA / 3, "confirmed": LOOP_SIGMA, "unconfirmed": 1.0}
_REACH = 30.0


class LinkGraph:
    """Scans count through the parts in order.

    Attributes:
      links: all, with those that were removed.
      owners: (N,) each scan's part.
      firsts: each part's first scan.
      own_breaks: those within the parts.
    """

    def __init__(self, parts: Sequence[Part], links: Sequence[Link], voxel_size: float) -> None:
        self.links, self._size = list(links), voxel_size
        self.owners = np.repeat(np.arange(len(parts)), [len(part.first_poses) for part in parts])
        self.firsts: list[int] = np.searchsorted(self.owners, range(len(parts))).tolist()
        self.own_breaks = [
            (offset + first, offset + last)
            for offset, part in zip(self.firsts, parts, strict=True)
            for first, last in part.result.breaks
        ]
        self._borders = [(first - 1, first) for first in self.firsts[1:]]

    @property
    def held(self) -> list[Link]:
        """The links that hold."""
        return [link for link in self.links if link.kind in _SIGMAS]

    @property
    def firm(self) -> list[Link]:
        """Those of them that do not rest on a user's word."""
        return [link for link in self.held if link.kind != "unconfirmed"]

    @property
    def breaks(self) -> tuple[Break, ...]:
        """The parts' own, their borders, and the steps that were removed."""
        removed = (link.scans for link in self.links if link.kind == "removed")
        cuts = [
            (old, new)
            for old, new in removed
            if new == old + 1 and not any(first <= old < last for first, last in self.own_breaks)
        ]
        return tuple(sorted({*self.own_breaks, *self._borders, *cuts}))

    def term(self, links: Sequence[Link]) -> Term:
        """Of those."""
        scans = np.array([link.scans for link in links], int).reshape(-1, 2)
        poses = np.reshape([link.pose for link in links], (-1, 4, 4))
        sigmas = self._size * np.array([_SIGMAS[link.kind] for link in links])
        reach = self._size * np.array([1.0 if link.kind == "loop" else _REACH for link in links])
        return measured_poses(scans, poses, sigmas, reach, self._size)

    def frames(self, links: Sequence[Link]) -> np.ndarray:
        """(N,) the same number for scans that sound steps and those links connect."""
        return frames(len(self.owners), self.breaks, [self.term(links)])

    def groups(self) -> np.ndarray:
        """The same for all links, with each part in one piece."""
        return frames(len(self.owners), self._borders, [self.term(self.held)])

    def are_apart(self) -> np.ndarray:
        """(N,) outside the group that has the most parts, or else the first."""
        groups = self.groups()
        of_parts = groups[self.firsts].tolist()
        return groups != max(of_parts, key=of_parts.count)

    def unlink(self, first: int, second: int) -> None:
        """Rules out the loop or link between two scans, or else the odometry's step between neighbours."""
        old, new = sorted((first, second))
        others = [link for link in self.links if {*link.scans} != {old, new}]
        if len(others) == len(self.links) and new != old + 1:
            pairs = [link.scans for link in self.held]
            near = min(pairs, key=lambda own: abs(min(own) - old) + abs(max(own) - new), default=())
            hint = "; the nearest is {}:{}".format(*near) if near else ""
            raise InputError("unlink", f"{first}:{second} is no loop or link{hint}")
        self.links = [*others, Link((old, new), np.eye(4), "removed")]

    def mended(self) -> list[Break]:
        """The breaks that are spanned by a firm link, or within one part by two loops.

        As in `map`, loops alone mend only a break of one step.
        """
        stretches, is_apart = self.frames([]), self.are_apart()
        sides = [sorted(stretches[list(link.scans)]) for link in self.firm]
        sure = [
            link
            for link, own in zip(self.firm, sides, strict=True)
            if link.kind != "loop" or sides.count(own) > 1 or np.ptp(self.owners[list(link.scans)])
        ]
        tied, is_as_mapped = self.frames(sure), all(link.kind not in USERS for link in self.links)
        longest = 1 if is_as_mapped and not self._borders else LONGEST_MENDED
        return [
            (first, last)
            for first, last in self.breaks
            if (tied[first] == tied[last] and last - first <= longest)
            or is_apart[[first, last]].any()
        ]
