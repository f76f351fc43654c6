"""JAX's cache of compiled kernels on disk."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_UNREADABLE = "Error reading persistent compilation cache entry"


def keep_compilations() -> None:
    """Points JAX, which is not imported yet, at a cache on disk, unless the user has done so."""
    if _FOLDER in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxlidar")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home to write to: compile every time
        return
    if os.access(folder, os.W_OK):
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """Deletes an entry that JAX cannot read, so that it stores the kernel that it compiles instead.

    A full disk or a killed process leaves an entry cut short, and JAX never replaces one.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
            if not (str(message).startswith(_UNREADABLE) and _delete_entries(str(message))):
                show(message, *where, **more)

        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend_or_show
        yield


def _delete_entries(warning: str) -> bool:
    """All those of the kernel that the warning names, since it does not say which of its shapes failed."""
    kernel = re.match(r"[^']*'(\w+)'", warning)
    try:
        entries = list(Path(os.environ[_FOLDER]).glob(f"{kernel[1]}-*-cache")) if kernel else []
        for entry in entries:
            entry.unlink(missing_ok=True)
    except (KeyError, OSError):
        return False
    return bool(entries)
