"""Data association: what pulls on each point of a scan, in up to three directions.

Under differentiation the matches are held: their weights, their variances, and the axes of distributions.
Those vary with a point's place in its voxel, and would add far more noise than signal to a gradient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxlidar.geometry.eigen import eigh3
from jaxlidar.geometry.gauss_newton import Residuals
from jaxlidar.geometry.matching import AGREEMENT, facing_voxels
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import Vec, choose, dot, stored
from jaxlidar.geometry.voxel_map import VoxelMap
from jaxlidar.slam import pyramid
from jaxlidar.slam.pyramid import Pyramid

# Tuned on the hard cases; docs/results.md has what each mechanism is worth there.
# Variances are in squared voxel widths. Points that fill their window evenly have 0.25.
_PLANE_EXTENT = 0.04  # least variance of a plane in both of its directions
_FLAT = 0.1  # most for a plane's least variance over the next
_DIFFUSE = 0.15  # from this variance on, a distribution says nothing about a direction
_ROUGHNESS = 0.15**2  # added to the variances of what is no plane; without it, more runs fail
_FEWEST, _ENOUGH = 4.0, 12.0  # mapped points for a plane, and for the next finer level to have some
_WIDE = 2  # levels above the finest at which `surroundings` looks
_WIDE_FLAT = _FLAT / 2  # the same from that far, where a corner could pass for a plane
_ROUGH_RELIABILITY = 0.3  # a distribution may be the sensor's own pattern, and proves less
_LEAST_OWN_WEIGHT = 0.1  # of a point with a normal among diffuse points; without it, more runs fail
# Factors on the variance of a plane that few points support; without either, wrong steps go undoubted.
_PLANE_DOUBT, _VOXEL_DOUBT = 3.0, 0.3


def surroundings(
    mapped: Pyramid, points: Float[Array, "n 3"], level: Array
) -> tuple[Float[Array, "n 3"], Int[Array, " n"]]:
    """From a wide look around each point: the map's normal there, if any, and the level to match on.

    That is the finest from `level` up that should hold enough points.
    """
    near = pyramid.around(mapped, points, level + _WIDE)
    values, vectors = eigh3(near.covariances)
    planar = (values[:, 0] < _WIDE_FLAT * values[:, 1]) & (values[:, 1] > _PLANE_EXTENT / 2)
    finer = sum((near.counts > _ENOUGH * 4**k).astype(jnp.int32) for k in range(_WIDE))
    return vectors[:, :, 0] * (planar & (near.counts > _FEWEST))[:, None], level + _WIDE - finer


def to_distributions(
    mapped: Pyramid, scan: Surface, level: Int[Array, "#n"], coverage: Float[Array, " n"]
) -> Residuals:
    """Matches each point to the mapped points around it.

    Where those are a plane, it pulls along its normal. Else a point with a normal of its own is
    pulled along that, so that scan lines on the ground do not hold the sensor where it was. Any
    other point is pulled along each axis in which the mapped points are concentrated: across a
    trunk, or into a clump of leaves. The edge of what has been seen looks like that too, so all but
    planes count only by their `coverage`, from 0 to 1.
    """
    points, normals, valid = scan._replace(normals=jax.lax.stop_gradient(scan.normals))
    near, width = pyramid.around(mapped, points, level), pyramid.width(mapped, level)
    values, vectors = eigh3(near.covariances)
    spreads = [jnp.maximum(values[:, k], 0) for k in range(3)]
    axes, own = [Vec.of(vectors[:, :, k]) for k in range(3)], Vec.of(normals)
    has_normal, agreement = own.dot(own) > 0, axes[0].dot(own)
    planar = (spreads[0] < _FLAT * spreads[1]) & (spreads[1] > _PLANE_EXTENT)
    planar &= near.counts > _FEWEST

    a, b, c = (s * axis.dot(own) ** 2 for s, axis in zip(spreads, axes, strict=True))
    by_own, rough = has_normal & ~planar, ~has_normal & ~planar
    axes[0], spreads[0] = choose(by_own, (own, a + b + c), (axes[0], spreads[0]))
    weights = [jnp.clip(1 - spread / _DIFFUSE, 0.0, 1.0) for spread in spreads]
    weights = [
        jnp.where(
            planar,
            ~has_normal | (jnp.abs(agreement) > AGREEMENT),
            jnp.maximum(weights[0], _LEAST_OWN_WEIGHT * by_own),
        ),
        weights[1] * rough,
        weights[2] * rough,
    ]
    doubt = jnp.where(planar, _PLANE_DOUBT * spreads[0] / (near.counts + 1e-3), _ROUGHNESS)
    support = jnp.where(planar, 1.0, coverage * jnp.minimum(near.counts / _FEWEST, 1))
    facing = own * jnp.where(planar & (agreement < 0), -1.0, 1.0)
    shares = jnp.stack(weights) * (valid * support)
    sources = _stacked([choose(has_normal, facing, axes[0]), *axes[1:]])
    return Residuals(
        directions=_stacked(axes),
        distances=jnp.stack([axis.dot(Vec.of(near.offsets)) * width for axis in axes]),
        variances=jnp.stack([(spread + doubt) * width**2 for spread in spreads]),
        weights=shares,
        source_directions=sources * jnp.where(rough, shares**2, 1.0),
        reliability=jnp.where(rough, _ROUGH_RELIABILITY, 1.0),
    )


def with_oriented_planes(residuals: Residuals, planes: VoxelMap, scan: Surface) -> Residuals:
    """Replaces a point's residuals by those to the voxels of averaged normals that face its way.

    These keep a wall apart from the floor and from its own far side, which a distribution cannot.
    """
    points, normals, valid = scan
    voxel = facing_voxels(planes, points, normals, 0)
    directions, offsets = voxel.normals, points - voxel.means
    directions, offsets = stored((directions, offsets))
    counts = voxel.weights * (valid & (dot(directions, normals) > AGREEMENT))
    counts = jax.lax.stop_gradient(stored(counts))
    total = counts[0] + counts[1]
    # One point says nothing of how flat its voxel is, so the distribution's spread stands in.
    doubt = _VOXEL_DOUBT * residuals.variances[0] / jnp.maximum(total, 1) ** 2
    distances = dot(directions, offsets)
    variances = jnp.maximum(voxel.variance_along(directions), 0) + doubt
    distances, variances = stored((distances, jax.lax.stop_gradient(variances)))

    def merged(theirs: Array, ours: Array) -> Array:
        theirs = jnp.broadcast_to(theirs, counts.shape)
        return jnp.where(total > 0, jnp.pad(theirs, ((0, 1), (0, 0))), ours)

    return residuals._replace(
        directions=Vec(*map(merged, Vec.of(directions), residuals.directions)),
        distances=merged(distances, residuals.distances),
        variances=merged(variances, residuals.variances),
        weights=merged(counts / jnp.maximum(total, 1), residuals.weights),
        source_directions=Vec(*map(merged, Vec.of(normals), residuals.source_directions)),
    )


def _stacked(fields: list[Vec]) -> Vec:
    return Vec(*(jnp.stack(components) for components in zip(*fields, strict=True)))
