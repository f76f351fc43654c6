"""Finds a scan's pose in the local map: several hypotheses go from coarse to fine, and the best wins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.gauss_newton import extent_of
from jaxlidar.geometry.vectors import choose
from jaxlidar.settings import OdometrySettings
from jaxlidar.slam.local_map import COARSE_LEVELS
from jaxlidar.slam.registration import estimator, hypotheses, scan_to_map
from jaxlidar.slam.registration.estimator import Estimate, Prior
from jaxlidar.slam.registration.scan_to_map import ScanToMap
from jaxlidar.slam.surfels import thinned

# Tuned on the hard cases; docs/results.md has what each mechanism is worth there.
_COARSE_POINTS = 320
_SURVIVORS = (14, 8, 3)  # most hypotheses that go on from each coarse level
# A hypothesis's standard deviations, in voxel widths and radians; the held are the two predictions.
_RELAXED_SHIFT, _RELAXED_TURN = 0.5, 0.3
_HELD_SHIFT, _HELD_TURN = 0.1, 0.1
_SUSPECT_SURPRISE = 4.0**2  # without this search, runs of every third `arcade` scan can fail
# In the score's units.
_SUSPECT_DROP = 0.6  # below the usual score; without this search, nearly twice as many runs fail
_CLOSE_RIVAL = 0.5  # a lead that is not clear; at the verdict's 0.2 the step would be in doubt
_CONTENDER = 0.7  # most behind the leader; with no runner-up refined, a failed run is trusted
_CLEAR_MARGIN = 9.0  # of a pose that has no rival
_PRIOR_PENALTY = 0.28  # without it, more runs fail
_FREE_SPACE_PENALTY = 10.0  # without it, more good runs are doubted


class Registration(NamedTuple):
    """The best of the hypotheses.

    Attributes:
      estimate: on the finest level.
      start: the pose that it was refined from.
      margin: the lead of its merit over any other pose's.
      searched: all hypotheses were tried.
    """

    estimate: Estimate
    start: Float[Array, "4 4"]
    margin: Float[Array, ""]
    searched: Bool[Array, ""]


def track(
    problem: ScanToMap,
    starts: Float[Array, "k 4 4"],
    usual_score: Array,
    must_search: Array,
    worthwhile: Array,
    settings: OdometrySettings,
) -> Registration:
    """Tries the motion model's hypotheses among `starts`, and all others if the result is suspect.

    It is suspect if it scores below the usual, is far from the prior, or has a close rival.
    """
    sparse = problem._replace(scan=thinned(problem.scan, _COARSE_POINTS))

    def attempt(carry: tuple[Registration, Array, Array]) -> tuple[Registration, Array, Array]:
        searching = carry[1]
        best = _best_refined(problem, sparse, *_coarse_to_fine(sparse, starts, searching), settings)
        suspect = (best.estimate.score < usual_score - _SUSPECT_DROP) | (best.margin < _CLOSE_RIVAL)
        suspect |= estimator.surprise(problem.prior, best.estimate.pose) > _SUSPECT_SURPRISE
        return best._replace(searched=searching), jnp.array(True), suspect & ~searching

    start = unregistered(problem.prior), must_search, worthwhile
    return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]


def unregistered(prior: Prior) -> Registration:
    """The prior's pose, before any hypothesis is tried."""
    margin = jnp.full((), _CLEAR_MARGIN, prior.pose.dtype)
    return Registration(estimator.unmatched(prior), prior.pose, margin, searched=jnp.array(False))


