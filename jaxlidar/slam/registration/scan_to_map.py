"""The iterated Kalman filter of one scan against the local map, and the derivative of its result."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry import gauss_newton, poses
from jaxlidar.geometry.gauss_newton import Extent, Linearisation, Residuals
from jaxlidar.geometry.implicit import root_offset, with_derivative
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import dot, matmul, stored, stores_result
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import free_space, pyramid
from jaxlidar.slam.continuous.deskewing import SweepMotion, deskewed
from jaxlidar.slam.local_map import LocalMap
from jaxlidar.slam.registration import association, estimator
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.surfels import Surfels

_COARSE_UPDATES, _COARSE_TOLERANCE = 3, 0.1  # on each level; the tolerance is in voxel widths
_COARSE_NOISE, _FIRST_NOISE = 0.2, 0.3  # voxel widths; the kernel then reaches about one voxel
_OUT_OF_VIEW = 0.0  # weight of a distribution beyond the last view, whose edge looks like structure


class SweepUnknowns(NamedTuple):
    """How an estimate's rates deskew a scan.

    Attributes:
      raw: the scan's points and normals, each in the sensor's frame at its own phase.
      expected: the motion within the sweep, if the rates are zero.
      from_rates: the matrix that gives the corrections to its first two rows.
      progress: of each point through the sweep, from -1 to 1.
    """

    raw: tuple[Float[Array, "n 3"], Float[Array, "n 3"]]
    expected: SweepMotion
    from_rates: Float[Array, "12 12"]
    progress: Float[Array, " n"]

    def motion(self, rates: Float[Array, " 12"]) -> SweepMotion:
        """Within the sweep."""
        return self.expected.at[:2].add(matmul(self.from_rates, rates).reshape(2, 6))


class ScanToMap(NamedTuple):
    """One scan to register.

    Attributes:
      mapped: the local map.
      scan: deskewed by the predicted motion.
      level: the finest of the pyramid that suits the scan.
      prior: the motion model's.
      free: what the last mapped scan saw through.
      free_from_map: the inverse of that scan's pose.
      sweep: None if the scan is rigid.
      prior_weight: as in `Prediction`.
    """

    mapped: LocalMap
    scan: Surfels
    level: Int[Array, ""]
    prior: Prior
    free: Float[Array, " pixels"]
    free_from_map: Float[Array, "4 4"]
    sweep: SweepUnknowns | None = None
    prior_weight: Float[Array, ""] | float = 1.0

    @property
    def width(self) -> Array:
        """Of the voxels of `level`."""
        return pyramid.width(self.mapped.pyramid, self.level)

    def scan_at(self, estimate: Estimate) -> Surfels:
        """Deskewed by an estimate's rates."""
        if self.sweep is None:
            return self.scan
        motion = self.sweep.motion(estimate.rates)
        points, normals = deskewed(*self.sweep.raw, self.scan.phases, motion)
        return self.scan._replace(points=points, normals=normals)


def register_fine(
    problem: ScanToMap, start: Float[Array, "4 4"], settings: OdometrySettings
) -> Estimate:
    """The whole scan under the motion prior, each point on the finest level that has enough."""
    extent = gauss_newton.extent_of(problem.scan.surface)
    linearise = _fine_linearisation(problem, start, extent)

    def update(before: Estimate) -> Estimate:
        given = before, problem.prior, linearise(before), extent, problem.width
        return estimator.update(*given, coarse=False, point_weights=problem.scan.weights)

    first = estimator.unmatched(problem.prior._replace(pose=start), _FIRST_NOISE * problem.width)
    return _iterated(update, first, settings.tolerance, settings.max_iterations)


