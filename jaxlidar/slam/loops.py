"""Tells whether two submaps show one place: a guess from their look, and a check by ICP."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxlidar.geometry import voxel_map
from jaxlidar.geometry.edges import edge_map
from jaxlidar.geometry.phase import empc
from jaxlidar.geometry.registration import IcpResult, icp, no_result
from jaxlidar.geometry.voxel_map import LEVELS
from jaxlidar.settings import IcpSettings, UrbanSettings
from jaxlidar.slam.surfels import Surfels, thinned

_SETTINGS = IcpSettings(max_iterations=8, tolerance=0.002)
_IMAGE = 256  # pixels, each a voxel wide
_LEAST_OVERLAP = 0.35
_LEAST_CONSTRAINT = 0.008  # share of the points that must pin down the weakest direction


def align_submaps(
    source: Surfels, target: Surfels, guess: Float[Array, "4 4"], voxel_size: float | Array
) -> tuple[IcpResult, Array]:
    """target_from_source by ICP from coarse to fine, and whether that proves them one place."""
    levels = [thinned(target, len(target.points) // 4**level) for level in range(LEVELS)]
    voxels, _ = voxel_map.add(
        voxel_map.empty(sum(len(part.points) for part in levels), voxel_size),
        jnp.concatenate([part.points for part in levels]),
        jnp.concatenate([part.valid for part in levels]),
        jnp.concatenate([part.normals for part in levels]),
        level=jnp.concatenate([jnp.full(len(part.points), k) for k, part in enumerate(levels)]),
    )

    def descend(step: Array, result: IcpResult) -> IcpResult:
        level = LEVELS - 1 - step
        return icp(
            source.points,
            source.valid,
            voxels,
            result.pose,
            normals=source.normals,
            level=level,
            settings=_SETTINGS,
        )

    result = jax.lax.fori_loop(0, LEVELS, descend, no_result(guess))
    pinned = jnp.linalg.eigvalsh(result.constraints[:3, :3])[0] > _LEAST_CONSTRAINT
    overlaps = result.inliers > _LEAST_OVERLAP * source.count
    return result, result.converged & pinned & overlaps & ~result.unconstrained.any()


def guess_by_appearance(
    source: np.ndarray, target: np.ndarray, voxel_size: float, max_angle: float, max_shift: float
) -> tuple[float, np.ndarray]:
    """The turn about z and the shift that bring one set of wall points onto another, on the host.

    It is the phase correlation of their edge maps, within the given radians and metres.
    """
    settings = UrbanSettings(
        pixel_size=min(max(voxel_size, 0.05), 5), min_edge_length=4 * voxel_size
    )
    half = _IMAGE * settings.pixel_size / 2
    images = []
    for walls in (source, target):
        edges = edge_map(walls[np.abs(walls[:, :2]).max(axis=1) < half], settings)
        images.append(np.histogram2d(edges[:, 0], edges[:, 1], _IMAGE, [(-half, half)] * 2)[0] > 0)
    found = empc(*images, max_angle, max_shift / settings.pixel_size)
    return float(found.angle), np.asarray(found.shift, float) * settings.pixel_size
