"""Blocks of patches are independent, and NumPy lets other threads run while it works."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MOST_THREADS = 8

_controller = functools.cache(ThreadpoolController)


def each(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`map(work, items)` on several threads. Ctrl-C drops what has not started."""
    if len(items) < 2:
        return list(map(work, items))
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(work, items))


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS threads spin after each call, on the cores that `each` needs; that doubles a round's time."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
