"""One update of an iterated Kalman filter: a scan's residuals, weighed against the motion prior.

A pose's error is a shift and a turn about the sensor, both in the map's axes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import gauss_newton, poses
from jaxlidar.geometry.gauss_newton import Extent, Linearisation, Solution, solve_symmetric
from jaxlidar.geometry.vectors import congruent, dot, matmul, stored, stores_result

# Tuned on the hard cases; docs/results.md has what each mechanism is worth there.
_REWEIGHTINGS = 4  # of each association on the finest level, which costs more than they do
_NOISE_FACTOR = 2.0  # over the residuals' deviation, as real surfaces' errors are not independent
_CORRELATION = 1.5  # by which such errors widen the covariance, or wrong steps go undoubted
_DEGENERATE = 5e-3  # share of the information below which a direction is degenerate
_WEAK_GROWTH = 10.0  # of the variance at that share; without it, wrong steps go undoubted
_MOST_WIDENING = jnp.inf  # of the prior; 1 would make it Gaussian
_LEAST_SHARE = 3e-3  # every axis is credited with this in the score, or noise would decide
# In voxel widths.
_COARSE_ERROR = 0.1  # of a fit on a coarse level, which so cannot overrule its prior by little
_FINE_ERROR, _LEAST_NOISE = 0.01, 0.003  # the error that does not average away, and the least noise
_LONGEST_STEP = (
    1.5  # no residual says anything beyond its window; without it a failed run is trusted
)
_INLIER = 0.15  # an inlier's reach


class Prior(NamedTuple):
    """A pose, and the covariance of its error. Its tails are heavy: a clear scan can overrule it.

    A larger covariance than 6x6 also covers an estimate's rates, whose mean is zero.
    """

    pose: Float[Array, "4 4"]
    covariance: Float[Array, "k k"]


class Estimate(NamedTuple):
    """A pose, and how the scan fits there.

    Attributes:
      pose: map_from_sensor.
      rates: corrections to the motion within the sweep; none for a rigid scan.
      covariance: of the error of both, given the scan and the prior.
      residual: from both to what the scan alone asks for.
      error: the covariance of that.
      noise: the residuals' robust standard deviation, in metres.
      score: the log determinant of the inliers' normalised information on position. A count of
        inliers would be won by the ground, which fits anywhere and best where the sensor stood.
      overlap: the share of the scan that fits.
      degenerate: how many directions the scan leaves to the prior.
      change: how far this update moved the points, in voxel widths.
    """

    pose: Float[Array, "4 4"]
    rates: Float[Array, " k-6"]
    covariance: Float[Array, "k k"]
    residual: Float[Array, " k"]
    error: Float[Array, "k k"]
    noise: Float[Array, ""]
    score: Float[Array, ""]
    overlap: Float[Array, ""]
    degenerate: Int[Array, ""]
    change: Float[Array, ""]


class _Update(NamedTuple):
    """What stays fixed over the reweightings of one association, in twists of `gauss_newton`.

    Attributes:
      linear: the residuals.
      offset: of the estimate from the prior.
      expected: the prior's covariance.
      systematic: the covariance of the scan's errors that do not average away.
      degenerate: how many directions the scan leaves to the prior.
      outwards: the matrix that takes such a twist to an error about the sensor.
    """

    linear: Linearisation
    offset: Array
    expected: Array
    systematic: Array
    degenerate: Array
    outwards: Array


def unmatched(prior: Prior, noise: Array | float = 0.0) -> Estimate:
    """The estimate before any residual."""
    zero, size = jnp.zeros(()), len(prior.covariance)
    return Estimate(
        pose=prior.pose,
        rates=jnp.zeros(size - 6),
        covariance=prior.covariance,
        residual=jnp.zeros(size),
        error=prior.covariance,
        noise=zero + noise,
        score=zero + 3 * jnp.log(_LEAST_SHARE),
        overlap=zero,
        degenerate=jnp.int32(6),
        change=zero + jnp.inf,
    )


def update(
    before: Estimate,
    prior: Prior,
    linear: Linearisation,
    extent: Extent,
    width: Array,
    *,
    coarse: bool,
    point_weights: Float[Array, " n"] | float = 1.0,
) -> Estimate:
    """Robust Gauss-Newton on residuals that were found at `before`.

    Args:
      before: the last estimate.
      prior: the motion model's.
      linear: the scan's residuals.
      extent: of the scan.
      width: of the voxels, in metres.
      coarse: the voxels are too wide to show which directions are degenerate, or to settle any.
      point_weights: which the residuals' weights include.
    """
    fixed = _prepared(before, prior, linear, extent, width, coarse)
    extras = fixed.expected, fixed.offset, fixed.expected
    start = Solution(twist=jnp.zeros_like(fixed.offset), noise=before.noise, extras=extras)
    solve, count = functools.partial(_solved, fixed), 1 if coarse else _REWEIGHTINGS
    twist, noise, (covariance, own, error) = gauss_newton.reweighted(
        solve, start, _LEAST_NOISE * width, count
    )
    change = jnp.linalg.norm(twist) / width
    twist *= jnp.minimum(1, _LONGEST_STEP / (change + 1e-9))
    score, overlap = _quality(linear, twist, width, extent.points, point_weights)
    return displaced(before, extent, twist)._replace(
        covariance=congruent(fixed.outwards, covariance),
        residual=matmul(fixed.outwards, own - twist),
        error=congruent(fixed.outwards, error),
        noise=noise,
        score=score,
        overlap=overlap,
        degenerate=fixed.degenerate,
        change=change,
    )


def optimality(
    estimate: Estimate, prior: Prior, linear: Linearisation, extent: Extent
) -> Float[Array, " k"]:
    """Zero where `update` has converged: the scan's pull less the prior's, by the Kalman gain.

    Only the distances, their weights and the two poses have derivatives.
    """
    held, found = jax.lax.stop_gradient((linear, estimate))
    distances = linear.residuals.distances
    weights = _weights(linear, distances, found.noise)
    _, inverse = _least_squares(
        held, jax.lax.stop_gradient(weights), jnp.zeros(len(found.residual))
    )
    slope = matmul(held.jacobian[:-1], (weights * distances).ravel())
    residual = -matmul(matmul(_about_centroid(found, extent)[1], inverse), slope)
    offset, gain = from_prior(estimate, prior), solve_symmetric(found.error, found.covariance).T
    return matmul(gain, offset + residual) - offset


def displaced(estimate: Estimate, extent: Extent, twist: Float[Array, " k"]) -> Estimate:
    """With its pose and rates after a twist of `gauss_newton`."""
    outwards = _about_centroid(estimate, extent)[1]
    return estimate._replace(
        pose=gauss_newton.stepped(estimate.pose, extent, twist[:6]),
        rates=estimate.rates + matmul(outwards[6:], twist),
    )


def from_prior(estimate: Estimate, prior: Prior) -> Float[Array, " k"]:
    """The error that takes the prior's mean to the estimate."""
    return jnp.append(difference(estimate.pose, prior.pose), estimate.rates)


