"""Ctrl-C, SIGTERM and a closed terminal all stop a command in the same way."""

import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def handled(handler: Callable[[int, Any], Any] = signal.default_int_handler) -> Iterator[None]:
    """Sends the stop signals to `handler`; by default each raises `KeyboardInterrupt`."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handler) for number in numbers if _in_main_thread()}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextlib.contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """Holds a stop signal back until the function that this yields is called, which raises it.

    A second Ctrl-C does not wait. A second SIGTERM does, since supervisors send it to a process
    and then to its group.
    """
    received: list[int] = []

    def on_signal(number: int, _: Any) -> None:
        received.append(number)
        if number == signal.SIGINT and len(received) > 1:
            raise KeyboardInterrupt

    def raise_if_stopped() -> None:
        if received:
            raise KeyboardInterrupt

    with handled(on_signal):
        yield raise_if_stopped


@contextlib.contextmanager
def watched(leave: Callable[[], object]) -> Iterator[None]:
    """Calls `leave` on another thread at a stop signal.

    Python runs a handler only between instructions, so never while JAX waits for another process.
    """
    if not _in_main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if signal.getsignal(number[0]) is ignore:
                    leave()

    with writer, handled(ignore):
        before = signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=watch, name="jaxlidar-signals", daemon=True).start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)


def ignore(*_: Any) -> None:
    """A handler that leaves the work undisturbed."""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
