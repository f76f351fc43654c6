"""Refuses a file for the size that it claims, before anything of that size is allocated."""

import os
from typing import BinaryIO

from jaxlidar.errors import InputError
from jaxlidar.settings import ReadSettings

MOST_FIELDS = 2048  # of a point


def check_fields(count: int, name: str) -> None:
    """Refuses more named values than any point has."""
    if count > MOST_FIELDS:
        raise InputError(
            name,
            f"has over {MOST_FIELDS} columns; if its rows are x, y and z, transpose it, "
            "so that each point has a row",
        )


def check_points(count: int, name: str, settings: ReadSettings) -> None:
    """Refuses more points in one cloud than `max_points`."""
    if count > settings.max_points:
        raise InputError(
            name,
            f"claims {count} points, over the limit of {settings.max_points}; "
            "if the file is not damaged, raise --max-points",
        )


def check_records(count: int, size: int, file: BinaryIO, name: str, settings: ReadSettings) -> None:
    """The same, once the rest of the file is known to have room for `count` records of `size`."""
    if count * size > (left := bytes_left(file)):
        raise cut_short(name, count, left // size)
    check_points(count, name, settings)


def long_header(name: str, settings: ReadSettings) -> InputError:
    """The error for a header, or a line of text, that goes on past `max_header_bytes`."""
    return InputError(
        name,
        f"has a header or a line of over {settings.max_header_bytes} bytes; "
        "if the file is not damaged, raise --max-header-bytes",
    )


def cut_short(name: str, claimed: int, found: int) -> InputError:
    """The error for a file with fewer points than its header claims."""
    return InputError(
        name,
        f"is cut short: its header claims {claimed} points, it holds at most {found}; copy it again",
    )


def bytes_left(file: BinaryIO) -> int:
    """From the file's position to its end."""
    here = file.tell()
    end = file.seek(0, os.SEEK_END)
    return end - file.seek(here)
