"""One update of an iterated Kalman filter: a scan's residuals, weighed against the motion prior.

A pose's error is a shift and a turn about the sensor, both in the map's axes. Inside, a turn is about
the scan's centroid and scaled by its radius, so that all six parts are metres that its points move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import Vec, dot, matmul
from jaxlidar.slam.association import Residuals

_KERNEL = 3.0  # standard deviations at which Geman-McClure has cut a weight to a quarter
_CORRELATION = 1.5  # by which neighbouring residuals' common errors widen the covariance
_DEGENERATE = 5e-3  # share of the information below which a direction is degenerate
_LEAST_SHARE = 3e-3  # every axis is credited with this in the score, or noise would decide
# In voxel widths: the errors that do not average away, the least noise, and an inlier's reach.
_COARSE_ERROR, _FINE_ERROR, _LEAST_NOISE, _INLIER = 0.1, 0.01, 0.01, 0.15


class Prior(NamedTuple):
    """A pose, and the covariance of its error. Its tails are heavy: a clear scan can overrule it."""

    pose: Float[Array, "4 4"]
    covariance: Float[Array, "6 6"]


class Estimate(NamedTuple):
    """A pose, and how the scan fits there.

    Attributes:
      pose: map_from_sensor.
      covariance: of its error, given the scan and the prior.
      noise: the residuals' robust standard deviation, in metres.
      score: the log determinant of the inliers' normalised information on position. A count of
        inliers would be won by the ground, which fits anywhere and best where the sensor stood.
      overlap: the share of the scan that fits.
      degenerate: how many directions the scan leaves to the prior.
      change: how far this update moved the points, in voxel widths.
    """

    pose: Float[Array, "4 4"]
    covariance: Float[Array, "6 6"]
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


def unmatched(prior: Prior, noise: Array | float = 0.0) -> Estimate:
    """The estimate before any residual."""
    zero = jnp.zeros(())
    return Estimate(
        pose=prior.pose,
        covariance=prior.covariance,
        noise=zero + noise,
        score=zero + 3 * jnp.log(_LEAST_SHARE),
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
) -> Estimate:
    """Robust Gauss-Newton on residuals that were found at `before.pose`.

    Args:
      before: the last estimate.
      prior: the motion model's.
      residuals: of the scan.
      arms: from the sensor to its points, in the map's axes.
      extent: of the scan.
      width: of the voxels, in metres.
      coarse: the voxels are too wide to show which directions are degenerate, or to settle any.
    """
    pivot = poses.rotate(before.pose, extent.centroid)
    inwards, outwards = _about(pivot, extent.radius)
    levers = Vec.of((arms - pivot) / extent.radius)
    rows = jnp.stack([*_jacobian(residuals.directions, levers), residuals.distances]).reshape(7, -1)
    variances, weights = residuals.variances.ravel(), residuals.weights.ravel()

    def robust(errors: Array, noise: Array) -> Array:
        """Geman-McClure."""
        return weights / (1 + errors**2 / (_KERNEL**2 * (variances + noise**2))) ** 2

    def errors_at(twist: Array) -> Array:
        return rows[6] + sum(twist[k] * rows[k] for k in range(6))

    if coarse:
        systematic, degenerate = (_COARSE_ERROR * width) ** 2 * jnp.eye(6), jnp.int32(0)
    else:
        sources = jnp.stack(_jacobian(residuals.source_directions * residuals.worth, levers))
        sharpness = jnp.where(residuals.worth < 1, residuals.weights**2, 1.0).ravel()
        shares = matmul(rows * robust(rows[6], before.noise) * sharpness, sources.reshape(6, -1).T)[
            :6
        ]
        systematic, degenerate = _systematic_error(shares / extent.points, width)
    expected = matmul(inwards, matmul(prior.covariance, inwards.T))
    offset = matmul(inwards, difference(before.pose, prior.pose))

    def reweight(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        twist, noise = carry[:2]
        errors = errors_at(twist)
        kept = robust(errors, noise)
        system = matmul(rows * (kept / (variances + noise**2)), rows.T)
        hessian = system[:6, :6] + (1e-6 * jnp.trace(system[:6, :6]) + 1e-3) * jnp.eye(6)
        inverse = _solve(hessian, jnp.eye(6))
        measured = offset + twist - matmul(inverse, matmul(system[:6], jnp.append(twist, 1.0)))
        fused, covariance = _fuse(expected, measured, _CORRELATION * inverse + systematic)
        # The kernel narrows no faster than the pose settles, or it would cut off what still pulls.
        wanted = 0.8 * jnp.sqrt(jnp.sum(kept * errors**2) / (jnp.sum(kept) + 1e-6))
        wanted = jnp.maximum(wanted, 0.5 * jnp.linalg.norm(fused - offset - twist))
        noise = jnp.maximum(jnp.clip(wanted, 0.4 * noise, noise), _LEAST_NOISE * width)
        return fused - offset, noise, covariance

    start = jnp.zeros(6), before.noise, expected
    twist, noise, covariance = (
        reweight(0, start) if coarse else jax.lax.fori_loop(0, 2, reweight, start)
    )
    change = jnp.linalg.norm(twist) / width
    twist *= jnp.minimum(1, 1.5 / (change + 1e-9))  # no residual says anything beyond its window

    inliers = weights * jnp.exp(-0.5 * errors_at(twist) ** 2 / (variances + (_INLIER * width) ** 2))
    proven = rows[:3] * (inliers.reshape(3, -1) * residuals.worth).ravel()
    a, b, c = matmul(proven, rows[:3].T) / extent.points + _LEAST_SHARE * jnp.eye(3)
    turn = poses.exp((twist / extent.radius).at[:3].set(0.0))[:3, :3]
    position = before.pose[:3, 3] + twist[:3] + pivot - poses.rotate(turn, pivot)
    return Estimate(
        pose=poses.make_pose(matmul(turn, before.pose[:3, :3]), position),
        covariance=matmul(outwards, matmul(covariance, outwards.T)),
        noise=noise,
        score=jnp.log(jnp.abs(dot(a, jnp.cross(b, c)))),
        overlap=jnp.sum(jnp.minimum(inliers.reshape(3, -1).sum(axis=0), 1)) / extent.points,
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


def _jacobian(directions: Vec, levers: Vec) -> list[Array]:
    return [*directions, *levers.cross(directions)]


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
    expected *= jnp.maximum(1, jnp.sum(measured * _solve(expected + error, measured)) / 6)
    gain = _solve(expected + error, expected).T
    covariance = matmul(gain, error)
    return matmul(gain, measured), (covariance + covariance.T) / 2


def _solve(matrix: Array, right: Array) -> Array:
    """For a covariance. Its diagonal is raised by what float32 may have rounded away."""
    raised = matrix + 1e-6 * jnp.diag(jnp.diag(matrix))
    return cho_solve((jnp.linalg.cholesky(raised), True), right)
