"""How well a map agrees with itself, by measures that the adjustment did not minimise."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxlidar.adjust import Problem, Sample, make_problem
from jaxlidar.adjust.patches import fit_planes, voxel_blocks
from jaxlidar.adjust.sensor import in_world
from jaxlidar.adjust.threads import each
from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes, voxel_keys
from jaxlidar.host_poses import levelling, moved, travelled
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import in_background, prefetched
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.findings import Accuracy, Seam
from jaxlidar.workflows.adjust.observations import NOTHING, Part, affordable_share, as_sample, quota
from jaxlidar.workflows.adjust.rounds import FINE
from jaxlidar.workflows.rig.mounted import Mounted
from jaxlidar.workflows.slam.loops import revisits
from jaxlidar.workflows.slam.maps.placed import PlacedScans, SampleWithColours, fused, in_a_row

_NEAR, _DETOUR = 8.0, 60.0  # voxels between two passes, and along the path
_AROUND = 4  # scans to either side that stand for a pass
_FEWEST_SEAMS, _SCANS_A_SEAM = 8, 100
_WALL_RANGE = (
    25.0  # voxels; farther off, a beam's width and angle blur a wall more than the poses do
)
_UPRIGHT = 0.3  # the largest vertical part of a wall's normal
_SPOT = (
    0.25  # voxels along a wall within which two returns are compared, so that its relief stays out
)
_WINDOW, _PAIRS = 6.0, 150  # the least voxels of path, and pairs, over which a thickness is taken
_QUANTILE, _THICKNESS_A_GAP = (
    0.75,
    2.459,
)  # of Gaussian noise, this gap gives four standard deviations
_GRID_SHIFT = np.array([0.37, 0.43, 0.47])
_SLOTS = 1 << 16


def measured_map(
    first: PlacedScans,
    others: Sequence[Mounted],
    frames: np.ndarray,
    down: np.ndarray | None,
    settings: MapSettings,
    fuses: bool,
) -> tuple[Cloud | None, Accuracy]:
    """One pass over the scans picks their walls and, if it `fuses`, makes their map.

    What the `others` show counts for the scans of the `first` LiDAR that they follow.
    """
    placed = [other.following(first.track) for other in others]
    scans = in_a_row([first, *placed]) if placed else first
    owners = np.concatenate([np.arange(len(frames)), *(other.owners for other in others)])
    poses, size = scans.track.poses, settings.voxel_size or 1.0
    downs = (-poses[0, :3, 2] if down is None else down) @ poses[:, :3, :3]
    most, walls = quota(len(poses)) // 2, [NOTHING] * len(poses)
    share, origin = affordable_share(len(poses)), poses[0, :3, 3] + FINE * size * _GRID_SHIFT

    def read(index: int) -> SampleWithColours:
        sample, intensity_rgb = scans.with_intensity_rgb(index)
        if sample is not None:
            walls[index] = _wall_returns(sample, downs[index], size, most, index)
            if share < 1:  # whole voxels go, since a return is of use only beside another
                cells = (moved(poses[index], walls[index][0].T) - origin) // (FINE * size)
                kept = slots_of(voxel_hashes([*cells.T.astype(np.int32)]), _SLOTS) < share * _SLOTS
                walls[index] = walls[index][0][:, kept], walls[index][1][:, kept]
        return sample, intensity_rgb

    seams = in_background(_seams, first, frames, size)
    samples = prefetched(map(read, range(len(poses))))
    cloud = fused(samples, scans.track, settings) if fuses else None
    collections.deque(samples, maxlen=0)
    density = in_background(_density, cloud, down)
    usual, *near = _wall_thickness(as_sample(walls), poses, frames[owners], size)
    local, smears = np.full((2, len(frames)), np.nan)
    for worst, own in zip((local, smears), near, strict=True):
        np.fmax.at(worst, owners, own)
    return cloud, Accuracy(
        seams=seams(),
        wall_thickness=usual,
        walls=local,
        smears=smears,
        voxel_size=size,
        density=density(),
    )


def _density(cloud: Cloud | None, down: np.ndarray | None) -> float:
    """Over the cubic metres that hold ground or floor."""
    if cloud is None or down is None:
        return np.nan
    is_level = np.asarray(cloud.normals) @ np.float32(down) < -np.sqrt(1 - _UPRIGHT**2)
    keys = voxel_keys(moved(levelling(down), cloud.points[is_level]) + _GRID_SHIFT, 1.0)
    return float(np.median(np.unique(keys, return_counts=True)[1])) if len(keys) else np.nan


def _wall_returns(sample: Any, down: np.ndarray, voxel_size: float, most: int, seed: int) -> Part:
    """Some of the near returns of a scan's sample that lie on walls; `down` is in its frame."""
    points, normals, valid = jax.device_get(sample)
    rows = np.flatnonzero(valid & (np.abs(normals @ np.float32(down)) < _UPRIGHT))
    points, normals = points.take(rows, axis=0).T, normals.take(rows, axis=0).T
    is_near = np.einsum("in,in->n", points, points) < (_WALL_RANGE * voxel_size) ** 2
    rows = np.flatnonzero(is_near & (np.einsum("in,in->n", normals, normals) > 0))
    rows = np.random.default_rng(seed).choice(rows, min(most, len(rows)), replace=False)
    return points[:, rows], normals[:, rows]


