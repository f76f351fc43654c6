"""Space that a scan saw through. A surface placed there is evidence that ICP does not optimise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxlidar.geometry.vectors import safe_norm

SIDE = 32  # pixels across each face of the cube map, about 3 degrees each

_SLACK = 0.05  # share of the range


def free_ranges(points: Float[Array, "n 3"], valid: Bool[Array, " n"]) -> Float[Array, " pixels"]:
    """A cube map of the least range in and around each pixel.

    It is zero where only the pixels around have a return, and infinite outside the field of view.
    """
    pixels = jnp.where(valid, _pixels(points), 6 * SIDE**2)
    ranges = jnp.full(6 * SIDE**2, jnp.inf, jnp.result_type(points))
    ranges = ranges.at[pixels].min(safe_norm(points), mode="drop")
    least = ranges.reshape(6, SIDE, SIDE)
    for axis in (1, 2):
        wide = jnp.pad(least, [(int(k == axis),) * 2 for k in range(3)], constant_values=jnp.inf)
        for shift in (0, 2):
            least = jnp.minimum(least, jax.lax.slice_in_dim(wide, shift, shift + SIDE, axis=axis))
    return jnp.where(jnp.isfinite(ranges) == jnp.isfinite(least.ravel()), least.ravel(), 0.0)


def conflict(
    free: Float[Array, " pixels"],
    points: Float[Array, "n 3"],
    valid: Bool[Array, " n"],
    margin: Array,
) -> Float[Array, ""]:
    """Of the points that the other scan looked at, in its frame, the share that its rays passed."""
    reach = jnp.take(free, _pixels(points), mode="clip")
    looked_at = valid & (reach > 0) & (reach < jnp.inf)
    passed = looked_at & (safe_norm(points) < (1 - _SLACK) * reach - margin)
    return jnp.sum(passed) / (jnp.sum(looked_at) + 20.0)


def in_view(free: Float[Array, " pixels"], points: Float[Array, "n 3"]) -> Bool[Array, " n"]:
    """Which points, in the other scan's frame, lie in its field of view."""
    return jnp.take(free, _pixels(points), mode="clip") < jnp.inf


def _pixels(points: Array) -> Array:
    x, y, z = (points[:, axis] for axis in range(3))
    is_z, is_y = (abs(z) > abs(x)) & (abs(z) > abs(y)), abs(y) > abs(x)
    depth = jnp.where(is_z, z, jnp.where(is_y, y, x))
    pixel = jnp.where(is_z, 4, jnp.where(is_y, 2, 0)) + (depth < 0)
    for across in (jnp.where(is_z | is_y, x, y), jnp.where(is_z, y, z)):
        place = (across / jnp.maximum(abs(depth), 1e-6) + 1) * (SIDE / 2)
        pixel = pixel * SIDE + jnp.clip(place.astype(jnp.int32), 0, SIDE - 1)
    return pixel
