"""The benchmark's part on derivatives through ICP and the odometry."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxlidar
from jaxlidar import geometry, urban
from jaxlidar.host_poses import moved
from lib import common, sensitivity


def rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """The first two scans of each recording, from a guess 0.1 m off, for the points and the weights."""
    for name, (folder, poses) in recordings.items():
        scans, rng = jaxlidar.read_sequence(folder), np.random.default_rng(0)
        target, source = (rng.choice(scans[k].points[scans[k].valid], 16384) for k in (0, 1))
        source = moved(np.linalg.inv(poses[0]) @ poses[1], source[:4096]) + 0.1 / np.sqrt(3)
        valid = jnp.ones(len(target), bool)
        voxels, _ = jax.jit(geometry.add_points)(
            geometry.empty_voxel_map(16384, 1.0), target, valid
        )
        yield {"recording": name, "work": "icp", **_passes(_icp, source, voxels, repeats)}
        flat = source[:512, :2], target[:2048, :2]
        yield {"recording": name, "work": "icp2d", **_passes(_icp2d, *flat, repeats)}


def odometry_rows(recordings: common.Recordings, repeats: int) -> Iterator[common.Row]:
    """`slam.run` on 20 scans of each recording: its gradient's cost, and error against finite differences."""
    forward, zero = jax.jit(sensitivity.changed_run), jnp.zeros(len(sensitivity.CHANGES))
    for name, (folder, _) in recordings.items():
        clip = sensitivity.clip(s.points[s.valid] for s in jaxlidar.read_sequence(folder))
        works: dict[str, Callable[[], object]] = {
            "forward": functools.partial(forward, zero, clip),
            "both": functools.partial(sensitivity.run_and_slopes, zero, np.ones(3, "f"), clip),
        }
        alone, both = common.in_turn(works, repeats).values()
        errors = sensitivity.errors(
            clip._replace(displacement=np.float32(0.1)), sensitivity.CHANGES
        )
        row = {
            "recording": name,
            "forward ms": 1e3 * alone,
            "with backward / forward": both / alone,
        }
        yield row | {f"{change} (%)": 100 * error for change, error in errors.items()}


def _icp(points: jax.Array, weights: jax.Array, voxels: geometry.VoxelMap) -> jax.Array:
    return geometry.icp(points, weights > 0, voxels, jnp.eye(4), weights=weights).pose.sum()


def _icp2d(points: jax.Array, weights: jax.Array, target: jax.Array) -> jax.Array:
    found = urban.icp2d(points, weights > 0, target, jnp.ones(len(target), bool), weights=weights)
    return found.shift.sum() + found.angle


@functools.cache
def _compiled(solve: Callable[..., jax.Array]) -> dict[str, Callable[..., object]]:
    return {"forward": jax.jit(solve), "both": jax.jit(jax.value_and_grad(solve, (0, 1)))}


def _passes(
    solve: Callable[..., jax.Array], points: np.ndarray, target: object, repeats: int
) -> common.Row:
    given = jax.device_put((points, np.ones(len(points)), target))
    works = {key: functools.partial(work, *given) for key, work in _compiled(solve).items()}
    forward, both = common.in_turn(works, repeats, calls=5).values()
    return {
        "forward ms": 1e3 * forward,
        "with backward ms": 1e3 * both,
        "backward / forward": both / forward - 1,
    }