def _wall_thickness(
    walls: Sample, poses: np.ndarray, frames: np.ndarray, size: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Four standard deviations across all walls; across those near each scan; and the smear in that.

    It comes from the gaps between two scans' returns at one spot. A wall is where single scans saw one,
    however smeared the map is there. The smear is what the gaps within single scans, which a hedge has
    too, do not explain. NaN means too few.
    """
    problem, along = make_problem(poses), travelled(poses)
    blocks = voxel_blocks(problem, walls, FINE * size, frames, _GRID_SHIFT)
    found = each(lambda block: _gaps(problem, walls.some(block[0]), block[1], size), blocks)
    between, within = (np.hstack([np.zeros((2, 0)), *(own[k] for own in found)]) for k in (0, 1))
    between, within = (gaps[:, np.argsort(gaps[0], kind="stable")] for gaps in (between, within))
    local, smears = np.full((2, len(poses)), np.nan)
    if (pairs := between.shape[1]) < _PAIRS:
        return np.nan, local, smears
    windows = int(np.clip(along[-1] / (_WINDOW * size), 1, pairs // _PAIRS))
    for scans, gaps in np.array_split(between, windows, axis=1):
        own = within[1, slice(*np.searchsorted(within[0], (scans[0], scans[-1] + 1)))]
        thickness, rows = _thickness(gaps), scans.astype(int)
        local[rows] = np.fmax(local[rows], thickness)
        if len(own) > _PAIRS / 10:
            smears[rows] = np.fmax(
                smears[rows], np.sqrt(max(thickness**2 - _thickness(own) ** 2, 0))
            )
    return _thickness(between[1]), local, smears


def _gaps(problem: Problem, walls: Sample, owners: np.ndarray, size: float) -> list[np.ndarray]:
    """Rows of scans and of gaps across a wall: between two scans at one spot, and within one in a voxel."""
    world = np.array(in_world(walls, problem.poses, problem.velocities, problem.shared))
    facing = np.einsum("nij,jn->in", problem.poses[walls.scans, :3, :3], walls.normals)
    planes = fit_planes(world, owners, np.ones(len(owners)))
    agreement = np.abs(np.sum(facing * planes.axes[0].take(owners, axis=1), axis=0))
    rows = np.flatnonzero((np.bincount(owners, agreement) > 0.9 * planes.totals)[owners])
    rows, found = np.random.default_rng(0).permutation(rows), []
    spots = voxel_keys(planes.places[1:, rows].T, _SPOT * size)
    for keys, are_apart in ((spots, True), (walls.scans[rows].astype(int), False)):
        keys = keys * len(owners) + owners[rows]
        order = np.argsort(keys, kind="stable")
        scans, heights = walls.scans[rows[order]], planes.places[0, rows[order]]
        is_pair = (np.diff(keys[order]) == 0) & ((np.diff(scans) != 0) == are_apart)
        found.append(np.array([scans[1:], np.abs(np.diff(heights))])[:, is_pair])
    return found


def _thickness(gaps: np.ndarray) -> float:
    return _THICKNESS_A_GAP * float(np.quantile(gaps, _QUANTILE))


def _seams(scans: PlacedScans, frames: np.ndarray, size: float) -> tuple[Seam, ...]:
    """Where the path comes back, the shift by which the odometry's ICP moves one pass onto the other."""
    poses, found = scans.track.poses, []
    pairs = revisit_pairs(poses, frames, size)
    count = min(len(pairs), _FEWEST_SEAMS + len(poses) // _SCANS_A_SEAM)
    for old, new in pairs[
        ((np.arange(count) + 0.5) * len(pairs) / max(count, 1)).astype(int)
    ].tolist():
        same = np.flatnonzero(frames == frames[new])
        earlier, later = (
            revisits.outline(scans, same[np.abs(same - scan) <= _AROUND].tolist(), new, size)
            for scan in (old, new)
        )
        if (shift := revisits.offset(later, earlier, size)) is not None:
            found.append(Seam(scans=(old, new), shift=shift))
    return tuple(found)


def revisit_pairs(poses: np.ndarray, frames: np.ndarray, size: float) -> np.ndarray:
    """(K, 2) an earlier and a later scan at one place, for each voxel of the path that comes back."""
    along = travelled(poses)
    keys = np.unique(along // size, return_index=True)[1]
    places = np.column_stack([poses[keys, :3, 3], 2 * _NEAR * size * frames[keys]])
    _, near = KDTree(places).query(places, 64, distance_upper_bound=_NEAR * size)
    is_earlier = along[keys, None] - np.append(along[keys], np.inf)[near] > _DETOUR * size
    rows = np.flatnonzero(is_earlier.any(axis=1))
    return np.column_stack([keys[near[rows, np.argmax(is_earlier[rows], axis=1)]], keys[rows]])
