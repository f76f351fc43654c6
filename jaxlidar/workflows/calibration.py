"""Learns a sensor's depth bias and refines its poses, with no ground truth."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlidar.depth.models import MODELS, Model, polynomial
from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.poses import poses_for, read_poses
from jaxlidar.io.sequence import are_recording
from jaxlidar.settings import CalibrationSettings, MapSettings
from jaxlidar.workflows import fit_published as published
from jaxlidar.workflows.depth_model import DepthModel
from jaxlidar.workflows.fit_patches import fit_patches
from jaxlidar.workflows.fusion import fused
from jaxlidar.workflows.inputs import Clouds, Scans
from jaxlidar.workflows.odometry import track_and_fuse
from jaxlidar.workflows.preparation import Preparer, straightened
from jaxlidar.workflows.preparation import corrected as apply_model
from jaxlidar.workflows.runtime import prefetched
from jaxlidar.workflows.sweeps import velocities
from jaxlidar.workflows.views import Fit, Views

MOST_SCANS = 500  # in the joint problem; the poses of the others follow their neighbours'

_SCAN_POINTS = 16384
_PATCH_VOXELS = 2.0
_MOST_MOMENT_WEIGHTS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class SequenceResult:
    """One sequence after calibration.

    Attributes:
      poses: (N, 4, 4) corrected, one for every scan that had a pose.
      initial_poses: the same before; from odometry if none were given.
      rows: which of the recording's scans those are.
      times: of those scans, if known.
      views: the scans that took part, with their corrected poses.
      used: which rows of `poses` those are.
    """

    poses: np.ndarray
    initial_poses: np.ndarray
    rows: np.ndarray
    times: np.ndarray | None
    views: Views
    used: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class CalibrationResult:
    """A bias model, corrected poses, and whether to trust them.

    Attributes:
      model: zero unless `supported`.
      sequences: one result for each sequence.
      supported: the data speak for a bias.
      trusted: the data allowed a judgement; if not, nothing was changed.
      verdict: what was found, or what to record instead, in one sentence.
      details: the figures behind it.
      settings: as they were used.
    """

    model: DepthModel
    sequences: tuple[SequenceResult, ...]
    supported: bool
    trusted: bool
    verdict: str
    details: dict[str, Any]
    settings: CalibrationSettings
    _spacing: float

    @property
    def poses(self) -> np.ndarray:
        """The corrected poses of the first sequence."""
        return self.sequences[0].poses

    def points(self, corrected: bool = True, sequence: int = 0, most: int = 300_000) -> np.ndarray:
        """Some of a sequence's planar points in its world, not averaged, after or before."""
        part = self.sequences[sequence]
        poses = part.views.poses if corrected else part.initial_poses[part.used]
        stride, parts = len(poses) * _SCAN_POINTS // most + 1, []
        for sample, pose in zip(part.views.samples, poses, strict=True):
            points, normals, valid = jax.device_get(
                apply_model(sample, self.model if corrected else None)
            )
            kept = np.flatnonzero(valid & normals.any(axis=1))[::stride]
            parts.append(points[kept] @ pose[:3, :3].T + pose[:3, 3])
        return np.concatenate(parts)

    def make_map(self, sequence: int = 0) -> Cloud:
        """The corrected map of a sequence."""
        views = self.sequences[sequence].views
        return fused(views.samples, views.poses, self._spacing, self.model)


def calibrate(
    scans: Scans | Sequence[Scans],
    poses: Any = None,
    *,
    model: str | Model = CalibrationSettings.model,
    params: Any = None,
    optimizer: Any = None,
    validation: Sequence[int] = (),
    progress: Callable[[], object] = lambda: None,
    **settings: Any,
) -> CalibrationResult:
    """Fits a bias model and pose corrections to the consistency of the map.

    Args:
      scans: a recording as `build_map` takes it, or a list of recordings.
      poses: its (N, 4, 4) poses or their file, or a list of those; None runs odometry.
      model: `auto`, a published model's name, or a function (params, depths, angles) -> bias.
      params: for a function, the pytree at which it corrects nothing.
      optimizer: any optax optimiser, in place of the published method's Adam; it selects that method.
      validation: for the published method, the sequences that only pick the best step.
      progress: called after each scan that is read and each round of the fit.
      **settings: the other fields of `CalibrationSettings`.
    """
    chosen = CalibrationSettings(model=model if isinstance(model, str) else "auto", **settings)
    if callable(model) != (params is not None):
        raise InputError(
            "params", "go with a model that is a function, and such a model needs them"
        )
    sequences, sizes = load_sequences(scans, poses, progress, chosen.deskew)
    if not set(validation) < set(range(len(sequences))):
        raise InputError("validation", f"must be some but not all of {len(sequences)} sequences")
    views = joined([sequence.views for sequence in sequences])
    function = model if callable(model) else MODELS.get(model)
    params = np.zeros(2, np.float32) if params is None else params
    too_many = sum(np.size(leaf) for leaf in jax.tree.leaves(params)) > _MOST_MOMENT_WEIGHTS
    if optimizer is not None or validation or too_many:
        chosen = dataclasses.replace(chosen, method="published")
    if chosen.method == "published":
        roles = np.isin(np.arange(len(sequences)), validation) * published.VALIDATION
        fit = published.fit_published(
            views, roles, function or polynomial, params, optimizer, chosen, progress
        )
    else:
        size = chosen.patch_size or _PATCH_VOXELS * sizes.voxel_size
        fit = fit_patches(views, function, params, chosen.pose_mode, size, progress)
    results = tuple(_updated(s, fit.poses[views.sequences == k]) for k, s in enumerate(sequences))
    findings = fit.supported, fit.usable, fit.verdict, fit.details
    return CalibrationResult(fit.model, results, *findings, chosen, sizes.map_voxel_size)


