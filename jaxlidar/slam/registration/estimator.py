"""One update of an iterated Kalman filter: a scan's residuals, weighed against the motion prior.

A pose's error is a shift and a turn about the sensor, both in the map's axes. Inside, a turn is about
the scan's centroid and scaled by its radius, so that all six parts are metres that its points move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import Vec, matmul, stored
from jaxlidar.slam.registration.association import Residuals
from jaxlidar.slam.registration.linearisation import LEAST_SHARE, Linearised

_REWEIGHTINGS = 4  # of each association on the finest level
_NOISE_FACTOR = (
    2.0  # over the residuals' own deviation, since real surfaces' errors are not independent
)
_CORRELATION = 1.5  # by which neighbouring residuals' common errors widen the covariance
_DEGENERATE = 5e-3  # share of the information below which a direction is degenerate
# In voxel widths: the errors that do not average away, and the least noise.
_COARSE_ERROR, _FINE_ERROR, _LEAST_NOISE = 0.1, 0.01, 0.003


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


class Extent(NamedTuple):
    """Of a scan: how many points it has, their centroid, and their RMS distance from that."""

    points: Int[Array, ""]
    centroid: Float[Array, " 3"]
    radius: Float[Array, ""]


class _Solution(NamedTuple):
    """Of one reweighting: the update with the prior, and the scan's `own` with its `error`."""

    twist: Array
    noise: Array
    covariance: Array
    own: Array
    error: Array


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
        score=zero + 3 * jnp.log(LEAST_SHARE),
        overlap=zero,
        degenerate=jnp.int32(6),
        change=zero + jnp.inf,
    )


def update(
    before: Estimate,
    prior: Prior,
    residuals: Residuals,
    arms: Float[Array, "n 3"],
    extent: Extent,
    width: Array,
    *,
    coarse: bool,
    basis: Sequence[Float[Array, " n"]] = (),
) -> Estimate:
    """Robust Gauss-Newton on residuals that were found at `before`.

    Args:
      before: the last estimate.
      prior: the motion model's.
      residuals: of the scan.
      arms: from the sensor to its points, in the map's axes.
      extent: of the scan.
      width: of the voxels, in metres.
      coarse: the voxels are too wide to show which directions are degenerate, or to settle any.
      basis: for each six of the rates, how much of them moves each point.
    """
    pivot, blocks = poses.rotate(before.pose, extent.centroid), jnp.eye(1 + len(basis))
    inwards, outwards = (jnp.kron(blocks, part) for part in _about(pivot, extent.radius))
    fit = Linearised(residuals, stored(Vec.of((arms - pivot) / extent.radius)), (1.0, *basis))
    rows = fit.rows()
    if coarse:
        systematic, degenerate = (_COARSE_ERROR * width) ** 2 * jnp.eye(6), jnp.int32(0)
    else:
        shares = fit.shares(rows, before.noise) / extent.points
        systematic, degenerate = _systematic_error(shares, width)
    systematic = jnp.kron(blocks, systematic)
    expected = matmul(inwards, matmul(prior.covariance, inwards.T))
    offset = matmul(inwards, jnp.append(difference(before.pose, prior.pose), before.rates))

    def reweight(_: int, last: _Solution) -> _Solution:
        errors = fit.errors(last.twist)
        kept = stored(fit.robust(errors, last.noise))
        weights = stored(kept / (residuals.variances + last.noise**2))
        own, inverse = _least_squares(rows, weights, last.twist)
        error = _CORRELATION * inverse + systematic
        fused, covariance = _fuse(expected, offset + own, error)
        # The kernel narrows no faster than the pose settles, or it would cut off what still pulls.
        wanted = _NOISE_FACTOR * _deviation(errors, weights**2 / (kept + 1e-9))
        wanted = jnp.maximum(wanted, 0.5 * jnp.linalg.norm(fused - offset - last.twist))
        noise = jnp.maximum(jnp.clip(wanted, 0.4 * last.noise, last.noise), _LEAST_NOISE * width)
        return _Solution(fused - offset, noise, covariance, own, error)

    start = _Solution(jnp.zeros_like(offset), before.noise, expected, offset, expected)
    found = reweight(0, start) if coarse else jax.lax.fori_loop(0, _REWEIGHTINGS, reweight, start)
    change = jnp.linalg.norm(found.twist) / width
    # No residual says anything beyond its window.
    twist = found.twist * jnp.minimum(1, 1.5 / (change + 1e-9))
    score, overlap = fit.quality(rows, twist, width, extent.points)
    turn = poses.rotation_matrix(twist[3:6] / extent.radius)
    position = before.pose[:3, 3] + twist[:3] + pivot - poses.rotate(turn, pivot)
    return Estimate(
        pose=poses.make_pose(matmul(turn, before.pose[:3, :3]), position),
        rates=before.rates + matmul(outwards[6:], twist),
        covariance=matmul(outwards, matmul(found.covariance, outwards.T)),
        residual=matmul(outwards, found.own - twist),
        error=matmul(outwards, matmul(found.error, outwards.T)),
        noise=found.noise,
        score=score,
        overlap=overlap,
        degenerate=degenerate,
        change=change,
    )


