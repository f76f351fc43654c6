"""Finds a scan's pose in the local map: several hypotheses go from coarse to fine, and the best wins."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import choose, dot, stored
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam import free_space, pyramid
from jaxlidar.slam.local_map import COARSE_LEVELS, LocalMap
from jaxlidar.slam.registration import association, estimator, hypotheses
from jaxlidar.slam.registration.estimator import Estimate, Extent, Prior
from jaxlidar.slam.surfels import Surfels, thinned

_COARSE_POINTS = 320
_COARSE_UPDATES, _COARSE_TOLERANCE = 3, 0.1  # on each level; the tolerance is in voxel widths
_SURVIVORS = (14, 8, 3)  # most hypotheses that go on from each coarse level
# In the score's units.
_SUSPECT_DROP = 0.6  # below the usual score
_CLOSE_RIVAL = 0.5
_CONTENDER = 0.7  # most behind the leader after the coarse levels
_CLEAR_MARGIN = 9.0  # of a pose that has no rival
_PRIOR_WEIGHT, _CONFLICT_WEIGHT = 0.28, 10.0
_SUSPECT_SURPRISE = 4.0**2


class Problem(NamedTuple):
    """One scan to place.

    Attributes:
      mapped: the local map.
      scan: deskewed as far as can be foreseen.
      level: the finest of the pyramid that suits the scan.
      prior: the motion model's.
      starts: the pose of each of `hypotheses.twists`.
      free: what the last mapped scan saw through.
      free_from_map: the inverse of that scan's pose.
    """

    mapped: LocalMap
    scan: Surfels
    level: Int[Array, ""]
    prior: Prior
    starts: Float[Array, "k 4 4"]
    free: Float[Array, " pixels"]
    free_from_map: Float[Array, "4 4"]

    @property
    def width(self) -> Array:
        """Of the voxels of `level`."""
        return pyramid.width(self.mapped.pyramid, self.level)


class Track(NamedTuple):
    """The best estimate, the lead of its merit over any other pose's, and whether all were tried."""

    estimate: Estimate
    margin: Float[Array, ""]
    searched: Bool[Array, ""]


