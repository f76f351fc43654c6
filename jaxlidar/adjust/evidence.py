"""Do no harm: judges linear sensor models on stretches of the path that they were not fitted on.

It works on the host, on the adjustment's normal equations with the planes and poses eliminated. A *system*
is a symmetric matrix S in the weights w of the shared unknown `model`, with loss(w) = (1, w) S (1, w) / 2.
"""

from typing import NamedTuple

import numpy as np

from jaxlidar.adjust.jacobians import PatchRows, term_rows
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.problem import Problem
from jaxlidar.adjust.threads import each

FOLDS = 8
BAND = 2.36  # Student's t for 95%, with the seven degrees of freedom of eight folds


class Evidence(NamedTuple):
    """What the patches say about the weights.

    Attributes:
      systems: (FOLDS, 1 + K, 1 + K) of each stretch.
      terms: the system of the sparse terms, which no fit leaves out.
      sigmas: (K,) of the weights' prior, whose mean is zero.
      loss: at the present weights.
    """

    systems: np.ndarray
    terms: np.ndarray
    sigmas: np.ndarray
    loss: float


class Fit(NamedTuple):
    """A model with some of the weights, against the zero model; the poses follow both.

    Attributes:
      weights: (K,) fitted to all stretches.
      gains: by how much it lowers each stretch's loss, when it is fitted to the others.
      covariance: (K, K) by the jackknife, plus that of the posterior, which covers what is not revealed.
      unrevealed: how many combinations of the weights the prior holds more than the data do.
    """

    weights: np.ndarray
    gains: np.ndarray
    covariance: np.ndarray
    unrevealed: int


def stretches(problem: Problem) -> list[np.ndarray]:
    """Each point's fold, block by block: that of its patch's mean scan, with as many points in each."""
    means = [
        (np.bincount(block.owners, block.scans) / np.bincount(block.owners))[block.owners]
        for block in problem.patches
    ]
    borders = np.quantile(np.concatenate(means), np.arange(1, FOLDS) / FOLDS)
    return [np.searchsorted(borders, own) for own in means]


def weigh(problem: Problem) -> Evidence:
    """For a problem whose patches have slopes, and whose `model` has a prior."""
    equations, sigmas = NormalEquations(problem), problem.priors["model"][1]
    step, columns = equations.step(), equations.layout.shared["model"]
    responses = equations.responses("model") / sigmas
    following = np.linalg.solve(responses[columns].T / sigmas, responses.T).T / sigmas
    to_zero = step - following @ (problem.shared["model"] + step[columns])
    changes = np.column_stack([to_zero, following])

    def of_block(pair: tuple[PatchRows, np.ndarray]) -> np.ndarray:
        block, folds = pair
        effects = block.unabsorbed(block.jacobian @ changes)
        effects[:, 0] += block.residuals
        return np.array([own.T @ own for own in (effects[folds == k] for k in range(FOLDS))])

    systems = np.sum(
        each(of_block, list(zip(equations.blocks, stretches(problem), strict=True))), 0
    )
    terms = np.zeros(systems.shape[1:])
    for term in (term for term in problem.terms if len(term.scans)):
        jacobian, residuals = term_rows(problem, equations.layout, term, term.kernel)
        effects = jacobian @ changes
        effects[:, 0] += residuals
        terms += effects.T @ effects
    return Evidence(systems=systems, terms=terms, sigmas=sigmas, loss=equations.misfit / 2)


def fitted(evidence: Evidence, columns: np.ndarray, tempering: float = 1.0) -> Fit:
    """The model whose other weights are zero. The posterior takes the data for `tempering` times weaker."""
    sigmas, size = evidence.sigmas[columns], len(evidence.sigmas)
    own, scales = np.append(0, 1 + columns), np.append(1, sigmas)
    held_out = evidence.systems[:, own[:, None], own] * np.outer(scales, scales)
    whole = held_out.sum(axis=0) + evidence.terms[np.ix_(own, own)] * np.outer(scales, scales)
    unit = np.eye(len(columns))
    systems = np.concatenate([whole[None], whole - held_out])[:, 1:]
    fits = -np.linalg.solve(systems[..., 1:] + unit, systems[..., :1])[..., 0]
    curvatures, directions = np.linalg.eigh(whole[1:, 1:] / tempering)
    spread = fits[1:] - fits[1:].mean(axis=0)
    within = (FOLDS - 1) / FOLDS * spread.T @ spread + directions / (1 + curvatures) @ directions.T
    weights, covariance = np.zeros(size), np.zeros((size, size))
    weights[columns], covariance[np.ix_(columns, columns)] = (
        fits[0] * sigmas,
        within * np.outer(sigmas, sigmas),
    )
    return Fit(weights, gains(held_out, fits[1:]), covariance, int(np.sum(curvatures < 1)))


def gains(systems: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By how much (K,) weights, or some for each system, lower the systems' losses."""
    halfway = systems[:, 1:, 0] + (systems[:, 1:, 1:] @ weights[..., None])[..., 0] / 2
    return -np.sum(weights * halfway, axis=-1)


def score(gains: np.ndarray) -> float:
    """The sum of the folds' gains, over its standard error."""
    return float(gains.sum() / (np.std(gains, ddof=1) * np.sqrt(len(gains)) + 1e-9))
