"""Do no harm: judges models on patches that they were not fitted to; on the host."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxlidar.depth.curvature import Quadratic

_POSE_PRIOR = 1e-4  # of the usual curvature; holds a pose where the scene leaves it open
_WEIGHT_PRIOR = 1e-7


class Candidate(NamedTuple):
    """A model as the weights that are `free`; the others take the change in `fixed`."""

    free: np.ndarray
    fixed: np.ndarray


class Verdict(NamedTuple):
    """A candidate against the zero model, with the poses refitted for both.

    Attributes:
      gain: by how much the loss of all folds is lower, each while it is held out.
      score: that gain over its standard error.
      covariance: of the weights, by the jackknife over folds.
    """

    gain: float
    score: float
    covariance: np.ndarray


def total(parts: Iterable[Quadratic], weights: int) -> Quadratic:
    """The sum of the folds, with weak priors that make it positive definite."""
    hessian = gradient = np.zeros(())
    for part in parts:
        hessian, gradient = hessian + part.hessian, gradient + part.gradient
    whole = Quadratic(hessian, gradient)
    diagonal = np.abs(np.diag(whole.hessian))
    kinds = diagonal[weights:].reshape(-1, 2, 3)
    usual = np.broadcast_to(kinds.mean(axis=(0, 2), keepdims=True), kinds.shape).ravel()
    prior = np.concatenate([_WEIGHT_PRIOR * diagonal[:weights], _POSE_PRIOR * usual])
    whole.hessian[np.diag_indices(len(diagonal))] += prior + 1.0
    return whole


def whitening(whole: Quadratic, candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`start` and `basis` of x = start + basis y, in which the candidate's loss has unit curvature,
    and the Gauss-Newton step in y. y is padded to the size of x."""
    size, weights = len(whole.gradient), len(candidate.free)
    free = np.flatnonzero(np.pad(candidate.free, (0, size - weights), constant_values=True))
    root = linalg.cholesky(whole.hessian[np.ix_(free, free)], check_finite=False)
    basis = np.zeros((size, size), np.float32)
    basis[np.ix_(free, free)] = linalg.lapack.dtrtri(root)[0]
    start = np.pad(np.where(candidate.free, 0, candidate.fixed), (0, size - weights))
    return start, basis, -basis.T @ np.float32(whole.gradient + whole.hessian @ start)


def judge(
    folds: Sequence[Quadratic], whole: Quadratic, zero: Candidate, candidates: Sequence[Candidate]
) -> list[Verdict]:
    """Fits every candidate with each fold left out in turn, and scores it on that fold."""
    w = len(zero.free)
    losses = np.zeros((1 + len(candidates), len(folds)))
    fits = np.zeros((1 + len(candidates), len(folds), w))
    for k, fold in enumerate(folds):
        hessian, gradient = whole.hessian - fold.hessian, whole.gradient - fold.gradient
        # The best poses are linear in the weights: poses = follow @ (weights, 1).
        pulls = np.column_stack([hessian[w:, :w], gradient[w:]])
        follow = -linalg.solve(hessian[w:, w:], pulls, assume_a="pos", check_finite=False)
        reduced = np.column_stack([hessian[:w, :w], gradient[:w]]) + hessian[:w, w:] @ follow
        for c, (free, fixed) in enumerate((zero, *candidates)):
            x = np.append(np.where(free, 0, fixed), 1.0)
            x[:w][free] = -np.linalg.solve(reduced[free][:, :w][:, free], reduced[free] @ x)
            losses[c, k], fits[c, k] = fold.change(np.append(x[:w], follow @ x)), x[:w]
    verdicts = []
    for gains, fit in zip(losses[0] - losses[1:], fits[1:], strict=True):
        error = np.std(gains, ddof=1) * np.sqrt(len(folds)) + 1e-9
        covariance = (len(folds) - 1) * np.atleast_2d(np.cov(fit.T, bias=True))
        verdicts.append(Verdict(float(gains.sum()), float(gains.sum() / error), covariance))
    return verdicts
