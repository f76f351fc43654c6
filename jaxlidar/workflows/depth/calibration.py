"""Learns a sensor's depth bias and refines its poses, with no ground truth."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from jaxlidar.adjust.consistency import Measurements
from jaxlidar.depth.models import MODELS, Model, polynomial, zero_weights
from jaxlidar.depth.sensors import Sensor
from jaxlidar.errors import InputError
from jaxlidar.host_poses import moved
from jaxlidar.io.cloud import Cloud
from jaxlidar.keywords import CalibrationKeywords, resolved
from jaxlidar.runtime.kernels import to_device
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth.fit_patches import Wish, fit_patches
from jaxlidar.workflows.depth.fit_published import TEST, TRAIN, VALIDATION, fit_published, thin
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.pose_check import checked, if_sharper, with_breaks
from jaxlidar.workflows.depth.scans import Fit
from jaxlidar.workflows.depth.sequences import (
    SCAN_POINTS,
    SequenceResult,
    joined,
    load_sequences,
    recordings_of,
    updated,
)
from jaxlidar.workflows.inputs import Scans
from jaxlidar.workflows.slam.fusion import Submap, merge, submaps_of
from jaxlidar.workflows.slam.map_result import MapResult

_PATCH_VOXELS = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class CalibrationResult:
    """A bias model, corrected poses, and whether to trust them.

    Attributes:
      model: zero unless `supported`.
      sequences: one result for each sequence.
      supported: the model helps on stretches that it was not fitted on.
      trusted: the data allowed a judgement, and the scans agree under the corrected poses; if not,
        nothing was changed, unless the cause is a break between segments that were calibrated.
      verdict: what was found, or what to record instead, in one sentence.
      details: the figures behind it.
      settings: as they were used.
      params: of the user's `sensor` or bias model, as they were trained.
      measurements: the uncorrected points that the model was fitted to, for `adjust.consistency_loss`;
        None if there were too few.
      others: such a result for each further LiDAR; None for one that has no mount.
      rig: under `with_` or `odometry`, the `MapResult` of all LiDARs, with their `mounts`.
    """

    model: DepthModel
    sequences: tuple[SequenceResult, ...]
    supported: bool
    trusted: bool
    verdict: str
    details: dict[str, Any]
    settings: CalibrationSettings
    _spacing: float
    params: Any = None
    measurements: Measurements | None = None
    others: "tuple[CalibrationResult | None, ...]" = ()
    rig: MapResult | None = None

    @property
    def poses(self) -> np.ndarray:
        """The corrected poses of the first sequence."""
        return self.sequences[0].poses

    @property
    def changed(self) -> bool:
        """Whether there is a model, or any pose was corrected."""
        return self.supported or any(np.any(s.poses != s.initial_poses) for s in self.sequences)

    @functools.cached_property
    def _applied(self) -> DepthModel | None:
        return to_device(self.model) if self.supported else None

    def points(self, corrected: bool = True, sequence: int = 0, most: int = 300_000) -> np.ndarray:
        """Some of a sequence's planar points in its world, not averaged, after or before."""
        part = self.sequences[sequence]
        poses = part.scans.poses if corrected else part.initial_poses[part.used]
        stride, parts = len(poses) * SCAN_POINTS // most + 1, [np.zeros((0, 3))]
        for scan in part.scans.own:
            sample = part.scans.straightened(scan, self._applied if corrected else None)
            points, normals, valid = jax.device_get(sample)[:3]
            kept = np.flatnonzero(valid & normals.any(axis=1))[::stride]
            parts.append(moved(poses[scan], points[kept]))
        return part.scans.processes.joined(lambda: [np.concatenate(parts)])[0]

    def make_map(self, sequence: int = 0) -> Cloud:
        """The corrected map of a sequence."""
        scans = self.sequences[sequence].scans
        samples = (
            None if sample is None else scans.straightened(scan, self._applied)
            for scan, sample in enumerate(scans.samples)
        )
        own = submaps_of(samples, scans.poses, self._spacing, None)
        arrays = itertools.chain(
            *scans.processes.gather(lambda: [array for submap in own for array in submap])
        )
        submaps = [Submap(*fields) for fields in zip(*[arrays] * len(Submap._fields), strict=True)]
        return merge(submaps, scans.poses, self._spacing)


