"""Any sensor model as a table over its inputs, which can be stored with no code."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.depth.beams import Beams, between_cones
from jaxlidar.depth.sensors import Features
from jaxlidar.geometry.vectors import safe_norm, safe_sqrt, stacked

INPUTS = ("depth", "azimuth", "elevation", "angle", "beam", "intensity", "time")
MOST_CELLS = 1 << 16

_GOOD_ENOUGH = 5e-5  # metres RMS
_MOST_NODES = 257


class Table(NamedTuple):
    """Errors on a grid, between whose nodes they are linear, and beyond which they stay level.

    Attributes:
      nodes: rising values of each of `INPUTS`; just one of an input that does not matter.
      errors: measured minus true elevation, range and azimuth.
      cones: (2, B) the elevations and heights that number the beams.
    """

    nodes: tuple[Float[Array, " k"], ...]
    errors: Float[Array, "*grid 3"]
    cones: Float[Array, "2 b"]

    def depends_on(self, name: str) -> bool:
        """Whether that input matters."""
        return len(self.nodes[INPUTS.index(name)]) > 1


def nearest_cones(cones: Float[Array, "2 b"], points: Float[Array, "*n 3"]) -> Array:
    """Each point's beam."""
    lower, share = between_cones(Beams._make((*cones, None, None)), points)
    return lower + (share > 0.5)


def inputs_of(points: Float[Array, "*n 3"], features: Features) -> tuple[Array, ...]:
    """The `INPUTS` of points."""
    x, y, z = (points[..., axis] for axis in range(3))
    spherical = safe_norm(points), jnp.arctan2(y, x), jnp.arctan2(z, safe_sqrt(x * x + y * y))
    return *spherical, features.angles, 1.0 * features.beams, features.intensities, features.times


def points_of(inputs: tuple[Array, ...]) -> tuple[Float[Array, "n 3"], Features]:
    """The inverse of `inputs_of`."""
    depths, azimuths, elevations, angles, beams, intensities, times = inputs
    level = jnp.cos(elevations)
    rays = stacked(level * jnp.cos(azimuths), level * jnp.sin(azimuths), jnp.sin(elevations))
    whole = jnp.round(beams).astype(jnp.int32)
    return depths[:, None] * rays, Features(angles, whole, intensities, times)


def looked_up(nodes: tuple[Any, ...], errors: Any, inputs: tuple[Any, ...]) -> Array:
    """(..., 3) by multilinear interpolation."""
    ends: list[list[tuple[Any, Any]]] = []
    for own, values in zip(nodes, inputs, strict=True):
        if len(own) == 1:
            ends.append([(0, 1.0)])
            continue
        place = jnp.interp(values, own, jnp.arange(len(own), dtype=np.float32))
        lower = jnp.minimum(place.astype(np.int32), len(own) - 2)
        ends.append([(lower, lower + 1 - place), (lower + 1, place - lower)])
    total = jnp.zeros((*inputs[0].shape, 3))
    for corner in itertools.product(*ends):
        cells, weights = zip(*corner, strict=True)
        total += jnp.asarray(errors)[cells] * jnp.asarray(math.prod(weights))[..., None]
    return total


def tabulated(
    errors_at: Callable[[np.ndarray], np.ndarray], probes: np.ndarray, cones: np.ndarray
) -> Table:
    """A table of a function from (7, n) inputs to (n, 3) errors.

    The input that costs most at the (7, n) `probes` gets twice the nodes, while there is room. On the host.
    """
    wanted, depths = errors_at(probes), probes[0]
    levers = np.column_stack([depths, np.ones(len(depths)), depths])

    def cost(axis: int, own: np.ndarray) -> float:
        """In metres RMS, of interpolating along this input alone."""
        place = np.interp(probes[axis], own, np.arange(len(own)))
        found = np.zeros_like(wanted)
        for rows, weights in ((np.floor(place), 1 - place % 1), (np.ceil(place), place % 1)):
            moved = probes.copy()
            moved[axis] = own[rows.astype(int)]
            found += weights[:, None] * errors_at(moved)
        return float(np.sqrt(np.mean(np.sum(((found - wanted) * levers) ** 2, axis=1))))

    nodes = [np.median(values, keepdims=True) for values in probes]
    costs = np.array([cost(axis, own) for axis, own in enumerate(nodes)])
    while costs.max() > _GOOD_ENOUGH:
        axis = int(costs.argmax())
        finer = _nodes(probes[axis], max(2 * len(nodes[axis]) - 1, 3), INPUTS[axis], cones.shape[1])
        cells = math.prod(map(len, nodes)) // len(nodes[axis]) * len(finer)
        if cells > MOST_CELLS or len(finer) > _MOST_NODES or len(finer) <= len(nodes[axis]):
            costs[axis] = 0
        else:
            nodes[axis], costs[axis] = finer, cost(axis, finer)
    grid = np.array(np.meshgrid(*nodes, indexing="ij"))
    errors = errors_at(grid.reshape(len(INPUTS), -1)).reshape(*grid.shape[1:], 3)
    return Table._make((tuple(nodes), errors, cones))


def _nodes(values: np.ndarray, count: int, name: str, beams: int) -> np.ndarray:
    """Halfway between an even spacing and the quantiles; or each beam."""
    if name == "beam":
        return np.arange(beams, dtype=float)
    shares = np.linspace(0, 1, count)
    return np.unique((np.quantile(values, shares) + values.min() + np.ptp(values) * shares) / 2)
