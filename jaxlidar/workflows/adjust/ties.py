"""What fixes and control points add to the adjustment."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlidar.adjust import Problem, Term

DOWN = np.array([0.0, 0.0, -1.0])

_LEAN = np.radians(0.5)  # by which all that the scans show of the vertical may be off together


@dataclasses.dataclass(frozen=True, eq=False)
class Ties:
    """Measurements of where scans are in a level frame.

    Attributes:
      terms: by their kind.
      priors: of their shared unknowns that are free.
      joined: the scans that they place so well that their stretches can share patches.
      optimism: how many times larger the LiDAR's errors are than its covariances say. Those cover no
        error that scans share, and only such measurements can show one.
      variances: (N,) or one for all scans, that errors which many of them share add to the positions'.
    """

    terms: Mapping[str, Term] = dataclasses.field(default_factory=dict)
    priors: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    joined: tuple[int, ...] = ()
    optimism: float = 1.0
    variances: np.ndarray | float = 0.0

    def applied(self, problem: Problem) -> Problem:
        """The problem with them. They are weighted up, so that the sensor's priors keep their weight."""
        priors = {"down": (DOWN, _LEAN), **self.priors}
        priors = {name: (mean, own / self.optimism) for name, (mean, own) in priors.items()}
        return dataclasses.replace(
            problem,
            groups=np.arange(len(problem.poses)),
            priors=problem.priors | priors,
            terms=(*problem.terms, *(term.weighted(self.optimism) for term in self.terms.values())),
        )

    def with_term(self, kind: str, term: Term, **fields: Any) -> "Ties":
        """In place of any earlier one of that kind."""
        return dataclasses.replace(self, terms={**self.terms, kind: term}, **fields)
