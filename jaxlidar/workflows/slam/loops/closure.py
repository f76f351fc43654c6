"""Closes loops between the frozen submaps of a run, each of which is a node of a pose graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxlidar.geometry import pose_graph
from jaxlidar.geometry.pose_graph import Edge
from jaxlidar.host_poses import following
from jaxlidar.slam import places
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.fusion import Submap
from jaxlidar.workflows.slam.loops import revisits

_DRIFT = 0.05  # share of the distance travelled by which odometry with no break may be off
_USUAL_DRIFT = 0.005  # its standard deviation
_ANYWHERE = 1e4  # metres by which a break may be off
_NEARBY = 25  # voxels between two submaps' paths within which they may overlap
_DETOUR = 80  # voxels that the sensor must have gone since, for a return to be a loop
_LEVER = 30  # voxels
_PIXEL = 1.25  # voxels
_LOOKALIKES = 3  # earlier submaps whose images are aligned with each new one
_CLEAR_PEAK = (
    35.0  # standard deviations of the phase correlation; any two orchard rows give about 20
)
_FEWEST_POINTS = 500  # of a submap that takes part


class Closed(NamedTuple):
    """Corrected poses of every scan, the pairs of scans whose submaps were joined, and the breaks left."""

    poses: np.ndarray
    loops: tuple[tuple[int, int], ...]
    breaks: tuple[Break, ...]


def close_loops(
    submaps: Sequence[Submap],
    poses: np.ndarray,
    breaks: tuple[Break, ...],
    voxel_size: float,
    slides: tuple[Break, ...] = (),
) -> Closed:
    """Looks for returns to earlier places, and spreads what they correct over the run.

    A place is matched only within the drift that is possible since, so a room's twin is not. Across
    a break any drift is possible, and the loop moves the whole later segment.

    Args:
      submaps: in order.
      poses: (N, 4, 4) from the odometry.
      breaks: of the odometry.
      voxel_size: of the odometry.
      slides: those of the breaks that are off by no more than their length.
    """
    if len(submaps) < (2 if breaks else 3):
        return Closed(poses, (), breaks)
    graph = _Graph(submaps, poses, breaks, slides, voxel_size)
    for new in range(1, len(submaps)):
        for old, guess, tolerance in graph.candidates(new):
            found = revisits.verified(
                graph.outline(new),
                graph.outline(old),
                guess,
                voxel_size,
                blind=tolerance > _ANYWHERE,
            )
            if found is not None and graph.correction(old, new, found) < tolerance:
                graph.join(old, new, found, tolerance)
                break
    return graph.closed()


class _Graph:
    """Submaps, the odometry between them, and the loops found so far."""

    def __init__(
        self,
        submaps: Sequence[Submap],
        poses: np.ndarray,
        breaks: tuple[Break, ...],
        slides: tuple[Break, ...],
        size: float,
    ) -> None:
        self._submaps, self._poses, self._breaks, self._size = submaps, poses, breaks, size
        self._anchors = anchors = np.array([submap.anchor for submap in submaps])
        self._owner = (np.searchsorted(anchors, np.arange(len(poses)), side="right") - 1).clip(0)
        self._nodes = poses[anchors]
        self._local = np.linalg.inv(self._nodes)[self._owner] @ poses
        steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
        self._travelled = np.cumsum(steps)
        lengths = np.diff(self._travelled[anchors])
        self._is_broken, slid = np.zeros(len(lengths), bool), np.zeros(len(lengths))
        for first, last in breaks:
            spanned = (anchors[:-1] < last) & (anchors[1:] > first)
            if (first, last) in slides:
                slid = np.where(spanned, lengths, slid)
            else:
                self._is_broken |= spanned
        sigmas = 0.005 * size + _USUAL_DRIFT * lengths + slid + 100 * size * self._is_broken
        odometry = np.linalg.inv(self._nodes[:-1]) @ self._nodes[1:]
        self._edges = [
            Edge(k, k + 1, odometry[k], sigmas[k], _LEVER * size) for k in range(len(sigmas))
        ]
        self._drifts = (_DRIFT * lengths + slid + _ANYWHERE * self._is_broken + 1e-6).tolist()
        self._outlines: dict[int, revisits.Outline] = {}
        self._places: dict[int, places.Place] = {}
        self._is_usable = np.array([len(submap.points) >= _FEWEST_POINTS for submap in submaps])

    def outline(self, index: int) -> revisits.Outline:
        """Of a submap, made when first needed."""
        if index not in self._outlines:
            path = self._local[self._owner == index, :3, 3]
            self._outlines[index] = revisits.outline(self._submaps[index], path, self._size)
        return self._outlines[index]

    def candidates(self, new: int) -> Iterator[tuple[int, np.ndarray, float]]:
        """Earlier submaps with a guess at old_from_new, and by how much a loop may correct the graph.

        First comes the nearest by the graph, unless a break lies between, and then those that
        look most alike.
        """
        ends = np.array([edge[:2] for edge in self._edges], np.int32).T
        links = sparse.csr_array((self._drifts, ends), (len(self._nodes),) * 2)
        tolerances = dijkstra(links, directed=False, indices=new) + 2 * self._size
        positions = np.einsum("nij,nj->ni", self._nodes[self._owner, :3], self._local[:, :, 3])
        distances = np.linalg.norm(positions - positions[self._owner == new].mean(axis=0), axis=1)
        gaps = np.full(len(self._nodes), np.inf)
        np.minimum.at(gaps, self._owner, distances)
        away = (
            self._travelled[self._anchors[new]] - self._travelled[np.append(self._anchors[1:], -1)]
        )
        is_return = (away > np.maximum(_DETOUR * self._size, 2 * gaps)) | (tolerances > _ANYWHERE)
        possible = is_return & (gaps < _NEARBY * self._size + tolerances) & self._is_usable
        olds = np.flatnonzero(possible[:new] & self._is_usable[new]).tolist()
        if not olds:
            return
        nearest = min(olds, key=gaps.__getitem__)
        if gaps[nearest] < _NEARBY * self._size and tolerances[nearest] < _ANYWHERE:
            yield nearest, self._between(nearest, new), tolerances[nearest]
        olds = [old for old in olds if tolerances[old] > 4 * self._size]
        if not olds:
            return
        headings = places.likeness(self._place(new), [self._place(old) for old in olds])
        alike = [
            (*places.aligned(self._place(new), self._place(olds[k]), headings[k]), olds[k])
            for k in np.argsort(-headings.max(axis=1))[:_LOOKALIKES]
        ]
        guess, peak, old = max(alike, key=lambda found: found[1])
        if peak > _CLEAR_PEAK and self.correction(old, new, guess) < tolerances[old]:
            yield old, guess, tolerances[old]

    def correction(self, old: int, new: int, old_from_new: np.ndarray) -> float:
        """How far a loop would move the new submap's points, in metres."""
        change = old_from_new - self._between(old, new)
        turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
        return float(np.hypot(np.linalg.norm(change[:3, 3]), _LEVER * self._size * turn))

    def join(self, old: int, new: int, old_from_new: np.ndarray, tolerance: float) -> None:
        """Adds a loop, and corrects the graph at once if later guesses need to know."""
        if tolerance > _ANYWHERE:  # too far for the solver's linearisation
            first = 1 + np.flatnonzero(self._is_broken[:new])[-1]
            change = self._nodes[old] @ old_from_new @ np.linalg.inv(self._nodes[new])
            self._nodes[first:] = change @ self._nodes[first:]
        is_large = self.correction(old, new, old_from_new) > self._size / 2
        sigma, lever = 0.02 * self._size, _LEVER * self._size
        self._edges.append(Edge(old, new, old_from_new, sigma, lever, tolerance))
        self._drifts.append(self._size / 10)
        if is_large:
            self._nodes, _ = pose_graph.solve(self._nodes, self._edges)

    def closed(self) -> Closed:
        """The result. A break of one step is mended once two loops of different submaps span it."""
        if len(self._edges) == len(self._is_broken):
            return Closed(self._poses, (), self._breaks)
        nodes, believed = pose_graph.solve(self._nodes, self._edges)
        edges = [edge for edge, kept in zip(self._edges, believed, strict=True) if kept]
        loops = [
            self._anchors[list(edge[:2])].tolist() for edge in edges if edge.tolerance < np.inf
        ]
        segment = np.append(0, np.cumsum(self._is_broken))
        poses = self._poses.copy()
        for number in range(segment[-1] + 1):  # corrections are blended within a segment only
            members = np.flatnonzero(segment == number)
            rows = np.flatnonzero(np.isin(self._owner, members))
            poses[rows] = following(poses[rows], self._anchors[members] - rows[0], nodes[members])

        def is_mended(first: int, last: int) -> bool:
            before, after = segment[self._owner[[first, last]]]
            spans = [pair for pair in loops if tuple(segment[self._owner[pair]]) == (before, after)]
            return last == first + 1 and before < after and len({old for old, _ in spans}) > 1

        left = tuple(stretch for stretch in self._breaks if not is_mended(*stretch))
        return Closed(poses, tuple(map(tuple, loops)), left)

    def _between(self, old: int, new: int) -> np.ndarray:
        return np.linalg.inv(self._nodes[old]) @ self._nodes[new]

    def _place(self, index: int) -> places.Place:
        if not self._places:
            usable = np.flatnonzero(self._is_usable)
            some = usable[:: len(usable) // 8 + 1]
            self._up = places.vertical([self.outline(k).points for k in some])
        if index not in self._places:
            points, normals, path = self.outline(index)
            pixel = _PIXEL * self._size
            self._places[index] = places.describe(
                points, normals, path.mean(axis=0), self._up, pixel
            )
        return self._places[index]
