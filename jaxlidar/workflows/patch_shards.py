"""The default calibration's loss, with its patches sharded over the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxlidar.depth.optimize import Params
from jaxlidar.depth.patches import Patches, patch_loss
from jaxlidar.geometry.vectors import matmul
from jaxlidar.workflows.normals import round_up
from jaxlidar.workflows.sharding import SPLIT, WHOLE, on_mesh

_SCANS_STEP = 32
_LAYOUT: Any = Patches._make([SPLIT] * 5 + [WHOLE] * 2)


class Whitened(NamedTuple):
    """Patches, and the map from the optimiser's variables y to the unknowns: start + basis y."""

    patches: Patches
    start: Array
    basis: Array


def on_devices(
    patches: Patches, start: np.ndarray, basis: np.ndarray, mesh: Mesh, room: int
) -> tuple[Whitened, int]:
    """Padded to sizes that many recordings share; also the entries that each device has room for."""
    scans, weights = round_up(len(patches.groups), _SCANS_STEP), _weight_count(patches)
    more, spare = scans - len(patches.groups), weights + 6 * scans - len(start)
    patches = patches._replace(
        rotations=np.pad(patches.rotations, ((0, more), (0, 0), (0, 0))),  # type: ignore[arg-type]
        groups=np.pad(patches.groups, (0, more), constant_values=-1),  # type: ignore[arg-type]
    )
    patches, room = _sharded(patches, mesh, room)
    return Whitened(
        patches, *on_mesh((np.pad(start, (0, spare)), np.pad(basis, (0, spare))), mesh, WHOLE)
    ), room


def _weight_count(patches: Patches) -> int:
    return (int(np.sqrt(2 * patches.moments.shape[1])) - 4) // 3


def _sharded(patches: Patches, mesh: Mesh, room: int) -> tuple[Patches, int]:
    """Whole patches on each device, about equally many entries each, padded to `room` or more."""
    owners, count = np.asarray(patches.owners), len(patches.weights)
    firsts = np.append(
        np.append(owners, count)[len(owners) * np.arange(mesh.size) // mesh.size], count
    )
    starts = np.searchsorted(owners, firsts)
    while room < max(np.diff(starts).max(), 2 * np.diff(firsts).max()):
        room *= 2

    def dealt(
        array: Array | np.ndarray, borders: np.ndarray, rows: int, value: int = 0
    ) -> np.ndarray:
        result = np.full((mesh.size, rows, *array.shape[1:]), value, array.dtype)
        for shard, part in zip(result, np.split(np.asarray(array), borders[1:-1]), strict=True):
            shard[: len(part)] = part
        return result.reshape(-1, *array.shape[1:])

    own = owners - np.repeat(firsts[:-1], np.diff(starts)).astype(owners.dtype)
    arrays = [
        *(dealt(array, starts, room) for array in patches[:3]),
        dealt(own, starts, room, room),
        dealt(patches.weights, firsts, room // 2),
        *patches[5:],
    ]
    return Patches(
        *(on_mesh(array, mesh, spec) for array, spec in zip(arrays, _LAYOUT, strict=True))
    ), room


@functools.cache
def whitened_loss(mesh: Mesh) -> Callable[[Array, Whitened], tuple[Array, None]]:
    """`patch_loss` in the optimiser's variables. Only it and its gradient pass between devices."""

    def own(x: Array, patches: Patches) -> Array:
        weights = _weight_count(patches)
        return patch_loss(Params(x[:weights], x[weights:].reshape(-1, 6)), patches)[None]

    losses = jax.shard_map(
        own, mesh=mesh, in_specs=(WHOLE, _LAYOUT), out_specs=SPLIT, check_vma=False
    )
    return lambda y, data: (losses(data.start + matmul(data.basis, y), data.patches).sum(), None)
