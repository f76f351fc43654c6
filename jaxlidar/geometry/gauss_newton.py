"""Robust Gauss-Newton on a cloud's pose. Every 3D registration is this, with an association of its own.

A twist here is in the target's axes. It shifts the source's centroid and turns the source about that,
and the turn is scaled by the source's radius, so that all six parts are metres that its points move.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import poses, surfaces
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import Vec, dot, matmul, safe_sqrt, stored, stores_result

KERNEL = 3.0  # standard deviations at which Geman-McClure has cut a weight to a quarter

_NARROWING = 0.4  # the least share of the kernel's width that outlasts a reweighting


class Residuals(NamedTuple):
    """Up to k for each of n points. A match to a plane uses one, and a match to a point three.

    Attributes:
      directions: unit vectors, as fields of shape (k, n).
      distances: of the point from its match along them, in metres.
      variances: of the match along them.
      weights: from 0 for no residual to 1.
      source_directions: the source's own estimate of each direction, or else the target's.
      reliability: from 0 to 1, how far a point's match proves that a direction is constrained.
    """

    directions: Vec
    distances: Float[Array, "k n"]
    variances: Float[Array, "k n"]
    weights: Float[Array, "k n"]
    source_directions: Vec
    reliability: Float[Array, " n"] | float = 1.0

    @property
    def precisions(self) -> Float[Array, "k n"]:
        """The weights over the variances."""
        return self.weights / self.variances


Association = Callable[[Surface], Residuals]  # of the source, once that is in the target's frame


class Extent(NamedTuple):
    """Of a source: how many points it has, their centroid, and their RMS distance from that."""

    points: Int[Array, ""]
    centroid: Float[Array, " 3"]
    radius: Float[Array, ""]


class Linearisation(NamedTuple):
    """Residuals as linear functions of a twist, which has a shift and a turn for each of `basis`.

    Attributes:
      residuals: before the twist.
      levers: from the centroid to the points, in radii.
      basis: how much of each shift and turn moves each point. A rigid source has a single 1.
      jacobian: transposed, with the distances as its last row.
    """

    residuals: Residuals
    levers: Vec
    basis: Sequence[Float[Array, " n"] | float]
    jacobian: Float[Array, "size+1 k*n"]

    @stores_result
    def errors(self, twist: Float[Array, " size"]) -> Float[Array, "k n"]:
        """The distances after a twist."""
        return self.residuals.distances + self.residuals.directions.dot(self._moves(twist))

    @stores_result
    def robust_weights(self, errors: Array, noise: Array) -> Float[Array, "k n"]:
        """Geman-McClure's, for a source whose points have the standard deviation `noise`."""
        variances = self.residuals.variances + noise**2
        return self.residuals.weights / (1 + errors**2 / (KERNEL**2 * variances)) ** 2

    def normal_equations(self, weights: Float[Array, "k n"]) -> Float[Array, "size+1 size+1"]:
        """The Hessian, bordered by the gradient and the cost."""
        return matmul(self.jacobian * weights.ravel(), self.jacobian.T)

    def information(self, noise: Array) -> Float[Array, "6 6"]:
        """JᵀWJ of a rigid twist with one J from each cloud's directions, so that their noise cancels."""
        residuals = self.residuals
        weights = self.robust_weights(residuals.distances, noise) * residuals.reliability
        weighted = residuals.source_directions * weights
        sources = jnp.stack(_derivatives(stored(weighted), self.levers))
        product = matmul(self.jacobian, sources.reshape(6, -1).T)[:6]
        return (product + product.T) / 2

    @stores_result
    def _moves(self, twist: Array) -> Vec:
        parts = zip(stored(twist).reshape(-1, 2, 3), self.basis, strict=True)
        moves = [(Vec(*v) + Vec(*w).cross(self.levers)) * share for (v, w), share in parts]
        return sum(moves[1:], moves[0])


class Solution(NamedTuple):
    """A twist, the standard deviation that the kernel is set by, and whatever else a solver gives."""

    twist: Float[Array, " size"]
    noise: Float[Array, ""]
    extras: Any = None


def extent_of(source: Surface) -> Extent:
    """Its rows that are not valid must be finite."""
    points, centroid = jnp.maximum(source.valid.sum(), 1), surfaces.centroid(source)
    arms = source.points - centroid
    radius = safe_sqrt(jnp.sum(dot(arms, arms) * source.valid) / points)
    return Extent(points=points, centroid=centroid, radius=jnp.where(radius > 0, radius, 1.0))


