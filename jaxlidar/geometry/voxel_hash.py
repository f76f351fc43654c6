"""An open-addressing hash table from integer keys to consecutive row numbers.

All 32 bits of each coordinate count, so there is no limit on extent and no period at which voxels
repeat. Probing compares a second, independent 32-bit hash and not the key itself, which is several
times faster; fewer than one key in ten billion is thereby taken for another.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxlidar.geometry.vectors import matmul

_SLOTS_A_ROW = 4  # a nearly empty table keeps probe chains, and so the loops below, short
_PLACE_PRIMES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)
_MARK_PRIMES = (0xCC9E2D51, 0x1B873593, 0x7FEB352D, 0x846CA68B)
_MOST_PROBES = 64
_EMPTY = jnp.iinfo(jnp.int32).max


class VoxelHash(NamedTuple):
    """Rows `0 .. size - 1` of `keys` are in use; a key's slot holds its mark and its row.

    `size` counts the keys that found no room too: the table has overflowed if it exceeds
    `len(keys)`.
    """

    slots: Int[Array, " twice_the_slots"]  # a mark and its row side by side, in one cache line
    keys: Int[Array, "capacity 4"]
    size: Int[Array, ""]


def empty(capacity: int) -> VoxelHash:
    """A table with room for `capacity` keys."""
    slots = 1 << (_SLOTS_A_ROW * capacity - 1).bit_length()
    return VoxelHash(
        jnp.full(2 * slots, _EMPTY, jnp.int32), jnp.zeros((capacity, 4), jnp.int32), jnp.int32(0)
    )


def find(table: VoxelHash, keys: Int[Array, "*n 4"]) -> Int[Array, "*n"]:
    """The row of each key, or the table's capacity for a key that is not in it."""
    start, mark = _hash(keys)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, probes = carry
        place = _place(table, start, mark, probes) * (slot < 0)  # the settled miss no cache
        held = _at(table.slots, place)
        return jnp.where((slot < 0) & ((held == mark) | (held == _EMPTY)), place, slot), probes + 1

    slot, _ = jax.lax.while_loop(_unsettled, look, (jnp.full_like(mark, -1), jnp.int32(0)))
    capacity = len(table.keys)
    return jnp.where(slot < 0, capacity, jnp.minimum(_at(table.slots, slot + 1), capacity))


def insert(
    table: VoxelHash, keys: Int[Array, "n 4"], valid: Bool[Array, " n"]
) -> tuple[VoxelHash, Int[Array, " n"]]:
    """Adds the valid keys, and returns their rows: the capacity where invalid or left out.

    New rows are numbered in order of first appearance, the same on every device.
    """
    capacity, nowhere = len(table.keys), len(table.slots)
    start, mark = _hash(keys)

    def claim(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, probes, marks = carry
        place = _place(table, start, mark, probes) * (slot < 0)
        free = (slot < 0) & (_at(marks, place) == _EMPTY)
        marks = marks.at[jnp.where(free, place, nowhere)].min(mark, mode="drop")
        return jnp.where((slot < 0) & (_at(marks, place) == mark), place, slot), probes + 1, marks

    waiting = jnp.where(valid, -1, nowhere).astype(jnp.int32)
    slot, _, marks = jax.lax.while_loop(_unsettled, claim, (waiting, jnp.int32(0), table.slots))
    homeless = jnp.sum(slot < 0, dtype=jnp.int32)  # each counts, which can only overstate the need
    slot = jnp.where(slot < 0, nowhere, slot)

    # Of the keys in a new slot, the one with the earliest ticket numbers it; rows are smaller.
    tickets = capacity + 1 + jnp.arange(len(keys), dtype=jnp.int32)
    rows = marks.at[slot + 1].min(tickets, mode="drop")
    is_new = (_at(rows, slot + 1) == tickets) & (slot < nowhere)
    sizes = table.size + running_count(is_new)
    numbers = jnp.where(is_new, jnp.minimum(sizes - 1, capacity), _EMPTY)
    rows = rows.at[slot + 1].min(numbers, mode="drop")
    stored = table.keys.at[numbers].set(keys, mode="drop")
    size = jnp.where(homeless > 0, jnp.maximum(sizes[-1], capacity) + homeless, sizes[-1])
    return VoxelHash(rows, stored, size), jnp.where(slot < nowhere, _at(rows, slot + 1), capacity)


def running_count(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """How many flags are set up to and including each; `cumsum`, but several times faster."""
    width = 32
    blocks = jnp.pad(flags, (0, -len(flags) % width)).reshape(-1, width).astype(jnp.float32)
    within = matmul(blocks, jnp.tri(width, dtype=jnp.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1], dtype=jnp.int32) - within[:, -1]
    return (within + before[:, None]).ravel()[: len(flags)]


def _unsettled(carry: tuple[Array, ...]) -> Array:
    # A CPU vectorizes the minimum of two arrays, and not that of one.
    parts = carry[0].reshape(math.gcd(carry[0].size, 16), -1)
    return (jnp.min(functools.reduce(jnp.minimum, parts)) < 0) & (carry[1] < _MOST_PROBES)


def _hash(keys: Array) -> tuple[Array, Array]:
    """Where each key's probes start, and its mark."""
    hashes = []
    for primes in (_PLACE_PRIMES, _MARK_PRIMES):
        mixed = jnp.zeros(keys.shape[:-1], jnp.uint32)
        for axis, prime in enumerate(primes):
            mixed = (mixed ^ keys[..., axis].astype(jnp.uint32)) * jnp.uint32(prime)
            mixed ^= mixed >> 15
        hashes.append(mixed.astype(jnp.int32))
    return hashes[0], jnp.minimum(hashes[1], _EMPTY - 1)


def _place(table: VoxelHash, start: Array, mark: Array, probes: Array) -> Array:
    """Double hashing, with an odd stride that is short enough to stay near in memory."""
    return 2 * (start + probes * (mark & 6 | 1)) & (len(table.slots) - 1)


def _at(array: Array, index: Array) -> Array:
    return jnp.take(array, index, axis=0, mode="clip")
