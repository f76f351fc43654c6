"""Finds a scan's pose in a map, coarse to fine, with a wide search when the guess lets it down."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import poses, voxel_map
from jaxlidar.geometry.registration import IcpResult, icp, no_result
from jaxlidar.geometry.vectors import dot
from jaxlidar.geometry.voxel_map import LEVELS, VoxelMap
from jaxlidar.settings import IcpSettings
from jaxlidar.slam.surfels import Surfels, thinned

FINE_POINTS = 2048

_COARSE_POINTS = 512
# Shares of the points that pin a direction down. ICP moves along all but the wholly open ones: a
# pose that is still off matches few points, so a stricter test would keep it off.
_OPEN, _WEAK, _DOUBTFUL = 1e-4, 5e-4, 1e-3
_COARSE = IcpSettings(max_iterations=4, tolerance=0.05, min_information=_OPEN)
_FINE = IcpSettings(max_iterations=8, tolerance=0.02, min_information=_OPEN)
# In log determinant, by how much another guess must beat the prediction after the coarse levels, and
# the prediction as it stands.
_RIVAL_MARGIN, _PREDICTION_MARGIN = 0.3, 1.0
_SUSPECT_OVERLAP = 0.75  # of the usual
_SUSPECT_SURPRISE = 0.75  # voxels from the prediction

# Other guesses, as twists in the sensor frame: turns in radians, shifts in the coarsest voxels.
_TURNS = [(0, 0, 0, 0, 0, np.radians(d)) for d in (20, -20, 40, -40, 65, -65, 90, -90)]
_TILTS = [(0, 0, 0, x, y, 0) for x, y in ((0.35, 0), (-0.35, 0), (0, 0.35), (0, -0.35))]
_SHIFTS = [
    (reach * np.cos(angle), reach * np.sin(angle), 0, 0, 0, 0)
    for reach, ways in ((0.6, 8), (1.3, 8))
    for angle in np.arange(ways) * 2 * np.pi / ways
]
# The first three are the prediction, twice, and the last pose.
_GUESSES = np.array([*np.zeros((3, 6)), *_TURNS, *_TILTS, *_SHIFTS], np.float32)
_SAME_POSE = 0.1  # of a level's voxel, at the sensor and `_ARM` finest voxels from it
_ARM = 15


class Track(NamedTuple):
    """The finest level's result, the share of the scan that it fits, and whether it searched."""

    result: IcpResult
    overlap: Float[Array, ""]
    searched: Bool[Array, ""]


def track(
    voxels: VoxelMap,
    scan: Surfels,
    predicted: Float[Array, "4 4"],
    last: Float[Array, "4 4"],
    usual_overlap: Float[Array, ""],
) -> Track:
    """Aligns from the prediction, and again from many guesses if the result is suspect.

    It is suspect if it overlaps the map much less than usual, or is far from the prediction.
    """
    coarse, fine = thinned(scan, _COARSE_POINTS), thinned(scan, FINE_POINTS)
    knows_velocity = usual_overlap <= 1
    trust = jnp.where(knows_velocity, _PREDICTION_MARGIN, _RIVAL_MARGIN)

    def attempt(carry: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        _, searching, _ = carry
        count = jnp.where(searching, len(_GUESSES), 1)
        start = _best_start(voxels, coarse, predicted, last, count, trust)
        result = icp(fine.points, fine.valid, voxels, start, normals=fine.normals, settings=_FINE)
        result = _held_to(
            predicted, result, jnp.where(knows_velocity, voxels.voxel_size / 2, jnp.inf)
        )
        overlap = result.inliers / jnp.maximum(fine.count, 1)
        surprise = jnp.linalg.norm(result.pose[:3, 3] - predicted[:3, 3])
        suspect = overlap < _SUSPECT_OVERLAP * usual_overlap
        suspect |= surprise > _SUSPECT_SURPRISE * voxels.voxel_size
        return Track(result, overlap, searching), jnp.array(True), suspect & ~searching

    nothing = Track(no_result(predicted), jnp.zeros(()), jnp.array(False))
    worthwhile = (scan.count > 0) & (voxels.needed > 0)
    start = nothing, ~knows_velocity, worthwhile
    return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]


def _held_to(predicted: Array, result: IcpResult, most: Array) -> IcpResult:
    """Takes back a slide along a line that the scene leaves open, as a coarse level can make.

    Where only a handful of points pin a line down, they may move the pose by `most`, and no more.
    Such a direction is reported as unconstrained too.
    """
    lines = result.directions[:, :3]
    slid = dot(lines, result.pose[:3, 3] - predicted[:3, 3]) * (dot(lines, lines) > 0.9)
    strengths = jnp.linalg.eigvalsh(result.constraints)
    open_ = result.unconstrained | ((strengths < _WEAK) & (jnp.abs(slid) > most))
    pose = result.pose.at[:3, 3].add(-jnp.sum((slid * open_)[:, None] * lines, axis=0))
    return result._replace(pose=pose, unconstrained=strengths < _DOUBTFUL)


def _best_start(
    voxels: VoxelMap, scan: Surfels, predicted: Array, last: Array, count: Array, trust: Array
) -> Array:
    """Of the first `count` guesses, the one that the coarse levels bring to the best fit.

    A fit is judged by how well it pins down all three axes. A count of inliers would be won by the
    ground, which fits anywhere and best where the sensor stood before. The second guess skips the
    coarse levels, which can merge parallel surfaces and so lead a good prediction astray. A guess
    is given up as soon as it ends a level where an earlier one did.
    """
    lowest = jnp.where(count > 1, 0, 1)
    metres = jnp.append(jnp.full(3, _ARM * voxels.voxel_size), 1.0)

    def consider(index: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def descend(carry: tuple[Array, IcpResult, Array, Array]) -> tuple:
            level, result, ends, _ = carry
            result = icp(
                scan.points,
                scan.valid,
                voxels,
                result.pose,
                normals=scan.normals,
                level=level,
                settings=_COARSE,
            )
            apart = jnp.max(jnp.abs(ends[level] - result.pose[:3] * metres), axis=(1, 2))
            repeated = (level > 0) & (
                apart.min() < _SAME_POSE * voxel_map.level_size(voxels, level)
            )
            return level - 1, result, ends.at[level, index].set(result.pose[:3] * metres), repeated

        twist = (
            jnp.asarray(_GUESSES)[index].at[:3].multiply(voxel_map.level_size(voxels, LEVELS - 1))
        )
        guess = jnp.where(index == 2, last, poses.compose(predicted, poses.exp(twist)))
        start = jnp.where(index == 1, 0, LEVELS - 1), no_result(guess), best[2], jnp.array(False)
        _, result, ends, repeated = jax.lax.while_loop(
            lambda carry: (carry[0] >= lowest) & ~carry[3], descend, start
        )
        pins = result.constraints[:3, :3] + 0.01 * jnp.eye(3)
        score = jnp.log(jnp.abs(dot(pins[0], jnp.cross(pins[1], pins[2]))))
        score += jnp.where(index == 1, trust, _RIVAL_MARGIN * (index == 0))
        score = jnp.where(repeated, -jnp.inf, score)
        return jnp.where(score > best[1], result.pose, best[0]), jnp.maximum(score, best[1]), ends

    nowhere = jnp.full((LEVELS, len(_GUESSES), 3, 4), jnp.inf)
    return jax.lax.fori_loop(0, count, consider, (predicted, -jnp.inf, nowhere))[0]
