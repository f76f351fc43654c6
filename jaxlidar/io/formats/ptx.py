"""Leica's PTX: scan after scan, each with ten lines of header and then a line for each ray.

As with E57, a scan comes in the file's frame, with its scanner's pose as its viewpoint.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose
from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, from_columns, plain_names
from jaxlidar.io.formats import records
from jaxlidar.io.formats.colours import COLOURS, as_integers
from jaxlidar.settings import ReadSettings

_HEADER_WIDTHS = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)
_FIELDS = {
    4: ("intensity",),
    6: COLOURS,
    7: ("intensity", *COLOURS),
    10: ("intensity", *COLOURS, "nx", "ny", "nz"),
}
_WIDEST = 16  # values in a line


class Header(NamedTuple):
    """Of one scan, whose rays follow column by column. The poses are 4x4 file-from-local."""

    columns: int
    rows: int
    scanner: np.ndarray
    transform: np.ndarray


def headers(file: BinaryIO, name: str, settings: ReadSettings) -> Iterator[Header]:
    """Each scan's header. The caller takes the scan's `lines` before it asks for the next."""
    for index in itertools.count():
        found = [row for batch in records.text_lines(file, 10, _WIDEST, name) for row in batch]
        if index and not found:
            return
        header = _header(found, name, index)
        limits.check_records(header.columns * header.rows, len("0 0 0"), file, name, settings)
        yield header


def lines(file: BinaryIO, header: Header, name: str) -> Iterator[list[bytes]]:
    """Of the scan at the file's position, some thousands at a time."""
    count, found = header.columns * header.rows, 0
    for batch in records.text_lines(file, count, _WIDEST, name):
        found += len(batch)
        yield batch
    if found < count:
        raise limits.cut_short(name, count, found)


def scan(file: BinaryIO, header: Header, name: str, settings: ReadSettings) -> Cloud:
    """The scan at the file's position. Rays with no return are NaN."""
    parts = [part for batch in lines(file, header, name) for part in _numbers(batch, name)]
    width = max((part.shape[1] for part in parts), default=3)
    for part in parts:  # a ray with no return may leave out its colour
        if part.shape[1] < 3 or (part.shape[1] < width and part[:, :3].any()):
            expected = width if width >= 3 else "at least 3"
            raise InputError(name, f"has a point of {part.shape[1]} values, expected {expected}")
    values = np.zeros((width, header.columns * header.rows))
    for part, end in zip(parts, itertools.accumulate(map(len, parts)), strict=True):
        values[: part.shape[1], end - len(part) : end] = part.T
    rotation, translation = header.transform[:3, :3], header.transform[:3, 3:]
    with np.errstate(all="ignore"):
        values[:3] = np.where(values[:3].any(axis=0), rotation @ values[:3] + translation, np.nan)
        if "nx" in _FIELDS.get(width, ()):
            values[-3:] = rotation @ values[-3:]
    names = ("x", "y", "z", *_FIELDS[width]) if width in _FIELDS else plain_names(width)
    columns = {key: v if key in "xyz" else v.copy() for key, v in zip(names, values, strict=True)}
    if "red" in columns:
        columns.update(zip(COLOURS, as_integers([columns[key] for key in COLOURS]), strict=True))
    return from_columns(columns, name, (header.columns, header.rows), _viewpoint(header, settings))


def _header(found: list[bytes], name: str, index: int) -> Header:
    rows = [line.replace(b",", b".").removeprefix(b"\xef\xbb\xbf").split() for line in found]
    where = f"the header of scan {index}"
    if tuple(map(len, rows)) != _HEADER_WIDTHS:
        cause = (
            "is not a PTX file, or is cut short" if index == 0 else "has a wrong count of points"
        )
        raise InputError(name, f"{cause}: {where} is not two counts, a position, 3 axes and a 4x4")
    columns, count = (records.whole_number(r[0].decode("latin1"), name, "a size") for r in rows[:2])
    try:
        placement, matrix = (np.array(part, float) for part in (rows[2:6], rows[6:]))
    except ValueError as error:
        raise InputError(name, f"has a word where a number belongs, in {where}") from error
    scanner = make_pose(placement[1:].T, placement[0])
    # The format multiplies row vectors, so its translation is the last row; not every writer's is.
    transform = matrix if matrix[:3, 3].any() and not matrix[3, :3].any() else matrix.T
    if not _is_rigid(transform):
        raise InputError(name, f"has a matrix that is no rigid motion, in {where}")
    return Header(columns, count, scanner if _is_rigid(scanner) else np.eye(4), transform)


def _is_rigid(pose: np.ndarray) -> bool:
    rotation = pose[:3, :3]
    return bool(
        np.all(np.abs(pose) < 1e12)
        and np.abs(rotation @ rotation.T - np.eye(3)).max() < 0.01
        and np.linalg.det(rotation) > 0
        and not pose[3, :3].any()
    )


def _numbers(batch: list[bytes], name: str) -> list[np.ndarray]:
    """Lines as arrays: one, or one for each run of lines with as many values."""
    batch = records.tidied(batch)
    with warnings.catch_warnings(action="ignore"):
        try:
            parts = [np.loadtxt(batch, comments=None, ndmin=2, encoding="latin1")]
        except ValueError:
            runs = itertools.groupby(map(bytes.split, batch), len)
            try:
                parts = [np.array(list(run), float) for _, run in runs]
            except ValueError as error:
                raise InputError(name, f"has a bad point: {str(error)[:100]}") from error
    if sum(map(len, parts)) != len(batch) or max(part.shape[1] for part in parts) > _WIDEST:
        raise InputError(name, f"has a line that is not a point of 3 to {_WIDEST} values")
    return parts


def _viewpoint(header: Header, settings: ReadSettings) -> dict[str, Any]:
    """The matrix has moved the points; without one, only they can tell whether they were moved."""
    was_local = not np.array_equal(header.transform, np.eye(4))
    pose = header.transform if was_local else header.scanner
    if np.array_equal(pose, np.eye(4)):
        return {}
    from scipy.spatial.transform import Rotation  # slow to import

    quaternion = np.roll(Rotation.from_matrix(pose[:3, :3]).as_quat(), 1)
    viewpoint = (*pose[:3, 3].tolist(), *quaternion.tolist())
    return {"viewpoint": viewpoint, "viewpoint_is": "applied" if was_local else settings.viewpoint}
