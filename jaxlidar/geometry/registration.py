"""Robust ICP of a cloud against a voxel map, point-to-plane or point-to-point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry import matching, poses, voxel_map
from jaxlidar.geometry.implicit import root_offset
from jaxlidar.geometry.matching import Matches
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, matmul, safe_sqrt, stored
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.settings import IcpSettings

_DEFAULTS = IcpSettings()
_STEPS_A_MATCH = 3  # looking voxels up costs more than a Gauss-Newton step
_KERNEL = 3.0  # standard deviations at which Geman-McClure has cut a weight to a quarter
_WIDEST, _NARROWEST = 0.2, 0.005  # the residuals' standard deviation, in voxels


class IcpResult(NamedTuple):
    """A pose, and whether to trust it.

    Twists here are in the target's axes and rotate about the aligned source's centroid.

    Attributes:
      pose: target_from_source. Along unconstrained directions it is still the initial one.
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
    valid = valid & jnp.isfinite(dot(points, points))
    weights = jnp.ones(len(points)) if weights is None else weights
    inputs = _Inputs(
        points=jnp.where(valid[:, None], points, 0.0),
        normals=None if normals is None else jnp.where(valid[:, None], normals, 0.0),
        weights=jnp.where(valid & (weights >= 0), weights, 0.0),
        valid=valid,
        target=target,
        level=level,
    )
    fixed, initial = jax.lax.stop_gradient((inputs, initial))
    result, solution = _iterated(fixed, initial, settings)
    equations = functools.partial(_optimality, metric=settings.metric)
    offset = root_offset(equations, 7, (inputs, solution))
    return result._replace(pose=_stepped(solution, offset[:6]))


class _Inputs(NamedTuple):
    points: Array
    normals: Array | None
    weights: Array
    valid: Array
    target: VoxelMap
    level: Array | int


class _Estimate(NamedTuple):
    """A pose, with what its twists and its kernel are measured by."""

    pose: Array
    centroid: Array
    radius: Array
    sigma: Array
    axes: Array  # columns; zero for the unconstrained directions


def _iterated(
    inputs: _Inputs, initial: Array, settings: IcpSettings
) -> tuple[IcpResult, _Estimate]:
    count = jnp.maximum(jnp.sum(inputs.valid), 1)
    centroid = jnp.sum(inputs.points, axis=0) / count
    offsets = jnp.where(inputs.valid[:, None], inputs.points - centroid, 0.0)
    radius = jnp.sqrt(jnp.sum(offsets**2) / count + 1e-12)
    size, total = voxel_map.level_size(inputs.target, inputs.level), inputs.weights.sum() + 1e-12

    def iterate(carry: tuple[IcpResult, _Estimate]) -> tuple[IcpResult, _Estimate]:
        before, estimate = carry
        problem, sigma = _matched(inputs, estimate, settings.metric), estimate.sigma
        constraints = _information(problem, sigma) / total
        eigenvalues, axes = jnp.linalg.eigh(constraints)
        degenerate = eigenvalues <= settings.min_information
        twist, sigma_after = _solve(problem, axes * ~degenerate, sigma, _NARROWEST * size)

        squared = _residuals(problem, twist) ** 2
        inside = squared < _KERNEL**2 * (problem.variances + sigma_after**2)
        inside &= problem.shares > 0
        together = jnp.logical_and if settings.metric == "point" else jnp.logical_or
        fits = functools.reduce(together, inside.reshape(-1, len(inputs.points)))
        inliers = jnp.sum(fits).astype(jnp.int32)
        rms = jnp.sqrt(jnp.sum(squared * inside) / jnp.maximum(jnp.sum(inside), 1))
        still = jnp.linalg.norm(twist) < settings.tolerance * size
        converged = still & (inliers > 0)
        directions = axes.T.at[:, 3:].divide(radius)
        directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
        pose, done = _stepped(estimate, twist), before.iterations + 1
        result = IcpResult(pose, converged, done, inliers, rms, constraints, degenerate, directions)
        return result, estimate._replace(pose=pose, sigma=sigma_after, axes=axes * ~degenerate)

    def unfinished(carry: tuple[IcpResult, _Estimate]) -> Array:
        result = carry[0]
        hopeless = (result.iterations > 0) & result.unconstrained.all()
        return ~result.converged & ~hopeless & (result.iterations < settings.max_iterations)

    nothing = no_result(initial)
    start = _Estimate(nothing.pose, centroid, radius, _WIDEST * size, nothing.constraints)
    return jax.lax.while_loop(unfinished, iterate, (nothing, start))


def _stepped(estimate: _Estimate, twist: Array) -> Array:
    pivot = poses.transform(estimate.pose, estimate.centroid)
    return poses.compose(poses.about(pivot, twist.at[3:].divide(estimate.radius)), estimate.pose)