def calibrate(
    scans: Scans | Sequence[Scans],
    poses: Any = None,
    *,
    model: str | Model | None = None,
    sensor: Sensor | None = None,
    params: Any = None,
    optimizer: Any = None,
    validation: Sequence[int] = (),
    with_: Any = None,
    mount: Any = None,
    odometry: Any = None,
    progress: Callable[[], object] = lambda: None,
    distributed: bool = False,
    settings: CalibrationSettings | None = None,
    **keywords: Unpack[CalibrationKeywords],
) -> CalibrationResult:
    """Fits a bias model and pose corrections to the consistency of the map.

    Args:
      scans: a recording as `build_map` takes it, or a list of recordings.
      poses: its (N, 4, 4) poses, their file or its `MapResult`, or a list of those; None runs
        odometry.
      model: `auto`, a model's name, or a function (params, depths, angles) -> bias.
      sensor: in place of that and of the beams' offsets, any function (params, points, features) ->
        corrected points, where `features` are `depth.Features`.
      params: for either function, the pytree at which it corrects nothing.
      optimizer: any optax optimiser, which then finds the model's weights in `steps` steps.
      validation: the sequences that only pick the published method's best step; it implies that method.
      with_: the further LiDARs of one recording's rig, as for `build_map`; and so are `mount` and `odometry`.
      progress: called after each scan that is read and each round of the fit.
      distributed: every process of `jax.distributed` makes this call, and reads its share of the
        scans. They must then also call the result's `points` and `make_map` together.
      settings: all settings at once; `model` and the keywords replace single fields.
    """
    chosen = resolved(
        CalibrationSettings, settings, keywords, model="auto" if callable(model) else model
    )
    if sensor is not None and (model is not None or validation or chosen.method == "published"):
        raise InputError("sensor", "is the whole model, and goes with the default method only")
    if (callable(model) or sensor is not None) != (params is not None):
        raise InputError(
            "params", "go with a model that is a function, and such a model needs them"
        )
    if any(given is not None for given in (with_, mount, odometry)):
        from jaxlidar.workflows.rig.calibration import calibrated_rig

        (clouds, *more), given = recordings_of(scans, poses)
        if more or distributed:
            raise InputError(
                "scans", "must be one recording, in one process, for --with and --odometry"
            )
        each = functools.partial(
            calibrate,
            model=model,
            sensor=sensor,
            params=params,
            optimizer=optimizer,
            progress=progress,
            settings=chosen,
        )
        return calibrated_rig(
            each, clouds, given[0], with_, mount, odometry, chosen.deskew, progress
        )
    function = model if callable(model) else MODELS.get(chosen.model)
    if params is None:
        params = zero_weights(chosen.model if function else "polynomial")
    if validation:
        chosen = dataclasses.replace(chosen, method="published")
    if chosen.method == "published" and distributed:
        raise InputError("method", "as published runs in one process only")
    sequences, sizes = _load(scans, poses, chosen, progress, distributed)
    if not set(validation) < set(range(len(sequences))):
        raise InputError("validation", f"must be some but not all of {len(sequences)} sequences")
    together = joined([sequence.scans for sequence in sequences])
    size, found, data = chosen.patch_size or _PATCH_VOXELS * sizes.voxel_size, params, None
    if chosen.method == "published":
        validates = np.isin(np.arange(len(sequences)), validation)
        roles, function = np.where(validates, VALIDATION, TRAIN), function or polynomial
        fit = fit_published(together, roles, function, params, optimizer, chosen, progress)
        if fit.trusted:
            wish = Wish(function, None, params, None)
            fit, found, data = fit_patches(together, wish, size, chosen, progress, published=fit)
    else:
        wish = Wish(function, sensor, params, optimizer)
        fit, found, data = fit_patches(together, wish, size, chosen, progress)
        fit = if_sharper(fit, together)
    fit = checked(fit, together, params, sizes.voxel_size)
    fit = with_breaks(fit, [sequence.breaks for sequence in sequences])
    results = tuple(updated(s, fit.poses[together.sequences == k]) for k, s in enumerate(sequences))
    findings = fit.supported, fit.trusted, fit.verdict, fit.details
    return CalibrationResult(
        fit.model, results, *findings, chosen, sizes.map_voxel_size, found, data
    )


def cross_validate(
    scans: Sequence[Scans],
    poses: Any = None,
    *,
    folds: int = 4,
    model: str | None = None,
    settings: CalibrationSettings | None = None,
    **keywords: Unpack[CalibrationKeywords],
) -> list[Fit]:
    """The paper's cross-validation: each fold of the sequences is tested once, and the next validates.

    Returns each split's `model` as it was learned, and `details` with its train, validation and
    test losses.
    """
    if keywords.setdefault("method", "published") != "published":
        raise InputError("method", "must be published for cross_validate")
    chosen = resolved(CalibrationSettings, settings, keywords, model=model)
    sequences, _ = _load(scans, poses, chosen, lambda: None, False)
    if not 3 <= folds <= len(sequences):
        raise InputError("folds", f"must be from 3 to the number of sequences, {len(sequences)}")
    name = chosen.model if chosen.model in MODELS else "polynomial"
    together, function = joined([s.scans for s in sequences]), MODELS[name]
    fits, zero = [], zero_weights(name)
    for split in range(folds):
        place = (np.arange(len(sequences)) - split) % folds
        roles = np.select([place == 0, place == 1], [TEST, VALIDATION], TRAIN)
        fits.append(fit_published(together, roles, function, zero, None, chosen, lambda: None))
    return fits


def _load(
    scans: Any, poses: Any, settings: CalibrationSettings, progress: Any, distributed: bool
) -> tuple[list[SequenceResult], Any]:
    thinning = functools.partial(thin, settings) if settings.method == "published" else None
    processes = ProcessGroup(distributed)
    return load_sequences(scans, poses, progress, settings.deskew, processes, thinning)
