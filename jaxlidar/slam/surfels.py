"""A scan reduced to small oriented patches of even density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_map
from jaxlidar.geometry.surfaces import Surface
from jaxlidar.geometry.vectors import stored

_PARTS = 3  # of a sweep; a rosette returns to a voxel at several times, which are kept apart


class Scan(NamedTuple):
    """What `slam.step` is given of a scan."""

    points: Float[Array, "*n 3"]
    normals: Float[Array, "*n 3"]
    valid: Bool[Array, "*n"]
    phases: Float[Array, "*n"] | None = None
    weights: Float[Array, "*n"] | None = None


class Surfels(NamedTuple):
    """The first `count` rows are patches, whose weights have the mean 1. A rough one's normal is zero."""

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    phases: Float[Array, " n"]
    weights: Float[Array, " n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def valid(self) -> Bool[Array, " n"]:
        """Which rows are in use."""
        return jnp.arange(len(self.points)) < self.count

    @property
    def surface(self) -> Surface:
        """Without the phases and weights."""
        return Surface(points=self.points, normals=self.normals, valid=self.valid)


def from_scan(scan: Scan, size: float | Array, most: int) -> tuple[Surfels, Int[Array, ""]]:
    """The average of each voxel's points, at most `most` and evenly spread; and how many there were."""
    points, normals, valid, phases, weights = scan
    voxels = voxel_map.empty(len(points), size, covariances=False)
    faces, own = voxel_map.face_of(normals), 1.0 if weights is None else weights
    if phases is not None:
        progress = phases / (jnp.abs(phases).max() + 1e-9)
        faces -= voxel_map.TAGS_A_LEVEL * jnp.floor((1 + progress) * _PARTS / 2).astype(jnp.int32)
    voxels, owners = voxel_map.add(voxels, points, valid, normals, weights=own, faces=faces)
    rows, count = _spread(voxels.needed, most)
    patches = voxel_map.moments(voxels, rows)

    def summed(values: Array) -> Array:
        sums = jnp.zeros(len(points)).at[owners].add(values, mode="drop")
        return jnp.take(sums, rows, mode="clip")

    mean_phases, mean_weights = jnp.zeros(most), jnp.ones(most)
    if phases is not None:
        mean_phases = summed(own * phases) / jnp.where(patches.weights > 0, patches.weights, 1.0)
    if weights is not None:
        mean_weights = patches.weights / jnp.maximum(summed(1.0 * valid), 1)
        mean_weights *= (count + 1e-9) / (jnp.sum(mean_weights * (jnp.arange(most) < count)) + 1e-9)
    fields = stored((patches.means, patches.normals, mean_phases, mean_weights))
    return Surfels(*fields, count), voxels.needed


def thinned(surfels: Surfels, most: int) -> Surfels:
    """At most `most` of the surfels, evenly spread."""
    rows, count = _spread(surfels.count, most)
    return Surfels._make((*jax.tree.map(lambda field: field[rows], surfels[:-1]), count))


def _spread(available: Array, most: int) -> tuple[Array, Array]:
    """`most` row numbers spread over the first `available`, and how many of them count."""
    stride = jnp.maximum(available / most, 1.0)
    return (jnp.arange(most) * stride).astype(jnp.int32), jnp.minimum(available, most)
