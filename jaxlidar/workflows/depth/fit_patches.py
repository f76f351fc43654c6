"""The default calibration: patches rebuilt coarse to fine, and a model judged on held-out ones."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optax

from jaxlidar.depth import candidates, curves
from jaxlidar.depth.candidates import Candidate
from jaxlidar.depth.curves import rms
from jaxlidar.depth.evidence import BAND, score
from jaxlidar.depth.models import MODELS, WEIGHTS, Model, every_model, polynomial, zero_weights
from jaxlidar.runtime.kernels import to_device
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.adjust.sensor import key_scans
from jaxlidar.workflows.depth import wording
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.pose_solver import settled
from jaxlidar.workflows.depth.scans import (
    CalibrationScans,
    Fit,
    depths_and_angles,
    fitted_model,
    refusal,
)
from jaxlidar.workflows.depth.sensor_solver import SensorSolver

_MOST_ROUNDS = 4
_MOST_LEFT = 0.7  # of the RMS bias that the patches show; a model must halve its square


def fit_patches(
    scans: CalibrationScans,
    model: Model | None,
    params: Any,
    size: float,
    settings: CalibrationSettings,
    progress: Callable[[], object],
    optimizer: optax.GradientTransformation | None = None,
    published: Fit | None = None,
) -> Fit:
    """Fits `model`, or the best of the named ones if it is None, and the beams' offsets.

    `params` must be those that correct nothing: they are the zero model. The weights are those of
    `published` or of `optimizer` if one is given, and face the same judgement as the solver's own.
    """
    no_model = fitted_model(model or polynomial, params, depths_and_angles(scans))
    given = scans
    scans, reason = settled(scans, size, settings.pose_mode, None, progress)
    if reason:
        return refusal(no_model, given, reason)

    names = [no_model.name] if model else [n for n in MODELS if n != "spline" or not optimizer]
    function, zero = (model, params) if model and "custom" in names else (every_model, np.zeros(20))
    keys = key_scans(scans.poses, size)
    settings = dataclasses.replace(settings, beams=settings.beams and not published)
    solver = SensorSolver(scans.some(keys), function, zero, settings)
    best, loss = _best_candidate(solver, names, size, progress)
    if len(keys) == len(scans.poses) and best.is_supported:
        scans = solver.scans

    shown = solver.unknowns.slopes @ best.verdict.weights[: solver.unknowns.slopes.shape[1]]
    fitted = _model_of(solver, best, no_model)
    if best.curve and (published or optimizer):
        start = params if model else zero_weights(best.curve)
        if published:
            weights = published.model.weights
        else:
            weights = solver.fitted_to(shown, fitted.function, start, optimizer, settings.steps)
        fitted = dataclasses.replace(fitted, weights=weights)
    missed = rms(fitted.bias(*solver.seen) - shown) if best.curve else 0.0
    supported = best.is_supported and missed <= _MOST_LEFT * rms(shown)

    findings = wording.Findings(
        candidate=best,
        name=fitted.name,
        bias=rms(fitted.bias(*solver.seen)),
        missed=missed,
        gain_percent=100 * best.gain / loss,
        beams=_beam_details(solver, best),
        fitted_by="published" if published else "optimiser" if optimizer else None,
    )
    candidate = {"model": fitted.name, "rms_bias": findings.bias, "rms_band": best.of_curve.band}
    candidate |= fitted.curve() | ({"weights": fitted.weights} if published else {})
    details = (published.details if published else {}) | {
        "patches": solver.patches,
        "patch_size": size,
        "key_scans": len(keys),
        "held_out_gain_percent": findings.gain_percent,
        "held_out_score": score(best.verdict.gains),
        "candidate": candidate,
        "beams": findings.beams if supported else None,
    }
    if supported and published:
        poses = published.poses
    else:
        applied = to_device(fitted) if supported else None
        poses = settled(scans, size, settings.pose_mode, applied, progress, given)[0].poses
    verdict = wording.verdict(findings, supported)
    return Fit(fitted if supported else no_model, poses, supported, True, verdict, details)


def _best_candidate(
    solver: SensorSolver, names: Sequence[str], size: float, progress: Callable[[], object]
) -> tuple[Candidate, float]:
    """The chosen one, or else the best bias model; and the held-out loss of the zero model.

    The patches are rebuilt under the choice until it stays. The first are the zero model's, so
    a model cannot be supported only by patches that it selected itself.
    """
    for _ in range(_MOST_ROUNDS):
        weighed = solver.weigh(size)
        judged = candidates.judged(weighed, solver.unknowns, names)
        plain = (candidate for candidate in judged if not candidate.beams)
        choice = candidates.chosen(judged, weighed.loss_at_present)
        best = choice or max(plain, key=lambda candidate: candidate.merit.sum())
        step = candidates.displacement(solver.unknowns, solver.move(weighed, best.verdict.weights))
        progress()
        if not best.is_supported or step < 0.15 * np.hypot(best.of_curve.size, best.of_beams.size):
            break
    return best, float(weighed.held_out[:, 0, 0].sum() / 2)


def _model_of(solver: SensorSolver, best: Candidate, no_model: DepthModel) -> DepthModel:
    """The candidate that the solver has moved to."""
    count, covariance, model = solver.unknowns.slopes.shape[1], best.verdict.covariance, no_model
    if best.curve in MODELS:
        own = WEIGHTS[str(best.curve)]
        weights, function = best.verdict.weights[own], MODELS[str(best.curve)]
        model = fitted_model(function, weights, solver.seen, covariance[own, own])
    elif best.curve:
        slopes = solver.unknowns.slopes, solver.curve(solver.model, solver.params)[1]
        carried = curves.carried_over(covariance[:count, :count], *slopes)
        model = fitted_model(solver.model, solver.params, solver.seen, carried)
    if not best.beams:
        return model
    covariance = candidates.offset_covariance(best, len(solver.beams.elevations))
    bands = BAND * np.sqrt(np.diag(covariance)).reshape(-1, 2)
    return dataclasses.replace(model, beams=solver.beams._replace(bands=bands))


def _beam_details(solver: SensorSolver, best: Candidate) -> dict[str, Any] | None:
    if not best.beams:
        return None
    cones = len(solver.beams.elevations)
    mean = np.tile(np.eye(2), cones) / cones
    elevation, distance = solver.beams.offsets.mean(axis=0)
    bands = BAND * np.sqrt(np.diag(mean @ candidates.offset_covariance(best, cones) @ mean.T))
    return {
        "fitted": "common" if best.beams == "common" else "each" if solver.resolved else "smooth",
        "cones": cones,
        "unrevealed": best.hidden.shape[1],
        "rms_move": best.of_beams.size,
        "rms_band": best.of_beams.band,
        "common_elevation_deg": np.degrees(elevation),
        "common_elevation_band_deg": np.degrees(bands[0]),
        "common_range": distance,
        "common_range_band": bands[1],
    }
