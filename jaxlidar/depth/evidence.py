"""Do no harm: judges models on patches that they were not fitted to; on the host.

Systems are as in `curvature`. A candidate is a (weights, k) basis of the models that it allows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

BAND = 2.36  # Student's t for 95%, with the seven degrees of freedom of eight folds

_DAMPING = 1e-4  # of the usual curvature; holds a pose where the scene leaves it open


class Evidence(NamedTuple):
    """Systems in the model's weights alone, counted from the zero model; the poses follow them.

    Attributes:
      whole: of all folds, with the prior.
      training: (folds, ...) the same with each fold left out.
      held_out: (folds, ...) of that fold, under the poses that the others give.
      follow: the best corrections of the poses are `follow @ (1, weights)`.
      loss_at_present: under the model and the poses at which the patches were built.
    """

    whole: np.ndarray
    training: np.ndarray
    held_out: np.ndarray
    follow: np.ndarray
    loss_at_present: float


class Verdict(NamedTuple):
    """A candidate against the zero model, with the poses refitted for both.

    Attributes:
      weights: its fit to all folds.
      gains: by how much it lowers each fold's loss, while that is held out.
      covariance: of the weights, by the jackknife over folds.
    """

    weights: np.ndarray
    gains: np.ndarray
    covariance: np.ndarray


def weigh(folds: Sequence[np.ndarray], zero: np.ndarray, prior: np.ndarray) -> Evidence:
    """Eliminates the poses. `zero` is the step to the zero model, and `prior` a Hessian about it."""
    size, whole = 1 + len(zero), np.sum(folds, axis=0)
    diagonal = np.einsum("ii->i", whole)[size:]
    usual = np.abs(diagonal).reshape(-1, 2, 3).mean(axis=(0, 2))
    diagonal += np.resize(_DAMPING * np.repeat(usual, 3) + 1.0, len(diagonal))
    shift, prior = np.eye(size), np.pad(prior, (1, 0))
    shift[1:, 0] = zero

    def eliminated(system: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = linalg.cho_factor(system[size:, size:], check_finite=False)
        follow = -linalg.cho_solve(factor, system[size:, :size] @ shift, check_finite=False)
        unknowns = np.vstack([shift, follow])
        return shift.T @ system[:size] @ unknowns + prior, unknowns

    training, held_out = [], []
    for fold in folds:
        system, unknowns = eliminated(whole - fold)
        training.append(system)
        held_out.append(unknowns.T @ fold @ unknowns)
    system, unknowns = eliminated(whole)
    return Evidence(
        whole=system,
        training=np.array(training),
        held_out=np.array(held_out),
        follow=unknowns[size:],
        loss_at_present=float(whole[0, 0] / 2),
    )


def judge(evidence: Evidence, basis: np.ndarray) -> Verdict:
    """Fits a candidate with each fold left out in turn, and scores it on that fold."""
    fits, tested = basis @ _fits(evidence, basis), evidence.held_out[:, 1:]
    gains = -np.sum(fits[1:] * (tested[..., :1] + tested[..., 1:] @ fits[1:] / 2), axis=(1, 2))
    covariance = (len(gains) - 1) * np.atleast_2d(np.cov(fits[1:, :, 0].T, bias=True))
    return Verdict(weights=fits[0, :, 0], gains=gains, covariance=covariance)


def score(gains: np.ndarray) -> float:
    """The sum of the folds' gains, over its standard error."""
    return float(gains.sum() / (np.std(gains, ddof=1) * np.sqrt(len(gains)) + 1e-9))


def revealed(
    evidence: Evidence, basis: np.ndarray, others: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The directions in `basis` that keep a curvature of `least` with `others` free; and the rest.

    A direction whose fit is within its band must also have a band of under half its own length.
    """
    hessian = evidence.whole[1:, 1:]
    mixed = others.T @ hessian @ basis
    absorbed = mixed.T @ np.linalg.solve(others.T @ hessian @ others, mixed)
    curvatures, directions = np.linalg.eigh(basis.T @ hessian @ basis - absorbed)
    basis, shown = basis @ directions, curvatures >= least
    if shown.any():
        free = np.hstack([basis[:, shown], others])
        fits = _fits(evidence, free)[:, : shown.sum(), 0]
        bands = BAND * np.sqrt((len(fits) - 2) * fits[1:].var(axis=0))
        shown[shown] = bands < np.maximum(np.abs(fits[0]), 0.5)
    return basis[:, shown], basis[:, ~shown]


def missed(evidence: Evidence, basis: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """The error of a candidate's fit, for each column of weights if those were the truth."""
    mixed = basis.T @ evidence.whole[1:, 1:]
    return truths - basis @ np.linalg.solve(mixed @ basis, mixed @ truths)


def slack(evidence: Evidence, basis: np.ndarray, rise: float) -> np.ndarray:
    """The covariance whose 95% band reaches as far along `basis` as the loss rises by `rise`.

    The jackknife misses an error that all folds share, such as the poses' own.
    """
    hessian = basis.T @ evidence.whole[1:, 1:] @ basis
    return 2 * rise / BAND**2 * basis @ np.linalg.solve(hessian, basis.T)


def _fits(evidence: Evidence, basis: np.ndarray) -> np.ndarray:
    """(1 + folds, k, 1) along `basis`: to all folds, and then with each left out."""
    reduced = basis.T @ np.concatenate([evidence.whole[None], evidence.training])[:, 1:]
    return -np.linalg.solve(reduced[..., 1:] @ basis, reduced[..., :1])