def cross_validate(
    scans: Sequence[Scans], poses: Any = None, *, folds: int = 4, **settings: Any
) -> list[Fit]:
    """The paper's cross-validation: each fold of the sequences is tested once, and the next validates.

    Returns each split's `model`, and `details` with its train, validation and test losses.
    """
    chosen = CalibrationSettings(method="published", **settings)
    sequences, _ = load_sequences(scans, poses, lambda: None, chosen.deskew)
    if not 3 <= folds <= len(sequences):
        raise InputError("folds", f"must be from 3 to the number of sequences, {len(sequences)}")
    views, model = joined([s.views for s in sequences]), MODELS.get(chosen.model, polynomial)
    fits = []
    for split in range(folds):
        place = (np.arange(len(sequences)) - split) % folds
        roles = np.select([place == 0, place == 1], [published.TEST, published.VALIDATION])
        fits.append(
            published.fit_published(views, roles, model, np.zeros(2), None, chosen, lambda: None)
        )
    return fits


def load_sequences(
    scans: Any, poses: Any, progress: Callable[[], object], deskew: str = MapSettings.deskew
) -> tuple[list[SequenceResult], Any]:
    """Each recording's samples and initial poses, and the sizes that suit them."""
    several = isinstance(scans, list | tuple) and len(scans) > 0 and not _is_scan(scans[0])
    recordings = [Clouds(r).repeatable() for r in (scans if several else [scans])]
    given = [None] * len(recordings) if poses is None else poses if several else [poses]
    if len(given) != len(recordings) or isinstance(given, str):
        raise InputError(
            "poses", f"must be a list with one entry for each of {len(recordings)} sequences"
        )
    sizes, results = MapSettings(scan_points=_SCAN_POINTS, deskew=deskew), []
    most = max(MOST_SCANS // len(recordings), 2)
    for clouds, source in zip(recordings, given, strict=True):
        rows, initial = _initial_poses(clouds, source, progress, deskew)
        used = np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))
        times = None if clouds.times is None else clouds.times[rows]
        prepare, samples = Preparer(sizes, clouds.times), []
        motions = velocities(initial, rows if times is None else times)[used]
        for scan, motion in zip(
            prefetched(map(prepare, clouds.some(rows[used]))), motions, strict=True
        ):
            samples.append(jax.device_get(straightened(scan, motion)))
            progress()
        sizes = prepare.settings
        good = [k for k, sample in enumerate(samples) if sample is not None]
        if not good:
            raise InputError(clouds.name, "has no scan with enough points")
        views = Views([samples[k] for k in good], initial[used[good]], np.zeros(len(good), int))
        results.append(SequenceResult(initial, initial, rows, times, views, used[good]))
    return results, sizes


def joined(parts: Sequence[Views]) -> Views:
    """Several sequences as one set of views."""
    sequences = np.repeat(np.arange(len(parts)), [len(part.poses) for part in parts])
    samples = [sample for part in parts for sample in part.samples]
    return Views(samples, np.concatenate([part.poses for part in parts]), sequences)


def _is_scan(item: Any) -> bool:
    if isinstance(item, str | os.PathLike):
        return os.path.isfile(item) and not are_recording((Path(item),))
    return isinstance(item, Cloud) or (hasattr(item, "ndim") and item.ndim < 4)


def _initial_poses(
    clouds: Clouds, source: Any, progress: Callable[[], object], deskew: str
) -> tuple[np.ndarray, np.ndarray]:
    """Which scans have a pose, and those poses."""
    if isinstance(source, str | os.PathLike):
        source = read_poses(source)
    if hasattr(source, "ids"):
        return poses_for(source, clouds.names, clouds.times)
    if source is None:
        source = track_and_fuse(
            clouds, MapSettings(deskew=deskew), None, lambda _: progress()
        ).poses
    poses = np.asarray(source, float)
    if poses.shape != (len(clouds), 4, 4) or not np.isfinite(poses).all():
        raise InputError("poses", f"must be finite and ({len(clouds)}, 4, 4), not {poses.shape}")
    return np.arange(len(poses)), poses


def _updated(sequence: SequenceResult, fitted: np.ndarray) -> SequenceResult:
    """A scan that took no part blends the poses that its two nearest neighbours imply."""
    initial, used = sequence.initial_poses, sequence.used
    place = np.interp(np.arange(len(initial)), used, np.arange(len(used)))
    changes, share = fitted @ np.linalg.inv(initial[used]), (place % 1)[:, None, None]
    poses = (
        (1 - share) * changes[place.astype(int)] + share * changes[np.ceil(place).astype(int)]
    ) @ initial
    u, _, vt = np.linalg.svd(poses[:, :3, :3])
    poses[:, :3, :3] = u @ vt
    poses[used] = fitted
    return dataclasses.replace(sequence, poses=poses, views=sequence.views._replace(poses=fitted))
