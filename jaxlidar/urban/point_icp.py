"""The paper's comparison (section III): point-to-point ICP in 3D."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry import registration, voxel_map
from jaxlidar.settings import IcpSettings

_POINT_TO_POINT = IcpSettings(metric="point")


def icp3d(
    source: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    target: Float[Array, "m 3"],
    target_valid: Bool[Array, " m"],
    size: Array,
) -> Float[Array, "4 4"]:
    """target_from_source, against the target's means in voxels of 8, 3 and 1 times `size`."""

    def at_level(pose: Array, scale: Array) -> tuple[Array, None]:
        empty = voxel_map.empty(len(target), size * scale, covariances=False)
        voxels, _ = voxel_map.add(empty, target, target_valid)
        return registration.icp(source, valid, voxels, pose, settings=_POINT_TO_POINT).pose, None

    return jax.lax.scan(at_level, jnp.eye(4), jnp.array([8.0, 3.0, 1.0]))[0]