def track(
    problem: Problem,
    usual_score: Array,
    must_search: Array,
    worthwhile: Array,
    settings: OdometrySettings,
) -> Track:
    """Tries the motion model's hypotheses, and all others if the result is suspect.

    It is suspect if it scores below the usual, is far from the prior, or has a close rival.
    """

    def attempt(carry: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        searching = carry[1]
        best, margin = _best_refined(problem, *_coarse_to_fine(problem, searching), settings)
        suspect = (best.score < usual_score - _SUSPECT_DROP) | (margin < _CLOSE_RIVAL)
        suspect |= estimator.surprise(problem.prior, best.pose) > _SUSPECT_SURPRISE
        return Track(best, margin, searching), jnp.array(True), suspect & ~searching

    margin = jnp.full((), _CLEAR_MARGIN, problem.starts.dtype)
    nothing = Track(estimator.unmatched(problem.prior), margin, jnp.array(False))
    return jax.lax.while_loop(lambda carry: carry[2], attempt, (nothing, must_search, worthwhile))[
        0
    ]


def conflict(problem: Problem, scan: Surfels, pose: Float[Array, "4 4"]) -> Float[Array, ""]:
    """The share of the scan that a pose puts where the last mapped scan saw nothing."""
    moved = stored(poses.transform(poses.compose(problem.free_from_map, pose), scan.points))
    return free_space.conflict(problem.free, moved, scan.valid, problem.width)


def _coarse_to_fine(problem: Problem, searching: Array) -> tuple[Array, Array]:
    """Each hypothesis's pose and merit after the coarse levels; minus infinity if it dropped out.

    Fewer go on from each level. The two predictions join on the last and hardly shift there, since
    wide voxels can merge two rows of an orchard.
    """
    scan, count = thinned(problem.scan, _COARSE_POINTS), len(problem.starts)
    extent, starts = _extent(scan), problem.starts
    differ = _apart(starts[hypotheses.ALTERNATIVE], starts[hypotheses.PREDICTED], 0.0)
    takes_part = jnp.arange(count) < jnp.where(searching, count, 2 + (differ > problem.width))
    is_held = np.isin(np.arange(count), (hypotheses.PREDICTED, hypotheses.ALTERNATIVE))
    relaxed = jnp.diag(jnp.where(jnp.arange(6) < 3, 0.5 * problem.width, 0.3) ** 2)
    held = jnp.diag(jnp.where(jnp.arange(6) < 3, 0.1 * problem.width, 0.1) ** 2)

    def on_level(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def run(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            starts, merits, waiting, done = carry
            index, level = jnp.argmax(waiting), problem.level + COARSE_LEVELS - number
            prior = Prior(starts[index], jnp.where(jnp.asarray(is_held)[index], held, relaxed))
            found = _coarse(problem, scan, extent, prior, level)
            is_twin = (_apart(starts, starts[index], extent.radius) < problem.width) & ~is_held
            waiting = jnp.where(is_twin, -jnp.inf, waiting).at[index].set(-jnp.inf)
            merits = merits.at[index].set(_merit(problem, scan, found))
            return starts.at[index].set(found.pose), merits, waiting, done + 1

        def goes_on(carry: tuple[Array, Array, Array, Array]) -> Array:
            most = jnp.array([count, *_SURVIVORS])[number]
            return (carry[2].max() > -jnp.inf) & (carry[3] < most)

        starts, merits = carry
        waiting = jnp.where(is_held, jnp.where(number < COARSE_LEVELS - 1, -jnp.inf, 0.0), merits)
        start = (
            starts,
            jnp.full(count, -jnp.inf),
            jnp.where(takes_part, waiting, -jnp.inf),
            jnp.int32(0),
        )
        return jax.lax.while_loop(goes_on, run, start)[:2]

    return jax.lax.fori_loop(0, COARSE_LEVELS, on_level, (starts, jnp.zeros(count)))


def _best_refined(
    problem: Problem, starts: Array, merits: Array, settings: OdometrySettings
) -> tuple[Estimate, Array]:
    """The best of the few leading hypotheses on the finest level, and its lead over the others."""
    scan, extent = thinned(problem.scan, _COARSE_POINTS), _extent(problem.scan)

    def run(carry: tuple[Estimate, Array, Array, Array, Array]) -> tuple:
        best, best_merit, rival_merit, waiting, done = carry
        start = starts[jnp.argmax(waiting)]
        found = fine(problem, start, settings)
        merit = _merit(problem, scan, found)
        is_other = _apart(found.pose, best.pose, extent.radius) > problem.width
        loser = jnp.where(is_other, jnp.minimum(merit, best_merit), -jnp.inf)
        waiting = jnp.where(_apart(starts, start, extent.radius) < problem.width, -jnp.inf, waiting)
        best, best_merit = choose(merit > best_merit, (found, merit), (best, best_merit))
        return best, best_merit, jnp.maximum(rival_merit, loser), waiting, done + 1

    def goes_on(carry: tuple[Estimate, Array, Array, Array, Array]) -> Array:
        return (carry[4] < _SURVIVORS[-1]) & (carry[3].max() > merits.max() - _CONTENDER)

    worst = jnp.full((), -jnp.inf, merits.dtype)
    start = estimator.unmatched(problem.prior), worst, worst, merits, jnp.int32(0)
    best, best_merit, rival_merit, _, _ = jax.lax.while_loop(goes_on, run, start)
    return best, jnp.fmin(best_merit - rival_merit, _CLEAR_MARGIN)


def _coarse(
    problem: Problem, scan: Surfels, extent: Extent, prior: Prior, level: Array
) -> Estimate:
    """A few updates on one level, against distributions alone."""
    mapped = problem.mapped.pyramid
    width = pyramid.width(mapped, level)

    def iterate(carry: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
        before = carry[0]._replace(noise=0.2 * width)
        arms = stored(poses.rotate(before.pose, scan.points))
        points, no_normals = arms + before.pose[:3, 3], jnp.zeros_like(arms)
        residuals = association.to_distributions(
            mapped, points, no_normals, scan.valid, level, _in_view(problem, points)
        )
        after = estimator.update(before, prior, residuals, arms, extent, width, coarse=True)
        return after, carry[1] + 1

    def goes_on(carry: tuple[Estimate, Array]) -> Array:
        return (carry[0].change > _COARSE_TOLERANCE) & (carry[1] < _COARSE_UPDATES)

    return jax.lax.while_loop(goes_on, iterate, (estimator.unmatched(prior), jnp.int32(0)))[0]


def fine(
    problem: Problem,
    start: Float[Array, "4 4"],
    settings: OdometrySettings,
    bent: Callable[[Estimate], Surfels] | None = None,
    basis: Sequence[Array] = (),
) -> Estimate:
    """The whole scan under the motion prior, each point on the finest level that has enough.

    Unless the scan is rigid, `bent` deskews it by an estimate's rates, whose `basis` is given.
    """
    mapped, width, extent = problem.mapped, problem.width, _extent(problem.scan)
    placed = stored(poses.transform(start, problem.scan.points))
    map_normals, levels = association.surroundings(mapped.pyramid, placed, problem.level)
    coverage = _in_view(problem, placed)
    lacks_normal = (dot(problem.scan.normals, problem.scan.normals) == 0)[:, None]

    def iterate(carry: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
        before, done = carry
        scan = bent(before) if bent else problem.scan
        arms, normals = stored([poses.rotate(before.pose, part) for part in scan[:2]])
        points = stored(arms + before.pose[:3, 3])
        known = stored(jnp.where(lacks_normal, map_normals, normals))
        residuals = association.to_distributions(
            mapped.pyramid, points, known, scan.valid, levels, coverage
        )
        residuals = association.with_oriented_planes(
            residuals, mapped.planes, points, normals, scan.valid
        )
        after = estimator.update(
            before, problem.prior, residuals, arms, extent, width, coarse=False, basis=basis
        )
        return after, done + 1

    def goes_on(carry: tuple[Estimate, Array]) -> Array:
        return (carry[0].change > settings.tolerance) & (carry[1] < settings.max_iterations)

    first = estimator.unmatched(problem.prior._replace(pose=start), noise=0.3 * width)
    return jax.lax.while_loop(goes_on, iterate, (first, jnp.int32(0)))[0]


def _merit(problem: Problem, scan: Surfels, found: Estimate) -> Array:
    """The score, less penalties for the distance from the prior and for points in free space."""
    prior = _PRIOR_WEIGHT * jnp.log1p(estimator.surprise(problem.prior, found.pose))
    merit = found.score - prior - _CONFLICT_WEIGHT * conflict(problem, scan, found.pose)
    return jnp.where(jnp.isfinite(merit), merit, -jnp.inf)


def _in_view(problem: Problem, points: Array) -> Array:
    """1 for the points of the map's frame that the last mapped scan faced, and else 0."""
    return stored(
        1.0
        * free_space.in_view(problem.free, stored(poses.transform(problem.free_from_map, points)))
    )


def _extent(scan: Surfels) -> Extent:
    points = jnp.maximum(scan.count, 1)
    centroid = jnp.sum(jnp.where(scan.valid[:, None], scan.points, 0.0), axis=0) / points
    squares = jnp.where(scan.valid, dot(scan.points - centroid, scan.points - centroid), 0.0)
    return Extent(
        points=points, centroid=centroid, radius=jnp.sqrt(jnp.sum(squares) / points + 1e-3)
    )


def _apart(some: Array, pose: Array, radius: Array | float) -> Array:
    """About how far two poses put a point at `radius` from each other."""
    squares = (some - pose) ** 2
    turns = jnp.sum(squares[..., :3, :3], axis=(-1, -2)) / 2
    return jnp.sqrt(jnp.sum(squares[..., :3, 3], axis=-1) + radius**2 * turns)
