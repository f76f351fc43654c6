"""The processes of `jax.distributed` that work on one job, and what they tell each other."""

import contextlib
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxlidar.errors import InputError, JaxlidarError
from jaxlidar.runtime.sharding import mesh_of

_PIECE = 1 << 26  # bytes from each process at a time


class ProcessGroup:
    """All processes, or this one alone. All must make the same calls in the same order.

    Attributes:
      size: how many there are.
      rank: this one's number; number 0 writes the results.
    """

    def __init__(self, distributed: bool = False) -> None:
        self.size: int = jax.process_count() if distributed else 1
        self.rank: int = jax.process_index() if distributed else 0

    @property
    def mesh(self) -> Mesh:
        """Of the group's devices."""
        return mesh_of(jax.devices() if self.size > 1 else jax.local_devices())

    def share(self, count: int) -> range:
        """This process's part of `count` things; the parts follow each other in order of rank."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    def gather(self, work: Callable[[], Sequence[Any]]) -> list[list[np.ndarray]]:
        """Each process's arrays from `work`. If one of them raises one of our errors, all do."""
        if self.size == 1:
            return [list(map(np.asarray, work()))]
        file = io.BytesIO()
        try:
            np.savez(file, *work())
        except JaxlidarError as error:
            np.savez(file, error=[error.subject, error.cause])
        archives = [np.load(io.BytesIO(data)) for data in self._exchanged(file.getvalue())]
        for archive in archives:
            if "error" in archive:
                raise InputError(*archive["error"].tolist())
        return [list(archive.values()) for archive in archives]

    def joined(self, work: Callable[[], Sequence[Any]]) -> list[np.ndarray]:
        """`gather`, with each array's parts end to end; a process with nothing may give no arrays."""
        return [
            parts[0] if len(parts) == 1 else np.concatenate(parts)
            for parts in zip(*filter(None, self.gather(work)), strict=True)
        ]

    def from_one(self, rank: int, work: Callable[[], Sequence[Any]]) -> list[np.ndarray]:
        """The arrays from `work`, which only one process runs."""
        return self.gather(work if self.rank == rank % self.size else tuple)[rank % self.size]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Gives a failed collective, which is how a process learns of another's death, one of our errors."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if self.size == 1 or isinstance(error, JaxlidarError):
                raise
            cause = str(error).splitlines()[0][:160]
            raise JaxlidarError(
                f"process {self.rank}", f"lost touch with the others ({cause})"
            ) from error

    def _exchanged(self, data: bytes) -> list[bytes]:
        with self.together():
            sizes = [int.from_bytes(size) for size in _from_all(len(data).to_bytes(8), 8)]
            # A few sizes, since each is compiled.
            room = min(max(1 << 2 * -(-max(sizes).bit_length() // 2), 1 << 16), _PIECE)
            pieces = [_from_all(data[at : at + room], room) for at in range(0, max(sizes), room)]
        return [
            b"".join(own)[:size] for own, size in zip(zip(*pieces, strict=True), sizes, strict=True)
        ]


def _from_all(data: bytes, size: int) -> list[bytes]:
    mine = np.frombuffer(data.ljust(size), np.uint8)
    return [row.tobytes() for row in multihost_utils.process_allgather(mine)]
