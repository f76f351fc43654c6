"""Blocks of patches are independent, and NumPy lets other threads run while it works."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_THREADS = 8


def each(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`map(work, items)` on several threads. Ctrl-C drops what has not started."""
    if len(items) < 2:
        return list(map(work, items))
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(work, items))
