"""A scan's residuals as linear functions of a small motion, and the sums over them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry.vectors import Vec, dot, matmul, stored
from jaxlidar.slam.registration.association import Residuals

LEAST_SHARE = 3e-3  # every axis is credited with this in the score, or noise would decide

_KERNEL = 3.0  # standard deviations at which Geman-McClure has cut a weight to a quarter
_INLIER = 0.15  # an inlier's reach, in voxel widths


class Linearised(NamedTuple):
    """A twist has a shift and a turn for each of `basis`, which says how much of them moves each point.

    Attributes:
      residuals: before the motion.
      levers: from the centre of the turns to the points.
      basis: one for a rigid scan, then a field for each term of the motion within its sweep.
    """

    residuals: Residuals
    levers: Vec
    basis: Sequence[Float[Array, " n"] | float]

    def rows(self) -> Float[Array, "k+1 m"]:
        """The transposed Jacobian, with the residuals as its last row."""
        rigid = self._jacobian(self.residuals.directions)
        rows = [share * row for share in self.basis for row in rigid]
        return jnp.stack([*rows, self.residuals.distances]).reshape(len(rows) + 1, -1)

    def errors(self, twist: Float[Array, " k"]) -> Float[Array, "3 n"]:
        """The residuals after a motion."""
        moves = [
            (Vec(*shift) + Vec(*turn).cross(self.levers)) * share
            for (shift, turn), share in zip(
                stored(twist).reshape(-1, 2, 3), self.basis, strict=True
            )
        ]
        along = self.residuals.directions.dot(stored(sum(moves[1:], moves[0])))
        return stored(self.residuals.distances + along)

    def robust(self, errors: Array, noise: Array) -> Float[Array, "3 n"]:
        """Geman-McClure's weights."""
        scales = _KERNEL**2 * (self.residuals.variances + noise**2)
        return self.residuals.weights / (1 + errors**2 / scales) ** 2

    def shares(self, rows: Array, noise: Array) -> Float[Array, "6 6"]:
        """The information on a rigid motion, from the map's directions times the scan's."""
        residuals = self.residuals
        sharpness = jnp.where(residuals.worth < 1, residuals.weights**2, 1.0)
        kept = stored(self.robust(residuals.distances, noise) * sharpness * residuals.worth)
        sources = jnp.stack(self._jacobian(stored(residuals.source_directions * kept)))
        return matmul(rows, sources.reshape(6, -1).T)[:6]

    def quality(
        self, rows: Array, twist: Array, width: Array, points: Array
    ) -> tuple[Array, Array]:
        """The score and the overlap after a motion, as `Estimate` has them."""
        residuals = self.residuals
        reach = residuals.variances + (_INLIER * width) ** 2
        inliers = stored(residuals.weights * jnp.exp(-0.5 * self.errors(twist) ** 2 / reach))
        proven = rows[:3] * stored(inliers * residuals.worth).ravel()
        a, b, c = matmul(proven, rows[:3].T) / points + LEAST_SHARE * jnp.eye(3)
        overlap = jnp.sum(jnp.minimum(inliers[0] + inliers[1] + inliers[2], 1)) / points
        return jnp.log(jnp.abs(dot(a, jnp.cross(b, c)))), overlap

    def _jacobian(self, directions: Vec) -> list[Array]:
        return [*directions, *self.levers.cross(directions)]
