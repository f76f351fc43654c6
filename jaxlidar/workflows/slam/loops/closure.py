"""Finds loops between the submaps of a run. A graph of those keeps the guesses for the next ones good."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxlidar.adjust import Term, make_problem, make_term, relative_pose, solve
from jaxlidar.adjust.solver import believed
from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.host_poses import following, motions, orthonormalized, travelled
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.runtime.spill import Kept, Spill
from jaxlidar.slam import places
from jaxlidar.workflows.adjust.links import LEVER, frames, measured_poses
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.kernels import call
from jaxlidar.workflows.slam.loops import revisits
from jaxlidar.workflows.slam.loops.proof import Proof, Side
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_SUBMAP = 30  # voxels of path in a submap
LOOP_SIGMA = 0.03  # voxels
_KNOWN_SIGMAS = 3.0  # by which a known loop may be off
_DRIFT = 0.05  # share of the distance travelled by which odometry with no break may be off
_USUAL_DRIFT = 0.005  # its standard deviation
_ANYWHERE = 1e4  # metres by which a break may be off
_NEARBY = 25  # voxels between two submaps' paths within which they may overlap
_DETOUR = 80  # voxels that the sensor must have gone since, for a return to be a loop
PIXEL = 1.25  # voxels
_LOOKALIKES = 3  # earlier submaps whose images are aligned with each new one
FEWEST_POINTS = 200  # of an outline that takes part
CLEAR_PEAK = (
    35.0  # standard deviations of the phase correlation; any two orchard rows give about 20
)


class Closed(NamedTuple):
    """The loops between submaps' first scans, and poses near enough to them to solve from.

    Attributes:
      loops: their term.
      poses: of all scans.
      breaks: of the odometry.
      segments: (N,) for each scan, how many breaks between submaps come before it.
    """

    loops: Term
    poses: np.ndarray
    breaks: tuple[Break, ...]
    segments: np.ndarray

    def breaks_left(self, loops: Sequence[tuple[int, int]]) -> tuple[Break, ...]:
        """A break of one step is mended once two of these loops, of different submaps, span it."""

        def is_mended(first: int, last: int) -> bool:
            before, after = self.segments[[first, last]]
            olds = {
                old for old, new in loops if tuple(self.segments[[old, new]]) == (before, after)
            }
            return last == first + 1 and before < after and len(olds) > 1

        return tuple(stretch for stretch in self.breaks if not is_mended(*stretch))


def close_loops(
    scans: PlacedScans,
    breaks: tuple[Break, ...],
    voxel_size: float,
    slides: tuple[Break, ...] = (),
    known: Term | None = None,
    groups: np.ndarray | None = None,
    since: int = 0,
) -> Closed | None:
    """Looks for returns to earlier places, and gives None if there are no new ones.

    A place is matched only within the drift that is possible since, so a room's twin is not. Across
    a break any drift is possible, and the loop moves the whole later segment.

    Args:
      scans: at the odometry's poses, or at poses that the `known` loops agree with.
      breaks: of the odometry.
      voxel_size: of the odometry.
      slides: those of the breaks that are off by no more than their length.
      known: loops and links between any scans. They are not among those that are returned.
      groups: (N,) if given, loops are sought only between scans of different groups that `known` connects.
      since: the first scan whose submap has not been searched for yet.
    """
    anchors = anchors_of(scans, breaks, voxel_size)
    if len(anchors) < (2 if breaks else 3):
        return None
    graph = _Graph(scans, anchors, breaks, slides, voxel_size, known)
    for new in range(max(int(np.searchsorted(anchors, since, side="right")) - 1, 1), len(anchors)):
        candidates = (
            graph.candidates(new) if groups is None else graph.neighbours(new, groups[anchors])
        )
        for old, guess, tolerance in candidates:
            outlines = graph.outline(new), graph.outline(old)
            found = revisits.verified(*outlines, guess, voxel_size, blind=tolerance > _ANYWHERE)
            if found is None or graph.correction(old, new, found) >= tolerance:
                continue
            if tolerance < _ANYWHERE or graph.is_proved(old, new, found):
                graph.join(old, new, found, tolerance)
                if groups is None:
                    break
    return graph.closed()


def anchors_of(scans: PlacedScans, breaks: Sequence[Break], size: float) -> np.ndarray:
    """The first scan of each submap. A submap lies on one side of a break."""
    track, anchors, is_cut = scans.track, list[int](), True
    along, steps = travelled(track.poses), set(breaks)
    for index in range(len(along)):
        is_cut |= bool(track.doubtful[index] and not track.doubtful[index - 1])
        is_cut |= (index - 1, index) in steps
        if track.used[index] and index in scans.store:
            if is_cut or along[index] - along[anchors[-1]] > _SUBMAP * size:
                anchors.append(index)
            is_cut = False
    return np.array(anchors)


class _Graph:
    """Submaps, the odometry between them, and the loops found so far."""

    def __init__(
        self,
        scans: PlacedScans,
        anchors: np.ndarray,
        breaks: tuple[Break, ...],
        slides: tuple[Break, ...],
        size: float,
        known: Term | None,
    ) -> None:
        self._scans, self._breaks, self._size, poses = scans, breaks, size, scans.track.poses
        self._anchors = anchors
        self._owner = (np.searchsorted(anchors, np.arange(len(poses)), side="right") - 1).clip(0)
        self._nodes = poses[anchors]
        self._local = np.linalg.inv(self._nodes)[self._owner] @ poses
        self._travelled = travelled(poses)
        lengths = np.diff(self._travelled[anchors])
        self._is_broken, slid = np.zeros(len(lengths), bool), np.zeros(len(lengths))
        for first, last in breaks:
            spanned = (anchors[:-1] < last) & (anchors[1:] > first)
            if (first, last) in slides:
                slid = np.where(spanned, lengths, slid)
            else:
                self._is_broken |= spanned
        sigmas = 0.005 * size + _USUAL_DRIFT * lengths + slid + 100 * size * self._is_broken
        odometry = motions(self._nodes)
        self._ends = [(k, k + 1) for k in range(len(sigmas))]  # of the steps, and then of the loops
        covariances = pose_covariances(sigmas, LEVER * size)
        self._steps = make_term(relative_pose, self._ends, odometry, covariances)
        self._loops: list[tuple[np.ndarray, float]] = []
        self._drifts = (_DRIFT * lengths + slid + _ANYWHERE * self._is_broken + 1e-6).tolist()
        self._outlines: dict[int, Kept] = {}
        self._spill = Spill("the submaps until their loops are found")
        self._known = () if known is None else (self._between_submaps(known),)
        self._places: dict[int, places.Place] = {}

    def outline(self, index: int) -> revisits.Outline:
        """Of a submap, made when first needed."""
        if index not in self._outlines:
            rows, anchor = np.flatnonzero(self._owner == index).tolist(), self._anchors[index]
            made = revisits.outline(self._scans, rows, anchor, self._size)
            self._outlines[index] = self._spill.put(made)
        return revisits.Outline(*self._spill.get(self._outlines[index]))

    def candidates(self, new: int) -> Iterator[tuple[int, np.ndarray, float]]:
        """Earlier submaps with a guess at old_from_new, and by how much a loop may correct the graph.

        First comes the nearest by the graph, unless a break lies between, and then those that
        look most alike.
        """
        tolerances, gaps = self._reaches(new)
        away = (
            self._travelled[self._anchors[new]] - self._travelled[np.append(self._anchors[1:], -1)]
        )
        is_return = (away > np.maximum(_DETOUR * self._size, 2 * gaps)) | (tolerances > _ANYWHERE)
        possible = is_return & (gaps < _NEARBY * self._size + tolerances)
        olds = np.flatnonzero(possible[:new]).tolist()
        if not olds:
            return
        nearest = min(olds, key=gaps.__getitem__)
        is_near = gaps[nearest] < _NEARBY * self._size and tolerances[nearest] < _ANYWHERE
        if is_near and self._is_usable(nearest) and self._is_usable(new):
            yield nearest, self._between(nearest, new), tolerances[nearest]
        olds = [old for old in olds if tolerances[old] > 4 * self._size and self._is_usable(old)]
        if not olds or not self._is_usable(new):
            return
        headings = places.likeness(self._place(new), [self._place(old) for old in olds])
        alike = []
        for k in np.argsort(-headings.max(axis=1))[:_LOOKALIKES]:
            given = to_device((self._place(new), self._place(olds[k]), headings[k]))
            guess, peak = map(host, call(places.aligned, *given))
            alike.append((orthonormalized(guess), peak, olds[k]))
        guess, peak, old = max(alike, key=lambda found: found[1])
        if peak > CLEAR_PEAK and self.correction(old, new, guess) < tolerances[old]:
            yield old, guess, tolerances[old]

    def neighbours(self, new: int, groups: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
        """As `candidates`: the nearest earlier submap of each of a few other `groups`."""
        tolerances, gaps = self._reaches(new)
        is_near = (gaps < _NEARBY * self._size) & (tolerances < _ANYWHERE) & (groups != groups[new])
        olds = sorted(np.flatnonzero(is_near[:new]).tolist(), key=gaps.__getitem__)
        firsts = np.sort(np.unique(groups[olds], return_index=True)[1])
        for old in (olds[k] for k in firsts[:_LOOKALIKES]):
            if self._is_usable(old) and self._is_usable(new):
                yield old, self._between(old, new), tolerances[old]

    def correction(self, old: int, new: int, old_from_new: np.ndarray) -> float:
        """How far a loop would move the new submap's points, in metres."""
        change = old_from_new - self._between(old, new)
        turn = np.linalg.norm(change[:3, :3]) / np.sqrt(2)
        return float(np.hypot(np.linalg.norm(change[:3, 3]), LEVER * self._size * turn))

    def is_proved(self, old: int, new: int, old_from_new: np.ndarray) -> bool:
        """For a loop with no odometry behind it."""
        proof = Proof(self._scans, frames(len(self._owner), self._breaks, ()), self._size)
        earlier, later = (Side(self._anchors[k], self.outline(k), self._up) for k in (old, new))
        return proof.found_again(earlier, later, old_from_new) is not None

    def join(self, old: int, new: int, old_from_new: np.ndarray, tolerance: float) -> None:
        """Adds a loop, and corrects the graph at once if later guesses need to know."""
        if tolerance > _ANYWHERE:  # too far for the solver's linearisation
            first = 1 + np.flatnonzero(self._is_broken[:new])[-1]
            change = self._nodes[old] @ old_from_new @ np.linalg.inv(self._nodes[new])
            self._nodes[first:] = change @ self._nodes[first:]
        is_large = self.correction(old, new, old_from_new) > self._size / 2
        self._ends.append((old, new))
        self._loops.append((old_from_new, tolerance))
        self._drifts.append(self._size / 10)
        if is_large:
            self._solve()

    def closed(self) -> Closed | None:
        """The loops that agree with the rest, if there are any."""
        if not self._loops or not len((kept := self._solve()).scans):
            return None
        segment = np.append(0, np.cumsum(self._is_broken))
        poses = self._scans.track.poses.copy()
        for number in range(segment[-1] + 1):  # corrections are blended within a segment only
            members = np.flatnonzero(segment == number)
            rows = np.flatnonzero(np.isin(self._owner, members))
            poses[rows] = following(
                poses[rows], self._anchors[members] - rows[0], self._nodes[members]
            )
        loops = self._term(self._anchors[kept.scans], kept.measured, np.array(self._size))
        return Closed(loops, poses, self._breaks, segment[self._owner])

    def _solve(self) -> Term:
        """Moves the nodes, and returns the loops that hold."""
        measured, tolerances = map(np.array, zip(*self._loops, strict=True))
        loops = self._term(np.array(self._ends[-len(measured) :]), measured, tolerances)
        solved = solve(make_problem(self._nodes, self._steps, loops, *self._known))
        self._nodes = solved.poses
        return loops.some(np.flatnonzero(believed(solved, loops)))

    def _reaches(self, new: int) -> tuple[np.ndarray, np.ndarray]:
        """For each submap, the drift that is possible from this one, and how far its path is."""
        edges = dict[tuple[int, ...], float]()
        for ends, drift in zip(self._ends, self._drifts, strict=True):
            edges[ends] = min(drift, edges.get(ends, np.inf))
        for term in self._known:
            for pair, sigma in zip(term.scans.tolist(), 1 / term.whitening[:, 0, 0], strict=True):
                ends = min(pair), max(pair)
                edges[ends] = min(_KNOWN_SIGMAS * sigma, edges.get(ends, np.inf))
        links = sparse.csr_array(
            (list(edges.values()), np.array(list(edges), np.int32).T), (len(self._nodes),) * 2
        )
        tolerances = dijkstra(links, directed=False, indices=new) + 2 * self._size
        positions = np.einsum("nij,nj->ni", self._nodes[self._owner, :3], self._local[:, :, 3])
        distances = np.linalg.norm(positions - positions[self._owner == new].mean(axis=0), axis=1)
        gaps = np.full(len(self._nodes), np.inf)
        np.minimum.at(gaps, self._owner, distances)
        return tolerances, gaps

    def _between_submaps(self, term: Term) -> Term:
        term = term.some(np.flatnonzero(np.ptp(self._owner[term.scans], axis=1)))
        first, second = self._local[term.scans.T]
        measured = first @ term.measured @ np.linalg.inv(second)
        return dataclasses.replace(term, scans=self._owner[term.scans], measured=measured)

    def _term(self, ends: np.ndarray, measured: np.ndarray, reach: np.ndarray) -> Term:
        sigmas = np.full(len(ends), LOOP_SIGMA * self._size)
        return measured_poses(ends, measured, sigmas, reach, self._size)

    def _is_usable(self, index: int) -> bool:
        return len(self.outline(index).points) >= FEWEST_POINTS

    def _between(self, old: int, new: int) -> np.ndarray:
        return np.linalg.inv(self._nodes[old]) @ self._nodes[new]

    def _place(self, index: int) -> places.Place:
        if not self._places:
            spread = range(0, len(self._nodes), len(self._nodes) // 8 + 1)
            some = [k for k in spread if self._is_usable(k)] or [index]
            self._up = places.vertical([self.outline(k).points for k in some])
        if index not in self._places:
            points, normals, path = self.outline(index)
            pixel = PIXEL * self._size
            self._places[index] = places.describe(
                points, normals, path.mean(axis=0), self._up, pixel
            )
        return self._places[index]
