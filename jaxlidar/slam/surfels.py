"""A scan reduced to small oriented patches of even density."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import voxel_map
from jaxlidar.geometry.vectors import stored


class Surfels(NamedTuple):
    """The first `count` rows are patches; the normal of a rough one is zero."""

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def valid(self) -> Bool[Array, " n"]:
        """Which rows are in use."""
        return jnp.arange(len(self.points)) < self.count


def from_scan(
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    size: float | Array,
    most: int,
) -> Surfels:
    """Averages the points and normals in each voxel, and keeps at most `most`, evenly spread."""
    voxels = voxel_map.empty(len(points), size, covariances=False)
    voxels, _ = voxel_map.add(voxels, points, valid, normals)
    rows, count = _spread(voxels.needed, most)
    patches = voxel_map.moments(voxels, rows)
    return Surfels(*stored((patches.means, patches.normals)), count)


def thinned(surfels: Surfels, most: int) -> Surfels:
    """At most `most` of the surfels, evenly spread."""
    rows, count = _spread(surfels.count, most)
    return Surfels(surfels.points[rows], surfels.normals[rows], count)


def _spread(available: Array, most: int) -> tuple[Array, Array]:
    """`most` row numbers spread over the first `available`, and how many of them count."""
    stride = jnp.maximum(available / most, 1.0)
    return (jnp.arange(most) * stride).astype(jnp.int32), jnp.minimum(available, most)
