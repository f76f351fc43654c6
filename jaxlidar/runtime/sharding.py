"""Shards scans over this process's devices.

A scan's workflow alternates between the host and its kernels. `each_scan` runs one workflow for each
device, in threads; they meet at every `shard_over_scans` kernel, which then runs once, under `shard_map`.
"""

import concurrent.futures
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlidar.runtime.kernels import in_parallel, kernel

T = TypeVar("T")

SPLIT, WHOLE = PartitionSpec("devices"), PartitionSpec()

_thread = threading.local()


class _Call(NamedTuple):
    function: Callable[..., Any]
    fixed: tuple[tuple[str, Any], ...]
    arrays: Any
    answer: concurrent.futures.Future[Any]


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """These devices in a row."""
    return Mesh(np.array(devices), ("devices",))


def on_mesh(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Arrays that every process has in full, placed so that each device holds only its part."""
    sharding = NamedSharding(mesh, spec)

    def place(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
        places = sharding.addressable_devices_indices_map(leaf.shape)
        parts = jax.device_put([leaf[index] for index in places.values()], list(places))
        return jax.make_array_from_single_device_arrays(leaf.shape, sharding, parts)

    return jax.tree.map(place, tree)


def shard_over_scans(function: Callable[..., T]) -> Callable[..., T]:
    """A `kernel` whose calls within `each_scan` are sharded. Its keyword arguments are static."""

    def call(*arrays: Any, **fixed: Any) -> Any:
        meeting, settings = getattr(_thread, "meeting", None), tuple(fixed.items())
        if meeting is None:
            return _alone(function, settings)(*jax.device_put(arrays))
        return meeting.join(
            _Call(function, settings, jax.device_get(arrays), concurrent.futures.Future())
        )

    return call


def each_scan(work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map(work, items)`, in order, with as many items at once as this process has devices."""
    devices, source = jax.local_devices(), iter(items)
    if len(devices) == 1:
        yield from in_parallel(work, source)  # one's host work overlaps the other's kernels
        return
    with concurrent.futures.ThreadPoolExecutor(len(devices), "jaxlidar-device") as pool:
        while batch := list(itertools.islice(source, len(devices))):
            meeting = _Meeting(mesh_of(devices), len(batch))
            yield from pool.map(functools.partial(meeting.attend, work), batch)


class _Meeting:
    """Once every thread that is still at work waits for a kernel, runs those kernels."""

    def __init__(self, mesh: Mesh, threads: int) -> None:
        self._mesh, self._threads = mesh, threads
        self._lock, self._calls = threading.Lock(), list[_Call]()

    def attend(self, work: Callable[[Any], T], item: Any) -> T:
        _thread.meeting = self
        try:
            return work(item)
        finally:
            _thread.meeting = None
            with self._lock:
                self._threads -= 1
                self._run_if_all_wait()

    def join(self, call: _Call) -> Any:
        with self._lock:
            self._calls.append(call)
            self._run_if_all_wait()
        return call.answer.result()

    def _run_if_all_wait(self) -> None:
        if len(self._calls) < self._threads:
            return
        alike: dict[Any, list[_Call]] = {}
        for call in self._calls:
            leaves, structure = jax.tree.flatten(call.arrays)
            alike.setdefault((*call[:2], structure, *map(np.shape, leaves)), []).append(call)
        self._calls = []
        for calls in alike.values():
            try:
                self._run(calls)
            except Exception as error:  # raised in each thread that waits
                for call in calls:
                    call.answer.set_exception(error)

    def _run(self, calls: list[_Call]) -> None:
        arrays = [calls[min(k, len(calls) - 1)].arrays for k in range(self._mesh.size)]
        stacked = on_mesh(jax.tree.map(lambda *parts: np.stack(parts), *arrays), self._mesh, SPLIT)
        results = jax.device_get(_together(*calls[0][:2], self._mesh)(*stacked))
        for k, call in enumerate(calls):
            call.answer.set_result(jax.tree.map(lambda leaf, k=k: leaf[k], results))


@functools.lru_cache(maxsize=64)
def _alone(function: Callable[..., T], fixed: tuple[tuple[str, Any], ...]) -> Callable[..., T]:
    return kernel(functools.partial(function, **dict(fixed)))


@functools.lru_cache(maxsize=64)
def _together(
    function: Callable[..., T], fixed: tuple[tuple[str, Any], ...], mesh: Mesh
) -> Callable[..., T]:
    def on_one_device(
        *blocks: Any,
    ) -> Any:  # not `vmap`: each device leaves its loops when it is done
        result = function(*jax.tree.map(lambda block: block[0], blocks), **dict(fixed))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return kernel(
        jax.shard_map(on_one_device, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, check_vma=False)
    )