def difference(pose: Float[Array, "4 4"], other: Float[Array, "4 4"]) -> Float[Array, " 6"]:
    """The shift and the turn that take `other` to `pose`."""
    turn = poses.rotation_vector(matmul(pose[:3, :3], other[:3, :3].T))
    return jnp.concatenate([pose[:3, 3] - other[:3, 3], turn])


def surprise(prior: Prior, pose: Float[Array, "4 4"]) -> Float[Array, ""]:
    """The squared Mahalanobis distance of a pose from the prior, for each degree of freedom."""
    offset = difference(pose, prior.pose)
    return jnp.sum(offset * solve_symmetric(prior.covariance, offset)) / 6


def _prepared(
    before: Estimate,
    prior: Prior,
    linear: Linearisation,
    extent: Extent,
    width: Array,
    coarse: bool,
) -> _Update:
    inwards, outwards = _about_centroid(before, extent)
    if coarse:
        systematic, degenerate = (_COARSE_ERROR * width) ** 2 * jnp.eye(6), jnp.int32(0)
    else:
        shares = linear.information(before.noise) / extent.points
        systematic, degenerate = _systematic_error(shares, width)
    return _Update(
        linear=linear,
        offset=matmul(inwards, from_prior(before, prior)),
        expected=congruent(inwards, prior.covariance),
        systematic=jnp.kron(jnp.eye(len(linear.basis)), systematic),
        degenerate=degenerate,
        outwards=outwards,
    )


