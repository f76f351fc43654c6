"""Clouds stored as bare arrays: NumPy's .npy and .npz, and the raw .bin of KITTI and nuScenes."""

import dataclasses
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.cloud import Cloud, as_cloud, from_columns, pack, plain_names, to_columns

_BIN_FIELDS = ("x", "y", "z", "intensity", "ring")
_CLOUD_KEYS = ("cloud", "points", "xyz")


class _Archive(NamedTuple):
    """A .npz file's arrays, the keys of those with the points, and what else was read from it."""

    arrays: dict[str, np.ndarray]
    keys: list[str]
    rows: int
    fields: Mapping[str, np.ndarray]
    normals: np.ndarray | None


def read_bin(file: BinaryIO, name: str) -> Cloud:
    """Rows of float32: KITTI's x, y, z, intensity, or nuScenes' five with the ring last."""
    data = file.read()
    values = np.frombuffer(data, "<f4", len(data) // 4)
    width = 5 if name.lower().endswith(".pcd.bin") or _has_ring_column(values) else 4
    if len(data) % (4 * width):
        raise InputError(
            name, f"is cut short or no scan: {len(data)} bytes are not rows of {width} floats"
        )
    columns = values.reshape(-1, width).T
    if _is_noise(columns[:3, :: 1 + columns.shape[1] // 1024]):
        raise InputError(name, "does not hold float32 coordinates, as KITTI's .bin files do")
    return from_columns({k: v.copy() for k, v in zip(_BIN_FIELDS, columns, strict=False)}, name)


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


def read_npy(file: BinaryIO, name: str) -> Cloud:
    """An (N, 3+) or (H, W, 3+) array, or one with named fields."""
    return as_cloud(read_array(file.read(), name), name)


def read_npz(file: BinaryIO, name: str) -> Cloud:
    """The array `cloud`, `points` or `xyz`, or the only one; or arrays x, y and z.

    Other arrays with a row for each point become fields.
    """
    arrays = read_arrays(file, name)
    stored = dict(arrays)
    keys = [key for key in _CLOUD_KEYS if key in arrays] or list(arrays)
    if all(key in arrays for key in "xyz") and len({arrays[key].shape for key in "xyz"}) == 1:
        cloud = as_cloud(np.stack([arrays.pop(key) for key in "xyz"], axis=-1), name)
    elif len(keys) == 1:
        cloud = as_cloud(arrays.pop(keys[0]), name)
    else:
        raise InputError(name, f"holds the arrays {keys}; name the one with the points 'cloud'")
    columns = to_columns(cloud, ("nx", "ny", "nz")) | dict(zip("xyz", cloud.points.T, strict=True))
    for key, values in arrays.items():
        for layout in (cloud.shape, (len(cloud),)):
            if layout and values.shape[: len(layout)] == layout:
                columns[key] = values.reshape(len(cloud), *values.shape[len(layout) :])
    if "normals" in columns and columns["normals"].shape == cloud.points.shape:
        columns.update(zip(("nx", "ny", "nz"), columns.pop("normals").T, strict=True))
    whole = from_columns(columns, name, cloud.shape)
    origin = _Archive(
        stored,
        [key for key in stored if key not in arrays],
        len(whole),
        whole.fields,
        whole.normals,
    )
    return dataclasses.replace(whole, metadata={**cloud.metadata, "npz": origin})


def read_arrays(file: BinaryIO, name: str) -> dict[str, np.ndarray]:
    """Every array of a .npz file."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = {key.removesuffix(".npy"): archive.read(key) for key in archive.namelist()}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(name, f"is not a whole .npz file ({error})") from error
    return {key: read_array(data, name) for key, data in members.items()}


def read_array(data: bytes, name: str) -> np.ndarray:
    """One .npy array. Its size is checked before it is allocated, and nothing is unpickled."""
    file = io.BytesIO(data)
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            cause = "holds pickled Python objects, which are never loaded"
        elif math.prod(shape) * dtype.itemsize > len(data) - file.tell():
            cause = f"is cut short: its header claims an array of shape {shape}"
        else:
            return np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise InputError(name, f"is not a whole NumPy array ({error})") from error
    raise InputError(name, cause)


def write_npy(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes a plain array if no column has a name of its own, and else named fields."""
    np.save(file, _as_array(cloud, name), allow_pickle=False)


def write_npz(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes the array of `write_npy` as `cloud`; or, if only the points changed, the file's own."""
    origin = cloud.metadata.get("npz")
    arrays: dict[str, Any]
    if (
        origin
        and origin.rows == len(cloud)
        and origin.normals is cloud.normals
        and _are_same(origin.fields, cloud.fields)
    ):
        arrays = dict(origin.arrays)
        if len(origin.keys) == 1:
            arrays[origin.keys[0]] = with_points(arrays[origin.keys[0]], cloud.points, name)
        else:
            for key, values in zip("xyz", cloud.points.T, strict=True):
                arrays[key] = values.reshape(arrays[key].shape).astype(
                    np.result_type(arrays[key], 0.0)
                )
    else:
        arrays = {"cloud": _as_array(cloud, name)}
    np.savez(file, **arrays)


def write_bin(file: BinaryIO, cloud: Cloud, name: str) -> None:
    """Writes KITTI's four floats a point, or nuScenes' five if there is a ring."""
    columns = to_columns(cloud, ("nx", "ny", "nz"))
    if (
        not set(columns) <= set(_BIN_FIELDS)
        or np.abs(cloud.points[cloud.valid]).max(initial=0) > 8e3
    ):
        raise OutputError(name, "can hold only float32 x, y, z, intensity and ring; use .pcd")
    names = _BIN_FIELDS[: 4 + ("ring" in columns)]
    rows = np.stack([columns.get(key, np.zeros(len(cloud))) for key in names], axis=-1, dtype="<f4")
    file.write(rows.tobytes())


def with_points(array: np.ndarray, points: np.ndarray, name: str) -> np.ndarray:
    """A copy of an array that `as_cloud` takes, with these points in place of its own."""
    array = np.array(array, None if array.dtype.names else np.result_type(array, 0.0))
    if not array.dtype.names:
        array[..., :3] = points.reshape(*array.shape[:-1], 3)
        return array
    spelling = {key.lower(): key for key in array.dtype.names}
    for axis, values in zip("xyz", points.T, strict=True):
        if array.dtype[spelling[axis]].kind != "f":
            raise InputError(name, "has whole numbers for coordinates, which cannot be moved")
        array[spelling[axis]] = values.reshape(array.shape)
    return array


def _are_same(before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]) -> bool:
    return before.keys() == after.keys() and all(before[key] is after[key] for key in before)


def _as_array(cloud: Cloud, name: str) -> np.ndarray:
    columns = to_columns(cloud, ("nx", "ny", "nz"))
    if any(values.dtype.hasobject for values in columns.values()):
        raise OutputError(name, "cannot hold a field of Python objects")
    layout = cloud.shape or (len(cloud),)
    was_plain = "layout" not in cloud.metadata or cloud.metadata["layout"].plain
    if was_plain and list(columns) == plain_names(len(columns)):
        return np.stack(list(columns.values()), axis=-1).reshape(*layout, len(columns))
    return pack(columns).reshape(layout)
