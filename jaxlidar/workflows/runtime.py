"""How the workflows run their kernels: compiled whole, and fed from a second thread."""

import concurrent.futures
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def kernel(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a function made of many small operations, called from the host only.

    Splitting one of those over threads costs a CPU more in hand-overs than it gains.
    """
    unsplit = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(function, compiler_options=unsplit, **options)


def prefetched(items: Iterable[T], ahead: int = 3) -> Iterator[T]:
    """The items, produced in a second thread; an error is raised where its item would come."""
    # Freeing one large block makes glibc keep smaller ones for reuse, where it would otherwise
    # fault in fresh pages for every scan's arrays.
    np.empty(31 << 20, np.uint8)
    source, end = iter(items), object()
    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxlidar-prefetch")
    try:
        queue: deque[Any] = deque(pool.submit(next, source, end) for _ in range(ahead))
        while (item := queue.popleft().result()) is not end:
            queue.append(pool.submit(next, source, end))
            yield item
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