def difference(pose: Float[Array, "4 4"], other: Float[Array, "4 4"]) -> Float[Array, " 6"]:
    """The shift and the turn that take `other` to `pose`."""
    turn = poses.rotation_vector(matmul(pose[:3, :3], other[:3, :3].T))
    return jnp.concatenate([pose[:3, 3] - other[:3, 3], turn])


def surprise(prior: Prior, pose: Float[Array, "4 4"]) -> Float[Array, ""]:
    """The squared Mahalanobis distance of a pose from the prior, for each degree of freedom."""
    offset = difference(pose, prior.pose)
    return jnp.sum(offset * _solve(prior.covariance, offset)) / 6


def _about(pivot: Array, radius: Array) -> tuple[Array, Array]:
    """The matrix that takes an error about the sensor to one about `pivot`, and its inverse."""
    swing, eye, zero = jnp.cross(pivot, jnp.eye(3)), jnp.eye(3), jnp.zeros((3, 3))
    return (
        jnp.block([[eye, swing], [zero, eye * radius]]),
        jnp.block([[eye, -swing / radius], [zero, eye / radius]]),
    )


def _deviation(errors: Array, weights: Array) -> Array:
    """Weighted by squared precision, so that the planes decide and not the wide distributions."""
    return jnp.sqrt(jnp.sum(weights * errors**2) / (jnp.sum(weights) + 1e-6))


def _least_squares(rows: Array, weights: Array, near: Array) -> tuple[Array, Array]:
    """The twist that the scan alone asks for, and the inverse of its Hessian."""
    system, size = matmul(rows * weights.ravel(), rows.T), len(near)
    hessian = system[:size, :size] + (1e-6 * jnp.trace(system[:6, :6]) + 1e-3) * jnp.eye(size)
    inverse = _solve(hessian, jnp.eye(size))
    return near - matmul(inverse, matmul(system[:size], jnp.append(near, 1.0))), inverse


def _systematic_error(shares: Array, width: Array) -> tuple[Array, Array]:
    """The covariance that no number of points averages away, and the count of degenerate directions.

    `shares` is the normalised information matrix, from the map's directions times the scan's, which
    cancels the noise of both. What is left along a direction with almost no share is the scan
    pattern, so the error there grows steeply, and the prior takes over by degrees.
    """
    strengths, axes = jnp.linalg.eigh((shares + shares.T) / 2)
    weakness = _DEGENERATE / jnp.maximum(strengths, _DEGENERATE / 32)
    variances = (_FINE_ERROR * width) ** 2 * (1 + 10 * weakness**4)
    # A long, thin scan has a small share about its own axis, however well that turn is pinned.
    is_shift = jnp.sum(axes[:3] ** 2, axis=0) > 0.5
    degenerate = jnp.sum(weakness > jnp.where(is_shift, 1, 5), dtype=jnp.int32)
    return matmul(axes * variances, axes.T), degenerate


def _fuse(expected: Array, measured: Array, error: Array) -> tuple[Array, Array]:
    """The Kalman update of a prior about zero, which widens as a Student's t does when it is far off."""
    expected *= jnp.maximum(1, jnp.mean(measured * _solve(expected + error, measured)))
    gain = _solve(expected + error, expected).T
    covariance = matmul(gain, error)
    return matmul(gain, measured), (covariance + covariance.T) / 2


def _solve(matrix: Array, right: Array) -> Array:
    """For a covariance. Its diagonal is raised by what float32 may have rounded away."""
    raised = matrix + 1e-6 * jnp.diag(jnp.diag(matrix))
    return cho_solve((jnp.linalg.cholesky(raised), True), right)
