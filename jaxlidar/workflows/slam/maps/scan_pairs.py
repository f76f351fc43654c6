"""How one scan lies on another under poses that we did not estimate: by ICP, and by free space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxlidar.geometry import gauss_newton, surfaces
from jaxlidar.geometry.gauss_newton import Residuals
from jaxlidar.geometry.matching import AGREEMENT
from jaxlidar.geometry.surfaces import Neighbours, Surface
from jaxlidar.geometry.vectors import Vec
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.host_poses import moved, rotated, rotation_vectors
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.workflows.slam.kernels import call

FEWEST_PROBES = 40

_PROBES, _RETURNS = 1000, 8192  # of a scan, and of the keyframe that they are tried against
# With fewer normals, as in `orchard`, more are fitted to so many neighbours if they are this flat.
_THIN, _NEIGHBOURS, _FLAT = 300, 8, 0.3
_KERNELS = np.geomspace(1, 0.25, 5, dtype=np.float32)  # voxels: the width in each step of the ICP
_REACH = 1.5  # voxels from a probe to its match
_LARGEST_SHIFT = 1 / 3  # voxels
_LEAST_GAIN = 5.0  # among sparse returns ICP drifts from right poses, and gains up to 3.5 by that
_LEAST_OVERLAP = 0.1
_LEAST_EVIDENCE = 20.0  # probes that face one way
_BEAMS, _BEAM_ANGLE = 6, np.radians(3)  # the nearest beams to a probe, and how far they may be
_SLACK, _SLACK_SHARE = 0.15, 0.02  # a surface's thickness: metres, and a share of its range
_MOST_CONFLICT = 0.3  # real scans show up to 0.2 under good poses, and 0.5 to 0.9 under wrong ones


class Probes(NamedTuple):
    """Some of a scan's points that lie on surfaces, and some `rough` ones that have no normal."""

    scan: int
    points: np.ndarray
    normals: np.ndarray
    rough: np.ndarray

    @classmethod
    def of(cls, scan: int, points: np.ndarray, normals: np.ndarray, size: float) -> "Probes":
        """Spread evenly, or a person who walks beside the sensor would outvote the far walls."""
        is_flat = np.asarray(normals.any(axis=1))
        rough = points[~is_flat][:: np.sum(~is_flat) // _PROBES + 1]
        if is_flat.sum() < _THIN and _NEIGHBOURS < len(points) < _RETURNS:
            normals = np.where(is_flat[:, None], normals, _wide_normals(points))
        rows = np.flatnonzero(normals.any(axis=1))
        rows = rows[:: len(rows) // _RETURNS + 1]
        rows = rows[np.sort(np.unique(voxel_keys(points[rows], size / 3), return_index=True)[1])]
        rows = rows[:: len(rows) // _PROBES + 1]
        return cls(scan, points[rows], normals[rows], rough)


class Keyframe:
    """A scan's returns, ready to be searched. `size` is the voxel size."""

    def __init__(self, scan: int, returns: np.ndarray, normals: np.ndarray, size: float) -> None:
        stride = (len(returns) - 1) // _RETURNS + 1
        self.scan, self.size = scan, size
        self.returns, self.normals = returns[::stride], normals[::stride]
        beams = self.returns / np.linalg.norm(self.returns, axis=1, keepdims=True)
        self.tree, self.beams = (KDTree(own, balanced_tree=False) for own in (self.returns, beams))
        padded = _padded(self.returns, self.normals, _RETURNS)
        self.neighbours = call(_neighbours, padded, to_device(size))


class PairFit(NamedTuple):
    """How a scan lies on a keyframe.

    Attributes:
      overlap: the share of its surfaces that lie on the keyframe's.
      rms: of their distances, in metres.
      shift: how far ICP would move the surfaces that face along one axis, at most; in voxels.
      gain: by how many standard errors the probes would then fit better.
      conflict: the share of such surfaces that the keyframe's beams pass through, at most.
      drift: by what share the step is longer than ICP's, and its excess turn in radians a metre,
        (4,); None if the step is short, or no surface faces along it.
    """

    overlap: float
    rms: float
    shift: float
    gain: float
    conflict: float
    drift: np.ndarray | None

    def is_misplaced(self, most_conflict: float = _MOST_CONFLICT) -> bool:
        """Whether the surfaces that both scans see contradict the poses."""
        is_shifted = self.shift > _LARGEST_SHIFT and self.gain > _LEAST_GAIN
        return is_shifted or self.conflict > most_conflict

    @property
    def has_failed(self) -> bool:
        """For scans that should overlap."""
        return self.overlap < _LEAST_OVERLAP or self.is_misplaced()


class Pair(NamedTuple):
    """Two scans of a recording."""

    key: Keyframe
    probes: Probes

    def step(self, poses: np.ndarray) -> np.ndarray:
        """key_from_probes, by the poses of all scans."""
        return np.linalg.solve(poses[self.key.scan], poses[self.probes.scan])

    def score(self, step: np.ndarray, most: int = 250) -> float:
        """The share of a few surfaces that lie closely on the keyframe's, along the worst axis."""
        points, normals = (own[:: len(own) // most + 1] for own in self.probes[1:3])
        weights = _matched(self.key, moved(step, points), rotated(step, normals))[1]
        return float(_shares_by_axis(normals, weights).min())

    def prefers(self, rival: np.ndarray, step: np.ndarray) -> bool:
        """Whether the rough points clearly fit a rival step better. Along a hedge, ICP finds none."""
        size, rough = self.key.size, self.probes.rough
        # With no step at all, the rings of two scans lie on each other whatever the scene.
        if min(np.linalg.norm((rival - step)[:3, 3]), np.linalg.norm(rival[:3, 3])) < 0.75 * size:
            return False
        gaps = np.array([self.key.tree.query(moved(own, rough))[0] for own in (step, rival)])
        before, after = 1 / (1 + (gaps / (_LARGEST_SHIFT * size)) ** 2) ** 2
        return _standard_errors(after - before) > _LEAST_GAIN

    def fit(self, step: np.ndarray) -> PairFit:
        """With the scan at `step` from the keyframe."""
        key, size = self.key, self.key.size
        points, normals = moved(step, self.probes.points), rotated(step, self.probes.normals)
        pose = host(
            call(_aligned, _padded(points, normals, _PROBES), key.neighbours, to_device(size))
        )
        misses, before = _matched(key, points, normals)
        _, after = _matched(key, moved(pose, points), rotated(pose, normals))
        moves = np.abs(np.einsum("ni,ni->n", moved(pose, points) - points, normals))
        is_on, way = misses < _LARGEST_SHIFT * size, step[:3, 3]
        drift, length = None, np.linalg.norm(way)
        if length > 2 * size and after @ (normals @ way) ** 2 > _LEAST_EVIDENCE / 2 * length**2:
            excess = length**2 / max((pose @ step)[:3, 3] @ way, 1e-9) - 1
            drift = np.append(excess, -rotation_vectors(pose) / length)
        return PairFit(
            overlap=float(is_on.mean()),
            rms=float(np.sqrt(np.sum(misses[is_on] ** 2) / max(is_on.sum(), 1))),
            shift=float(np.sqrt(_shares_by_axis(normals, moves**2, after).max())) / size,
            gain=_standard_errors(after - before),
            conflict=_conflict(key, points, normals),
            drift=drift,
        )


def _standard_errors(gains: np.ndarray) -> float:
    return float(gains.sum() / np.sqrt(gains @ gains + 1))


def _wide_normals(points: np.ndarray) -> np.ndarray:
    near = points[KDTree(points).query(points, _NEIGHBOURS)[1]]
    near -= near.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(near.swapaxes(1, 2) @ near)
    signs = -np.sign(np.einsum("ni,ni->n", axes[..., 0], points))
    return axes[..., 0] * (signs * (variances[:, 0] < _FLAT * variances[:, 1]))[:, None]


def _matched(key: Keyframe, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each probe's distance from a return nearby that faces its way, or infinity; and ICP's weight."""
    distances, rows = key.tree.query(points, distance_upper_bound=_REACH * key.size)
    theirs = key.normals.take(rows, axis=0, mode="clip")
    agrees = (np.einsum("ni,ni->n", theirs, normals) > AGREEMENT) | ~theirs.any(axis=1)
    heights = np.einsum("ni,ni->n", key.returns.take(rows, axis=0, mode="clip") - points, normals)
    misses = np.where(np.isfinite(distances) & agrees, np.abs(heights), np.inf)
    return misses, 1 / (1 + (misses / (_KERNELS[-1] * key.size)) ** 2) ** 2


def _conflict(key: Keyframe, probes: np.ndarray, normals: np.ndarray) -> float:
    """A beam that returns from behind a surface shows that the surface is not there."""
    ranges = np.linalg.norm(probes, axis=1, keepdims=True)
    rays = probes / np.maximum(ranges, 1e-9)
    angles, rows = key.beams.query(rays, _BEAMS, distance_upper_bound=_BEAM_ANGLE)
    seen = np.isfinite(angles).all(axis=1)
    probes, normals, rows = probes[seen], normals[seen], rows[seen]
    away = normals * np.sign(np.sum(normals * probes, axis=1, keepdims=True))
    behind = np.einsum("nki,ni->nk", key.returns[rows] - probes[:, None], away)
    slack = _SLACK + _SLACK_SHARE * ranges[seen]
    pierced = np.all(behind > slack, axis=1)
    judged = pierced | np.any(np.abs(behind) <= slack, axis=1)  # the rest is hidden
    return float(_shares_by_axis(normals, pierced, judged).max())


def _shares_by_axis(
    normals: np.ndarray, values: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """The mean of `values` among the surfaces that face along each principal axis."""
    facing = weights * (np.linalg.eigh((normals.T * weights) @ normals)[1].T @ normals.T) ** 2
    return facing @ values / np.maximum(facing.sum(axis=1), _LEAST_EVIDENCE)


def _padded(points: np.ndarray, normals: np.ndarray, count: int) -> Surface:
    rows = np.arange(count)
    parts = to_device((points[rows % len(points)], normals[rows % len(points)]))
    return Surface._make((*parts, jax.device_put(rows < len(points))))


def _neighbours(returns: Surface, size: Array) -> Neighbours:
    return surfaces.neighbours(returns, (size / 3, size, 2 * _REACH * size))


def _aligned(probes: Surface, key: Neighbours, size: Array) -> Array:
    def associate(width: Array, placed: Surface) -> Residuals:
        (offsets, theirs), ours = (
            surfaces.nearest(key, Vec.of(placed.points)),
            Vec.of(placed.normals[None]),
        )
        agrees = (theirs.dot(ours) > AGREEMENT) | (theirs.dot(theirs) == 0)
        is_near = placed.valid & agrees & (offsets.dot(offsets) < (_REACH * size) ** 2)
        distances = ours.dot(offsets)
        weights = is_near / (1 + (distances / width) ** 2) ** 2
        return Residuals(ours, distances, jnp.ones_like(weights), weights, source_directions=ours)

    return gauss_newton.refine(probes, jnp.eye(4), associate, size * _KERNELS, damping=1.0)
