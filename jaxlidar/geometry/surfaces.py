"""Points with normals, samples of them, and a table of approximate nearest neighbours."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import poses
from jaxlidar.geometry.vectors import Vec, choose, dot, matmul, stored
from jaxlidar.geometry.voxel_keys import slots_of, voxel_hashes

_SLOTS_A_POINT = 32
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)), np.int32)
_FAR = 1e6  # metres; where the rows that are not valid are put


class Surface(NamedTuple):
    """A cloud with a unit normal of either sign for each point, or zero where it is rough."""

    points: Float[Array, "n 3"]
    normals: Float[Array, "n 3"]
    valid: Bool[Array, " n"]


class Neighbours(NamedTuple):
    """For each node of a few grids, the surface's point that is nearest to it.

    A lookup is one read for each grid, with no probing. Of two nodes that share a slot one loses, and
    its queries fall to a coarser grid.
    """

    rows: Float[Array, "n 6"]
    tables: tuple[Int[Array, " slots"], ...]
    spacings: tuple[Float[Array, ""], ...]


def cleaned(surface: Surface) -> Surface:
    """With zeros in the rows that are not valid or not finite."""
    points, normals, valid = surface
    valid = valid & jnp.isfinite(dot(points, points) + dot(normals, normals))
    points, normals = (jnp.where(valid[:, None], part, 0.0) for part in (points, normals))
    return Surface(points, normals, valid)


def moved(pose: Float[Array, "4 4"], surface: Surface) -> Surface:
    """In the pose's target frame."""
    points, normals, valid = surface
    points, normals = poses.transform(pose, points), poses.rotate(pose, normals)
    return Surface(*stored((points, normals)), valid)


def centroid(surface: Surface) -> Float[Array, " 3"]:
    """Of the valid points of a `cleaned` surface."""
    return jnp.sum(surface.points * surface.valid[:, None], 0) / jnp.maximum(surface.valid.sum(), 1)


def spread(surface: Surface) -> Float[Array, "3 3"]:
    """The covariance of those points."""
    arms = (surface.points - centroid(surface)) * surface.valid[:, None]
    return matmul(arms.T, arms) / jnp.maximum(surface.valid.sum(), 1)


def drawn(weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Rows in proportion to their weights, by systematic sampling; a heavy one repeats."""
    totals = jnp.cumsum(weights)
    marks = (jnp.arange(count) + 0.5) / count * totals[-1]
    return jnp.minimum(jnp.searchsorted(totals, marks), len(weights) - 1)


def sample(surface: Surface, weights: Float[Array, " n"], count: int) -> Surface:
    """At most `count` different points, `drawn` by weight."""
    rows = drawn(weights * surface.valid, count)
    is_new = jnp.diff(rows, prepend=-1) > 0
    return Surface(surface.points[rows], surface.normals[rows], surface.valid[rows] & is_new)


def neighbours(surface: Surface, spacings: tuple[Array | float, ...]) -> Neighbours:
    """Finds every point within half the widest spacing of a query, and some within three times that."""
    count = len(surface.points)
    slots, mask = 1 << (_SLOTS_A_POINT * count - 1).bit_length(), _row_mask(count)

    def table(spacing: Array | float) -> Array:
        scaled = (surface.points / spacing).T[:, None]
        nodes = jnp.floor(scaled).astype(jnp.int32) + _CORNERS.T[..., None]
        gap = Vec(*(scaled - nodes))
        # The distance's leading bits and the row share an integer, for a plain minimum.
        packed = (gap.dot(gap) * 2.0**29).astype(jnp.int32) & ~mask | jnp.arange(count)
        where = jnp.where(surface.valid, slots_of(voxel_hashes(list(nodes)), slots), slots)
        unused = jnp.full(slots, jnp.iinfo(jnp.int32).max, jnp.int32)
        return unused.at[where.ravel()].min(packed.ravel().astype(jnp.int32), mode="drop")

    points = jnp.where(surface.valid[:, None], surface.points, _FAR)
    rows = jnp.concatenate([points, surface.normals], axis=1)
    return Neighbours(rows, tuple(map(table, spacings)), tuple(map(jnp.asarray, spacings)))


def nearest(target: Neighbours, points: Vec) -> tuple[Vec, Vec]:
    """From a near point of the target to each of `points`, and that point's normal.

    Where none is near, it is an arbitrary one, which the offset shows.
    """
    found = []
    for table, spacing in zip(target.tables, target.spacings, strict=True):
        nodes = [jnp.floor(part / spacing + 0.5).astype(jnp.int32) for part in points]
        slots = slots_of(voxel_hashes(nodes), len(table))
        rows = jnp.take(table, slots, mode="clip") & _row_mask(len(target.rows))
        held = jnp.take(target.rows, rows, axis=0, mode="clip")
        found.append((points - Vec.of(held[..., :3]), Vec.of(held[..., 3:])))
    best = found[0]
    for other in found[1:]:
        best = choose(other[0].dot(other[0]) < best[0].dot(best[0]), other, best)
    return stored(best)


def _row_mask(count: int) -> int:
    return (1 << (count - 1).bit_length()) - 1
