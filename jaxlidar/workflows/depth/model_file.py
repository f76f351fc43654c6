"""Reads and checks the parts of `model.json`, and makes them. Nothing in it is ever run."""

import json
from typing import Any

import numpy as np

from jaxlidar.depth.beams import Beams
from jaxlidar.depth.tables import INPUTS, MOST_CELLS, Table
from jaxlidar.errors import InputError
from jaxlidar.io.files import PathLike, opened

FORMAT_VERSION = 3  # a model is written in the earliest version that can hold it

_LARGEST_FILE = 1 << 25  # bytes
_MOST_CONES = 4096
_WAYS = ("elevation", "range", "azimuth")
_LARGEST_OFFSETS = np.array([np.radians(5), 1.0, np.radians(5)])
_LARGEST_ERRORS = np.array([np.radians(20), 50.0, np.radians(20)])  # at a table's unseen corners


def document(path: PathLike) -> dict[str, Any]:
    """The file's content, if it is of a version that this release reads."""
    with opened(path) as file:
        try:
            content = json.loads(file.read(_LARGEST_FILE))
        except (ValueError, RecursionError) as error:
            raise InputError(path, f"is not whole JSON ({error})") from error
    if not isinstance(content, dict) or type(content.get("format_version")) is not int:
        raise InputError(path, "is no model.json: it has no 'format_version'")
    if not 1 <= (version := content["format_version"]) <= FORMAT_VERSION:
        raise InputError(
            path, f"has format_version {version}, not 1 to {FORMAT_VERSION}; upgrade jaxlidar"
        )
    return content


def numbers(content: dict[str, Any], key: str, shape: tuple[int, ...], path: PathLike) -> Any:
    """That key's array."""
    try:
        values = np.array(content.get(key))
    except ValueError:
        values = np.array(None)
    if values.shape != shape or values.dtype.kind not in "fi" or not np.isfinite(values).all():
        raise InputError(path, f"'{key}' must be {' x '.join(map(str, shape))} finite numbers")
    return values.astype(float)


def beams_content(beams: Beams) -> dict[str, np.ndarray]:
    """What the file holds of them."""
    content = {"elevations": np.asarray(beams.elevations), "heights": np.asarray(beams.heights)}
    for kind, table in (("offsets", beams.offsets), ("bands", beams.bands)):
        content |= {
            f"{way}_{kind}": own for way, own in zip(_WAYS, np.asarray(table).T, strict=False)
        }
    return content


def read_beams(content: Any, path: PathLike) -> Beams | None:
    """The inverse of `beams_content`."""
    if content is None:
        return None
    cones = _cones(content, "beams", path)
    ways = _WAYS if "azimuth_offsets" in content else _WAYS[:2]
    offsets, bands = (
        np.column_stack([numbers(content, f"{way}_{kind}", cones.shape[1:], path) for way in ways])
        for kind in ("offsets", "bands")
    )
    if np.any(np.abs(offsets) > _LARGEST_OFFSETS[: len(ways)]):
        raise InputError(path, "has 'beams' with offsets of over 1 m or 5 degrees")
    return Beams._make((*cones, offsets, bands))


def table_content(table: Table) -> dict[str, Any]:
    """What the file holds of it."""
    errors = np.asarray(table.errors, float).reshape(-1, 3).T.round(7)
    return {
        "elevations": np.asarray(table.cones[0]),
        "heights": np.asarray(table.cones[1]),
        "nodes": dict(zip(INPUTS, map(np.asarray, table.nodes), strict=True)),
        "errors": {way: own for way, own in zip(_WAYS, errors, strict=True) if own.any()},
    }


def read_table(content: Any, path: PathLike) -> Table | None:
    """The inverse of `table_content`."""
    if content is None:
        return None
    cones, listed, ways = (
        _cones(content, "table", path),
        content.get("nodes"),
        content.get("errors"),
    )
    if not isinstance(listed, dict) or not all(isinstance(listed.get(k), list) for k in INPUTS):
        raise InputError(path, f"'table' must have 'nodes' for each of {', '.join(INPUTS)}")
    nodes = tuple(numbers(listed, key, (max(len(listed[key]), 1),), path) for key in INPUTS)
    shape = tuple(map(len, nodes))
    if np.prod(shape, dtype=float) > MOST_CELLS or any(np.any(np.diff(own) <= 0) for own in nodes):
        raise InputError(path, f"has 'nodes' that do not rise, or make over {MOST_CELLS} cells")
    if not isinstance(ways, dict) or not ways.keys() <= set(_WAYS):
        raise InputError(path, f"'table' must have 'errors' of {', '.join(_WAYS)}")
    errors = np.zeros((np.prod(shape), 3))
    for way in ways:
        errors[:, _WAYS.index(way)] = numbers(ways, way, errors.shape[:1], path)
    if np.any(np.abs(errors) > _LARGEST_ERRORS):
        raise InputError(path, "has a 'table' that would move points by many metres")
    return Table._make((nodes, errors.reshape(*shape, 3), cones))


def _cones(content: Any, key: str, path: PathLike) -> np.ndarray:
    listed = content.get("elevations") if isinstance(content, dict) else None
    if not isinstance(listed, list) or not 2 <= len(listed) <= _MOST_CONES:
        raise InputError(path, f"'{key}' must have from 2 to {_MOST_CONES} 'elevations'")
    cones = np.array([numbers(content, k, (len(listed),), path) for k in ("elevations", "heights")])
    if np.any(np.diff(cones[0]) <= 0) or np.abs(cones[0]).max() >= np.pi / 2:
        raise InputError(path, "has 'elevations' that do not rise, or are not in radians")
    if np.abs(cones[1]).max() > 1:
        raise InputError(path, f"has '{key}' with heights of over 1 m")
    return cones
