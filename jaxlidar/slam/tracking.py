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
_COARSE = IcpSettings(max_iterations=4, tolerance=0.05)
_FINE = IcpSettings(max_iterations=8, tolerance=0.005)
_RIVAL_MARGIN = 0.3  # by which another guess must beat the prediction, in log determinant
_SUSPECT_OVERLAP = 0.75  # of the usual

# Other guesses, as twists in the sensor frame: turns in radians, shifts in the coarsest voxels.
_TURNS = [(0, 0, 0, 0, 0, np.radians(d)) for d in (20, -20, 40, -40, 65, -65, 90, -90)]
_TILTS = [(0, 0, 0, x, y, 0) for x, y in ((0.35, 0), (-0.35, 0), (0, 0.35), (0, -0.35))]
_SHIFTS = [
    (reach * np.cos(angle), reach * np.sin(angle), 0, 0, 0, 0)
    for reach, ways in ((0.6, 8), (1.3, 8))
    for angle in np.arange(ways) * 2 * np.pi / ways
]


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
    offsets = jnp.array([*_TURNS, *_TILTS, *_SHIFTS], jnp.float32)
    offsets = offsets.at[:, :3].multiply(voxel_map.level_size(voxels, LEVELS - 1))
    guesses = jnp.concatenate(
        [predicted[None], last[None], poses.compose(predicted, poses.exp(offsets))]
    )

    def attempt(carry: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        _, searching, _ = carry
        start = _best_start(voxels, coarse, guesses, jnp.where(searching, len(guesses), 1))
        result = icp(fine.points, fine.valid, voxels, start, normals=fine.normals, settings=_FINE)
        result = _held_to(predicted, result)
        overlap = result.inliers / jnp.maximum(fine.count, 1)
        surprise = jnp.linalg.norm(result.pose[:3, 3] - predicted[:3, 3])
        suspect = overlap < _SUSPECT_OVERLAP * usual_overlap
        suspect |= surprise > voxel_map.level_size(voxels, 1)
        return Track(result, overlap, searching), jnp.array(True), suspect & ~searching

    nothing = Track(no_result(predicted), jnp.zeros(()), jnp.array(False))
    worthwhile = (scan.count > 0) & (voxels.needed > 0)
    start = nothing, usual_overlap > 1, worthwhile
    return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]


def _held_to(predicted: Array, result: IcpResult) -> IcpResult:
    """Takes back any slide that a coarse level made along a line which the finest leaves open."""
    lines = result.directions[:, :3]
    is_slide = result.unconstrained & (dot(lines, lines) > 0.9)
    slid = is_slide * dot(lines, result.pose[:3, 3] - predicted[:3, 3])
    return result._replace(pose=result.pose.at[:3, 3].add(-jnp.sum(slid[:, None] * lines, axis=0)))


def _best_start(voxels: VoxelMap, scan: Surfels, guesses: Array, count: Array) -> Array:
    """Of the first `count` guesses, the one that the coarse levels bring to the best fit.

    A fit is judged by how well it pins down all three axes. A count of inliers would be won by the
    ground, which fits anywhere and best where the sensor stood before.
    """

    def descend(level: Array, result: IcpResult) -> IcpResult:
        return icp(
            scan.points,
            scan.valid,
            voxels,
            result.pose,
            normals=scan.normals,
            level=LEVELS - 1 - level,
            settings=_COARSE,
        )

    def consider(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        levels = jnp.where(count > 1, LEVELS, LEVELS - 1)
        result = jax.lax.fori_loop(0, levels, descend, no_result(guesses[index]))
        _, score = jnp.linalg.slogdet(result.constraints[:3, :3] + 0.01 * jnp.eye(3))
        score += _RIVAL_MARGIN * (index == 0)
        return jnp.where(score > best[1], result.pose, best[0]), jnp.maximum(score, best[1])

    return jax.lax.fori_loop(0, count, consider, (guesses[0], -jnp.inf))[0]
