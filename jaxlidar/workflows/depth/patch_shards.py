"""The loss of the default calibration's poses, with its patches sharded over the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxlidar.depth.losses import min_eigenvalue_loss
from jaxlidar.depth.patches import Patches, moved_covariances, pose_changes, square_index
from jaxlidar.geometry.vectors import matmul
from jaxlidar.runtime.sharding import SPLIT, WHOLE, on_mesh

_FEWEST_SCANS = 32
_ENTRIES, _PATCHES = 4096, 1024  # in a block, unless a patch has more entries than half of that
_LAYOUT: Any = Patches._make([SPLIT] * 5 + [WHOLE] * 2)


class Whitened(NamedTuple):
    """Patches, and the map from the optimiser's variables y to each correction: basis[g] y[g].

    Each device has its patches in blocks, of which the first `blocks` are in use.
    """

    patches: Patches
    basis: Array
    blocks: Array


def on_devices(patches: Patches, basis: np.ndarray, mesh: Mesh) -> Whitened:
    """Padded to sizes that many recordings share."""
    scans = _power_of(2, max(len(patches.groups), _FEWEST_SCANS))
    more, spare = scans - len(patches.groups), scans - len(basis)
    patches = patches._replace(
        rotations=np.pad(patches.rotations, ((0, more), (0, 0), (0, 0))),  # type: ignore[arg-type]
        groups=np.pad(patches.groups, (0, more), constant_values=-1),  # type: ignore[arg-type]
    )
    patches, blocks = _sharded(patches, mesh)
    basis = np.pad(basis, ((0, spare), (0, 0), (0, 0)))
    return Whitened(patches, *on_mesh((basis, np.int32(blocks)), mesh, WHOLE))


def _power_of(base: int, least: int) -> int:
    return 1 if least <= 1 else base * _power_of(base, -(-least // base))


def _sharded(patches: Patches, mesh: Mesh) -> tuple[Patches, int]:
    """Whole patches dealt into blocks, and those to the devices in turn; how many each has."""
    owners, count = np.asarray(patches.owners), len(patches.weights)
    borders = np.searchsorted(owners, np.arange(count + 1))
    height = max(_ENTRIES, _power_of(2, 2 * int(np.diff(borders).max(initial=0))))
    cuts = [0]
    while cuts[-1] < count:
        fitting = np.searchsorted(borders, borders[cuts[-1]] + height, side="right") - 1
        cuts.append(min(int(fitting), cuts[-1] + _PATCHES))
    firsts, starts = np.array(cuts), borders[cuts]
    blocks = -(-(len(cuts) - 1) // mesh.size)
    room = _power_of(2, max(blocks, max(len(patches.groups) // 2, _FEWEST_SCANS) // mesh.size))

    def dealt(
        array: Array | np.ndarray, borders: np.ndarray, rows: int, value: int = 0
    ) -> np.ndarray:
        result = np.zeros((mesh.size, room, rows, *array.shape[1:]), array.dtype)
        if value:
            result[:, :blocks] = value
        for k, part in enumerate(np.split(np.asarray(array), borders[1:-1])):
            result[k % mesh.size, k // mesh.size, : len(part)] = part
        return result.reshape(-1, *result.shape[2:])

    own = owners - np.repeat(firsts[:-1], np.diff(starts)).astype(owners.dtype)
    arrays = [
        *(dealt(array, starts, height) for array in patches[:3]),
        dealt(own, starts, height, _PATCHES),
        dealt(patches.weights, firsts, _PATCHES),
        *patches[5:],
    ]
    return Patches(
        *(on_mesh(array, mesh, spec) for array, spec in zip(arrays, _LAYOUT, strict=True))
    ), blocks


@functools.cache
def whitened_loss(mesh: Mesh) -> Callable[[Array, Whitened], Array]:
    """`patch_loss` in the optimiser's variables. Only it and its gradient pass between devices."""

    def of_block(changes: Array, block: Patches) -> Array:
        moments = block.moments.T[square_index(4)]
        covariances = moved_covariances(moments, changes, block.levers, block.owners, _PATCHES)
        return jnp.sum(block.weights * min_eigenvalue_loss(covariances))

    def own(changes: Array, patches: Patches, blocks: Array) -> Array:
        # A block's gradient is taken while it is in the cache, so nothing is kept for a backward pass.
        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            block = Patches._make((*(array[k] for array in patches[:5]), *patches[5:]))
            value, slopes = jax.value_and_grad(of_block)(changes[block.scans], block)
            return sums[0] + value, sums[1].at[block.scans].add(slopes)

        value, slopes = jax.lax.fori_loop(0, blocks, add, (jnp.zeros(()), jnp.zeros_like(changes)))
        return jnp.append(slopes, value)[None]

    shares = jax.shard_map(
        own, mesh=mesh, in_specs=(WHOLE, _LAYOUT, WHOLE), out_specs=SPLIT, check_vma=False
    )

    def loss(y: Array, data: Whitened) -> Array:
        corrections = matmul(data.basis, y[:, :, None])[:, :, 0]
        changes = pose_changes(corrections, data.patches.rotations, data.patches.groups)
        here = jax.lax.stop_gradient(changes)
        total = shares(here, data.patches, data.blocks).sum(axis=0)
        return total[-1] + jnp.sum(total[:-1] * (changes - here).ravel())

    return loss
