"""The built-in model of the sensor as one vector of weights: their priors, and how they move points."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlidar.adjust.sensor import Slopes
from jaxlidar.depth.beams import Beams, error_directions
from jaxlidar.depth.models import MODELS, SPLINE_KNOTS, zero_weights
from jaxlidar.geometry.vectors import Vec
from jaxlidar.workflows.adjust.sensor import USUAL_OFFSETS

# The priors' standard deviations. Those of the beams are for elevation, range and azimuth.
_USUAL_BEAM = np.array([np.radians(0.15), 0.02, np.radians(0.15)])
_USUAL_WEIGHT = {"polynomial": 0.02, "scaled_polynomial": 0.003, "quartic": 0.003, "spline": 0.1}
_ANGLES = np.linspace(0, np.pi / 2, 4097)


class Parts(NamedTuple):
    """Which weights a model has.

    Attributes:
      beams: `common` for an elevation and a range that all share, `each` for deviations too, or None.
      curve: one of `MODELS`, or None.
      half: of a spline: 0 for its part at any depth, 1 for that which grows with it; None for both.
    """

    beams: str | None = None
    curve: str | None = None
    half: int | None = None

    @property
    def grows_with_depth(self) -> bool:
        """Whether its curve is proportional to the depth."""
        return self.curve in ("scaled_polynomial", "quartic") or self.half == 1


class Rays(NamedTuple):
    """Points as a model sees them.

    Attributes:
      points: (3, n) in their sensor frames, as they were measured.
      angles: (n,) of incidence.
      cones: (n,) the cone below each, plus how far it is towards the next.
    """

    points: np.ndarray
    angles: np.ndarray
    cones: np.ndarray


class Unknowns:
    """The common elevation and range; three deviations for each cone; then each of `curves`.

    Attributes:
      cones: whose deviations they are.
      sigmas: of the weights' prior.
      of_curve: the weights of each curve.
    """

    def __init__(self, cones: Beams, curves: list[str]) -> None:
        self.cones, self._first_curve = cones, 2 + 3 * len(cones.elevations)
        counts = [len(zero_weights(name)) for name in curves]
        starts = itertools.accumulate(counts, initial=self._first_curve)
        self.of_curve = {
            name: np.arange(*ends)
            for name, ends in zip(curves, itertools.pairwise(starts), strict=True)
        }
        of_curves = np.repeat([_USUAL_WEIGHT[name] for name in curves], counts)
        self.sigmas = np.r_[USUAL_OFFSETS, np.tile(_USUAL_BEAM, len(cones.elevations)), of_curves]
        # Each weight's curve is a(angle) + b(angle) depth.
        tried: np.ndarray = np.array([[0.0], [1.0]])
        ends = [
            MODELS[name](unit, tried, _ANGLES) + 0 * tried  # type: ignore[arg-type]
            for name, count in zip(curves, counts, strict=True)
            for unit in np.eye(count)
        ]
        self._curves = np.diff(np.reshape(ends, (-1, 2, len(_ANGLES))), axis=1, prepend=0)

    def columns(self, *models: Parts) -> np.ndarray:
        """The weights that any of these has."""
        found = [np.zeros(0, int)]
        for beams, curve, half in models:
            found.append(np.arange({None: 0, "common": 2, "each": self._first_curve}[beams]))
            if curve:
                own = self.of_curve[curve]
                found.append(own if half is None else own.reshape(2, SPLINE_KNOTS)[half])
        return np.unique(np.concatenate(found))

    def slopes(self, rays: Rays, columns: np.ndarray) -> tuple[Slopes, ...]:
        """Of these points by those weights, for elevation, range and azimuth."""
        count, ways = len(rays.angles), [list[tuple[np.ndarray, np.ndarray]]() for _ in range(3)]
        if 0 in columns:
            for way in range(2):
                ways[way].append((np.full(count, way), np.ones(count)))
        if 2 in columns:
            lower = np.minimum(rays.cones.astype(int), len(self.cones.elevations) - 2)
            for way, own in enumerate(ways):
                own.append((2 + 3 * lower + way, lower + 1 - rays.cones))
                own.append((5 + 3 * lower + way, rays.cones - lower))
        depths = np.linalg.norm(rays.points, axis=0)
        places = np.rint(rays.angles / _ANGLES[1]).astype(int)
        for column in columns[columns >= self._first_curve]:
            level, growing = self._curves[column - self._first_curve].take(places, axis=1)
            ways[1].append((np.full(count, column), level + growing * depths))
        return tuple(
            Slopes(np.array(direction), *map(np.array, zip(*own, strict=True)))
            for direction, own in zip(error_directions(Vec(*rays.points)), ways, strict=True)
            if own
        )

    def metrics(self, rays: Rays) -> tuple[np.ndarray, np.ndarray]:
        """Quadratic forms of the weights: the mean square by which the beams, and the curve, move points."""
        size = len(self.sigmas)
        total, everyone = np.zeros((size, size)), np.arange(len(rays.angles))
        for way in self.slopes(rays, np.arange(size)):
            moves = np.zeros((size, len(everyone)))
            moves[way.columns, everyone] = way.values * np.linalg.norm(way.directions, axis=0)
            total += moves @ moves.T / len(everyone)
        is_curve = np.arange(size) >= self._first_curve
        return total * np.outer(~is_curve, ~is_curve), total * np.outer(is_curve, is_curve)

    def offsets(self) -> np.ndarray:
        """(cones, 3, weights) the matrix that gives each cone's offsets."""
        unit = np.eye(len(self.sigmas))
        return unit[2 : self._first_curve].reshape(-1, 3, len(unit)) + np.pad(
            unit[:2], ((0, 1), (0, 0))
        )


def moves(slopes: tuple[Slopes, ...], weights: np.ndarray) -> np.ndarray | float:
    """(3, n) measured minus true positions."""
    return sum(way.directions * way.errors(weights) for way in slopes)
