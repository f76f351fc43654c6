"""The raw .bin files of KITTI and nuScenes: rows of float32, with no header."""

from typing import BinaryIO

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, from_columns, plain_names, to_columns
from jaxlidar.settings import ReadSettings

_FIELDS = ("x", "y", "z", "intensity", "ring")
_REMEDY = "give the floats for each point with --bin-columns"


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """KITTI's x, y, z, intensity; nuScenes' five with the ring last; or `bin_columns` of them."""
    size = limits.bytes_left(file)
    limits.check_points(size // (4 * (settings.bin_columns or 4)), name, settings)
    values = np.frombuffer(file.read(), "<f4", size // 4)
    has_ring = name.lower().endswith(".pcd.bin") or _has_ring_column(values)
    width = settings.bin_columns or 4 + has_ring
    if size % (4 * width):
        raise InputError(
            name, f"is cut short, or its {size} bytes are not rows of {width} floats; {_REMEDY}"
        )
    columns = values.reshape(-1, width).T
    if _is_noise(columns[:3, :: 1 + columns.shape[1] // 1024]):
        raise InputError(name, "does not hold float32 coordinates, as KITTI's .bin files do")
    if not settings.bin_columns and (other := _likelier_width(values, width)):
        raise InputError(
            name, f"seems to have {other} floats for each point, not {width}; {_REMEDY}"
        )
    names = _FIELDS[: 4 + (has_ring and width == 5)][:width]
    names += tuple(plain_names(width)[len(names) :])
    rows = {key: v.copy() if key not in "xyz" else v for key, v in zip(names, columns, strict=True)}
    return from_columns(rows, name, metadata={"bin_fields": names})


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes the rows that were read; or else KITTI's four floats, and a ring if there is one."""
    columns = to_columns(cloud, ("nx", "ny", "nz"))
    names = cloud.metadata.get("bin_fields", _FIELDS[: 4 + ("ring" in columns)])
    if not set(columns) <= set(names) or np.abs(cloud.points[cloud.valid]).max(initial=0) > 8e3:
        raise OutputError(name, "can hold only float32 x, y, z, intensity and ring; use .pcd")
    rows = np.stack([columns.get(key, np.zeros(len(cloud))) for key in names], axis=-1, dtype="<f4")
    file.write(rows.tobytes())


def _has_ring_column(values: np.ndarray) -> bool:
    """In rows of four, every fifth number is mostly a coordinate, and so not a small integer."""
    fifth = values[4::5][:4096]
    with np.errstate(invalid="ignore"):
        whole = (fifth == np.floor(fifth)) & (fifth >= 0) & (fifth < 256)
    return len(fifth) >= 16 and bool(whole.all() and fifth.any())


def _is_noise(coordinates: np.ndarray) -> bool:
    """Other bytes read as floats have exponents that no distance has."""
    with np.errstate(invalid="ignore"):
        size = np.abs(coordinates[np.isfinite(coordinates) & (coordinates != 0)])
    return bool(size.size and np.mean((size > 1e8) | (size < 1e-20)) > 0.2)


def _likelier_width(values: np.ndarray, width: int) -> int | None:
    """Rows of the wrong width deal x, y and z out to every column, which then all look alike."""
    middle = len(values) // 120 * 60
    with np.errstate(invalid="ignore"):
        some = np.arcsinh(np.nan_to_num(values[middle : middle + 1800]))
    if len(some) < 1800:
        return None
    sums = (some - some.mean()).reshape(-1, 60).sum(axis=0) / 30
    contrast = {k: np.sum(sums.reshape(-1, k).sum(axis=0) ** 2) * k / 3600 for k in (3, 4, 5, 6)}
    # Six floats read as four still show a contrast, as they share a period of two.
    least = max(0.05 * (np.mean(some * some) - some.mean() ** 2), 2 * contrast[width])
    fitting = [k for k in (3, 4, 5, 6) if len(values) % k == 0]
    best = max((contrast[k] for k in fitting), default=0)
    return next(k for k in fitting if contrast[k] > 0.9 * best) if best > least else None
