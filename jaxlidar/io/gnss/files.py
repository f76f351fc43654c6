"""Which reader a file of fixes needs."""

import importlib
from pathlib import Path

from jaxlidar.io.gnss.cleaning import cleaned
from jaxlidar.io.gnss.fixes import Fixes
from jaxlidar.settings import ReadSettings


def fixes_in(path: Path, settings: ReadSettings) -> Fixes:
    """Those in a log or a table."""
    reader = importlib.import_module("jaxlidar.io.gnss.table")
    return cleaned(reader.read(path, settings), str(path))