def _coarse_to_fine(sparse: ScanToMap, starts: Array, searching: Array) -> tuple[Array, Array]:
    """Each hypothesis's pose and merit after the coarse levels; minus infinity if it dropped out.

    Fewer go on from each level. The two predictions join on the last and hardly shift there, since
    wide voxels can merge two rows of an orchard.
    """
    extent, count, width = extent_of(sparse.scan.surface), len(starts), sparse.width
    differ = _apart(starts[hypotheses.ALTERNATIVE], starts[hypotheses.PREDICTED], 0.0)
    takes_part = jnp.arange(count) < jnp.where(searching, count, 2 + (differ > width))
    is_held = np.isin(np.arange(count), (hypotheses.PREDICTED, hypotheses.ALTERNATIVE))
    relaxed = jnp.diag(jnp.where(jnp.arange(6) < 3, _RELAXED_SHIFT * width, _RELAXED_TURN) ** 2)
    held = jnp.diag(jnp.where(jnp.arange(6) < 3, _HELD_SHIFT * width, _HELD_TURN) ** 2)

    def on_level(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def run(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            starts, merits, waiting, done = carry
            index, level = jnp.argmax(waiting), sparse.level + COARSE_LEVELS - number
            prior = Prior(starts[index], jnp.where(jnp.asarray(is_held)[index], held, relaxed))
            found = scan_to_map.register_coarse(sparse, extent, prior, level)
            is_twin = (_apart(starts, starts[index], extent.radius) < width) & ~is_held
            waiting = jnp.where(is_twin, -jnp.inf, waiting).at[index].set(-jnp.inf)
            merits = merits.at[index].set(_merit(sparse, found))
            return starts.at[index].set(found.pose), merits, waiting, done + 1

        def goes_on(carry: tuple[Array, Array, Array, Array]) -> Array:
            most = jnp.array([count, *_SURVIVORS])[number]
            return (carry[2].max() > -jnp.inf) & (carry[3] < most)

        starts, merits = carry
        waiting = jnp.where(is_held, jnp.where(number < COARSE_LEVELS - 1, -jnp.inf, 0.0), merits)
        waiting = jnp.where(takes_part, waiting, -jnp.inf)
        start = starts, jnp.full(count, -jnp.inf), waiting, jnp.int32(0)
        return jax.lax.while_loop(goes_on, run, start)[:2]

    return jax.lax.fori_loop(0, COARSE_LEVELS, on_level, (starts, jnp.zeros(count)))


def _best_refined(
    problem: ScanToMap, sparse: ScanToMap, starts: Array, merits: Array, settings: OdometrySettings
) -> Registration:
    """The best of the few leading hypotheses on the finest level."""
    radius, width = extent_of(problem.scan.surface).radius, problem.width

    def run(carry: tuple[Registration, Array, Array, Array, Array]) -> tuple:
        best, best_merit, rival_merit, waiting, done = carry
        start = starts[jnp.argmax(waiting)]
        found = best._replace(
            estimate=scan_to_map.register_fine(problem, start, settings), start=start
        )
        merit = _merit(sparse, found.estimate)
        is_other = _apart(found.estimate.pose, best.estimate.pose, radius) > width
        loser = jnp.where(is_other, jnp.minimum(merit, best_merit), -jnp.inf)
        waiting = jnp.where(_apart(starts, start, radius) < width, -jnp.inf, waiting)
        best, best_merit = choose(merit > best_merit, (found, merit), (best, best_merit))
        return best, best_merit, jnp.maximum(rival_merit, loser), waiting, done + 1

    def goes_on(carry: tuple[Registration, Array, Array, Array, Array]) -> Array:
        return (carry[4] < _SURVIVORS[-1]) & (carry[3].max() > merits.max() - _CONTENDER)

    worst = jnp.full((), -jnp.inf, merits.dtype)
    start = unregistered(problem.prior), worst, worst, merits, jnp.int32(0)
    best, best_merit, rival_merit, _, _ = jax.lax.while_loop(goes_on, run, start)
    return best._replace(margin=jnp.fmin(best_merit - rival_merit, _CLEAR_MARGIN))


def _merit(sparse: ScanToMap, found: Estimate) -> Array:
    """The score, less penalties for the distance from the prior and for points in free space."""
    prior = _PRIOR_PENALTY * jnp.log1p(estimator.surprise(sparse.prior, found.pose))
    merit = (
        found.score
        - sparse.prior_weight * prior
        - _FREE_SPACE_PENALTY * scan_to_map.conflict(sparse, found.pose)
    )
    return jnp.where(jnp.isfinite(merit), merit, -jnp.inf)


def _apart(some: Array, pose: Array, radius: Array | float) -> Array:
    """About how far two poses put a point at `radius` from each other."""
    squares = (some - pose) ** 2
    turns = jnp.sum(squares[..., :3, :3], axis=(-1, -2)) / 2
    return jnp.sqrt(jnp.sum(squares[..., :3, 3], axis=-1) + radius**2 * turns)
