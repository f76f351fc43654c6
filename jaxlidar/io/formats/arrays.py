"""Clouds in NumPy's .npy and .npz files."""

import dataclasses
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, as_cloud, from_columns, pack, plain_names, to_columns
from jaxlidar.io.extras import blamed
from jaxlidar.settings import ReadSettings

_LARGEST_ROW = 256  # bytes; a wider row counts as several points
_CLOUD_KEYS = ("cloud", "points", "xyz")


class _Archive(NamedTuple):
    """A .npz file's arrays, the keys of those with the points, and what else was read from it."""

    arrays: dict[str, np.ndarray]
    keys: list[str]
    rows: int
    fields: Mapping[str, np.ndarray]
    normals: np.ndarray | None


def read_npy(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """An (N, 3+) or (H, W, 3+) array, or one with named fields."""
    return as_cloud(read_array(file, limits.bytes_left(file), name, settings), name)


def read_npz(file: BinaryIO, name: str, settings: ReadSettings) -> Cloud:
    """The array `cloud`, `points` or `xyz`, or the only one; or arrays x, y and z.

    Other arrays with a row for each point become fields.
    """
    arrays = read_arrays(file, name, settings)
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


def read_arrays(file: BinaryIO, name: str, settings: ReadSettings) -> dict[str, np.ndarray]:
    """Every array of a .npz file."""
    with blamed(name, ".npz file"), zipfile.ZipFile(file) as archive:
        return {
            member.filename.removesuffix(".npy"): read_array(
                archive.open(member), member.file_size, name, settings
            )
            for member in archive.infolist()
        }


def read_array(file: IO[bytes], size: int, name: str, settings: ReadSettings) -> np.ndarray:
    """A .npy array of `size` bytes. It is checked before it is allocated, and nothing is unpickled."""
    with blamed(name, "NumPy array"):
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise InputError(name, "holds pickled Python objects, which are never loaded")
        if (stored := math.prod(shape) * dtype.itemsize) > size - file.tell():
            raise InputError(name, f"is cut short: its header claims an array of shape {shape}")
        rows = math.prod(shape if dtype.names or len(shape) < 2 else shape[:-1])
        limits.check_points(max(rows, stored // _LARGEST_ROW), name, settings)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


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
