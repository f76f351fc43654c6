"""The built-in models that a calibration tries, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.adjust.evidence import BAND, Evidence, Fit, fitted, score
from jaxlidar.workflows.depth.key_problem import KeyProblem
from jaxlidar.workflows.depth.unknowns import Parts

LEAST_SCORE = 2.0  # standard errors of the held-out gain
LEAST_EFFECT = 1e-3  # metres RMS; less is not worth the risk of being wrong
# Shares of the loss. Errors that no model has give less than these to any model, or any freer one.
LEAST_GAIN, _LEAST_LEAD = 0.002, 0.005
_CLEAR_GAIN = 0.02  # of a model that is within its own band; `arcade` gives a false spline 0.5%
_LEAST_SHOWN = 0.03  # of how far a model moves points: what it must take off their residuals


class Effect(NamedTuple):
    """How far a part of a model moves points, and its 95% band, in metres RMS."""

    size: float
    band: float


class Candidate(NamedTuple):
    """A model as it was judged.

    Attributes:
      parts: that it has.
      freedom: how many weights those are.
      fit: on held-out stretches.
      of_beams: the effect of its beams' offsets.
      of_curve: that of its bias model.
      merits: each stretch's gain, less its share of a cost for moving points as far as it does.
      is_supported: the stretches bear it out, and each of its parts matters.
    """

    parts: Parts
    freedom: int
    fit: Fit
    of_beams: Effect
    of_curve: Effect
    merits: np.ndarray
    is_supported: bool


def offered(curves: Sequence[str], beams: bool) -> list[Parts]:
    """Each of the bias models, or none, with each kind of beam offsets, or none."""
    halves = [(name, half) for name in curves for half in (None, *[0, 1] * (name == "spline"))]
    kinds = (None, "common", "each") if beams else (None,)
    return [Parts(kind, *curve) for curve in [(None, None), *halves] for kind in kinds][1:]


def judged(keys: KeyProblem, evidence: Evidence, parts: Parts) -> Candidate:
    """Its band also covers any change that raises the loss by under `LEAST_GAIN`.

    The jackknife misses an error that all stretches share, such as the poses' own.
    """
    columns, least = keys.unknowns.columns(parts), LEAST_GAIN * evidence.loss
    fit = fitted(evidence, columns, tempering=1 + 2 * least / BAND**2)
    effects = []
    for metric in keys.metrics:
        squares = fit.weights @ metric @ fit.weights, np.sum(metric * fit.covariance)
        size, error = np.sqrt(np.maximum(squares, 0)).tolist()
        effects.append(Effect(size=size, band=BAND * error))
    matters = all(e.size >= LEAST_EFFECT for e, has in zip(effects, parts, strict=False) if has)
    # A small gain can be real where the correction is not, if patches barely show most of that.
    along = np.add(*keys.metrics) @ fit.weights
    is_known = BAND**2 * along @ fit.covariance @ along < (along @ fit.weights) ** 2
    moved = keys.moved(fit.weights) / keys.noise
    merits = fit.gains - evidence.loss * (_LEAST_SHOWN * moved) ** 2 / len(fit.gains)
    is_supported = matters and helps(merits, least if is_known else _CLEAR_GAIN * evidence.loss)
    return Candidate(
        parts=parts,
        freedom=len(columns),
        fit=fit,
        of_beams=effects[0],
        of_curve=effects[1],
        merits=merits,
        is_supported=is_supported,
    )


def helps(gains: np.ndarray, least: float) -> bool:
    """Whether the held-out gains add up to clearly more than `least`."""
    return score(gains - least / len(gains)) >= LEAST_SCORE


def chosen(candidates: Sequence[Candidate], loss: float) -> Candidate | None:
    """The simplest of the supported ones that the best does not clearly beat.

    A range offset c and a bias of c (1 - 1 / cos) differ by a shift of every surface along its normal,
    which no patch shows. Either alone may be the truth, however far it moves points; but a model with both
    pays for that, or a curve of the wrong shape would borrow centimetres of range. Beams can mimic
    a curve at little cost, so one that exceeds its band beside them is kept; and if it grows with depth,
    it cannot be borrowing range, and need not pay.
    """
    supported = [candidate for candidate in candidates if candidate.is_supported]
    if not supported:
        return None
    best, lead = max(supported, key=lambda candidate: candidate.merits.sum()), _LEAST_LEAD * loss

    def is_beaten(other: Candidate) -> bool:
        has_both = other.parts.beams and other.parts.curve
        is_worse = has_both or helps(best.fit.gains - other.fit.gains, lead)
        return bool(is_worse) and helps(best.merits - other.merits, lead)

    choice = _simplest([candidate for candidate in supported if not is_beaten(candidate)])
    with_curves = [
        other
        for other in supported
        if choice.parts.beams == other.parts.beams == "each"
        and other.of_curve.size > other.of_curve.band
        and (other.parts.grows_with_depth or not is_beaten(other))
    ]
    closest = max([choice, *with_curves], key=lambda candidate: candidate.fit.gains.sum())
    as_close = [c for c in with_curves if not helps(closest.fit.gains - c.fit.gains, lead)]
    return _simplest(as_close) if as_close else choice


def _simplest(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: (candidate.freedom, -candidate.merits.sum()))
