"""Raw .bin files, which have no header: rows of float32 or float64, or NCLT's packed hits."""

from typing import BinaryIO

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, from_columns, plain_names, to_columns
from jaxlidar.io.units import units_of
from jaxlidar.settings import ReadSettings

_FIELDS = ("x", "y", "z", "intensity", "ring")
_REMEDY = "give the floats for each point with --bin-columns"
_NCLT = np.dtype([("xyz", "<u2", 3), ("intensity", "u1"), ("ring", "u1")])
_NCLT_STEP, _NCLT_ZERO = 0.005, 20_000  # metres, and the steps that stand for 0
_NCLT_PACKET = (44444).to_bytes(2, "little") * 4


def read(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """KITTI's x, y, z, intensity; nuScenes' five with the ring last; `bin_columns`; or NCLT's."""
    size = limits.bytes_left(file)
    if file.read(8) == _NCLT_PACKET:
        raise InputError(name, "is NCLT's stream of packets; give the scans in velodyne_sync")
    kind = _kind_of(file, size) if settings.bin_type == "auto" else settings.bin_type
    file.seek(0)
    if kind == "nclt":
        return _read_nclt(file, size, name, settings)
    number = np.dtype(kind).newbyteorder("<")
    limits.check_points(size // (number.itemsize * (settings.bin_columns or 4)), name, settings)
    values = np.frombuffer(file.read(), number, size // number.itemsize)
    has_ring = name.lower().endswith(".pcd.bin") or _has_ring_column(values)
    width = settings.bin_columns or 4 + has_ring
    if size % (number.itemsize * width):
        raise InputError(
            name,
            f"is cut short, or its {size} bytes are not rows of {width} floats ({kind}); {_REMEDY}",
        )
    columns = values.reshape(-1, width).T
    if _noise(columns[:3, :: 1 + columns.shape[1] // 1024]) > 0.2:
        raise InputError(
            name,
            f"does not hold {kind} coordinates; --bin-type takes float32 (KITTI), float64 or nclt",
        )
    if not settings.bin_columns and (other := _likelier_width(values, width)):
        raise InputError(
            name, f"seems to have {other} floats for each point, not {width}; {_REMEDY}"
        )
    names = _FIELDS[: 4 + (has_ring and width == 5)][:width]
    names += tuple(plain_names(width)[len(names) :])
    rows = {key: v.copy() if key not in "xyz" else v for key, v in zip(names, columns, strict=True)}
    return from_columns(rows, name, metadata={"bin_fields": names, "bin_type": kind})


def write(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes the rows that were read; or else KITTI's four floats, and a ring if there is one."""
    columns, kind = to_columns(cloud, ("nx", "ny", "nz")), cloud.metadata.get("bin_type", "float32")
    names = cloud.metadata.get("bin_fields", _FIELDS[: 4 + ("ring" in columns)])
    farthest = np.abs(cloud.points[cloud.valid]).max(initial=0) * max(units_of(cloud))
    if not set(columns) <= set(names) or (kind == "float32" and farthest > 8e3):
        raise OutputError(name, f"can hold only {kind} x, y, z, intensity and ring; use .pcd")
    rows = np.stack([columns.get(key, np.zeros(len(cloud))) for key in names], axis=-1)
    if kind != "nclt":
        file.write(rows.astype(np.dtype(kind).newbyteorder("<")).tobytes())
        return
    steps = np.rint(np.where(cloud.valid[:, None], cloud.points, 0) / _NCLT_STEP) + _NCLT_ZERO
    if np.any((steps < 0) | (steps >= 1 << 16)):
        raise OutputError(name, "cannot hold these points in NCLT's -100 to 227 m; use .pcd")
    hits = np.empty(len(cloud), _NCLT)
    hits["xyz"], hits["intensity"], hits["ring"] = steps, rows[:, 3], rows[:, 4]
    file.write(hits.tobytes())


def _read_nclt(file: BinaryIO, size: int, name: str, settings: ReadSettings) -> Cloud:
    if size % _NCLT.itemsize:
        raise InputError(name, "is cut short inside one of NCLT's 8-byte hits; copy it again")
    limits.check_points(size // _NCLT.itemsize, name, settings)
    hits = np.frombuffer(file.read(), _NCLT)
    columns = dict(zip("xyz", (hits["xyz"].T - float(_NCLT_ZERO)) * _NCLT_STEP, strict=True))
    columns |= {key: hits[key].copy() for key in _FIELDS[3:]}
    return from_columns(columns, name, metadata={"bin_fields": _FIELDS, "bin_type": "nclt"})


def _kind_of(file: BinaryIO, size: int) -> str:
    """From a few stretches of the file, as 8-byte words."""
    stretches = []
    for start in range(0, size, max(size // 64 * 8, 1024)):
        file.seek(start)
        stretches.append(file.read(min(1024, (size - start) // 8 * 8)))
    words = np.frombuffer(b"".join(stretches), "<u8")
    words = words[words != 0]
    if not len(words):
        return "float32"
    hits = words.view(_NCLT)
    middle = np.sort(hits["xyz"], axis=0)[len(hits) // 2] * _NCLT_STEP - 100
    if hits["ring"].max() < 32 and np.abs(middle).max() < 50:  # a float's last byte is larger
        return "nclt"
    # A double's first four bytes end its fraction: they are noise, or zeros if it was a float32.
    ends = words.view("<f4")[::2]
    were_single = np.mean(words % (1 << 29) == 0) > 0.98
    is_double = were_single or _noise(ends, smallest=1e-10) > 0.3
    return "float64" if is_double and _noise(words.view("<f8"), largest=1e19) < 0.05 else "float32"


def _has_ring_column(values: np.ndarray) -> bool:
    """In rows of four, every fifth number is mostly a coordinate, and so not a small integer."""
    fifth = values[4::5][:4096]
    with np.errstate(invalid="ignore"):
        whole = (fifth == np.floor(fifth)) & (fifth >= 0) & (fifth < 256)
    return len(fifth) >= 16 and bool(whole.all() and fifth.any())


def _noise(values: np.ndarray, smallest: float = 1e-20, largest: float = 1e8) -> float:
    """The share with exponents that no distance has, as other bytes do when read as floats."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.mean((size > largest) | (size < smallest))) if size.size else 0.0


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
