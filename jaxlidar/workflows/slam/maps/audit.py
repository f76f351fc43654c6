"""Checks poses that we did not estimate against the scans, each scan against an earlier one."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxlidar.host_poses import moved, rotated, rotation_angles
from jaxlidar.runtime.kernels import host, to_device
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.free_space import MOST_CONFLICT, Pair, conflict
from jaxlidar.workflows.depth.pose_check import likely_cause
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.kernels import call
from jaxlidar.workflows.slam.map_result import ScanReport
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track, read_along
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.samples import Prepared, Sample

_PROBES, _RETURNS = 1000, 8192  # of a scan, and of the keyframe that they are tried against
_FEWEST_PROBES = 100
# A scan becomes the keyframe this far from the last: voxels, radians and scans.
_BASELINE, _TURN, _AGE = 4.0, np.radians(30), 20
_KERNELS = np.geomspace(1, 0.25, 5, dtype=np.float32)  # voxels: the width in each step of the ICP
_REACH = 1.5  # voxels from a probe to its match
_LARGEST_SHIFT = 1 / 3  # voxels
_LEAST_OVERLAP = 0.1
_CHANGED_CONFLICT = 0.6  # at a revisit, when doors and vehicles may have moved
_LEAST_EVIDENCE = 20.0  # probes that face one way
_PAIRS_FOR_A_CAUSE = 5
_TRIAL_SCANS, _CLEARLY_BETTER = 5, 0.8
_LEVERS = np.repeat([1.0, 8.0], 3)  # metres at which a turn is weighed against a shift


class _Keyframe(NamedTuple):
    scan: int
    returns: np.ndarray
    normals: np.ndarray
    tree: KDTree
    neighbours: Neighbours


class _Probes(NamedTuple):
    scan: int
    points: np.ndarray
    normals: np.ndarray


class KeyframeFit(NamedTuple):
    """How a scan lies on a keyframe.

    Attributes:
      overlap: the share of its surfaces that lie on the keyframe's.
      rms: of their distances, in metres.
      shift: how far ICP would move the surfaces that face along one axis, at most; in voxels.
      conflict: the share of such surfaces that the keyframe's beams pass through, at most.
    """

    overlap: float
    rms: float
    shift: float
    conflict: float


class Audit:
    """Takes the scans in order. Each new keyframe is also tried against the oldest one at its place.

    Attributes:
      reports: on the scans so far.
    """

    def __init__(
        self, poses: np.ndarray, used: np.ndarray, progress: Callable[[ScanReport], object] | None
    ) -> None:
        self.reports: list[ScanReport] = []
        self._poses, self._used, self._progress = poses, used, progress
        self._keyframe: _Keyframe | None = None
        self._earlier: list[_Probes] = []
        self._failed: list[Pair] = []

    def __call__(self, index: int, scan: Prepared, sample: Sample | None, settings: Any) -> None:
        """Judges a scan by its deskewed sample, which is None if it is not in the map."""
        fit, is_doubtful = None, False
        if sample is not None:
            fit, is_doubtful = self._judged(index, sample, settings.voxel_size)
        raised = {
            "no_pose": not self._used[index],
            "too_few_points": scan.dense is None,
            "doubtful": is_doubtful,
            "no_grid": scan.method not in (None, settings.normals),
        }
        flags = tuple(flag for flag, is_raised in raised.items() if is_raised)
        overlap, rms = fit[:2] if fit else (0.0, 0.0)
        self.reports.append(ScanReport(scan.name, scan.returns, bool(fit), overlap, rms, flags))
        if self._progress:
            self._progress(self.reports[-1])

    def cause(self) -> str:
        """What is likely wrong with the poses, as a clause; empty if nothing is."""
        return likely_cause(self._failed, self._poses) if self._failed else ""

    def _judged(self, index: int, sample: Sample, size: float) -> tuple[KeyframeFit | None, bool]:
        points, normals, valid = jax.device_get(sample)
        rows = np.flatnonzero(valid & normals.any(axis=1))
        rows = rows[:: len(rows) // _PROBES + 1]
        probes, key = _Probes(index, points[rows], normals[rows]), self._keyframe
        fit = None if key is None or len(rows) < _FEWEST_PROBES else self._fit(key, probes, size)
        is_doubtful = fit is not None and (fit.overlap < _LEAST_OVERLAP or _is_misplaced(fit))
        if key and is_doubtful and len(self._failed) < _PAIRS_FOR_A_CAUSE:
            self._failed.append(_pair(key, probes))
        if valid.sum() >= _FEWEST_PROBES and (is_doubtful or self._is_far(index, size)):
            rows = np.flatnonzero(valid)[:: (valid.sum() - 1) // _RETURNS + 1]
            self._keyframe = key = _keyframe(index, points[rows], normals[rows], size)
            if not is_doubtful and (old := self._revisited(index, size)):
                is_doubtful = _is_misplaced(self._fit(key, old, size), _CHANGED_CONFLICT)
            self._earlier += [probes] * (len(probes.points) >= _FEWEST_PROBES and not is_doubtful)
        return fit, is_doubtful

    def _is_far(self, index: int, size: float) -> bool:
        if self._keyframe is None:
            return True
        step = np.linalg.solve(self._poses[self._keyframe.scan], self._poses[index])
        is_old = index - self._keyframe.scan >= _AGE
        is_away = np.linalg.norm(step[:3, 3]) > _BASELINE * size
        return bool(is_old or is_away or rotation_angles(step) > _TURN)

    def _revisited(self, index: int, size: float) -> _Probes | None:
        earlier = self._earlier[:-1]
        places = self._poses[[probes.scan for probes in earlier], :3, 3]
        is_near = np.linalg.norm(places - self._poses[index, :3, 3], axis=1) < _BASELINE * size
        return earlier[int(np.argmax(is_near))] if is_near.any() else None

    def _fit(self, key: _Keyframe, probes: _Probes, size: float) -> KeyframeFit:
        pair = _pair(key, probes)
        points, normals = pair.in_first(self._poses)
        is_near, residuals = _matched(key, points, normals, size)
        is_on = is_near & (np.abs(residuals) < _LARGEST_SHIFT * size)
        rms = float(np.sqrt(np.sum(residuals[is_on] ** 2) / max(is_on.sum(), 1)))
        shift = (
            _shift(key, points, normals, np.where(is_near, np.abs(residuals), np.inf), size) / size
        )
        return KeyframeFit(float(is_on.mean()), rms, shift, conflict(pair, self._poses))


def are_deskewed_already(
    clouds: Clouds, poses: np.ndarray, track: Track, settings: MapSettings
) -> bool:
    """Whether scans with times fit clearly better as they are, at `poses`, where the motion changes most."""
    if track.sweeps is None or settings.deskew != "times" or len(poses) < _TRIAL_SCANS:
        return False
    changes = np.linalg.norm(np.diff(track.sweeps[:, 0], axis=0) * _LEVERS, axis=1)
    changes *= track.used[1:] & track.used[:-1]
    first = np.argmax(np.convolve(changes, np.ones(_TRIAL_SCANS - 1), "valid"))
    rows = first + np.arange(_TRIAL_SCANS)
    swept = track.some(rows)
    misfits = []
    for own in (swept, swept._replace(poses=poses[rows], sweeps=None)):
        prepare, scans = read_along(clouds.only(rows), own, settings)
        audit, placed = Audit(own.poses, own.used, None), PlacedScans(ScanStore(), own, None)
        for index, scan in enumerate(scans):
            placed.store.put(index, scan)
            if own is swept and scan.phases is None:
                return False
            audit(index, scan, placed.sample(index), prepare.settings)
        misfits.append(sum(report.rms / max(report.overlap, 0.1) for report in audit.reports))
    return misfits[1] < _CLEARLY_BETTER * misfits[0]


def _keyframe(scan: int, returns: np.ndarray, normals: np.ndarray, size: float) -> _Keyframe:
    table = call(_neighbours, _padded(returns, normals, _RETURNS), to_device(size))
    return _Keyframe(scan, returns, normals, KDTree(returns, balanced_tree=False), table)


def _padded(points: np.ndarray, normals: np.ndarray, count: int) -> Surface:
    rows = np.arange(count)
    parts = to_device((points[rows % len(points)], normals[rows % len(points)]))
    return Surface._make((*parts, jax.device_put(rows < len(points))))


def _is_misplaced(fit: KeyframeFit, most_conflict: float = MOST_CONFLICT) -> bool:
    return fit.shift > _LARGEST_SHIFT or fit.conflict > most_conflict


def _pair(key: _Keyframe, probes: _Probes) -> Pair:
    return Pair(key.scan, probes.scan, key.returns, probes.points, probes.normals)


def _matched(
    key: _Keyframe, points: np.ndarray, normals: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which probes have a return nearby that faces their way, and its height over their planes."""
    distances, rows = key.tree.query(points, distance_upper_bound=_REACH * size)
    theirs = key.normals.take(rows, axis=0, mode="clip")
    agrees = (np.einsum("ni,ni->n", theirs, normals) > AGREEMENT) | ~theirs.any(axis=1)
    offsets = key.returns.take(rows, axis=0, mode="clip") - points
    return np.isfinite(distances) & agrees, np.einsum("ni,ni->n", offsets, normals)


def _shift(
    key: _Keyframe, points: np.ndarray, normals: np.ndarray, misses: np.ndarray, size: float
) -> float:
    """The RMS metres by which robust point-to-plane ICP moves surfaces, along the worst axis.

    No probe counts for more than it `misses` the keyframe by: among sparse returns, ICP drifts.
    """
    probes = _padded(points, normals, _PROBES)
    pose = host(call(_aligned, probes, key.neighbours, to_device(size)))
    is_near, residuals = _matched(key, moved(pose, points), rotated(pose, normals), size)
    weights = is_near / (1 + (residuals / (_KERNELS[-1] * size)) ** 2) ** 2
    moves = np.minimum(np.abs(np.einsum("ni,ni->n", moved(pose, points) - points, normals)), misses)
    facing = weights[:, None] * (normals @ np.linalg.eigh((normals.T * weights) @ normals)[1]) ** 2
    return float(
        np.sqrt(np.max(moves**2 @ facing / np.maximum(facing.sum(axis=0), _LEAST_EVIDENCE)))
    )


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