def _solved(fixed: _Update, last: Solution) -> Solution:
    """One reweighting. Its extras are the covariance, and the scan's own twist with its error."""
    linear, errors = fixed.linear, fixed.linear.errors(last.twist)
    weights = _weights(linear, errors, last.noise)
    own, inverse = _least_squares(linear, weights, last.twist)
    error = _CORRELATION * inverse + fixed.systematic
    fused, covariance = _fuse(fixed.expected, fixed.offset + own, error)
    # Weighted by squared precision, so that the planes decide and not the wide distributions.
    precisions = 1 / (linear.residuals.variances + last.noise**2)
    noise = _NOISE_FACTOR * gauss_newton.weighted_rms(errors, weights * precisions)
    return Solution(twist=fused - fixed.offset, noise=noise, extras=(covariance, own, error))


@stores_result
def _weights(linear: Linearisation, errors: Array, noise: Array) -> Array:
    return linear.robust_weights(errors, noise) / (linear.residuals.variances + noise**2)


def _least_squares(linear: Linearisation, weights: Array, near: Array) -> tuple[Array, Array]:
    """The twist that the scan alone asks for, and the inverse of its Hessian."""
    equations = linear.normal_equations(weights)
    return gauss_newton.newton_step(equations, near, 1e-6 * jnp.trace(equations[:6, :6]) + 1e-3)


def _about_centroid(estimate: Estimate, extent: Extent) -> tuple[Array, Array]:
    """The matrix that takes an error about the sensor to a twist about the centroid, and its inverse."""
    swing = jnp.cross(poses.rotate(estimate.pose, extent.centroid), jnp.eye(3))
    eye, zero, blocks = jnp.eye(3), jnp.zeros((3, 3)), jnp.eye(1 + len(estimate.rates) // 6)
    inwards = jnp.block([[eye, swing], [zero, eye * extent.radius]])
    outwards = jnp.block([[eye, -swing / extent.radius], [zero, eye / extent.radius]])
    return jnp.kron(blocks, inwards), jnp.kron(blocks, outwards)


def _systematic_error(shares: Array, width: Array) -> tuple[Array, Array]:
    """The covariance that no number of points averages away, and the count of degenerate directions.

    `shares` is the normalised information matrix. What is left along a direction with almost no share
    is the scan pattern, so the error there grows steeply, and the prior takes over by degrees.
    """
    strengths, axes = jnp.linalg.eigh(shares)
    weakness = _DEGENERATE / jnp.maximum(strengths, _DEGENERATE / 32)
    variances = (_FINE_ERROR * width) ** 2 * (1 + _WEAK_GROWTH * weakness**4)
    # A long, thin scan has a small share about its own axis, however well that turn is pinned.
    is_shift = jnp.sum(axes[:3] ** 2, axis=0) > 0.5
    degenerate = jnp.sum(weakness > jnp.where(is_shift, 1, 5), dtype=jnp.int32)
    return matmul(axes * variances, axes.T), degenerate


def _fuse(expected: Array, measured: Array, error: Array) -> tuple[Array, Array]:
    """The Kalman update of a prior about zero, which widens as a Student's t does when it is far off."""
    expected *= jnp.clip(
        jnp.mean(measured * solve_symmetric(expected + error, measured)), 1, _MOST_WIDENING
    )
    gain = solve_symmetric(expected + error, expected).T
    covariance = matmul(gain, error)
    return matmul(gain, measured), (covariance + covariance.T) / 2


def _quality(
    linear: Linearisation, twist: Array, width: Array, points: Array, most: Array | float
) -> tuple[Array, Array]:
    """The score and the overlap after a twist. A point counts for at `most` its own weight."""
    residuals, directions = linear.residuals, linear.jacobian[:3]
    reach = residuals.variances + (_INLIER * width) ** 2
    inliers = residuals.weights * jnp.exp(-0.5 * linear.errors(twist) ** 2 / reach)
    inliers = stored(inliers)
    proven = inliers * residuals.reliability
    proven = stored(proven).ravel()
    a, b, c = matmul(directions * proven, directions.T) / points + _LEAST_SHARE * jnp.eye(3)
    overlap = jnp.sum(jnp.minimum(inliers[0] + inliers[1] + inliers[2], most)) / points
    return jnp.log(jnp.abs(dot(a, jnp.cross(b, c)))), overlap
