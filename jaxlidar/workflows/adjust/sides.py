"""The two sides of a break, a link or a loop, for a user to look at."""

from collections.abc import Sequence

import numpy as np

from jaxlidar.host_poses import levelling, moved, rotated
from jaxlidar.workflows.adjust.findings import Sides
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_MOST, _MOST_LOOPS = 12, 4
_SCANS, _POINTS = np.arange(0, 8, 2), 4000  # of a side, counted from its end
_AHEAD = 100  # scans among which a loop's later side is sought
_UPRIGHT = 0.7  # the largest vertical part of a normal


def sides_of(
    scans: PlacedScans,
    breaks: Sequence[Break],
    links: Sequence[Break],
    loops: Sequence[Break],
    down: np.ndarray | None,
) -> tuple[Sides, ...]:
    """Of the first few breaks and links, and of a few loops along the path."""
    poses, stretches = scans.track.poses, np.cumsum(scans.track.doubtful)
    level = levelling(-poses[0, :3, 2] if down is None else down)
    pairs = {pair: "break" for pair in breaks} | {pair: "link" for pair in links}
    pairs |= {pair: "loop" for pair in loops[:: len(loops) // _MOST_LOOPS + 1] if pair not in pairs}

    def side(end: int, way: int, origin: int) -> np.ndarray:
        rows = (end + way * _SCANS).clip(0, len(poses) - 1)
        parts = [level[:3, :3] @ poses[end, :3, 3]]
        for row in np.unique(rows[stretches[rows] == stretches[end]]):
            (points, normals), pose = scans.returns(row), level @ poses[row]
            parts.append(moved(pose, points[np.abs(rotated(pose, normals)[:, 2]) < _UPRIGHT]))
        found = (np.vstack(parts) - level[:3, :3] @ poses[origin, :3, 3])[:, :2]
        return found[:: len(found) // _POINTS + 1].astype(np.float32)

    found = []
    for (old, new), kind in list(pairs.items())[:_MOST]:
        later = new
        if kind == "loop":  # its scans start two submaps, and may be a submap apart
            ahead = poses[new : new + _AHEAD, :3, 3]
            later += int(np.argmin(np.linalg.norm(ahead - poses[old, :3, 3], axis=1)))
        first = side(old, -1 if (old, new) in breaks else 1, old)
        found.append(Sides(kind=kind, scans=(old, new), first=first, second=side(later, 1, old)))
    return tuple(found)
