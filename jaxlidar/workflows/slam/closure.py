"""Closes loops between the frozen submaps of a run, each of which is a node of a pose graph."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxlidar.geometry import pose_graph
from jaxlidar.geometry.pose_graph import Edge
from jaxlidar.runtime.kernels import host, kernel, to_device
from jaxlidar.runtime.padding import padded
from jaxlidar.slam.loops import align_submaps, guess_by_appearance
from jaxlidar.slam.surfels import Surfels
from jaxlidar.workflows.host_poses import following, moved, planar_pose
from jaxlidar.workflows.slam.fusion import Submap

_DRIFT = 0.02  # share of the distance travelled by which the odometry may be off
_NEARBY = 25  # voxels between two submaps' paths within which they may overlap
_DETOUR = 80  # voxels that the sensor must have gone since, for a return to be a loop
_LEVER = 30  # voxels
_TRIES = 2  # earlier submaps for each new one
_SOURCE_POINTS, _TARGET_POINTS = 4096, 32768

_align = kernel(align_submaps)


class Closed(NamedTuple):
    """Corrected poses of every scan, and the pairs of scans whose submaps were joined."""

    poses: np.ndarray
    loops: tuple[tuple[int, int], ...]


def close_loops(
    submaps: Sequence[Submap], poses: np.ndarray, doubtful: np.ndarray, voxel_size: float
) -> Closed:
    """Looks for returns to earlier places, and spreads what they correct over the run.

    A place is only ever matched within the drift that is possible since, so a room's twin is not.

    Args:
      submaps: in order.
      poses: (N, 4, 4) from the odometry.
      doubtful: (N,) the scans whose motion was wholly or partly a prediction.
      voxel_size: of the odometry.
    """
    if len(submaps) < 3:
        return Closed(poses, ())
    anchors, lever = np.array([submap.anchor for submap in submaps]), _LEVER * voxel_size
    owner = (np.searchsorted(anchors, np.arange(len(poses)), side="right") - 1).clip(0)
    local, nodes = np.linalg.inv(poses[anchors])[owner] @ poses, poses[anchors]
    steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
    travelled, guessed = np.cumsum(steps), np.cumsum(doubtful * (steps + voxel_size / 2))
    lengths, slips = np.diff(travelled[anchors]), np.diff(guessed[anchors])
    odometry = np.linalg.inv(nodes[:-1]) @ nodes[1:]
    sigmas = 0.005 * voxel_size + _DRIFT / 4 * lengths + slips
    edges = [Edge(k, k + 1, odometry[k], sigmas[k], lever) for k in range(len(odometry))]
    drifts = (_DRIFT * lengths + slips + 1e-6).tolist()

    for new in range(2, len(submaps)):
        links = sparse.csr_array(
            (drifts, np.array([e[:2] for e in edges], np.int32).T), (len(nodes),) * 2
        )
        tolerances = dijkstra(links, directed=False, indices=new) + 2 * voxel_size
        places = np.einsum("nij,nj->ni", nodes[owner, :3], local[:, :, 3])
        middle = places[owner == new].mean(axis=0)
        gaps = np.full(len(nodes), np.inf)
        np.minimum.at(gaps, owner, np.linalg.norm(places - middle, axis=1))
        away = travelled[anchors[new]] - travelled[np.append(anchors[1:], -1)]
        possible = (away > np.maximum(_DETOUR * voxel_size, 2 * gaps)) & (
            gaps < _NEARBY * voxel_size + tolerances
        )
        for old in sorted(np.flatnonzero(possible).tolist(), key=gaps.__getitem__)[:_TRIES]:
            guess = np.linalg.inv(nodes[old]) @ nodes[new]
            found = _matched(submaps[new], submaps[old], guess, voxel_size, tolerances[old])
            if found is not None:
                edges.append(Edge(old, new, found, 0.02 * voxel_size, lever, tolerances[old]))
                drifts.append(voxel_size / 10)
                if _difference(found, guess, lever) > voxel_size / 2:  # later guesses should know
                    nodes, _ = pose_graph.solve(nodes, edges)
                break
    if len(edges) == len(odometry):
        return Closed(poses, ())
    nodes, believed = pose_graph.solve(nodes, edges)
    loops = [
        edge
        for edge, kept in zip(edges, believed, strict=True)
        if kept and np.isfinite(edge.tolerance)
    ]
    return Closed(
        following(poses, anchors, nodes),
        tuple((int(anchors[e.first]), int(anchors[e.second])) for e in loops),
    )


def _matched(
    new: Submap, old: Submap, guess: np.ndarray, size: float, tolerance: float
) -> np.ndarray | None:
    """old_from_new, by place; or by appearance if the drift may be beyond ICP's reach."""
    source, target = _surfels(new, _SOURCE_POINTS), _surfels(old, _TARGET_POINTS)

    def verified(start: np.ndarray) -> np.ndarray | None:
        result, proven = jax.device_get(_align(source, target, *to_device((start, size))))
        pose = host(result.pose)
        return pose if proven and _difference(pose, guess, _LEVER * size) < tolerance else None

    found = verified(guess)
    if found is None and tolerance > 4 * size:
        ours, theirs = (
            part.points[~part.rough & (np.abs(part.normals[:, 2]) < 0.3)][::3]
            for part in (new, old)
        )
        turn = planar_pose(
            *guess_by_appearance(
                moved(guess, ours), theirs, size, min(tolerance / (_LEVER * size), 0.8), tolerance
            )
        )
        found = verified(turn @ guess)
    return found


def _surfels(submap: Submap, most: int) -> Surfels:
    rows = np.flatnonzero(~submap.rough)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]
    points, normals, _ = padded(submap.points[rows], submap.normals[rows], least=most)
    return Surfels(*jax.device_put((points, normals, len(rows))))


def _difference(a: np.ndarray, b: np.ndarray, lever: float) -> float:
    turn = np.linalg.norm(a[:3, :3] - b[:3, :3]) / np.sqrt(2)
    return float(np.hypot(np.linalg.norm(a[:3, 3] - b[:3, 3]), lever * turn))
