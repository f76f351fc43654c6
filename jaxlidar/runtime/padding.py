"""Padding to a few sizes, so that a sequence compiles a handful of times."""

import numpy as np


def round_up(count: int, step: int) -> int:
    """The first multiple of `step` from `count` on."""
    return -(-count // step) * step


def padded(*arrays: np.ndarray, least: int = 4096) -> tuple[np.ndarray, ...]:
    """Float32 arrays with rows added up to a power of two, and last the mask of their own rows."""
    count = len(arrays[0])
    size = max(1 << (count - 1).bit_length(), least)
    more = (
        np.pad(a.astype(np.float32), [(0, size - count)] + [(0, 0)] * (a.ndim - 1)) for a in arrays
    )
    return *more, np.arange(size) < count
