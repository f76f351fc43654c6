"""Runs a command as one of several processes of `jax.distributed`."""

import argparse
import contextlib
import functools
import hashlib
import io
import json
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxlidar.cli.common import signals
from jaxlidar.cli.common.console import BAD_INPUT, progress_bar
from jaxlidar.cli.common.output import Publication, check_output, leave, publication
from jaxlidar.errors import InputError, JaxlidarError, OutputError

_HEARTBEAT_SECONDS = 30


class Output(NamedTuple):
    """What became of one scan: a report for `result.json`, and a cloud to write, if any."""

    report: dict[str, Any]
    cloud: Any


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that say which processes there are."""
    group = parser.add_argument_group("several processes, each started with the same arguments")
    group.add_argument(
        "--distributed",
        action="store_true",
        help="with the settings of Slurm, Open MPI or a TPU pod",
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="K", help="this one, from 0")


@contextlib.contextmanager
def process_group(args: argparse.Namespace, outputs: Iterable[str]) -> Iterator[Any]:
    """The `ProcessGroup` for a command's work. Write the results only after this block has ended.

    JAX aborts a process whose peers are lost, which leaves no chance to clean up.
    """
    flags = args.coordinator, args.processes, args.process_id
    if not args.distributed and flags == (None, None, None):
        check_output(args, outputs)
        from jaxlidar.runtime.processes import ProcessGroup

        yield ProcessGroup()
        return

    def check() -> tuple[()]:
        check_output(args, outputs)
        return ()

    with signals.watched(leave), signals.handled(lambda *_: None):
        group = _connected(*flags)
        try:
            # Connecting gave SIGTERM to JAX, which only takes note of it.
            with signals.handled(lambda *_: None), group.together():
                group.from_one(0, check)
                yield group
                group.gather(tuple)
                sys.modules["jax"].distributed.shutdown()
        except JaxlidarError as error:  # an ordinary exit would wait minutes at JAX's last barrier
            leave(f"error: {error}", BAD_INPUT)


@contextlib.contextmanager
def late_publication(
    args: argparse.Namespace, names: Iterable[str]
) -> Iterator[Callable[[], Publication]]:
    """A `publication` around a `process_group`, which begins when it is first called for."""
    with contextlib.ExitStack() as stack:
        yield (files := functools.cache(lambda: stack.enter_context(publication(args, names))))
        if files.cache_info().currsize:
            files().publish()


class Spool:
    """The scans' files. Among several processes, 0 collects them in a file with no name to leave behind.

    Attributes:
      reports: on the scans, in order.
    """

    def __init__(
        self,
        group: Any,
        names: list[str],
        work: Callable[[range], Iterable[Output]],
        files: Callable[[], Publication],
    ) -> None:
        """Runs `work` on this process's share of the scans."""
        import numpy as np

        self._names, self._files, self._places = names, files, dict[int, tuple[int, int]]()
        keep = self._write if group.size == 1 else self._keep
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        share, reports = group.share(len(names)), {}
        outputs = zip(share, work(share), strict=True)

        def following() -> list[Any]:
            row, output = next(outputs, (0, None))
            return [] if output is None else [row, *map(np.asarray, _encoded(output, names[row]))]

        with progress_bar(len(names)) as bar:
            for _ in range(-(-len(names) // group.size)):
                for row, report, data in filter(None, group.gather(following)):
                    reports[int(row)] = json.loads(str(report))
                    if group.rank == 0 and len(data):
                        keep(int(row), data)
                    bar.update()
        self.reports = [reports[row] for row in range(len(names))]

    def write(self) -> Path:
        """Moves the files into the publication's scratch folder, and returns that."""
        with self._file:
            for row, (start, size) in self._places.items():
                self._file.seek(start)
                self._write(row, self._file.read(size))
        return self._files().scratch

    def _write(self, row: int, data: Any) -> None:
        from jaxlidar.io.outputs.atomic import new_file

        self._files().digests[self._names[row]] = hashlib.sha256(data).hexdigest()
        with new_file(self._files().scratch / self._names[row], overwrite=False) as file:
            file.write(data)

    def _keep(self, row: int, data: Any) -> None:
        try:
            self._places[row] = self._file.tell(), self._file.write(data)
        except OSError as error:
            raise OutputError(
                tempfile.gettempdir(), f"cannot be written: {error.strerror}; set TMPDIR"
            ) from error


def _encoded(output: Output, name: str) -> tuple[str, memoryview]:
    from jaxlidar.io.files import writer_for
    from jaxlidar.io.outputs.results import to_json

    file = io.BytesIO()
    if output.cloud is not None:
        writer_for(name)(file, output.cloud, name)
    return to_json(output.report), file.getbuffer()


def _connected(coordinator: str | None, count: int | None, rank: int | None) -> Any:
    if count is not None and count < 1:
        raise InputError("--processes", f"must be at least 1, not {count}")
    if rank is not None and not 0 <= rank < (count or rank + 1):
        raise InputError("--process-id", f"must be from 0 to one less than --processes, not {rank}")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdecimal():
        raise InputError("--coordinator", f"must be HOST:PORT, not {coordinator!r}")
    import jax

    from jaxlidar.runtime.processes import ProcessGroup

    # With everything given, JAX need not look for a cluster; and loopback must stay loopback.
    options: dict[str, Any] = {"heartbeat_timeout_seconds": _HEARTBEAT_SECONDS}
    if None not in (coordinator, count, rank):
        options["cluster_detection_method"] = "deactivate"
    if coordinator and coordinator.startswith(("127.", "localhost:", "[::1]:")):
        options["coordinator_bind_address"] = coordinator
    try:
        jax.distributed.initialize(coordinator, count, rank, **options)
    except (ValueError, RuntimeError) as error:
        remedy = "give --coordinator, --processes and --process-id"
        raise InputError("--distributed", f"{str(error).splitlines()[0]} ({remedy})") from error
    return ProcessGroup(distributed=True)