def linearise(
    source: Surface,
    extent: Extent,
    pose: Float[Array, "4 4"],
    associate: Association,
    basis: Sequence[Float[Array, " n"] | float] = (1.0,),
) -> Linearisation:
    """Associates the source at target_from_source `pose`."""
    moved = surfaces.moved(pose, source)
    residuals = associate(moved)
    levers = Vec.of((moved.points - poses.transform(pose, extent.centroid)) / extent.radius)
    levers = stored(levers)
    rows = [share * row for share in basis for row in _derivatives(residuals.directions, levers)]
    jacobian = jnp.stack([*rows, residuals.distances]).reshape(len(rows) + 1, -1)
    return Linearisation(residuals=residuals, levers=levers, basis=basis, jacobian=jacobian)


def refine(
    source: Surface,
    pose: Float[Array, "4 4"],
    associate: Callable[[Any, Surface], Residuals],
    schedule: Any,
    damping: float = 1e-9,
) -> Float[Array, "4 4"]:
    """target_from_source after one step for each entry of `schedule`, which `associate` is given.

    Its weights must be robust already. `damping` is in the units of `precisions`.
    """
    extent = extent_of(source)

    def step(pose: Array, entry: Any) -> tuple[Array, None]:
        linear = linearise(source, extent, pose, functools.partial(associate, entry))
        equations = linear.normal_equations(linear.residuals.precisions)
        twist, _ = newton_step(
            equations, jnp.zeros(6), damping + 1e-5 * jnp.trace(equations[:6, :6])
        )
        return stepped(pose, extent, twist), None

    return jax.lax.scan(step, pose, schedule)[0]


def newton_step(
    equations: Float[Array, "size+1 size+1"],
    near: Float[Array, " size"],
    damping: Array,
    axes: Float[Array, "size size"] | None = None,
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The twist of least squares, and the inverse Hessian.

    It is damped towards the twist `near`, and leaves that only along the columns of `axes`.
    """
    size = len(near)
    hessian, gradient = equations[:size, :size], matmul(equations[:size], jnp.append(near, 1.0))
    if axes is None:
        inverse = solve_symmetric(hessian + damping * jnp.eye(size), jnp.eye(size))
    else:
        within = matmul(axes.T, matmul(hessian, axes)) + damping * jnp.eye(size)
        inverse = matmul(axes, solve_symmetric(within, axes.T))
    return near - matmul(inverse, gradient), inverse


def reweighted(
    solve: Callable[[Solution], Solution], start: Solution, least_noise: Array, count: int
) -> Solution:
    """Iteratively reweighted least squares, as the kernel narrows to the noise that `solve` measures."""

    def reweight(_: Any, last: Solution) -> Solution:
        found = solve(last)
        # The kernel narrows no faster than the pose settles, or it would cut off what still pulls.
        wanted = jnp.maximum(found.noise, 0.5 * jnp.linalg.norm(found.twist - last.twist))
        narrower = jnp.clip(wanted, _NARROWING * last.noise, last.noise)
        return found._replace(noise=jnp.maximum(narrower, least_noise))

    return reweight(0, start) if count == 1 else jax.lax.fori_loop(0, count, reweight, start)


def stepped(
    pose: Float[Array, "4 4"], extent: Extent, twist: Float[Array, " 6"]
) -> Float[Array, "4 4"]:
    """target_from_source after a twist."""
    turn, arm = (
        poses.rotation_matrix(twist[3:] / extent.radius),
        poses.rotate(pose, extent.centroid),
    )
    position = pose[:3, 3] + twist[:3] + (arm - poses.rotate(turn, arm))
    return poses.make_pose(matmul(turn, pose[:3, :3]), position)


def weighted_rms(errors: Array, weights: Array) -> Float[Array, ""]:
    """Zero if nothing has weight."""
    return safe_sqrt(jnp.sum(weights * errors**2) / (jnp.sum(weights) + 1e-12))


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """For a positive definite matrix. Its diagonal is raised by what float32 may have rounded away."""
    raised = matrix + 1e-6 * jnp.diag(jnp.diag(matrix))
    return cho_solve((jnp.linalg.cholesky(raised), True), right)


def _derivatives(directions: Vec, levers: Vec) -> list[Array]:
    """Of the distances, by the six parts of a rigid twist."""
    return [*directions, *levers.cross(directions)]
