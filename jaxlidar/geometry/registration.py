"""Robust ICP of a cloud against a voxel map, point-to-plane or point-to-point."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry import gauss_newton, matching, poses, voxel_map
from jaxlidar.geometry.gauss_newton import Extent, Linearisation, Residuals, Solution
from jaxlidar.geometry.implicit import root_offset
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.surfaces import Surface, cleaned
from jaxlidar.geometry.vectors import matmul
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.settings import IcpSettings

_DEFAULTS = IcpSettings()
_STEPS_A_MATCH = 3  # looking voxels up costs more than a Gauss-Newton step
_WIDEST, _NARROWEST = 0.2, 0.005  # the residuals' standard deviation, in voxels

_Match = Callable[[VoxelMap, Array | int, Surface], Residuals]


class IcpResult(NamedTuple):
    """A pose, and whether to trust it.

    Twists here are in the target's axes and rotate about the aligned source's centroid.

    Attributes:
      pose: target_from_source, with an orthonormal rotation even if rounding has spoilt the initial
        one. Along unconstrained directions it is still that.
      converged: the last step was below the tolerance, and something was matched.
      iterations: how often points were matched.
      inliers: source points within three standard deviations of their match.
      rms: of the inliers' residuals, in metres.
      constraints: (6, 6) the information matrix over the sum of the points' weights, with rotations
        scaled by the source's radius. An eigenvalue is 1 if every point constrains its direction.
      unconstrained: (6,) which rows of `directions` are degenerate.
      directions: (6, 6) unit twists, the least constrained first.
    """

    pose: Float[Array, "4 4"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    inliers: Int[Array, ""]
    rms: Float[Array, ""]
    constraints: Float[Array, "6 6"]
    unconstrained: Bool[Array, " 6"]
    directions: Float[Array, "6 6"]


def icp(
    points: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    target: VoxelMap,
    initial: Float[Array, "4 4"],
    *,
    normals: Float[Array, "n 3"] | None = None,
    weights: Float[Array, " n"] | None = None,
    level: Array | int = 0,
    settings: IcpSettings = _DEFAULTS,
) -> IcpResult:
    """Aligns points to one level of a map, from a guess within about half a voxel.

    Give `normals` if, and only if, the map was built with normals: planes are then the voxels'
    averaged normals. Without, they are fitted to the voxels' points. `weights` scale each point's
    part in the cost.

    The pose has implicit derivatives with respect to the points, the weights and the map: those of the
    optimum, with its matches held. They are zero along unconstrained directions, and for `initial`.
    """
    check_shapes(
        points=(points, "n 3"),
        valid=(valid, "n"),
        initial=(initial, "4 4"),
        normals=(normals, "n 3"),
        weights=(weights, "n"),
    )
    if normals is not None and settings.metric == "point":
        raise InputError("normals", "point-to-point ICP takes none, and a map built without them")
    if normals is not None:
        match = matching.match_by_normal
    else:
        match = matching.match_to_planes if settings.metric == "plane" else matching.match_to_points
    source = cleaned(Surface(points, jnp.zeros_like(points) if normals is None else normals, valid))
    weights = jnp.ones(len(points)) if weights is None else weights
    weights = jnp.where(source.valid & (weights >= 0), weights, 0.0)
    problem = _Problem(source=source, weights=weights, target=target, level=level)

    fixed, initial = jax.lax.stop_gradient((problem, initial))
    result, solution = _iterated(fixed, poses.orthonormalize(initial), match, settings)
    offset = root_offset(functools.partial(_optimality, match=match), 7, (problem, solution))
    return result._replace(pose=gauss_newton.stepped(result.pose, solution.extent, offset[:6]))


class _Problem(NamedTuple):
    source: Surface
    weights: Array
    target: VoxelMap
    level: Array | int

    @property
    def voxel_size(self) -> Array:
        return voxel_map.level_size(self.target, self.level)

    def linearised(self, extent: Extent, pose: Array, match: _Match) -> Linearisation:
        def associate(moved: Surface) -> Residuals:
            residuals = match(self.target, self.level, moved)
            return residuals._replace(weights=residuals.weights * self.weights)

        return gauss_newton.linearise(self.source, extent, pose, associate)


class _Estimate(NamedTuple):
    """A pose, with what its twists and its kernel are measured by."""

    pose: Array
    extent: Extent
    noise: Array
    axes: Array  # columns; zero for the unconstrained directions


def _iterated(
    problem: _Problem, initial: Array, match: _Match, settings: IcpSettings
) -> tuple[IcpResult, _Estimate]:
    extent, size = gauss_newton.extent_of(problem.source), problem.voxel_size

    def iterate(carry: tuple[IcpResult, _Estimate]) -> tuple[IcpResult, _Estimate]:
        before, estimate = carry
        linear = problem.linearised(extent, estimate.pose, match)
        constraints = linear.information(estimate.noise) / (problem.weights.sum() + 1e-12)
        eigenvalues, axes = jnp.linalg.eigh(constraints)
        degenerate = eigenvalues <= settings.min_information
        solve = functools.partial(_solved, linear, axes * ~degenerate)
        start = Solution(twist=jnp.zeros(6), noise=estimate.noise)
        twist, noise, _ = gauss_newton.reweighted(solve, start, _NARROWEST * size, _STEPS_A_MATCH)

        squared, residuals = linear.errors(twist) ** 2, linear.residuals
        inside = squared < gauss_newton.KERNEL**2 * (residuals.variances + noise**2)
        inside &= residuals.weights > 0
        fits = inside.all(axis=0) if settings.metric == "point" else inside.any(axis=0)
        directions = axes.T.at[:, 3:].divide(extent.radius)
        result = IcpResult(
            pose=gauss_newton.stepped(estimate.pose, extent, twist),
            converged=(jnp.linalg.norm(twist) < settings.tolerance * size) & fits.any(),
            iterations=before.iterations + 1,
            inliers=jnp.sum(fits).astype(jnp.int32),
            rms=jnp.sqrt(jnp.sum(squared * inside) / jnp.maximum(jnp.sum(inside), 1)),
            constraints=constraints,
            unconstrained=degenerate,
            directions=directions / jnp.linalg.norm(directions, axis=1, keepdims=True),
        )
        return result, _Estimate(result.pose, extent, noise, axes * ~degenerate)

    def unfinished(carry: tuple[IcpResult, _Estimate]) -> Array:
        result = carry[0]
        hopeless = (result.iterations > 0) & result.unconstrained.all()
        return ~result.converged & ~hopeless & (result.iterations < settings.max_iterations)

    zero, nothing = jnp.int32(0), jnp.zeros((6, 6))
    unmatched = IcpResult(
        pose=jnp.asarray(initial, nothing.dtype),
        converged=jnp.array(False),
        iterations=zero,
        inliers=zero,
        rms=nothing[0, 0],
        constraints=nothing,
        unconstrained=jnp.ones(6, bool),
        directions=jnp.eye(6),
    )
    start = _Estimate(unmatched.pose, extent, _WIDEST * size, nothing)
    return jax.lax.while_loop(unfinished, iterate, (unmatched, start))


def _solved(linear: Linearisation, axes: Array, last: Solution) -> Solution:
    """One step within the columns of `axes`, and the noise that was there before it."""
    errors = linear.errors(last.twist)
    weights = _precisions(linear, errors, last.noise)
    equations = linear.normal_equations(weights)
    damping = 1e-6 * jnp.trace(equations[:6, :6]) + 1e-12
    twist, _ = gauss_newton.newton_step(equations, last.twist, damping, axes)
    return Solution(twist=twist, noise=gauss_newton.weighted_rms(errors, weights))


def _optimality(offset: Array, given: tuple[_Problem, _Estimate], match: _Match) -> Array:
    """Zero at convergence: the cost's slope, and the kernel's width less the noise that it measures.

    `offset` is a twist and a change of that width, from the solution.
    """
    problem, (pose, extent, noise, axes) = given
    constrained, size = matmul(axes, axes.T), problem.voxel_size
    twist, noise = matmul(constrained, offset[:6]), noise + offset[6]
    linear = problem.linearised(extent, gauss_newton.stepped(pose, extent, twist), match)
    distances = linear.residuals.distances
    weights = _precisions(linear, distances, noise)
    slope = matmul(linear.jacobian[:6], (weights * distances).ravel()) / (jnp.sum(weights) + 1e-12)
    measured = gauss_newton.weighted_rms(distances, weights)
    measured = jnp.clip(measured, _NARROWEST * size, _WIDEST * size)
    return jnp.append(matmul(constrained, slope) + offset[:6] - twist, noise - measured)


def _precisions(linear: Linearisation, errors: Array, noise: Array) -> Array:
    """The robust weights, lowered for matches to thick voxels."""
    return linear.robust_weights(errors, noise) * (
        noise**2 / (linear.residuals.variances + noise**2)
    )
