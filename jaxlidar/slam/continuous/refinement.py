"""Estimates the motion within a sweep together with its pose, starting from the rigid fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import matmul
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam.continuous import deskewing
from jaxlidar.slam.continuous.deskewing import Sweep
from jaxlidar.slam.continuous.filters import Expected
from jaxlidar.slam.continuous.kalman import Measurement, congruent
from jaxlidar.slam.registration import tracking
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.registration.tracking import Problem
from jaxlidar.slam.surfels import Surfels

_UNMEASURED = 1e4  # a variance


class Refined(NamedTuple):
    """The estimate of the pose alone, the sweep, the scan deskewed by it, and the measurement."""

    estimate: Estimate
    sweep: Sweep
    scan: Surfels
    measured: Measurement


def refine(
    problem: Problem,
    last_pose: Float[Array, "4 4"],
    rigid: Estimate,
    expected: Expected,
    settings: OdometrySettings,
) -> Refined:
    """`problem.scan` was deskewed by the expected sweep, whose first two rows are now corrected."""
    scan, rotation = problem.scan, rigid.pose[:3, :3]
    raw = deskewing.skewed(scan.points, scan.normals, scan.phases, expected.sweep)
    # The estimator works in the map's axes, and with phases from -1 to 1.
    scales = expected.reach ** jnp.arange(3.0)
    to_map = block_diag(*(rotation * scale for scale in scales for _ in range(2)))
    to_sensor = block_diag(*(rotation.T / scale for scale in scales for _ in range(2)))
    progress = scan.phases / expected.reach

    def corrections(estimate: Estimate) -> Array:
        return matmul(to_sensor[6:, 6:], estimate.rates)

    def sweep_of(estimate: Estimate) -> Sweep:
        return expected.sweep.at[:2].add(corrections(estimate).reshape(2, 6))

    def bent(estimate: Estimate) -> Surfels:
        points, normals = deskewing.deskewed(*raw, scan.phases, sweep_of(estimate))
        return scan._replace(points=points, normals=normals)

    prior = Prior(poses.compose(last_pose, expected.step), congruent(to_map, expected.covariance))
    found = tracking.fine(
        problem._replace(prior=prior), rigid.pose, settings, bent, (progress, progress**2)
    )
    measured = Measurement(
        step=poses.compose(poses.invert(last_pose), found.pose),
        rates=expected.rates + corrections(found),
        residual=matmul(to_sensor, found.residual),
        covariance=congruent(to_sensor, found.error),
    )
    pose_alone = found._replace(
        rates=rigid.rates,
        covariance=found.covariance[:6, :6],
        residual=found.residual[:6],
        error=found.error[:6, :6],
    )
    return Refined(pose_alone, sweep_of(found), bent(found), measured)


def unrefined(
    scan: Surfels, last_pose: Float[Array, "4 4"], rigid: Estimate, expected: Expected
) -> Refined:
    """For a scan with no phases, which says nothing of its sweep."""
    to_sensor = jnp.kron(jnp.eye(2), rigid.pose[:3, :3].T)
    measured = Measurement(
        step=poses.compose(poses.invert(last_pose), rigid.pose),
        rates=expected.rates,
        residual=jnp.pad(matmul(to_sensor, rigid.residual), (0, len(expected.rates))),
        covariance=block_diag(congruent(to_sensor, rigid.error), _UNMEASURED * jnp.eye(12)),
    )
    return Refined(rigid, expected.sweep, scan, measured)