def register_coarse(problem: ScanToMap, extent: Extent, prior: Prior, level: Array) -> Estimate:
    """A few updates on one level, against distributions alone."""
    mapped, weights = problem.mapped.pyramid, problem.scan.weights
    width = pyramid.width(mapped, level)

    def associate(scan: Surface) -> Residuals:
        rough, coverage = jnp.zeros_like(scan.normals), _coverage(problem, scan.points)
        found = association.to_distributions(mapped, scan._replace(normals=rough), level, coverage)
        return found._replace(weights=found.weights * weights)

    def update(before: Estimate) -> Estimate:
        linear = gauss_newton.linearise(problem.scan.surface, extent, before.pose, associate)
        given = before._replace(noise=_COARSE_NOISE * width), prior, linear, extent, width
        return estimator.update(*given, coarse=True, point_weights=weights)

    return _iterated(update, estimator.unmatched(prior), _COARSE_TOLERANCE, _COARSE_UPDATES)


def with_gradients(problem: ScanToMap, start: Float[Array, "4 4"], found: Estimate) -> Estimate:
    """What `register_fine` found from `start`, with the derivatives of the optimum by the problem."""
    extent = jax.lax.stop_gradient(gauss_newton.extent_of(problem.scan.surface))
    twist = root_offset(_optimality, len(found.residual), (problem, start, extent, found))
    moved = estimator.displaced(found, extent, twist)
    return moved._replace(
        residual=with_derivative(_residual, found.residual, (moved, problem.prior))
    )


def conflict(problem: ScanToMap, pose: Float[Array, "4 4"]) -> Float[Array, ""]:
    """The share of the scan that a pose puts where the last mapped scan saw nothing."""
    points = _transformed(poses.compose(problem.free_from_map, pose), problem.scan.points)
    return free_space.conflict(problem.free, points, problem.scan.valid, problem.width)


def _fine_linearisation(
    problem: ScanToMap, start: Array, extent: Extent
) -> Callable[[Estimate], Linearisation]:
    """Each point's level and the map's normal there are settled once, at `start`."""
    mapped, fixed = problem.mapped, jax.lax.stop_gradient(problem)
    placed = _transformed(start, fixed.scan.points)
    map_normals, levels = association.surroundings(fixed.mapped.pyramid, placed, problem.level)
    coverage = _coverage(fixed, placed)
    lacks_normal = (dot(problem.scan.normals, problem.scan.normals) == 0)[:, None]
    progress = () if problem.sweep is None else (problem.sweep.progress, problem.sweep.progress**2)

    def associate(scan: Surface) -> Residuals:
        normals = jnp.where(lacks_normal, map_normals, scan.normals)
        with_normals = scan._replace(normals=stored(normals))
        found = association.to_distributions(mapped.pyramid, with_normals, levels, coverage)
        found = association.with_oriented_planes(found, mapped.planes, scan)
        return found._replace(weights=found.weights * problem.scan.weights)

    def linearise(estimate: Estimate) -> Linearisation:
        scan = problem.scan_at(estimate).surface
        return gauss_newton.linearise(scan, extent, estimate.pose, associate, (1.0, *progress))

    return linearise


def _iterated(
    update: Callable[[Estimate], Estimate], first: Estimate, tolerance: float, most: int
) -> Estimate:
    return jax.lax.while_loop(
        lambda carry: (carry[0].change > tolerance) & (carry[1] < most),
        lambda carry: (update(carry[0]), carry[1] + 1),
        (first, jnp.int32(0)),
    )[0]


def _optimality(twist: Array, given: tuple[ScanToMap, Array, Extent, Estimate]) -> Array:
    problem, start, extent, found = given
    estimate = estimator.displaced(found, extent, twist)
    linear = _fine_linearisation(problem, start, extent)(estimate)
    return estimator.optimality(estimate, problem.prior, linear, extent)


def _residual(given: tuple[Estimate, Prior]) -> Array:
    """At the optimum, the scan's pull balances the prior's."""
    estimate, prior = given
    pull = gauss_newton.solve_symmetric(prior.covariance, estimator.from_prior(estimate, prior))
    return matmul(estimate.error, pull)


@stores_result
def _coverage(problem: ScanToMap, points: Array) -> Array:
    """1 for the points of the map's frame that the last mapped scan faced, and else 0."""
    return jnp.where(
        free_space.in_view(problem.free, _transformed(problem.free_from_map, points)),
        1.0,
        _OUT_OF_VIEW,
    )


_transformed = stores_result(poses.transform)
