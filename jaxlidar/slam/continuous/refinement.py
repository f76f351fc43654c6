"""Estimates the motion within a sweep together with its pose, starting from the rigid fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import congruent, matmul
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam.continuous.deskewing import SweepMotion, skewed
from jaxlidar.slam.continuous.filters import Expected
from jaxlidar.slam.continuous.kalman import Measurement
from jaxlidar.slam.registration import scan_to_map
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.registration.scan_to_map import ScanToMap, SweepUnknowns
from jaxlidar.slam.surfels import Surfels

_UNMEASURED = 1e4  # a variance


class Refined(NamedTuple):
    """The estimate of the pose alone, the sweep, the scan deskewed by it, and the measurement."""

    estimate: Estimate
    sweep: SweepMotion
    scan: Surfels
    measured: Measurement


def refine(
    problem: ScanToMap,
    last_pose: Float[Array, "4 4"],
    rigid: Estimate,
    expected: Expected,
    settings: OdometrySettings,
) -> Refined:
    """`problem.scan` was deskewed by the expected sweep, whose first two rows are now corrected."""
    scan, (start, reach) = problem.scan, jax.lax.stop_gradient((rigid.pose, expected.reach))
    # The estimator works in the map's axes, and with phases from -1 to 1.
    rotation, scales = start[:3, :3], reach ** jnp.arange(3.0)
    to_map = block_diag(*(rotation * scale for scale in scales for _ in range(2)))
    to_sensor = block_diag(*(rotation.T / scale for scale in scales for _ in range(2)))
    unknowns = SweepUnknowns(
        raw=skewed(scan.points, scan.normals, scan.phases, expected.sweep),
        expected=expected.sweep,
        from_rates=to_sensor[6:, 6:],
        progress=scan.phases / reach,
    )
    prior = Prior(poses.compose(last_pose, expected.step), congruent(to_map, expected.covariance))
    problem = problem._replace(prior=prior, sweep=unknowns)
    found = scan_to_map.register_fine(jax.lax.stop_gradient(problem), start, settings)
    found = scan_to_map.with_gradients(problem, start, found)
    measured = Measurement(
        step=poses.compose(poses.invert(last_pose), found.pose),
        rates=expected.rates + matmul(unknowns.from_rates, found.rates),
        residual=matmul(to_sensor, found.residual),
        covariance=congruent(to_sensor, found.error),
    )
    pose_alone = found._replace(
        rates=rigid.rates,
        covariance=found.covariance[:6, :6],
        residual=found.residual[:6],
        error=found.error[:6, :6],
    )
    return Refined(pose_alone, unknowns.motion(found.rates), problem.scan_at(found), measured)


def unrefined(
    scan: Surfels, last_pose: Float[Array, "4 4"], rigid: Estimate, expected: Expected
) -> Refined:
    """For a scan with no phases, which says nothing of its sweep."""
    to_sensor = jnp.kron(jnp.eye(2), jax.lax.stop_gradient(rigid.pose[:3, :3].T))
    measured = Measurement(
        step=poses.compose(poses.invert(last_pose), rigid.pose),
        rates=expected.rates,
        residual=jnp.pad(matmul(to_sensor, rigid.residual), (0, len(expected.rates))),
        covariance=block_diag(congruent(to_sensor, rigid.error), _UNMEASURED * jnp.eye(12)),
    )
    return Refined(rigid, expected.sweep, scan, measured)
