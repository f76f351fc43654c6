"""What control points say of each other: who is mistyped, and how far the map really drifts.

This is Baarda's data snooping with an unknown variance factor. It works on the misfits of a map that the
points have not bent, and on the covariance that the adjustment gives that map at the points.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

WEAK = 1.0  # metres; points with this error do not bend a map

_FACTORS = np.geomspace(1, 30, 13)  # the real recordings' errors reach 29 times their covariances'
_LOOSE = 0.25  # square metres, above which a variance is of the frame or a break, and not of drift
_UNKNOWN = 100.0  # square metres, above which a point cannot be told from the others
_CONFIDENCE, _SURELY = 0.999, 25.0  # of the F test; and a chi-squared under the greatest factor
_LEAST_TYPO = 0.08  # metres


class Snooped(NamedTuple):
    """Which of K points are kept, the factor on the map's errors, and (K, 3) leave-one-out residuals.

    A residual is NaN if the other points cannot place that one.
    """

    is_kept: np.ndarray
    optimism: float
    left_out: np.ndarray


def snooped(residuals: np.ndarray, hat: np.ndarray, sigmas: np.ndarray) -> Snooped:
    """From `NormalEquations.influence` of points with errors of `WEAK`, whose true ones are `sigmas`."""
    shares, axes = np.linalg.eigh(np.eye(len(hat)) - (hat + hat.T) / 2)
    shares = shares.clip(1e-6, 1)
    misfits, variances = WEAK * axes @ (residuals @ axes / shares), WEAK**2 * (1 / shares - 1)
    is_loose, is_kept = variances > _LOOSE, np.ones(len(sigmas), bool)
    scaled = np.where(is_loose, 1, _FACTORS[:, None] ** 2) * variances
    covariances = (axes * scaled[:, None]) @ axes.T + np.diag(np.repeat(sigmas**2, 3))
    while True:
        rows = np.repeat(is_kept, 3)
        costs, tests, errors, spreads = map(
            np.array,
            zip(*(_tested(own[rows][:, rows], misfits[rows]) for own in covariances), strict=True),
        )
        # Each point is tested under the factor that is likeliest without it.
        without = costs[:, None] - tests - np.linalg.slogdet(spreads)[1]
        each, own = np.arange(is_kept.sum()), np.argmin(without, axis=0)
        redundancy = rows.sum() - 3 - is_loose.sum()
        limit = 3 * special.fdtri(3, redundancy, _CONFIDENCE) if redundancy > 0 else np.inf
        is_typo = (tests[own, each] > limit) | (tests[-1] > _SURELY)
        is_typo &= np.linalg.norm(errors[own, each], axis=1) > _LEAST_TYPO
        if not is_typo.any():
            break
        is_kept[
            np.flatnonzero(is_kept)[np.argmin(np.where(is_typo, without[own, each], np.inf))]
        ] = False
        if not is_kept.any():
            return Snooped(is_kept, 1.0, np.full((len(sigmas), 3), np.nan))
    best, left_out = int(np.argmin(costs)), np.full((len(sigmas), 3), np.nan)
    is_known = np.einsum("kii->k", spreads[0]) < _UNKNOWN
    left_out[is_kept] = np.where(is_known[:, None], errors[best], np.nan)
    return Snooped(is_kept, float(_FACTORS[best]), left_out)


def _tested(covariance: np.ndarray, misfits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Twice the negative log likelihood; and each point's chi-squared, error and covariance by the others."""
    factor, count = linalg.cho_factor(covariance), len(misfits) // 3
    information = linalg.cho_solve(factor, np.eye(len(misfits)))
    pulls = (information @ misfits).reshape(count, 3)
    spreads = np.linalg.inv(np.einsum("kikj->kij", information.reshape(count, 3, count, 3)))
    errors = np.einsum("kij,kj->ki", spreads, pulls)
    cost = misfits @ pulls.ravel() + 2 * np.log(factor[0].diagonal()).sum()
    return cost, np.sum(errors * pulls, axis=1), errors, spreads
