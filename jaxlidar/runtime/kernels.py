"""How the workflows run their kernels: compiled whole, and fed from a second thread."""

import concurrent.futures
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlidar.runtime.programs import Program

T = TypeVar("T")

# Splitting a small operation over threads costs more in hand-overs than it gains. Constants that are
# hoisted out of a loop do not fold into its body, which takes a tenth to a third longer.
_ON_A_CPU = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_prefer_vector_width": 512,
}


def kernel(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a function made of many small operations, called from the host only."""
    return Program(function, options, _ON_A_CPU)


def to_device(tree: Any) -> Any:
    """Float32 copies on the device, of an array or a tree of them."""
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree))


def host(array: Any) -> np.ndarray:
    """A float64 copy on the host."""
    return np.array(jax.device_get(array), float)


def prefetched(items: Iterable[T], ahead: int = 3) -> Iterator[T]:
    """The items, produced in a second thread; an error is raised where its item would come."""
    keep_freed_memory()
    source, end = iter(items), object()
    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxlidar-prefetch")
    try:
        queue: deque[Any] = deque(pool.submit(next, source, end) for _ in range(ahead))
        while (item := queue.popleft().result()) is not end:
            queue.append(pool.submit(next, source, end))
            yield item
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_parallel(work: Callable[[Any], T], items: Iterable[Any], workers: int = 2) -> Iterator[T]:
    """`map(work, items)` on a few threads, in order, and never far ahead of the consumer."""
    keep_freed_memory()
    with concurrent.futures.ThreadPoolExecutor(workers, "jaxlidar-worker") as pool:
        queue: deque[concurrent.futures.Future[T]] = deque()
        for item in items:
            queue.append(pool.submit(work, item))
            if len(queue) > 2 * workers:
                yield queue.popleft().result()
        yield from (pending.result() for pending in queue)


def in_background(work: Callable[..., T], *args: Any) -> Callable[[], T]:
    """Starts `work(*args)` in a thread. The function that it returns waits for the result."""
    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxlidar-background")
    try:
        return pool.submit(work, *args).result
    finally:
        pool.shutdown(wait=False)


def keep_freed_memory() -> None:
    """Freeing one large block makes glibc keep smaller ones, and not fault in new pages each scan."""
    np.empty(31 << 20, np.uint8)
