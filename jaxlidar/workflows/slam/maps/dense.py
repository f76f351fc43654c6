"""Every return of a recording in the world's frame, streamed to one LAZ file."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlidar.io.cloud import Cloud, unused_name
from jaxlidar.io.files import PathLike
from jaxlidar.io.formats import las_stream
from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.units import in_own_units, units_of
from jaxlidar.runtime.kernels import prefetched
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.classes import HIGH_NOISE, LOW_NOISE, STILL
from jaxlidar.workflows.slam.maps.intensity_rgb import intensity_field
from jaxlidar.workflows.slam.maps.returns import Returns

_SPARE = 1000.0  # metres beyond the farthest return that the file's coordinates can reach
_BRIGHTEST = 65535
_LATEST = 2.0**32  # larger times are not in seconds


def write_dense(
    path: PathLike,
    scans: Iterable[Returns],
    to_output: np.ndarray,
    result: MapResult,
    clean: bool,
    is_rig: bool = False,
) -> None:
    """The file has the reference system and the units of the result's map."""
    places, reach = to_output[:, :3, 3], result.settings.max_range + _SPARE
    bounds = np.array([places.min(axis=0) - reach, places.max(axis=0) + reach])
    with new_file(Path(path), overwrite=False) as file:
        parts = prefetched(_as_las(scans, result.cloud.metadata, clean, is_rig), 2)
        las_stream.write(file, parts, bounds / units_of(result.cloud), os.fspath(path))


def _as_las(
    scans: Iterable[Returns], about: Mapping[str, Any], clean: bool, is_rig: bool
) -> Iterator[Cloud]:
    gains, types = dict[int, float](), dict[str, np.dtype]()
    for index, cloud, times, classes, _, sensor in scans:
        fields = dict(cloud.fields)
        if name := intensity_field(cloud):
            if sensor not in gains:
                gains[sensor] = _gain(fields[name])
            fields = _with_intensity(fields, name, gains[sensor])
        if is_rig:
            _displace(fields, "sensor", np.full(len(cloud), sensor, np.uint8))
        own = fields.get("gps_time", np.zeros(1))
        metadata = dict(about)
        if not own.any():
            fields["gps_time"] = times
        elif own.ndim > 1 or np.median(own) > _LATEST:
            _displace(fields, "gps_time", times)
        else:
            metadata["las_header"] = cloud.metadata.get("las_header")  # says which clock that is
        _displace(fields, "scan", np.full(len(cloud), index, np.uint32))
        if not np.any(fields.get("point_source_id", 0)):
            fields["point_source_id"] = fields["scan"].astype(np.uint16)
        written = _classify(fields, classes)
        for key, values in list(fields.items()):  # the file has the first LiDAR's fields
            first = types.setdefault(key, values.dtype)
            if sensor and key != "gps_time" and not np.can_cast(values.dtype, first):
                del fields[key]
        rows: Any = slice(None)
        if clean:
            rows = np.flatnonzero((classes == STILL) & ~np.isin(written, (LOW_NOISE, HIGH_NOISE)))
        kept = {key: values[rows] for key, values in fields.items()}
        normals = None if cloud.normals is None else cloud.normals[rows]
        if len(points := cloud.points[rows]):
            yield in_own_units(Cloud(points, kept, normals, name=cloud.name, metadata=metadata))


def _displace(fields: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    """Sets a field. One that had its name gets another."""
    if name in fields:
        fields[unused_name(f"{name}_raw", fields)] = fields[name]
    fields[name] = values


def _classify(fields: dict[str, np.ndarray], classes: np.ndarray) -> np.ndarray:
    """Sets and returns LAS's classes: the scan's own, and ours where it has none."""
    own = fields.get("classification", classes)
    if own.ndim == 1 and np.all((own >= 0) & (own <= 255) & (own == np.floor(own))):
        fields["classification"] = np.where(own > STILL, own, classes).astype(np.uint8)
    else:
        _displace(fields, "classification", classes)
    return fields["classification"]


def _gain(intensities: np.ndarray) -> float:
    """What brings them to LAS's whole numbers."""
    return _BRIGHTEST if intensities.dtype.kind == "f" and np.all(~(intensities > 1)) else 1


def _with_intensity(fields: dict[str, np.ndarray], name: str, gain: float) -> dict[str, np.ndarray]:
    """With LAS's own `intensity` filled in, and beside it the field that it is from, if they differ."""
    values = fields[name]
    if name == "intensity" and np.can_cast(values.dtype, np.uint16):
        return fields
    kept = {unused_name("intensity_raw", fields): values} if name == "intensity" else {}
    whole = np.rint(np.nan_to_num(values.astype(float) * gain).clip(0, _BRIGHTEST))
    return fields | kept | {"intensity": whole.astype(np.uint16)}