def _matched(inputs: _Inputs, estimate: _Estimate, metric: str) -> "_Problem":
    points, normals, weights, valid, target, level = inputs
    moved = stored(poses.transform(estimate.pose, points))
    if normals is not None:
        own = stored(poses.rotate(estimate.pose, normals))
        matches = matching.match_by_normal(target, moved, own, valid, level)
    elif metric == "plane":
        matches = matching.match_to_planes(target, moved, valid, level)
    else:
        matches = matching.match_to_points(target, moved, valid, level)
    arms = (moved - poses.transform(estimate.pose, estimate.centroid)) / estimate.radius
    return _linearize(matches._replace(shares=matches.shares * weights), arms)


def _optimality(offset: Array, given: tuple[_Inputs, _Estimate], metric: str) -> Array:
    """Zero at convergence: the cost's slope, and the kernel's width less the noise that it measures.

    `offset` is a twist and a change of that width, from the solution.
    """
    inputs, solution = given
    constrained = matmul(solution.axes, solution.axes.T)
    twist, sigma = matmul(constrained, offset[:6]), solution.sigma + offset[6]
    problem = _matched(inputs, solution._replace(pose=_stepped(solution, twist)), metric)
    distances, size = problem.rows[6], voxel_map.level_size(inputs.target, inputs.level)
    weights = _precisions(problem, distances, sigma)
    moments = matmul(problem.rows, weights * distances) / (jnp.sum(weights) + 1e-12)
    noise = jnp.clip(safe_sqrt(moments[6]), _NARROWEST * size, _WIDEST * size)
    return jnp.append(matmul(constrained, moments[:6]) + offset[:6] - twist, sigma - noise)


def no_result(pose: Float[Array, "4 4"]) -> IcpResult:
    """The result of matching nothing."""
    zero, nothing = jnp.int32(0), jnp.zeros((6, 6))
    pose, degenerate = jnp.asarray(pose, nothing.dtype), jnp.ones(6, bool)
    return IcpResult(
        pose, jnp.array(False), zero, zero, nothing[0, 0], nothing, degenerate, jnp.eye(6)
    )


class _Problem(NamedTuple):
    """m matches, linear in a twist whose rotation is scaled by the source's radius."""

    rows: Float[Array, "7 m"]  # the Jacobian, then the distance
    source_rows: Float[Array, "6 m"]  # the Jacobian from the source's own normals
    variances: Float[Array, " m"]
    shares: Float[Array, " m"]


def _linearize(matches: Matches, offsets: Float[Array, "n 3"]) -> _Problem:
    def jacobian(normals: Array) -> list[Array]:
        n, a = jnp.moveaxis(normals, -1, 0), offsets.T
        return [*n, *(a[i - 2] * n[i - 1] - a[i - 1] * n[i - 2] for i in range(3))]

    rows = jnp.stack([*jacobian(matches.normals), matches.distances]).reshape(7, -1)
    source_rows = jnp.stack(jacobian(matches.source_normals)).reshape(6, -1)
    return _Problem(rows, source_rows, matches.variances.ravel(), matches.shares.ravel())


def _residuals(problem: _Problem, twist: Array) -> Array:
    return problem.rows[6] + sum(twist[i] * problem.rows[i] for i in range(6))


def _robust_weights(problem: _Problem, residuals: Array, sigma: Array) -> Array:
    """Geman-McClure."""
    return problem.shares / (1 + residuals**2 / (_KERNEL**2 * (problem.variances + sigma**2))) ** 2


def _precisions(problem: _Problem, residuals: Array, sigma: Array) -> Array:
    """The robust weights, lowered for matches to thick voxels."""
    return _robust_weights(problem, residuals, sigma) * (sigma**2 / (problem.variances + sigma**2))


def _information(problem: _Problem, sigma: Array) -> Array:
    """J^T W J with one J from each cloud's normals, so that their independent noise cancels."""
    weights = _robust_weights(problem, problem.rows[6], sigma)
    product = matmul(problem.rows * weights, problem.source_rows.T)[:6]
    return (product + product.T) / 2


def _solve(problem: _Problem, axes: Array, sigma: Array, narrowest: Array) -> tuple[Array, Array]:
    """Reweighted least squares within the columns of `axes`, as the kernel narrows to the noise."""

    def reweight(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        twist, sigma = carry
        weights = _precisions(problem, _residuals(problem, twist), sigma)
        system = matmul(problem.rows * weights, problem.rows.T)
        slope = matmul(system, jnp.append(twist, 1.0))
        hessian = matmul(axes.T, matmul(system[:6, :6], axes))
        hessian += (1e-6 * jnp.trace(hessian) + 1e-12) * jnp.eye(6)
        step = -matmul(axes, jnp.linalg.solve(hessian, matmul(axes.T, slope[:6])))
        cost = jnp.maximum(jnp.sum(slope * jnp.append(twist, 1.0)), 0)
        noise = jnp.sqrt(cost / (jnp.trace(system[:3, :3]) + 1e-12))
        # The kernel narrows no faster than the pose settles, or it would reject inliers.
        wanted = jnp.maximum(jnp.maximum(noise, narrowest), 0.5 * jnp.linalg.norm(step))
        return twist + step, jnp.clip(wanted, 0.4 * sigma, jnp.maximum(sigma, narrowest))

    return jax.lax.fori_loop(0, _STEPS_A_MATCH, reweight, (jnp.zeros(6), sigma))
