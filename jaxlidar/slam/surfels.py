"""A scan reduced to small oriented patches of even density."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_map
from jaxlidar.geometry.vectors import stored

_PARTS = 3  # of a sweep


class Surfels(NamedTuple):
    """The first `count` rows are patches. A rough one's normal is zero; phases are as for `deskew`."""

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    phases: Float[Array, " n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def valid(self) -> Bool[Array, " n"]:
        """Which rows are in use."""
        return jnp.arange(len(self.points)) < self.count


def from_scan(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    phases: Float[Array, " n"] | None,
    valid: Bool[Array, " n"],
    size: float | Array,
    most: int,
) -> tuple[Surfels, Int[Array, ""]]:
    """The average of each voxel's points, at most `most` and evenly spread; and how many there were."""
    voxels = voxel_map.empty(len(points), size, covariances=False)
    faces = voxel_map.face_of(normals)
    if phases is not None:  # a rosette returns to a voxel at several times, which are kept apart
        progress = phases / (jnp.abs(phases).max() + 1e-9)
        faces -= voxel_map.TAGS_A_LEVEL * jnp.floor((1 + progress) * _PARTS / 2).astype(jnp.int32)
    voxels, owners = voxel_map.add(voxels, points, valid, normals, faces=faces)
    rows, count = _spread(voxels.needed, most)
    patches = voxel_map.moments(voxels, rows)
    if phases is None:
        phases = jnp.zeros(most)
    else:
        phases = jnp.zeros(len(points)).at[owners].add(phases, mode="drop")
        phases = jnp.take(phases, rows, mode="clip") / jnp.maximum(patches.weights, 1)
    return Surfels(*stored((patches.means, patches.normals, phases)), count), voxels.needed


def thinned(surfels: Surfels, most: int) -> Surfels:
    """At most `most` of the surfels, evenly spread."""
    rows, count = _spread(surfels.count, most)
    return Surfels(surfels.points[rows], surfels.normals[rows], surfels.phases[rows], count)


def _spread(available: Array, most: int) -> tuple[Array, Array]:
    """`most` row numbers spread over the first `available`, and how many of them count."""
    stride = jnp.maximum(available / most, 1.0)
    return (jnp.arange(most) * stride).astype(jnp.int32), jnp.minimum(available, most)
