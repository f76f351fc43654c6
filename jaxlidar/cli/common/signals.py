"""Ctrl-C, SIGTERM and a closed terminal all stop a command in the same way.

The signal raises `KeyboardInterrupt`. Python runs a handler only between instructions, so never while
JAX compiles or waits for another process; a thread therefore ends a command that is slow to stop.
"""

import contextlib
import math
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxlidar.errors import JaxlidarError

_TO_STOP, _TO_END_A_SCAN = 1.0, 5.0  # seconds


class _Stop:
    is_asked = False
    is_due = False  # asked for, and not raised yet
    is_held = False
    patience = _TO_STOP


_stop = _Stop()
moving = threading.RLock()  # held while results are moved


@contextlib.contextmanager
def handled(handler: Callable[[int, Any], Any] | None = None) -> Iterator[None]:
    """Has the stop signals raise `KeyboardInterrupt`, or else go to `handler`."""
    vars(_stop).clear()
    before = {number: signal.signal(number, handler or _on_signal) for number in _numbers()}
    try:
        yield
    except Exception as error:  # compiled libraries turn the interrupt into errors of their own
        if _stop.is_asked and not isinstance(error, JaxlidarError):
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


def _on_signal(number: int, _: Any) -> None:
    if _stop.is_asked:
        if number != signal.SIGINT:  # supervisors send SIGTERM to a process and then to its group
            return
        _stop.patience = _TO_STOP
    _stop.is_asked = _stop.is_due = True
    _raise_if_due()


def _raise_if_due() -> None:
    if _stop.is_due and not _stop.is_held and _stop.patience != _TO_END_A_SCAN:
        _stop.is_due = False
        raise KeyboardInterrupt


def between_scans(is_last: bool) -> None:
    """Raises a signal that waited for a scan, and leaves all the time that the partial map takes.

    Unless that scan `is_last`, a signal waits for the next one.
    """
    _stop.patience = math.inf if _stop.is_due else _TO_STOP if is_last else _TO_END_A_SCAN
    _raise_if_due()


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """For moving results: a signal waits until the block has ended."""
    was_held, _stop.is_held = _stop.is_held, True
    try:
        with moving:
            yield
    finally:
        _stop.is_held = was_held
    _raise_if_due()


@contextlib.contextmanager
def watched(leave: Callable[[], object]) -> Iterator[None]:
    """Calls `leave` on another thread if the process outlives a stop signal for too long."""
    if not (numbers := _numbers()):
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if number[0] in numbers:
                    since = time.monotonic()
                    while time.monotonic() < since + _stop.patience:
                        time.sleep(0.02)
                    leave()

    with writer:
        before = signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=watch, name="jaxlidar-signals", daemon=True).start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)


def _numbers() -> list[int]:
    if threading.current_thread() is not threading.main_thread():
        return []
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        return [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
    return [signal.SIGINT, signal.SIGTERM]
