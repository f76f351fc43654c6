"""Averages posed scans into a voxel map that keeps the surfaces of one voxel apart."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxlidar.geometry import poses, voxel_map
from jaxlidar.geometry.vectors import unit
from jaxlidar.geometry.voxel_map import ROUGH, VoxelMap


class Contents(NamedTuple):
    """A map's averages, of which the first `size` are in use. Normals are in half precision."""

    size: Int[Array, ""]
    points: Float[Array, "m 3"]
    normals: Float[Array, "m 3"]
    weights: Float[Array, " m"]
    rough: Bool[Array, " m"]


def fuse(
    voxels: VoxelMap,
    points: Float[Array, "n 3"],
    normals: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    map_from_sensor: Float[Array, "4 4"],
) -> tuple[VoxelMap, Int[Array, " n"]]:
    """Adds a scan, and returns each point's row, as `voxel_map.add` does.

    A point whose normal is zero is rough, and gets the direction to the sensor.
    """
    normals = poses.rotate(map_from_sensor, normals)
    faces = voxel_map.face_of(normals)
    to_sensor = poses.rotate(map_from_sensor, -unit(points))
    normals = jnp.where(faces[:, None] == ROUGH, to_sensor, normals)
    points = poses.transform(map_from_sensor, points)
    return voxel_map.add(voxels, points, valid, normals, faces=faces)


def contents(voxels: VoxelMap) -> Contents:
    """The mean point and normal of each surface in each voxel."""
    held = voxel_map.moments(voxels)
    return Contents(
        size=voxels.needed,
        points=held.means,
        normals=held.normals.astype(jnp.float16),
        weights=held.weights,
        rough=voxels.table.keys[:, 3] == ROUGH,
    )
