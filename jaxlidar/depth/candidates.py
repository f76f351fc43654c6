"""The models of a sensor that a calibration tries, and the choice among them; on the host.

Weights are those of `curvature`, counted from the zero model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxlidar.depth.beams import Beams
from jaxlidar.depth.evidence import BAND, Evidence, Verdict, judge, missed, revealed, score, slack
from jaxlidar.depth.models import SPLINE_KNOTS, WEIGHTS

LEAST_SCORE = 2.0  # standard errors of the held-out gain
LEAST_EFFECT = 1e-3  # metres RMS; less is not worth the risk of being wrong

_USUAL_OFFSETS = np.array([np.radians(0.15), 0.02])  # of a beam's elevation and range
_LEAST_VISIBLE = 0.03  # of the noise: what usual offsets must add to the residuals, to be fitted
_LEAST_SHOWN = 0.03  # of how far a model moves points: what it must take off their residuals
# Shares of the loss. Errors that no model has give less than these to any model, or any freer one.
_LEAST_GAIN, _LEAST_LEAD = 0.002, 0.005
_USUAL_BEND = 0.03  # metres: the second difference of a spline's weights
_WEIGHT_PRIOR = 1e-7  # of a weight's own curvature


class Unknowns(NamedTuple):
    """What the weights mean.

    Attributes:
      slopes: (n, k) of the bias at some points, by the curve's weights.
      named: those weights are `every_model`'s, and not a user's.
      cones: those whose offsets follow; None if there are none.
      probes: (m, 3) some of the scans' points.
      points: how many are in the loss.
      noise: their usual distance from their planes.
    """

    slopes: np.ndarray
    named: bool
    cones: Beams | None
    probes: np.ndarray
    points: int
    noise: float


class Effect(NamedTuple):
    """How far a part of a model moves points, and its 95% band, in metres RMS."""

    size: float
    band: float

    @property
    def matters(self) -> bool:
        """Whether it is large enough, and clear of its band."""
        return self.size >= max(LEAST_EFFECT, self.band)


class Candidate(NamedTuple):
    """A model as it was judged.

    Attributes:
      curve: the name of its bias model, or None.
      beams: `common` for offsets that all beams share, `each`, or None.
      freedom: how many weights it has.
      hidden: (weights, k) its error by each usual combination of offsets that the motion does not
        reveal, and that is so left at zero.
      verdict: on held-out patches.
      of_curve: the effect of its bias model.
      of_beams: that of its beams' offsets.
      slack: the covariance of the changes of its weights that the loss cannot tell from other errors.
      cost: the gain that it needs, for moving points as far as it does.
    """

    curve: str | None
    beams: str | None
    freedom: int
    hidden: np.ndarray
    verdict: Verdict
    of_curve: Effect
    of_beams: Effect
    slack: np.ndarray
    cost: float

    @property
    def gain(self) -> float:
        """By how much the loss of all folds is lower, each while it is held out."""
        return float(self.verdict.gains.sum())

    @property
    def merit(self) -> np.ndarray:
        """Each fold's gain, less its share of the cost."""
        return self.verdict.gains - self.cost / len(self.verdict.gains)

    @property
    def is_supported(self) -> bool:
        """Whether held-out patches bear it out, and each of its parts matters."""
        parts = (self.curve, self.of_curve), (self.beams, self.of_beams)
        matters = all(effect.matters for name, effect in parts if name)
        return matters and score(self.merit) >= LEAST_SCORE


def prior_of(unknowns: Unknowns, curvatures: np.ndarray) -> np.ndarray:
    """The Hessian of a prior that keeps a spline smooth and the offsets usual."""
    count = unknowns.slopes.shape[1]
    curve = np.diag(1 + _WEIGHT_PRIOR * curvatures[:count])
    if unknowns.named:
        bends = np.diff(np.eye(SPLINE_KNOTS + 1)[:, 1:], 2, axis=0) / _USUAL_BEND
        curve[WEIGHTS["spline"], WEIGHTS["spline"]] += np.kron(np.eye(2), bends.T @ bends)
    cones = _cone_count(unknowns)
    offsets = np.eye(cones) - 1 / (
        cones + 1
    )  # the inverse of a variance of its own and a shared one
    return linalg.block_diag(curve, np.kron(offsets, np.diag(_USUAL_OFFSETS**-2)))


def judged(evidence: Evidence, unknowns: Unknowns, names: Sequence[str]) -> list[Candidate]:
    """Each of the bias models `names`, or none, with each kind of beam offsets, or none."""
    count, cones = unknowns.slopes.shape[1], _cone_count(unknowns)
    weights = np.eye(count + 2 * cones)
    curves: list[tuple[str | None, np.ndarray]] = [(None, weights[:, :0])]
    for name in names:
        own = weights[:, WEIGHTS[name] if unknowns.named else slice(count)]
        halves = np.hsplit(own, 2) if name == "spline" else []  # at any depth, or growing with it
        curves += [(name, basis) for basis in (*halves, own)]
    metrics, candidates = _metrics(unknowns), []
    for curve, of_curve in curves:
        kinds = {None: (weights[:, :0],) * 2} | _offsets(evidence, unknowns, of_curve)
        for beams, (shown, hidden) in kinds.items():
            if shown.size if beams else curve:
                basis = np.hstack([of_curve, shown])
                verdict = judge(evidence, basis)
                effects = [_effect(verdict, metric) for metric in metrics]
                moved = np.hypot(effects[0].size, effects[1].size) / unknowns.noise
                candidate = Candidate(
                    curve=curve,
                    beams=beams,
                    freedom=basis.shape[1] + hidden.shape[1],
                    hidden=missed(evidence, basis, hidden),
                    verdict=verdict,
                    of_curve=effects[0],
                    of_beams=effects[1],
                    slack=slack(evidence, basis, _LEAST_GAIN * evidence.loss_at_present),
                    cost=evidence.loss_at_present * ((_LEAST_SHOWN * moved) ** 2 + _LEAST_GAIN),
                )
                candidates.append(candidate)
    return candidates


