"""The default calibration's loss, with its patches sharded over the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxlidar.depth.optimize import Params
from jaxlidar.depth.patches import Patches, patch_loss, weight_count
from jaxlidar.geometry.vectors import matmul
from jaxlidar.runtime.padding import round_up
from jaxlidar.runtime.sharding import SPLIT, WHOLE, on_mesh

_SCANS_STEP = 32
_ENTRIES, _PATCHES = 4096, 1024  # in a block
_LAYOUT: Any = Patches._make([SPLIT] * 5 + [WHOLE] * 2)


class Whitened(NamedTuple):
    """Patches, and the map from the optimiser's variables y to the unknowns: start + basis y."""

    patches: Patches
    start: Array
    basis: Array


def on_devices(
    patches: Patches, start: np.ndarray, basis: np.ndarray, mesh: Mesh, blocks: int
) -> tuple[Whitened, int]:
    """Padded to sizes that many recordings share; also how many blocks each device has."""
    scans, weights = round_up(len(patches.groups), _SCANS_STEP), weight_count(patches)
    more, spare = scans - len(patches.groups), weights + 6 * scans - len(start)
    patches = patches._replace(
        rotations=np.pad(patches.rotations, ((0, more), (0, 0), (0, 0))),  # type: ignore[arg-type]
        groups=np.pad(patches.groups, (0, more), constant_values=-1),  # type: ignore[arg-type]
    )
    patches, blocks = _sharded(patches, mesh, blocks)
    return Whitened(
        patches, *on_mesh((np.pad(start, (0, spare)), np.pad(basis, (0, spare))), mesh, WHOLE)
    ), blocks


def _sharded(patches: Patches, mesh: Mesh, blocks: int) -> tuple[Patches, int]:
    """Whole patches dealt into `blocks` or more blocks for each device, about equally full."""
    owners, count = np.asarray(patches.owners), len(patches.weights)
    while True:
        total = blocks * mesh.size
        firsts = np.append(np.append(owners, count)[len(owners) * np.arange(total) // total], count)
        starts = np.searchsorted(owners, firsts)
        if np.diff(starts).max() <= _ENTRIES and np.diff(firsts).max() <= _PATCHES:
            break
        blocks += max(blocks // 4, 2)

    def dealt(
        array: Array | np.ndarray, borders: np.ndarray, rows: int, value: int = 0
    ) -> np.ndarray:
        result = np.full((total, rows, *array.shape[1:]), value, array.dtype)
        for block, part in zip(result, np.split(np.asarray(array), borders[1:-1]), strict=True):
            block[: len(part)] = part
        return result

    own = owners - np.repeat(firsts[:-1], np.diff(starts)).astype(owners.dtype)
    arrays = [
        *(dealt(array, starts, _ENTRIES) for array in patches[:3]),
        dealt(own, starts, _ENTRIES, _PATCHES),
        dealt(patches.weights, firsts, _PATCHES),
        *patches[5:],
    ]
    return Patches(
        *(on_mesh(array, mesh, spec) for array, spec in zip(arrays, _LAYOUT, strict=True))
    ), blocks


@functools.cache
def whitened_loss(mesh: Mesh) -> Callable[[Array, Whitened], Array]:
    """`patch_loss` in the optimiser's variables. Only it and its gradient pass between devices."""

    def own(x: Array, patches: Patches) -> Array:
        def of_block(x: Array, block: tuple[Array, ...]) -> Array:
            weights, some = weight_count(patches), Patches._make((*block, *patches[5:]))
            return patch_loss(Params(x[:weights], x[weights:].reshape(-1, 6)), some)

        # A block's gradient is taken while it is in the cache, so nothing is kept for a backward pass.
        losses, slopes = jax.lax.map(
            lambda block: jax.value_and_grad(of_block)(x, block), tuple(patches[:5])
        )
        return jnp.append(slopes.sum(axis=0), losses.sum())[None]

    shares = jax.shard_map(
        own, mesh=mesh, in_specs=(WHOLE, _LAYOUT), out_specs=SPLIT, check_vma=False
    )

    def loss(y: Array, data: Whitened) -> Array:
        x = data.start + matmul(data.basis, y)
        here = jax.lax.stop_gradient(x)
        total = shares(here, data.patches).sum(axis=0)
        return total[-1] + jnp.sum(total[:-1] * (x - here))

    return loss
