"""An open-addressing hash table from integer keys to consecutive row numbers.

Keys are stored and compared whole, so that no two voxels alias however far apart they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

_SLOTS_A_ROW = 4  # a nearly empty table keeps probe chains, and so the loops below, short
_PRIMES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)
_MOST_PROBES = 128
_EMPTY = jnp.iinfo(jnp.int32).max


class VoxelHash(NamedTuple):
    """Rows `0 .. size - 1` of `keys` are in use; `slots` holds row numbers at hashed places.

    `size` counts the keys that found no room too: the table has overflowed if it exceeds
    `len(keys)`.
    """

    slots: Int[Array, " slots"]
    keys: Int[Array, "capacity 4"]
    size: Int[Array, ""]


def empty(capacity: int) -> VoxelHash:
    """A table with room for `capacity` keys."""
    slots = 1 << (_SLOTS_A_ROW * capacity - 1).bit_length()
    keys = jnp.zeros((capacity, 4), jnp.int32)
    return VoxelHash(jnp.full(slots, _EMPTY, jnp.int32), keys, jnp.int32(0))


def find(table: VoxelHash, keys: Int[Array, "*n 4"]) -> Int[Array, "*n"]:
    """The row of each key, or the table's capacity for a key that is not in it."""
    rows, _ = _probe(table, keys, jnp.ones(keys.shape[:-1], bool))
    return rows


def insert(
    table: VoxelHash, keys: Int[Array, "n 4"], valid: Bool[Array, " n"]
) -> tuple[VoxelHash, Int[Array, " n"]]:
    """Adds the valid keys, and returns their rows: the capacity where invalid or left out.

    New rows are numbered in order of first appearance, the same on every device.
    """
    capacity, count, limit = len(table.keys), len(keys), len(table.slots)
    tickets = capacity + jnp.arange(count, dtype=jnp.int32)  # stand for rows until those are known
    start, stride = _hash(keys, limit)

    def claim(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slots, place, owner, probes = carry
        waiting = owner < 0
        # Rows are smaller than tickets and stay; of rival tickets the earliest wins.
        free = waiting & (_at(slots, place) == _EMPTY)
        slots = slots.at[jnp.where(free, place, limit)].min(tickets, mode="drop")
        holder = _at(slots, place)
        theirs = jnp.where(
            (holder < capacity)[:, None], _at(table.keys, holder), _at(keys, holder - capacity)
        )
        found = waiting & _equal(theirs, keys)
        place = jnp.where(waiting & ~found, (place + stride) & (limit - 1), place)
        return slots, place, jnp.where(found, holder, owner), probes + 1

    slots, place, owner, _ = jax.lax.while_loop(
        lambda carry: jnp.any(carry[2] < 0) & (carry[3] < _MOST_PROBES),
        claim,
        (table.slots, start, jnp.where(valid, -1, _EMPTY).astype(jnp.int32), jnp.int32(0)),
    )
    is_new = owner == tickets
    numbers = table.size + running_count(is_new) - 1
    rows = jnp.where(owner < capacity, owner, _at(numbers, owner - capacity))
    rows = jnp.where(valid & (owner >= 0), jnp.minimum(rows, capacity), capacity)
    kept = is_new & (numbers < capacity)
    slots = slots.at[jnp.where(is_new, place, limit)].set(
        jnp.where(kept, numbers, _EMPTY), mode="drop"
    )
    stored = table.keys.at[jnp.where(kept, numbers, capacity)].set(keys, mode="drop")
    # Keys that ran out of probes count one each, which can only overstate the need.
    homeless = jnp.sum(owner < 0, dtype=jnp.int32)
    size = jnp.where(homeless > 0, jnp.maximum(numbers[-1] + 1, capacity), numbers[-1] + 1)
    return VoxelHash(slots, stored, size + homeless), rows


def running_count(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """How many of the flags up to and including each are set."""
    return jnp.cumsum(flags, dtype=jnp.int32)


def _probe(table: VoxelHash, keys: Array, waiting: Array) -> tuple[Array, Array]:
    capacity, limit = len(table.keys), len(table.slots)
    start, stride = _hash(keys, limit)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, probes = carry
        holder = _at(table.slots, (start + probes * stride) & (limit - 1))
        settled = (holder == _EMPTY) | _equal(_at(table.keys, holder), keys)
        return jnp.where((rows < 0) & settled, jnp.minimum(holder, capacity), rows), probes + 1

    return jax.lax.while_loop(
        lambda carry: jnp.any(carry[0] < 0),
        look,
        (jnp.where(waiting, -1, capacity).astype(jnp.int32), jnp.int32(0)),
    )


def _hash(keys: Array, limit: int) -> tuple[Array, Array]:
    """The first slot of each key, and an odd stride that visits all others (double hashing)."""
    mixed = jnp.zeros(keys.shape[:-1], jnp.uint32)
    for axis, prime in enumerate(_PRIMES):
        mixed = (mixed ^ keys[..., axis].astype(jnp.uint32)) * jnp.uint32(prime)
        mixed ^= mixed >> 15
    stride = (mixed * jnp.uint32(_PRIMES[0])) >> 20 | 1
    return (mixed & (limit - 1)).astype(jnp.int32), stride.astype(jnp.int32)


def _equal(a: Array, b: Array) -> Array:
    differs = a ^ b
    return (differs[..., 0] | differs[..., 1] | differs[..., 2] | differs[..., 3]) == 0


def _at(array: Array, index: Array) -> Array:
    return jnp.take(array, index, axis=0, mode="clip")
