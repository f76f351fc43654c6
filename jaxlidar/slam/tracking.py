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
_OPEN, _WEAK = 1e-4, 1e-3
_COARSE = IcpSettings(max_iterations=4, tolerance=0.05, min_information=_OPEN)
_FINE = IcpSettings(max_iterations=8, tolerance=0.02, min_information=_OPEN)
# In log determinant, by how much another guess must beat the prediction after the coarse levels, and
# the prediction as it stands.
_RIVAL_MARGIN, _PREDICTION_MARGIN = 0.3, 1.0
_LEAST_PIN = 3e-3  # every axis is credited with this share of the points, or noise would decide
_SUSPECT_OVERLAP = 0.75  # of the usual
_SUSPECT_SURPRISE = 0.75  # voxels from the prediction

# Guesses are multiples of the predicted motion: itself twice, a stop, and what dropped scans give.
_PACES = (1, 1, 0, 2, 3, 4, 1 / 2, 1 / 3)
# Or twists of it in the sensor frame: turns in radians, shifts in the coarsest voxels.
_TURNS = [(0, 0, 0, 0, 0, np.radians(d)) for d in (20, -20, 40, -40, 65, -65, 90, -90)]
_TILTS = [(0, 0, 0, x, y, 0) for x, y in ((0.35, 0), (-0.35, 0), (0, 0.35), (0, -0.35))]
_SHIFTS = [
    (reach * np.cos(angle), reach * np.sin(angle), 0, 0, 0, 0)
    for reach, ways in ((0.6, 8), (1.3, 8))
    for angle in np.arange(ways) * 2 * np.pi / ways
]
_TWISTS = np.array([*np.zeros((len(_PACES), 6)), *_TURNS, *_TILTS, *_SHIFTS], np.float32)
_MORE_MOTION = np.pad(np.array(_PACES, np.float32) - 1, (0, len(_TWISTS) - len(_PACES)))
_FAVOUR = _RIVAL_MARGIN * np.array([1, 0, 0, *0.8 * (_MORE_MOTION[3:] != 0)], np.float32)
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
    was_pinned: Bool[Array, ""],
) -> Track:
    """Aligns from the prediction, and again from many guesses if the result is suspect.

    It is suspect if it overlaps the map much less than usual, is far from the prediction, or leaves
    a direction open although the last scan `was_pinned` in all. A street fits anywhere along it.
    """
    coarse, fine = thinned(scan, _COARSE_POINTS), thinned(scan, FINE_POINTS)
    knows_velocity = usual_overlap <= 1

    def attempt(carry: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        _, searching, _ = carry
        count = jnp.where(searching, len(_TWISTS), 1)
        start = _best_start(voxels, coarse, predicted, last, count, knows_velocity, was_pinned)
        result = icp(fine.points, fine.valid, voxels, start, normals=fine.normals, settings=_FINE)
        result = _held_to(predicted, result, knows_velocity)
        overlap = result.inliers / jnp.maximum(fine.count, 1)
        surprise = jnp.linalg.norm(result.pose[:3, 3] - predicted[:3, 3])
        suspect = overlap < _SUSPECT_OVERLAP * usual_overlap
        suspect |= surprise > _SUSPECT_SURPRISE * voxels.voxel_size
        suspect |= was_pinned & result.unconstrained.any()
        return Track(result, overlap, searching), jnp.array(True), suspect & ~searching

    nothing = Track(no_result(predicted), jnp.zeros(()), jnp.array(False))
    worthwhile = (scan.count > 0) & (voxels.needed > 0)
    start = nothing, ~knows_velocity, worthwhile
    return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]


def _held_to(predicted: Array, result: IcpResult, knows_velocity: Array) -> IcpResult:
    """Takes back a slide along a line that the scene leaves open, as a coarse level can make.

    Where only a handful of points pin a line down, as the rim of a narrow view does, a known velocity
    is the better guide too. Such a direction is reported as unconstrained.
    """
    lines = result.directions[:, :3]
    slid = dot(lines, result.pose[:3, 3] - predicted[:3, 3]) * (dot(lines, lines) > 0.9)
    weak = jnp.linalg.eigvalsh(result.constraints) < _WEAK
    open_ = result.unconstrained | (weak & knows_velocity)
    pose = result.pose.at[:3, 3].add(-jnp.sum((slid * open_)[:, None] * lines, axis=0))
    return result._replace(pose=pose, unconstrained=weak)


def _best_start(
    voxels: VoxelMap,
    scan: Surfels,
    predicted: Array,
    last: Array,
    count: Array,
    knows_velocity: Array,
    was_pinned: Array,
) -> Array:
    """Of the first `count` guesses, the one that the coarse levels bring to the best fit.

    A fit is judged by how well it pins down all three axes. A count of inliers would be won by the
    ground, which fits anywhere and best where the sensor stood before. The second guess skips the
    coarse levels, which can merge parallel surfaces and so lead a good prediction astray. A guess
    is given up as soon as it ends a level where an earlier one did.
    """
    trust = jnp.where(knows_velocity, _PREDICTION_MARGIN, _RIVAL_MARGIN)
    lowest = jnp.where(count > 1, 0, 1)
    motion = poses.log(poses.compose(poses.invert(last), predicted))
    coarsest = voxel_map.level_size(voxels, LEVELS - 1)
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

        twist = jnp.asarray(_TWISTS)[index].at[:3].multiply(coarsest)
        twist += jnp.asarray(_MORE_MOTION)[index] * motion
        guess = poses.compose(predicted, poses.exp(twist))
        start = jnp.where(index == 1, 0, LEVELS - 1), no_result(guess), best[2], jnp.array(False)
        _, result, ends, repeated = jax.lax.while_loop(
            lambda carry: (carry[0] >= lowest) & ~carry[3], descend, start
        )
        pins = result.constraints[:3, :3] + _LEAST_PIN * jnp.eye(3)
        score = jnp.log(jnp.abs(dot(pins[0], jnp.cross(pins[1], pins[2]))))
        score += jnp.where(index == 1, trust, jnp.asarray(_FAVOUR)[index])
        aside, turn = _oddness(last, predicted, result.pose, voxels.voxel_size)
        score -= knows_velocity * (was_pinned * aside + turn)
        score = jnp.where(repeated, -jnp.inf, score)
        return jnp.where(score > best[1], result.pose, best[0]), jnp.maximum(score, best[1]), ends

    nowhere = jnp.full((LEVELS, len(_TWISTS), 3, 4), jnp.inf)
    return jax.lax.fori_loop(0, count, consider, (predicted, -jnp.inf, nowhere))[0]


def _oddness(last: Array, predicted: Array, pose: Array, voxel_size: Array) -> tuple[Array, Array]:
    """What counts against a pose, in a score's units: a shift that no change of pace explains; a turn.

    One corner of a building fits another, and better than a corridor that is new fits the map.
    """
    usual, step = predicted[:3, 3] - last[:3, 3], pose[:3, 3] - last[:3, 3]
    pace = jnp.clip(dot(step, usual) / (dot(usual, usual) + 1e-9), 0, max(_PACES))
    aside = jnp.linalg.norm(step - pace * usual) / (jnp.linalg.norm(usual) + voxel_size)
    turn = jnp.sum((pose[:3, :3] - predicted[:3, :3]) ** 2) / 4  # 1 for a right angle
    return jnp.log1p(aside**2), turn
