"""`result.json`: what a command found, with every setting and version that went into it."""

import importlib.metadata
import json
import math
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.version import __version__

FORMAT_VERSION = 1


def to_json(content: Any) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def write_result(
    folder: Path, command: str, findings: Mapping[str, Any], settings: Mapping[str, Any]
) -> None:
    """Writes `result.json`, with the findings at top level."""
    versions = {"jaxlidar": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    content = {"format_version": FORMAT_VERSION, "command": command, **findings}
    with new_file(folder / "result.json", overwrite=False) as file:
        file.write(to_json(content | {"settings": settings, "versions": versions}).encode())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
