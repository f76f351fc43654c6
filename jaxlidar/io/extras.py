"""Libraries that only some formats need."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from jaxlidar.errors import InputError

# Top-level module -> our extra, and the package that it installs.
_EXTRAS = {
    "rosbags": ("ros", "rosbags"),
    "mcap": ("ros", "mcap"),
    "zstandard": ("ros", "zstandard"),
    "lz4": ("ros", "lz4"),
    "velodyne_decoder": ("velodyne", "velodyne-decoder"),
    "ouster": ("ouster", "ouster-sdk"),
    "pye57": ("e57", "pye57"),
}


def require(module: str, name: str) -> Any:
    """A module that the file `name` needs; without it, the error gives the install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra, package = _EXTRAS[module.split(".")[0]]
        raise InputError(
            name,
            f"needs the '{extra}' extra ({error}): run 'pip install {package}', "
            f"or 'pip install \".[{extra}]\"' in a clone of jaxlidar",
        ) from error


@contextlib.contextmanager
def blamed(name: str, kind: str, remedy: str = "copy it again") -> Iterator[None]:
    """Blames the file for whatever another library's parser raises: they promise no one type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        said = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise InputError(name, f"is not a whole {kind} ({said}); {remedy}") from error
