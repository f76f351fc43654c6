"""Generalised ICP between surfaces, and the covariance of its result.

It matches points, not voxels, so it also serves clouds too sparse to fill one. Twists are in the
target's axes, and rotate about the aligned source's centroid.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxlidar.geometry import gauss_newton, poses
from jaxlidar.geometry.gauss_newton import Extent, Residuals
from jaxlidar.geometry.surfaces import Neighbours, Surface, nearest, spread
from jaxlidar.geometry.vectors import Vec, matmul, stored
from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes

_KERNEL = 2.0  # standard deviations at which Geman-McClure has cut a weight to a quarter
_SLIDING = 0.1  # the weight of an offset along a plane, against one between rough points
_BLOCKS = 256  # most groups of points whose errors count as independent


class Noise(NamedTuple):
    """Standard deviations of a match's offset: along the normal, and in any direction.

    In a schedule they are arrays, with an entry for each step.
    """

    across: Any
    along: Any


class Pairs(NamedTuple):
    """Each source point with its nearest target point.

    Attributes:
      offsets: from that point.
      normals: the mean of the two; zero if both are rough.
      bend: the squared sine of the angle between the two; zero if either is rough.
    """

    offsets: Vec
    normals: Vec
    bend: Float[Array, "*n"]

    def fit(self, noise: Noise) -> Float[Array, "*n"]:
        """1 for a point on the target that faces the same way, falling to 0."""
        across, along = self.normals.dot(self.offsets) ** 2, self.offsets.dot(self.offsets)
        return jnp.exp(-0.5 * (across / noise.across**2 + along / noise.along**2)) * (1 - self.bend)


def paired(source: Surface, target: Neighbours) -> Pairs:
    """Of a source that is in the target's frame."""
    offsets, theirs = nearest(target, Vec.of(source.points))
    ours = Vec.of(source.normals)
    cosine = ours.dot(theirs)
    normals = (theirs + ours * jnp.where(cosine < 0, -1.0, 1.0)).unit()
    bend = jnp.maximum(ours.dot(ours) * theirs.dot(theirs) - cosine**2, 0)
    return Pairs(offsets, *stored((normals, bend)))


def refine(
    source: Surface, target: Neighbours, pose: Float[Array, "4 4"], schedule: Noise
) -> Float[Array, "4 4"]:
    """target_from_source after one Gauss-Newton step for each entry of `schedule`."""
    return gauss_newton.refine(source, pose, partial(_residuals, target), schedule)


def covariance(
    source: Surface,
    target: Neighbours,
    pose: Float[Array, "4 4"],
    noise: Noise,
    block: Array | float,
) -> Float[Array, "6 6"]:
    """The sandwich estimate, with the errors within each cube of side `block` taken as one.

    The Hessian is measured by moving the source and matching anew. That of fixed matches would claim
    to know the position along a corridor, or within foliage, where any point has a neighbour.
    """
    extent, associate = gauss_newton.extent_of(source), partial(_residuals, target, noise)

    def gradients(twist: Array) -> Float[Array, "6 n"]:
        nudged = gauss_newton.stepped(pose, extent, twist)
        linear = gauss_newton.linearise(source, extent, nudged, associate)
        pulls = linear.residuals.precisions * linear.residuals.distances
        return jnp.sum(linear.jacobian[:6].reshape(6, *pulls.shape) * pulls, axis=1)

    step = noise.across
    slopes = jax.lax.map(gradients, step * jnp.vstack([jnp.eye(6), -jnp.eye(6)]))
    hessian = jnp.sum(slopes[:6] - slopes[6:], axis=-1) / (2 * step)
    values, axes = jnp.linalg.eigh((hessian + hessian.T) / 2)
    inverse = matmul(axes / jnp.maximum(values, 1e-4), axes.T)
    cells = jnp.floor(poses.transform(pose, source.points) / block).astype(jnp.int32)
    groups, scale = slots_of(voxel_hashes(list(cells.T)), _BLOCKS), to_radians(extent)
    pulls = matmul(jax.ops.segment_sum(slopes.mean(axis=0).T, groups, _BLOCKS), inverse)
    left = jnp.sum(pulls, axis=0)  # the Newton step that is still to go
    return (matmul(pulls.T, pulls) + jnp.outer(left, left) + inverse) * scale * scale[:, None]


def uncertainty(covariance: Float[Array, "6 6"], source: Surface) -> Float[Array, ""]:
    """The standard deviation of the points' positions, as an RMS over a source in the target's axes."""
    moments = spread(source)
    inertia = jnp.trace(moments) * jnp.eye(3) - moments
    return jnp.sqrt(jnp.trace(covariance[:3, :3]) + jnp.sum(covariance[3:, 3:] * inertia))


def to_radians(extent: Extent) -> Float[Array, " 6"]:
    """The factors to a twist from one whose rotation is scaled by the radius."""
    return jnp.where(jnp.arange(6) < 3, 1.0, 1 / extent.radius)


def _residuals(target: Neighbours, noise: Noise, source: Surface) -> Residuals:
    """Along the normal and the three axes. One robust weight covers all four of a point."""
    offsets, normals, bend = paired(source, target)
    across, along = noise.across**2 + bend * noise.along**2, noise.along**2 + 0 * bend
    squared = normals.dot(offsets) ** 2 / across + offsets.dot(offsets) / along
    robust = source.valid / (1 + squared / _KERNEL**2) ** 2 * (squared < 100)
    sliding = robust * (1 - (1 - _SLIDING) * normals.dot(normals))
    units = jnp.eye(3)[..., None] * jnp.ones_like(bend)
    directions = Vec(*(jnp.vstack([n, unit]) for n, unit in zip(normals, units, strict=True)))
    return Residuals(
        directions=directions,
        distances=jnp.stack([normals.dot(offsets), *offsets]),
        variances=jnp.stack([across, along, along, along]),
        weights=jnp.stack([robust, sliding, sliding, sliding]),
        source_directions=directions,
    )
