"""The two ways to name a voxel: an exact key on the host, and a hash on the host or the device."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# Those of xxHash64, for x, y, z and a tag. Their upper halves are those of xxHash32.
_PRIMES = (0x9E3779B185EBCA87, 0x85EBCA77C2B2AE63, 0xC2B2AE3D27D4EB4F, 0x27D4EB2F165667C5)


def voxel_keys(points: np.ndarray, size: float) -> np.ndarray:
    """An integer for the voxel of each of (N, 3) points, or the pixel of (N, 2).

    They sort by x first, and count from the lowest of these points, so those of two calls differ.
    """
    keys = np.zeros(len(points), np.int64)
    for column in points.T if len(points) else ():
        cells = np.floor(column / size).astype(np.int64)
        cells -= cells.min()
        keys = keys * (cells.max() + 1) + cells
    return keys


def voxel_hashes(cells: Sequence[Any]) -> Any:
    """Of NumPy or JAX integers x, y and z, and perhaps a tag; as wide as x is, 32 or 64 bits.

    The hash is linear: that of a neighbour is this one plus that of the step to it.
    """
    bits = 8 * cells[0].dtype.itemsize
    unsigned = np.dtype(f"uint{bits}").type
    pairs = zip(cells, _PRIMES, strict=False)
    terms = [cell.astype(unsigned) * unsigned(prime >> 64 - bits) for cell, prime in pairs]
    return sum(terms[1:], terms[0])


def slots_of(hashes: Any, slots: int) -> Any:
    """Where 32-bit hashes go in a table whose size is a power of two."""
    mixed = (hashes ^ (hashes >> 15)) * np.uint32(_PRIMES[1] >> 32)
    return (mixed >> (33 - slots.bit_length())).astype(np.int32)
