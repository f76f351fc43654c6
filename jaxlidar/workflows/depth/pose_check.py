"""Withdraws poses that blur the map, and a calibration whose poses do not fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlidar.adjust.threads import each
from jaxlidar.depth.models import zero_weights
from jaxlidar.host_poses import as_poses, moved
from jaxlidar.metrics.maps import distinct, voxel_codes
from jaxlidar.runtime.kernels import to_device
from jaxlidar.runtime.sharding import each_scan
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.scans import (
    NO_PLANES,
    TOO_LITTLE_MOTION,
    CalibrationScans,
    Fit,
    refusal,
)
from jaxlidar.workflows.slam.breaks import Break
from jaxlidar.workflows.slam.map_result import described
from jaxlidar.workflows.slam.maps.audit import Audit

_MOST_GROWTH = 0.002  # of the occupied voxels; an equally sharp map differs by this much
_SCANS_COUNTED = 500  # with more, only a share of the voxels is counted
_ASKEW = as_poses(np.array([0, 0, 0, 0.5, 0.6, 0.3]))


def checked(fit: Fit, scans: CalibrationScans, zero: Any, voxel_size: float) -> Fit:
    """The fit, unless `map` would not trust its poses. `scans` has the poses as they were given.

    The solver sees only the patches that scans share, so it is content with a common floor while
    the walls stand apart. The scans are corrected first, since a sensor's error looks like drift.
    `zero` are the weights that correct nothing.
    """
    model = to_device(fit.model) if fit.supported else None
    suspect = NO_PLANES * (fit.verdict == NO_PLANES)

    def audited() -> list[Any]:
        pairs, failed, faults = 0, 0, list[str]()
        for segment in np.unique(scans.segments[scans.own]):
            rows = np.intersect1d(np.flatnonzero(scans.segments == segment), scans.own)
            audit = Audit(fit.poses[rows], np.ones(len(rows), bool), None)
            for index, scan in enumerate(rows):
                audit.judge(index, scans.straightened(scan, model), voxel_size)
            pairs, failed = pairs + audit.pairs, failed + len(audit.doubtful)
            if audit.breaks and not faults:
                sequence = scans.sequences[rows[0]]
                first, last = rows[list(audit.breaks[0])] - np.argmax(scans.sequences == sequence)
                whose = f" of sequence {sequence}" * bool(scans.sequences.max())
                faults.append(
                    f"the poses{whose} do not fit the scans, first over scans {first} to {last}: "
                    f"{audit.cause(suspect, scans.poses[rows]) or 'they disagree at a revisit'}"
                )
        return [[pairs], [failed], np.array(faults, str)]

    pairs, failed, faults = scans.processes.joined(audited)
    details = {"free_space": {"pairs": int(pairs.sum()), "failed": int(failed.sum())}}
    if len(faults):
        return refusal(_zeroed(fit.model, zero), scans, str(faults[0]))._replace(details=details)
    verdict = fit.verdict
    if verdict == TOO_LITTLE_MOTION:
        verdict += ". If the sensor did move, the scans may be in the world frame already"
    return fit._replace(verdict=verdict, details=fit.details | details)


def if_sharper(fit: Fit, scans: CalibrationScans) -> Fit:
    """The fit, with the poses of `scans` if their map occupies fewer voxels. Both maps have its model."""
    if not fit.trusted:
        return fit
    before, after = _occupied(scans, fit.poses, fit.model if fit.supported else None)
    details = fit.details | {"occupied_voxels": {"given": before, "fitted": after}}
    if after <= (1 + _MOST_GROWTH) * before:
        return fit._replace(details=details)
    verdict = (
        f"{fit.verdict}; the poses stay as they were, since with the fitted ones the map would occupy "
        f"{100 * (after / before - 1):.1f}% more voxels"
    )
    return fit._replace(poses=scans.poses, verdict=verdict, details=details)


def _occupied(scans: CalibrationScans, fitted: np.ndarray, model: DepthModel | None) -> list[int]:
    """The map's voxels under its own poses and under others.

    The grid is askew, since a wall that lies on the voxels' border would count twice.
    """
    applied, every = model and to_device(model), -(-len(scans.poses) // _SCANS_COUNTED)

    def of_scan(scan: int) -> list[np.ndarray]:
        points, _, valid = jax.device_get(scans.straightened(scan, applied))
        points, segment = points[valid], np.uint64(scans.segments[scan])
        both = (voxel_codes(moved(_ASKEW @ poses[scan], points)) for poses in (scans.poses, fitted))
        return [codes[(codes >> 32) % every == 0] + segment for codes in both]

    both = scans.processes.joined(
        lambda: list(map(np.concatenate, zip(*each_scan(of_scan, scans.own), strict=True)))
    )
    return [every * count for count in each(distinct, both)]


def _zeroed(model: DepthModel, zero: Any) -> DepthModel:
    zero = zero if model.name == "custom" else zero_weights(model.name)
    return dataclasses.replace(model, weights=zero, covariance=None, beams=None, table=None)


def with_breaks(fit: Fit, breaks: Sequence[tuple[Break, ...]]) -> Fit:
    """The fit, untrusted if the odometry of a sequence has `breaks`; what its segments gave stays."""
    for sequence, own in enumerate(breaks):
        if own:
            whose = f"sequence {sequence}" if len(breaks) > 1 else "the recording"
            rest = "the segments between them were calibrated apart, and " * fit.trusted
            verdict = f"{whose} has breaks: {described(own)}; {rest}{fit.verdict}"
            return fit._replace(trusted=False, verdict=verdict)
    return fit