def _offsets(
    evidence: Evidence, unknowns: Unknowns, curve: np.ndarray
) -> dict[str | None, tuple[np.ndarray, np.ndarray]]:
    """For each kind of beam offsets, the directions that are revealed beside a curve's; and the rest.

    What all beams share comes first. So where the motion leaves a choice, as a level drive does
    by not showing a stretch in height, the beams differ from one another as little as they can.
    """
    cones = _cone_count(unknowns)
    if not cones:
        return {}
    usual = np.eye(len(curve))[:, -2 * cones :] * np.tile(_USUAL_OFFSETS, cones)
    shared, least = np.tile(np.eye(2), (cones, 1)), unknowns.points * _LEAST_VISIBLE**2
    tried, held = np.hsplit(usual @ shared, [1 if _mimics_range(unknowns, curve) else 2])
    shown, hidden = revealed(evidence, tried, curve, max(least, 2))  # the prior gives 1
    common = shown, np.hstack([hidden, held])
    others, least = np.hstack([curve, common[0]]), 1 + max(least / cones, 1)
    own = revealed(evidence, usual @ linalg.null_space(shared.T), others, least)
    each = np.hstack([common[0], own[0]]), np.hstack([common[1], own[1]])
    return {"common": common, "each": each} if own[0].size else {"common": common}


def _mimics_range(unknowns: Unknowns, curve: np.ndarray) -> bool:
    """Whether a curve has a part that does not grow with depth; a user's may have.

    A bias of c (1 - 1 / cos) looks exactly like a common range offset of c. With both free, a curve
    of the wrong shape would borrow that one, and shift every surface by centimetres.
    """
    first = WEIGHTS["spline"].start
    level = np.r_[WEIGHTS["polynomial"], first : first + SPLINE_KNOTS]
    return bool(curve[level].any() if unknowns.named else curve.size)


def chosen(candidates: Sequence[Candidate], loss: float) -> Candidate | None:
    """The simplest of the supported ones that the best does not clearly beat.

    It must do so with and without their costs. Some models differ only by a shift of every surface
    along its normal, which no patch shows, and the one that moves points least is no truer.
    """
    supported = [candidate for candidate in candidates if candidate.is_supported]
    if not supported:
        return None
    best, lead = max(supported, key=lambda candidate: candidate.merit.sum()), _LEAST_LEAD * loss

    def is_beaten(other: Candidate) -> bool:
        leads = best.merit - other.merit, best.verdict.gains - other.verdict.gains
        return all(score(each - lead / len(each)) >= LEAST_SCORE for each in leads)

    rivals = [candidate for candidate in supported if not is_beaten(candidate)]
    return min(rivals, key=lambda candidate: (candidate.freedom, -candidate.merit.sum()))


def offset_covariance(candidate: Candidate, cones: int) -> np.ndarray:
    """Of its (cones, 2) offsets, flattened. What is hidden is as uncertain as usual offsets are."""
    covariance = (
        candidate.verdict.covariance + candidate.slack + candidate.hidden @ candidate.hidden.T
    )
    return covariance[-2 * cones :, -2 * cones :]


def displacement(unknowns: Unknowns, step: np.ndarray) -> float:
    """How far a step of the weights moves points, in metres RMS."""
    return float(np.sqrt(sum(step @ metric @ step for metric in _metrics(unknowns)) + 1e-18))


def _cone_count(unknowns: Unknowns) -> int:
    return 0 if unknowns.cones is None else len(unknowns.cones.elevations)


def _metrics(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """Quadratic forms of the weights: the mean squared displacement by the curve, and by the beams."""
    slopes, cones, squares = unknowns.slopes, _cone_count(unknowns), np.zeros(0)
    if unknowns.cones is not None:
        depths = np.linalg.norm(unknowns.probes, axis=1)
        sines = np.sin(unknowns.cones.elevations)
        nearest = np.searchsorted((sines[1:] + sines[:-1]) / 2, unknowns.probes[:, 2] / depths)
        sums = [np.bincount(nearest, lever**2, cones) for lever in (depths, np.ones(len(depths)))]
        squares = np.column_stack(sums).ravel() / len(depths)
    curve = np.pad(slopes.T @ slopes / len(slopes), (0, 2 * cones))
    return curve, np.diag(np.pad(squares, (slopes.shape[1], 0)))


def _effect(verdict: Verdict, metric: np.ndarray) -> Effect:
    squares = verdict.weights @ metric @ verdict.weights, np.sum(metric * verdict.covariance)
    size, error = np.sqrt(np.maximum(squares, 0)).tolist()
    return Effect(size=size, band=BAND * error)
