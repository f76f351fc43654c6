"""The default calibration: patches rebuilt coarse to fine, and a model judged on held-out ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from jaxlidar.depth import curves, evidence
from jaxlidar.depth.curves import rms
from jaxlidar.depth.evidence import Candidate
from jaxlidar.depth.models import MODELS, Model, both_polynomials, polynomial
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth.scans import (
    NO_PLANES,
    TOO_LITTLE_MOTION,
    CalibrationScans,
    Fit,
    fitted_model,
    refusal,
)
from jaxlidar.workflows.depth.solver import Solver

_COARSE_SIZES = (2.5, 1.0)  # of the final patch; each is repeated while the poses still move
_MOST_REPEATS = 4
_FEWEST_PATCHES = 40
_LEAST_DIVERSE = 0.05  # share of the patches that must be seen from far apart
_LEAST_SCORE = 2.0  # standard errors of the held-out gain
_LEAST_BIAS = 1e-3  # metres RMS; less is not worth the risk of being wrong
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
    """Fits `model`, or the better of the two published ones if it is None.

    `params` must be those that correct nothing: they are the zero model. The weights are those of
    `published` or of `optimizer` if one is given, and face the same judgement as the solver's own.
    """
    zero = params if model else np.zeros(4)
    solver = Solver(scans, settings.pose_mode, model or both_polynomials, zero, size)
    no_model = fitted_model(model or polynomial, params, solver.seen)
    if reason := _coarse_to_fine(solver, scans, size, progress):
        return refusal(no_model, scans, reason)

    found = solver.patches(size)
    folds, back = list(solver.folds(found)), solver.change_to(solver.curve(solver.model, zero)[0])
    whole, nothing = evidence.total(folds, len(back)), np.zeros(len(back), bool)
    functions = [model] if model else list(MODELS.values())
    choices = [~nothing] if model else list(np.repeat(np.eye(2, dtype=bool), 2, axis=1))
    candidates = [Candidate(free, back) for free in choices]
    verdicts = evidence.judge(folds, whole, Candidate(nothing, back), candidates)
    best = int(np.argmax([verdict.gain for verdict in verdicts]))
    verdict, function = verdicts[best], functions[best]

    change, poses = solver.descend(found, whole, candidates[best])
    shown = solver.bias + solver.slopes @ change
    if published:
        weights, poses = published.model.weights, published.poses
    elif optimizer:
        weights = solver.fitted_to(shown, function, params, optimizer, settings.steps)
    else:
        weights = solver.stepped(change) if model else solver.stepped(change)[choices[best]]
    covariance = curves.carried_over(
        verdict.covariance, solver.slopes, solver.curve(function, weights)[1]
    )
    fitted = fitted_model(function, weights, solver.seen, covariance)
    bias = fitted.bias(*solver.seen)
    size_of_bias, band = rms(bias), rms(fitted.band(*solver.seen))
    gain = 200 * verdict.gain / float(np.sum(found.counts))  # the loss is about a half a point
    candidate = {"model": fitted.name, "rms_bias": size_of_bias, "rms_band": band}
    details = (published.details if published else {}) | {
        "patches": len(found.counts),
        "patch_size": size,
        "held_out_gain_percent": gain,
        "held_out_score": verdict.score,
        "candidate": candidate | fitted.curve() | ({"weights": weights} if published else {}),
    }
    progress()

    real, left = rms(shown), rms(bias - shown)
    amount = f"{1e3 * size_of_bias:.1f} ± {1e3 * band:.1f} mm RMS"
    fit = "the published method's fit" if published else "the best fit"
    if not (verdict.score >= _LEAST_SCORE and real >= max(_LEAST_BIAS, band)):
        small = size_of_bias < _LEAST_BIAS
        why = "is too small to matter" if small else "is not borne out by held-out patches"
        text = f"the data support no bias, so the model is zero: {fit} ({amount}) {why}"
    elif not left <= _MOST_LEFT * real:
        text = (
            f"the model is zero: held-out patches show a bias of {1e3 * real:.1f} mm RMS, but "
            f"{fit} misses it by {1e3 * left:.1f} mm"
        ) + "; give the optimiser more steps or another learning rate" * bool(optimizer)
    else:
        how = f"is {1e3 * left:.1f} mm from the curve that " if published or optimizer else ""
        text = (
            f"a bias of {amount} was found ({fitted.name}{', as published' * bool(published)}); "
            f"it {how}lowers the held-out loss by {gain:.1f}%"
        )
        if optimizer:  # the poses go with the curve that it reached
            poses = solver.descend(found, whole, Candidate(nothing, solver.change_to(bias)))[1]
        return Fit(fitted, poses, supported=True, trusted=True, verdict=text, details=details)
    poses = solver.descend(found, whole, Candidate(nothing, back))[1]
    return Fit(no_model, poses, supported=False, trusted=True, verdict=text, details=details)


def _coarse_to_fine(
    solver: Solver, scans: CalibrationScans, size: float, progress: Callable[[], object]
) -> str | None:
    """Improves the poses on large patches, then the model too on final ones; or says why it cannot."""
    if not len(solver.seen[0]):
        return NO_PLANES
    for scale in _COARSE_SIZES:
        for _ in range(_MOST_REPEATS):
            found = solver.patches(scale * size)
            if len(found.counts) < _FEWEST_PATCHES / scale**2:
                travelled = np.ptp(scans.poses[:, :3, 3], axis=0).max()
                return NO_PLANES if travelled > 1 else TOO_LITTLE_MOTION
            if np.mean(found.diverse) < _LEAST_DIVERSE:
                return TOO_LITTLE_MOTION
            count = solver.slopes.shape[1]
            moving = Candidate(free=np.full(count, scale == 1), fixed=np.zeros(count))
            change, poses = solver.descend(
                found, evidence.total(solver.folds(found), count), moving
            )
            moved = found.displacement(solver.poses, poses)
            solver.params, solver.poses = solver.stepped(change), poses
            del found  # the next patches need its memory
            progress()
            if moved < 0.05 * scale * size:
                break
    return None
