"""The default calibration: the sensor in stages, judged on stretches that it was not fitted on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxlidar.adjust.consistency import Measurements
from jaxlidar.adjust.evidence import BAND, FOLDS, Evidence, fitted, gains, score, weigh
from jaxlidar.adjust.threads import serial_blas
from jaxlidar.depth.models import MODELS, Model, polynomial, zero_weights
from jaxlidar.depth.sensors import Sensor
from jaxlidar.runtime.kernels import to_device
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.adjust.sensor import key_scans
from jaxlidar.workflows.depth import candidates, own_model, wording
from jaxlidar.workflows.depth.candidates import LEAST_EFFECT, LEAST_GAIN, Candidate
from jaxlidar.workflows.depth.key_problem import KeyProblem
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.depth.pose_solver import settled, settled_again
from jaxlidar.workflows.depth.scans import CalibrationScans, Fit, fitted_model, refusal
from jaxlidar.workflows.depth.unknowns import Parts

_AUTO = ["polynomial", "scaled_polynomial", "spline"]
_MOST_CHOICES = 2
_MOST_LEFT = 0.7  # of the RMS error that the patches show; a model must halve its square
_MOST_WEIGHTS = 256  # of a user's bias model that gets a band, whose covariance has their square


class Wish(NamedTuple):
    """What the user wants fitted.

    Attributes:
      model: a bias model; None for the best of the named ones.
      sensor: a model of the whole sensor, in place of that and of the beams' offsets.
      params: at which either corrects nothing.
      optimizer: that is to find them.
    """

    model: Model | None
    sensor: Sensor | None
    params: Any
    optimizer: optax.GradientTransformation | None


@serial_blas()
def fit_patches(
    scans: CalibrationScans,
    wish: Wish,
    size: float,
    settings: CalibrationSettings,
    progress: Callable[[], object],
    published: Fit | None = None,
) -> tuple[Fit, Any, Measurements | None]:
    """Fits the model and then the poses. The weights of a `published` fit face the same judgement.

    Also returns the parameters of a user's sensor, and the points that the model was fitted to.
    """
    zero = zero_weights("polynomial") if wish.sensor else wish.params
    no_model, given = DepthModel(wish.model or polynomial, zero), scans
    first = settled(scans, size, settings.pose_mode, progress)
    if first.refusal:
        return refusal(no_model, given, first.refusal), wish.params, None
    scans = given._replace(poses=first.poses)

    is_own = bool(wish.sensor) or (no_model.name == "custom" and not published)
    curves = _AUTO[:2] if wish.optimizer and not is_own else _AUTO
    curves = [no_model.name] if wish.model and no_model.name in MODELS else curves
    rows = key_scans(scans.poses, size)
    keys = KeyProblem(scans.some(rows), size, settings.pose_mode, curves)
    if first.is_upright:
        keys.hold_shape()
    seen = np.linalg.norm(keys.probes.points, axis=0), keys.probes.angles
    no_model = fitted_model(no_model.function, zero, seen)
    has_beams = settings.beams and not published and not wish.sensor
    best, evidence = _in_stages(keys, candidates.offered(curves, has_beams), progress)
    model = _model_of(keys, best, no_model, seen)
    if not best.parts.curve and not is_own:
        model = _with_band_around_zero(keys, evidence, best.parts.beams, model)
    found = wording.Findings(
        supported=best.is_supported,
        name=model.name if best.parts.curve else None,
        size=best.of_curve.size,
        band=best.of_curve.band,
        gains=best.fit.gains / evidence.systems[:, 0, 0].sum() * 2,
        beams=_beam_details(keys, best),
    )
    raw = own_model.measurements(keys, 0 * keys.weights)
    if is_own or (best.parts.curve and (published or wish.optimizer)):
        of_beams = np.zeros(len(keys.weights))
        columns = keys.unknowns.columns(Parts(best.parts.beams))
        of_beams[columns] = best.fit.weights[columns]
        data = own_model.measurements(keys, of_beams) if of_beams.any() else raw
        if is_own:
            model, found = _with_own(model, found, data, wish, settings.steps, seen)
        else:
            model, found = _with_others_weights(
                model, found, data, wish, settings.steps, seen, published
            )

    candidate = {"model": found.name, "rms_bias": found.size, "rms_band": found.band}
    candidate |= model.curve() | ({"weights": model.weights} if published else {})
    details = (published.details if published else {}) | {
        "patches": sum(patches.count for patches in keys.problem.patches),
        "patch_size": size,
        "key_scans": len(rows),
        "held_out_gain_percent": 100 * found.gains.sum(),
        "held_out_score": score(found.gains),
        "candidate": candidate,
        "beams": found.beams if found.supported else None,
    }
    poses, params = scans.poses, found.params if wish.sensor else model.weights
    model = model if found.supported else no_model
    if found.supported and published:
        poses = published.poses
    elif found.supported or first.is_upright:
        applied = to_device(model) if found.supported else None
        poses = settled_again(given, first, size, settings.pose_mode, applied, progress)
    return Fit(model, poses, found.supported, True, wording.verdict(found), details), params, raw


def _in_stages(
    keys: KeyProblem, offers: list[Parts], progress: Callable[[], object]
) -> tuple[Candidate, Evidence]:
    """The chosen model, or else the best bias model.

    The common offsets converge first, then each beam's, and then whatever is chosen with all curves on offer.
    """
    for parts in (Parts("common"), Parts("each")):
        if parts in offers:
            keys.converge(keys.unknowns.columns(parts), keys.weights, progress)
    solved = Parts("each") if keys.weights.any() else Parts()
    for count in range(_MOST_CHOICES + 1):
        evidence = weigh(keys.cut(keys.unknowns.columns(*offers)))
        judged = [candidates.judged(keys, evidence, parts) for parts in offers]
        choice = candidates.chosen(judged, evidence.loss)
        if count == _MOST_CHOICES or (choice.parts if choice else Parts()) == solved:
            break
        solved, start = (
            (choice.parts, choice.fit.weights) if choice else (Parts(), 0 * keys.weights)
        )
        keys.converge(keys.unknowns.columns(solved), start, progress)
    plain = (candidate for candidate in judged if not candidate.parts.beams)
    return choice or max(plain, key=lambda candidate: candidate.fit.gains.sum()), evidence


def _model_of(
    keys: KeyProblem, best: Candidate, no_model: DepthModel, seen: tuple[np.ndarray, np.ndarray]
) -> DepthModel:
    (weights, _, covariance, _), model = best.fit, no_model
    if name := best.parts.curve:
        own = keys.unknowns.of_curve[name]
        model = fitted_model(MODELS[name], weights[own], seen, covariance[np.ix_(own, own)])
    if not best.parts.beams:
        return model
    matrix = keys.unknowns.offsets()[:, : 3 if best.parts.beams == "each" else 2]
    bands = BAND * np.sqrt(np.sum(matrix @ covariance * matrix, axis=-1))
    beams = keys.unknowns.cones._replace(offsets=matrix @ weights, bands=bands)
    return dataclasses.replace(model, beams=beams)


def _with_band_around_zero(
    keys: KeyProblem, evidence: Evidence, beams: str | None, model: DepthModel
) -> DepthModel:
    """A model with no bias, whose band covers any bias that its beams' offsets could be mimicking.

    It must reach that bias plus its own band, and (a + b)² is at most 2 (a² + b²).
    """
    fit = candidates.judged(keys, evidence, Parts(beams, model.name)).fit
    own = keys.unknowns.of_curve[model.name]
    missed = np.outer(fit.weights[own], fit.weights[own]) / BAND**2
    return dataclasses.replace(model, covariance=2 * (fit.covariance[np.ix_(own, own)] + missed))


def _with_others_weights(
    model: DepthModel,
    found: wording.Findings,
    data: Measurements,
    wish: Wish,
    steps: int,
    seen: tuple[np.ndarray, np.ndarray],
    published: Fit | None,
) -> tuple[DepthModel, wording.Findings]:
    """A named model with the weights of the published method or of an optimiser, against the solver's."""
    if published:
        theirs = dataclasses.replace(published.model, covariance=None)
        if theirs.function is model.function:
            theirs = dataclasses.replace(model, weights=theirs.weights)
    else:
        sensor, start = own_model.as_sensor(model.function), zero_weights(model.name)
        weights = own_model.trained(data, sensor, start, wish.optimizer, steps, np.zeros(0))
        theirs = dataclasses.replace(model, weights=weights)
    shown, bias = model.bias(*seen), theirs.bias(*seen)
    missed = _rms(bias - shown)
    is_short = found.supported and missed > _MOST_LEFT * _rms(shown)
    return theirs, found._replace(
        supported=found.supported and not is_short,
        name=theirs.name,
        size=_rms(bias),
        fitted_by="published" if published else "optimiser",
        missed=(_rms(shown), missed) if is_short else None,
    )


