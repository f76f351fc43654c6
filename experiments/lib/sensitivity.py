"""Derivatives of `slam.run`'s last position by changes to the scans, and their finite differences."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlidar import slam
from jaxlidar.depth.beams import displacements

SCANS, POINTS = 20, 8192

# With the step of each one's finite difference. A small step would measure only how points change voxels,
# which moves the last position by up to a few millimetres.
CHANGES = {
    "scale of all ranges": 0.04,
    "shift of the later scans": 0.2,
    "elevation of all beams": 0.008,
    "weights of displaced points": 0.4,
    "weights by bearing": 0.4,
}


class Clip(NamedTuple):
    """(SCANS, POINTS, 3) points, and the metres by which every second one is displaced in the later scans."""

    points: np.ndarray
    voxel_size: Any
    displacement: Any = np.float32(0)


def clip(scans: Iterable[np.ndarray]) -> Clip:
    """Of the first (N, 3) scans, at random, without what may be the vehicle."""
    rng, far = np.random.default_rng(0), (s[np.linalg.norm(s, axis=1) > 2.5] for s in scans)
    some = [rng.choice(s, POINTS, len(s) < POINTS) for _, s in zip(range(SCANS), far, strict=False)]
    points = np.array(some, np.float32)
    return Clip(
        points, np.asarray(slam.voxel_size_for(jnp.array(points), jnp.ones(points.shape[:2], bool)))
    )


def changed_run(changes: jax.Array, given: Clip) -> tuple[jax.Array, slam.RunInfo]:
    """The odometry after each of `CHANGES` by these amounts."""
    scale, shift, elevation, of_displaced, by_bearing = changes
    points, is_odd = jnp.asarray(given.points), jnp.arange(POINTS) % 2
    later = (jnp.arange(SCANS) >= SCANS // 2)[:, None]
    weights = jnp.exp(of_displaced * later * is_odd + by_bearing * jnp.tanh(points[..., 1] / 5))
    points = points * (1 + scale) + displacements(points, jnp.eye(3)[0] * elevation)
    points = points.at[..., 0].add(later * (shift + given.displacement * is_odd))
    return slam.run(
        points, jnp.ones((SCANS, POINTS), bool), voxel_size=given.voxel_size, weights=weights
    )


@jax.jit
def run_and_slopes(changes: jax.Array, along: jax.Array, given: Clip) -> tuple[Any, jax.Array]:
    """That run, and the derivatives of its last position along a vector."""

    def position(changes: jax.Array) -> tuple[jax.Array, Any]:
        found = changed_run(changes, given)
        return jnp.sum(found[0][-1, :3, 3] * along), found

    return jax.grad(position, has_aux=True)(changes)[::-1]


def errors(given: Clip, names: Iterable[str]) -> dict[str, float]:
    """For each change, how far the gradient is from the central difference, as a share of that."""
    units, axes = np.eye(len(CHANGES), dtype=np.float32), np.eye(3, dtype=np.float32)
    slopes, found = np.array([run_and_slopes(0 * units[0], axis, given)[1] for axis in axes]), {}
    for name in names:
        k, step = list(CHANGES).index(name), CHANGES[name]
        up, down = (run_and_slopes(h * units[k], axes[0], given)[0][0] for h in (step, -step))
        difference = np.asarray(up - down)[-1, :3, 3] / (2 * step)
        found[name] = float(np.linalg.norm(slopes[:, k] - difference) / np.linalg.norm(difference))
    return found
