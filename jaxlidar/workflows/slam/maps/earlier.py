"""What one draft of a growing run leaves to the next: its reduced scans and its loops."""

import jax
import numpy as np

from jaxlidar.workflows.adjust.observations import Part, averaged
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.loops.closure import Closed, anchors_of, close_loops
from jaxlidar.workflows.slam.maps.placed import PlacedScans


class Earlier:
    """For drafts of one odometer, each of which has the scans of the last and perhaps more."""

    def __init__(self) -> None:
        self._parts: dict[tuple[int, bool], tuple[int, Part]] = {}
        self._searches: dict[tuple[bool, bool], tuple[int, Closed | None]] = {}

    def reduced(self, scans: PlacedScans, index: int, size: float, most: int) -> Part:
        """A scan's `averaged` returns. Fewer of those are the first of more."""
        key = index, scans.track.sweeps is None
        asked, part = self._parts.get(key, (0, None))
        if part is None or asked < most:
            part = averaged(*scans.returns(index), size, most, index)
        self._parts[key] = most, (part[0][:, :most].copy(), part[1][:, :most].copy())
        return self._parts[key][1]

    def close_loops(
        self, scans: PlacedScans, breaks: tuple[Break, ...], size: float, slides: tuple[Break, ...]
    ) -> Closed | None:
        """Searches from the last submap that was searched; all, if another kind of correction is on."""
        key, poses = (scans.track.sweeps is None, scans.model is None), scans.track.poses
        (last, before), known = self._searches.get(key, (0, None)), None
        if before:
            onward = before.poses[last] @ np.linalg.solve(poses[last], poses[last + 1 :])
            poses = np.concatenate([before.poses, onward])
            scans = scans._replace(track=scans.track._replace(poses=poses))
            anchors = anchors_of(scans, breaks, size)  # the correction may have moved them a little
            is_final = before.loops.scans[:, 1] < anchors[anchors <= last][-2:].mean()
            known = before.loops.some(np.flatnonzero(is_final)) if is_final.any() else None
        closed = close_loops(scans, breaks, size, slides, known, since=last)
        if before and known:
            segments = np.pad(before.segments, (0, len(onward)), "edge")
            closed = closed or Closed(known.some(np.zeros(0, int)), poses, breaks, segments)
            loops = jax.tree.map(lambda *own: np.concatenate(own), known, closed.loops)
            closed = closed._replace(loops=loops)
        self._searches[key] = len(poses) - 1, closed
        return closed
