"""Robust ICP of a cloud against a voxel map, point-to-plane or point-to-point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.errors import InputError
from jaxlidar.geometry import matching, poses, voxel_map
from jaxlidar.geometry.matching import Matches
from jaxlidar.geometry.shapes import check_shapes
from jaxlidar.geometry.vectors import dot, matmul, stored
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
      constraints: (6, 6) the information matrix over the number of valid points, with rotations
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
    level: Array | int = 0,
    settings: IcpSettings = _DEFAULTS,
) -> IcpResult:
    """Aligns points to one level of a map, from a guess within about half a voxel.

    Give `normals` if, and only if, the map was built with normals: planes are then the voxels'
    averaged normals. Without, they are fitted to the voxels' points.
    """
    check_shapes(
        points=(points, "n 3"),
        valid=(valid, "n"),
        initial=(initial, "4 4"),
        normals=(normals, "n 3"),
    )
    valid = valid & jnp.isfinite(dot(points, points))
    points = jnp.where(valid[:, None], points, 0.0)
    count = jnp.maximum(jnp.sum(valid), 1)
    centroid = jnp.sum(points, axis=0) / count
    offsets = jnp.where(valid[:, None], points - centroid, 0.0)
    radius = jnp.sqrt(jnp.sum(offsets**2) / count + 1e-12)
    size = voxel_map.level_size(target, level)
    if normals is not None and settings.metric == "point":
        raise InputError("normals", "point-to-point ICP takes none, and a map built without them")

    def iterate(carry: tuple[IcpResult, Array]) -> tuple[IcpResult, Array]:
        before, sigma = carry
        moved = stored(poses.transform(before.pose, points))
        if normals is not None:
            own = stored(poses.rotate(before.pose, jnp.where(valid[:, None], normals, 0.0)))
            matches = matching.match_by_normal(target, moved, own, valid, level)
        elif settings.metric == "plane":
            matches = matching.match_to_planes(target, moved, valid, level)
        else:
            matches = matching.match_to_points(target, moved, valid, level)
        pivot = poses.transform(before.pose, centroid)
        problem = _linearize(matches, (moved - pivot) / radius)
        constraints = _information(problem, sigma) / count
        eigenvalues, axes = jnp.linalg.eigh(constraints)
        degenerate = eigenvalues <= settings.min_information
        twist, sigma_after = _solve(problem, axes * ~degenerate, sigma, _NARROWEST * size)

        squared = _residuals(problem, twist) ** 2
        inside = squared < _KERNEL**2 * (problem.variances + sigma_after**2)
        inside &= problem.shares > 0
        together = jnp.logical_and if settings.metric == "point" else jnp.logical_or
        fits = functools.reduce(together, inside.reshape(matches.shares.shape))
        inliers = jnp.sum(fits).astype(jnp.int32)
        rms = jnp.sqrt(jnp.sum(squared * inside) / jnp.maximum(jnp.sum(inside), 1))
        still = jnp.linalg.norm(twist) < settings.tolerance * size
        converged = still & (inliers > 0)
        step = poses.exp(twist.at[3:].divide(radius))
        step = step.at[:3, 3].add(pivot - poses.rotate(step, pivot))
        directions = axes.T.at[:, 3:].divide(radius)
        directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
        pose, done = poses.compose(step, before.pose), before.iterations + 1
        result = IcpResult(pose, converged, done, inliers, rms, constraints, degenerate, directions)
        return result, sigma_after

    def unfinished(carry: tuple[IcpResult, Array]) -> Array:
        result = carry[0]
        hopeless = (result.iterations > 0) & result.unconstrained.all()
        return ~result.converged & ~hopeless & (result.iterations < settings.max_iterations)

    return jax.lax.while_loop(unfinished, iterate, (no_result(initial), _WIDEST * size))[0]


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


def _information(problem: _Problem, sigma: Array) -> Array:
    """J^T W J with one J from each cloud's normals, so that their independent noise cancels."""
    weights = _robust_weights(problem, problem.rows[6], sigma)
    product = matmul(problem.rows * weights, problem.source_rows.T)[:6]
    return (product + product.T) / 2


def _solve(problem: _Problem, axes: Array, sigma: Array, narrowest: Array) -> tuple[Array, Array]:
    """Reweighted least squares within the columns of `axes`, as the kernel narrows to the noise."""

    def reweight(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        twist, sigma = carry
        weights = _robust_weights(problem, _residuals(problem, twist), sigma)
        weights *= sigma**2 / (problem.variances + sigma**2)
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