def _with_own(
    built_in: DepthModel,
    found: wording.Findings,
    data: Measurements,
    wish: Wish,
    steps: int,
    seen: tuple[np.ndarray, np.ndarray],
) -> tuple[DepthModel, wording.Findings]:
    """The user's model in place of the built-in curve. It must do half of what it could by its own shape."""
    sensor = wish.sensor or own_model.as_sensor(wish.model)
    params = own_model.trained(data, sensor, wish.params, wish.optimizer, steps, own_model.HELD_OUT)
    evidence, size = own_model.along(data, sensor, params)
    share = len(own_model.HELD_OUT) / FOLDS
    own = gains(evidence.systems[own_model.HELD_OUT], np.ones(1)) / (
        share * evidence.systems[:, 0, 0].sum() / 2
    )
    scaled = fitted(evidence, np.zeros(1, int))
    scale, band = float(scaled.weights[0]), BAND * float(scaled.covariance[0, 0]) ** 0.5
    is_shown = candidates.helps(scaled.gains, LEAST_GAIN * evidence.loss)
    is_short = is_shown and abs(scale - 1) > _MOST_LEFT * abs(scale)
    supported = size >= LEAST_EFFECT and candidates.helps(own, LEAST_GAIN) and not is_short
    if wish.model is None:
        model = DepthModel.from_sensor(sensor, params, data)
    else:
        model = dataclasses.replace(built_in, function=wish.model, weights=params, covariance=None)
        if found.name and sum(map(np.size, jax.tree.leaves(params))) <= _MOST_WEIGHTS:
            change = np.linalg.lstsq(model.slopes(*seen), built_in.slopes(*seen), rcond=1e-4)[0]
            model = dataclasses.replace(model, covariance=change @ built_in.covariance @ change.T)
    if not supported and found.supported and not found.name:  # the beams' offsets stand alone
        return dataclasses.replace(model, weights=wish.params, covariance=None), found
    return model, found._replace(
        supported=supported,
        name="custom",
        size=size,
        band=band * size,
        gains=own,
        fitted_by="optimiser",
        missed=(abs(scale) * size, abs(scale - 1) * size) if is_short else None,
        params=params,
    )


def _beam_details(keys: KeyProblem, best: Candidate) -> dict[str, Any] | None:
    if not best.parts.beams:
        return None
    mean = keys.unknowns.offsets().mean(axis=0)
    elevation, distance, _ = mean @ best.fit.weights
    bands = BAND * np.sqrt(np.sum(mean @ best.fit.covariance * mean, axis=1))
    return {
        "fitted": "common"
        if best.parts.beams == "common"
        else "each"
        if keys.resolved
        else "smooth",
        "cones": len(keys.unknowns.cones.elevations),
        "unrevealed": best.fit.unrevealed,
        "rms_move": best.of_beams.size,
        "rms_band": best.of_beams.band,
        "common_elevation_deg": np.degrees(elevation),
        "common_elevation_band_deg": np.degrees(bands[0]),
        "common_range": distance,
        "common_range_band": bands[1],
    }


def _rms(curve: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(curve))))
