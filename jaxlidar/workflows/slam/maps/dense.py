"""Every return of a recording in the world's frame, streamed to one LAZ file."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxlidar.beams.times import point_times
from jaxlidar.errors import OutputError
from jaxlidar.host_poses import moved, rotated
from jaxlidar.io.cloud import Cloud, unused_name
from jaxlidar.io.files import PathLike
from jaxlidar.io.formats import las_stream
from jaxlidar.io.outputs.atomic import new_file, staged
from jaxlidar.io.stamps import usual_interval
from jaxlidar.io.units import in_own_units, units_of
from jaxlidar.runtime.kernels import kernel, prefetched, to_device
from jaxlidar.runtime.padding import padded
from jaxlidar.settings import MapSettings
from jaxlidar.slam.continuous.deskewing import deskewed
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.examination import in_sensor_frame
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.intensity_rgb import intensity_field
from jaxlidar.workflows.slam.maps.placed import Track
from jaxlidar.workflows.slam.preparation import Preparer

_SPARE = 1000.0  # metres beyond the farthest return that the file's coordinates can reach
_BRIGHTEST = 65535


def check_dense(path: PathLike) -> None:
    """Refuses now what `write_dense` would refuse after the mapping."""
    if Path(path).suffix.lower() not in (".las", ".laz"):
        raise OutputError(path, "must end in .laz or .las")
    if os.path.lexists(path):
        raise OutputError(path, "exists already; choose another name")
    with staged(Path(path).parent):
        pass


def write_dense(
    path: PathLike, clouds: Clouds, track: Track, result: MapResult, model: DepthModel | None
) -> None:
    """Reads the scans once more, and writes those in the map, corrected and deskewed.

    The file has the reference system and the units of the result's map.
    """
    settings, about = result.settings, result.cloud.metadata
    places, reach = track.poses[:, :3, 3], settings.max_range + _SPARE
    bounds = np.array([places.min(axis=0) - reach, places.max(axis=0) + reach])
    with new_file(Path(path), overwrite=False) as file:
        parts = _in_world(clouds, track, settings, model)
        parts = (in_own_units(dataclasses.replace(part, metadata=about)) for part in parts)
        las_stream.write(
            file, prefetched(parts, 2), bounds / units_of(result.cloud), os.fspath(path)
        )


def _in_world(
    clouds: Clouds, track: Track, settings: MapSettings, model: DepthModel | None
) -> Iterator[Cloud]:
    deskew = "times" if track.sweeps is None else settings.deskew  # gives the points' times anyway
    prepare = Preparer(dataclasses.replace(settings, deskew=deskew), clouds.times, track.skew)
    usual, gain = usual_interval(clouds.times), None
    for index, cloud in enumerate(prepare.primed(clouds)):
        scan = prepare(cloud)
        phases, cloud = prepare.phases if scan.phases else None, in_sensor_frame(cloud)[0]
        distances = cloud.distances
        is_wanted = (distances >= (settings.min_range or 0)) & (distances <= settings.max_range)
        rows = np.flatnonzero(cloud.valid & is_wanted)
        if not track.used[index] or not len(rows):
            continue
        points = _corrected(cloud, model if scan.dense else None)[rows]
        normals = np.zeros_like(points) if cloud.normals is None else cloud.normals[rows]
        times = np.full(len(rows), index if clouds.times is None else clouds.times[index], float)
        if phases is not None:
            times += scan.middle + phases[rows] * _seconds_a_phase(cloud, phases, usual)
            if track.sweeps is not None:
                inputs = *padded(points, normals, phases[rows])[:3], track.sweeps[index]
                points, normals = (
                    a[: len(rows)] for a in jax.device_get(_deskewed(*to_device(inputs)))
                )
        fields = {key: values[rows] for key, values in cloud.fields.items()}
        if name := intensity_field(cloud):
            gain = gain or _gain(fields[name])
            fields = _with_intensity(fields, name, gain)
        if not np.any(fields.get("gps_time", 0)):
            fields["gps_time"] = times
        if "scan" in fields:
            fields[unused_name("scan_raw", fields)] = fields["scan"]
        fields["scan"] = np.full(len(rows), index, np.uint32)
        if not np.any(fields.get("point_source_id", 0)):
            fields["point_source_id"] = fields["scan"].astype(np.uint16)
        pose = track.poses[index]
        facing = None if cloud.normals is None else rotated(pose, normals)
        yield Cloud(moved(pose, points), fields, facing, name=cloud.name)


def _corrected(cloud: Cloud, model: DepthModel | None) -> np.ndarray:
    if model is None or model.is_zero:
        return cloud.points
    from jaxlidar.workflows.depth.correction import correct

    return correct(cloud, model).points


def _seconds_a_phase(cloud: Cloud, phases: np.ndarray, usual: float | None) -> float:
    if (seconds := point_times(cloud)) is None:  # the phases are from the azimuths
        return usual or 0.0
    valid = cloud.valid
    return float(np.std(seconds[valid]) / max(np.std(phases[valid]), 1e-9))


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


_deskewed = kernel(deskewed)
