"""What control points say of each other: who is mistyped, and how far the map really drifts.

This is Baarda's data snooping with unknown variances. It works on the misfits of a map that the
points have not bent, and on the covariance that the adjustment gives that map at the points.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

WEAK = 1.0  # metres; points with this error do not bend a map
SCALE = 0.001  # of the map's lengths; on the real recordings they are off by up to that

_FACTORS = np.geomspace(1, 30, 9)  # the real recordings' errors reach 29 times their covariances'
_EXTRAS = (0.0, 0.02, 0.04, 0.08)  # metres by which a mark may be missed in the map
_LOOSE = 0.25  # square metres, above which a variance is of the frame or a break, and not of drift
_UNKNOWN = 100.0  # square metres, above which a point cannot be told from the others
_CONFIDENCE, _SURELY = 0.999, 25.0  # of the F test; and a chi-squared under the greatest errors
_LEAST_TYPO = 0.08  # metres


class Snooped(NamedTuple):
    """What K points say.

    Attributes:
      is_kept: which of them are not mistyped.
      optimism: the factor on the map's errors.
      extra: the error that they have besides their own, in metres.
      left_out: (K, 3) leave-one-out residuals; NaN where the other points cannot place that one.
    """

    is_kept: np.ndarray
    optimism: float
    extra: float
    left_out: np.ndarray


def snooped(
    residuals: np.ndarray, hat: np.ndarray, sigmas: np.ndarray, arms: np.ndarray
) -> Snooped:
    """From `NormalEquations.influence` of points with errors of `WEAK`, whose true ones are `sigmas`.

    (K, 3) `arms` are their places, if the map's scale is free; else zero.
    """
    shares, axes = np.linalg.eigh(np.eye(len(hat)) - (hat + hat.T) / 2)
    shares = shares.clip(1e-6, 1)
    misfits, variances = WEAK * axes @ (residuals @ axes / shares), WEAK**2 * (1 / shares - 1)
    is_loose, is_kept = variances > _LOOSE, np.ones(len(sigmas), bool)
    trials = np.array(list(itertools.product(_FACTORS, _EXTRAS)))
    covariances = [
        axes * np.where(is_loose, 1, factor**2) * variances @ axes.T
        + np.diag(np.repeat(sigmas**2 + extra**2, 3))
        + SCALE**2 * np.outer(arms, arms)
        for factor, extra in trials
    ]
    left_out = np.full((len(sigmas), 3), np.nan)
    while (rows := np.repeat(is_kept, 3)).any():
        found = (_tested(own[rows][:, rows], misfits[rows]) for own in covariances)
        costs, tests, errors, spreads = map(np.array, zip(*found, strict=True))
        costs += 2 * np.log(
            trials[:, 0]
        )  # few points say little, and a soft map follows their noise
        # Each point is tested under the errors that are likeliest without it.
        without = costs[:, None] - tests - np.linalg.slogdet(spreads)[1]
        own = np.argmin(without, axis=0), np.arange(is_kept.sum())
        redundancy = rows.sum() - 4 - is_loose.sum()
        limit = 3 * special.fdtri(3, redundancy, _CONFIDENCE) if redundancy > 0 else np.inf
        is_typo = (tests[own] > limit) | (tests[-1] > _SURELY)
        is_typo &= np.linalg.norm(errors[own], axis=1) > _LEAST_TYPO
        if not is_typo.any():
            is_known = np.einsum("kii->k", spreads[0]) < _UNKNOWN
            left_out[is_kept] = np.where(is_known[:, None], errors[np.argmin(costs)], np.nan)
            break
        is_kept[np.flatnonzero(is_kept)[np.argmin(np.where(is_typo, without[own], np.inf))]] = False
    optimism, extra = trials[np.argmin(costs)].tolist()
    return Snooped(is_kept=is_kept, optimism=optimism, extra=extra, left_out=left_out)


def _tested(covariance: np.ndarray, misfits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Twice the negative log likelihood; and each point's chi-squared, error and covariance by the others."""
    factor, count = linalg.cho_factor(covariance), len(misfits) // 3
    information = linalg.cho_solve(factor, np.eye(len(misfits)))
    pulls = (information @ misfits).reshape(count, 3)
    spreads = np.linalg.inv(np.einsum("kikj->kij", information.reshape(count, 3, count, 3)))
    errors = np.einsum("kij,kj->ki", spreads, pulls)
    cost = misfits @ pulls.ravel() + 2 * np.log(factor[0].diagonal()).sum()
    return cost, np.sum(errors * pulls, axis=1), errors, spreads
