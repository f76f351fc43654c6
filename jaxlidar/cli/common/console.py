"""What the commands show on a terminal, and their exit codes."""

import contextlib
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TextIO

from jaxlidar.cli.common import advice, signals

DONE, BAD_INPUT, UNTRUSTED, INTERRUPTED = 0, 2, 3, 130

_LINE_SECONDS = 60


def printable(text: str) -> str:
    """One line, with any control characters in a file's name or contents spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def show(text: str) -> None:
    """One line of results, on stdout."""
    _print(text, sys.stdout)


def say(text: str) -> None:
    """One line about the run, on stderr."""
    _print(advice.fitted(text), sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    try:
        print(printable(text), file=stream, flush=True)
    except BrokenPipeError:  # as under `| head -1`, which must not cost the run its results
        discard(stream)


def discard(stream: TextIO) -> None:
    """Drops what is still written to a stream that nobody reads."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(notices: Iterable[str]) -> None:
    """One line for each notice."""
    for notice in notices:
        say(f"{'note' if advice.ROUTINE.search(notice) else 'warning'}: {notice}")


def progress_bar(total: int | None, unit: str = "scan") -> Any:
    """A bar on stderr, which is gone when its block ends; or, if that is no terminal, a line now and then."""
    if not sys.stderr.isatty():
        return contextlib.nullcontext(_Lines(total, unit))
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, leave=False)


class _Lines:
    def __init__(self, total: int | None, unit: str) -> None:
        self._of, self._done, self._last = f" of {total}" * bool(total) + f" {unit}s", 0, 0.0

    def update(self, count: int = 1) -> None:
        self._done += count
        self._last = self._last or time.monotonic()  # compiling is no progress
        if time.monotonic() > self._last + _LINE_SECONDS:
            self._last = time.monotonic()
            say(f"{self._done}{self._of} done")


@contextlib.contextmanager
def scan_progress(total: int | None) -> Iterator[Callable[[Any], None]]:
    """A callback for after each scan. A stop signal waits for it, so that no scan is half added."""
    done = itertools.count(1)
    with progress_bar(total) as bar:

        def after_scan(_: Any) -> None:
            bar.update()
            signals.between_scans(is_last=next(done) == total)

        yield after_scan
