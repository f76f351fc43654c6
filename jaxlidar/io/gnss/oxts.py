"""KITTI's `oxts`: rows of 30 numbers from its INS, in one file or in a file for each."""

from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.files import text_lines
from jaxlidar.io.gnss.cleaning import Raw
from jaxlidar.io.gnss.kinds import oxts_files, oxts_row
from jaxlidar.io.times_file import given_times
from jaxlidar.settings import ReadSettings

_POS_ACCURACY = 23


def read(path: Path, settings: ReadSettings) -> Raw:
    """Only a folder has times. KITTI does not say what its altitudes are above."""
    files, rows = oxts_files(path) if path.is_dir() else [path], []
    for file in files:
        for number, line in enumerate(text_lines(file, settings), 1):
            if row := oxts_row(line):
                rows.append([np.nan, row[1], row[0], row[2], row[_POS_ACCURACY], np.nan, np.nan])
            elif line.strip():
                raise InputError(file, f"line {number} is not the 30 numbers of a KITTI oxts row")
    values = np.array(rows)
    stamps = files[0].resolve().parent.parent / "timestamps.txt"
    if path.is_dir() and stamps.is_file():
        values[:, 0] = given_times(stamps, len(rows), settings, "oxts rows")
    return Raw(values, keeps_rows=True)
