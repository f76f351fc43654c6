"""Reads a mapped recording once more, for every return's place, time and class."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxlidar.beams.times import point_times
from jaxlidar.host_poses import moved, nearest_rotation, rotated
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.stamps import usual_interval
from jaxlidar.runtime.kernels import in_parallel, kernel, prefetched, to_device
from jaxlidar.runtime.padding import padded
from jaxlidar.settings import MapSettings
from jaxlidar.slam.continuous.deskewing import deskewed
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.examination import in_sensor_frame
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.maps.classes import Classifier
from jaxlidar.workflows.slam.maps.placed import PlacedScans
from jaxlidar.workflows.slam.preparation import Preparer


class Returns(NamedTuple):
    """One scan's returns within the range limits.

    Attributes:
      scan: its number.
      cloud: corrected, deskewed and in the output frame, with the scan's fields and metadata.
      times: on the scans' clock.
      classes: as in `maps.classes`.
      origin: (3,) of its rays, in the output frame.
      sensor: which of a rig's LiDARs it is from.
    """

    scan: int
    cloud: Cloud
    times: np.ndarray
    classes: np.ndarray
    origin: np.ndarray
    sensor: int = 0


class _Scan(NamedTuple):
    """In the sensor's frame, with the points as they were `measured` and the `normals` we estimate."""

    number: int
    cloud: Cloud
    times: np.ndarray
    measured: np.ndarray
    normals: np.ndarray


def read_returns(
    clouds: Clouds,
    scans: PlacedScans,
    to_output: np.ndarray,
    settings: MapSettings,
    gravity: np.ndarray | None,
) -> Iterator[Returns]:
    """Those of each scan that is in the map. `to_output` is as for `Products.write`."""
    if not scans.track.used.any():
        return
    turns = nearest_rotation(to_output[:, :3, :3])
    down = (0, 0, -1) if gravity is None else gravity
    classify = Classifier(clouds, scans, settings.map_voxel_size or 1.0, -(down @ turns))

    def classed(scan: _Scan) -> Returns:
        index, cloud, times, measured, normals = scan
        classes = classify(index, cloud.points, normals, measured)
        placed = dataclasses.replace(
            cloud,
            points=moved(to_output[index], cloud.points),
            normals=None if cloud.normals is None else rotated(turns[index], cloud.normals),
        )
        return Returns(index, placed, times, classes, origin=to_output[index, :3, 3])

    yield from in_parallel(classed, prefetched(_read(clouds, scans, settings), 2))


def _read(clouds: Clouds, scans: PlacedScans, settings: MapSettings) -> Iterator[_Scan]:
    track = scans.track
    deskew = "times" if track.sweeps is None else settings.deskew  # gives the points' times anyway
    nearest = settings.min_range or 0.0  # near returns need normals too
    unlimited = dataclasses.replace(settings, deskew=deskew, min_range=nearest)
    prepare, usual = Preparer(unlimited, clouds.times, track.skew), usual_interval(clouds.times)
    for index, cloud in enumerate(prepare.primed(clouds)):
        scan = prepare(cloud)
        phases, cloud = prepare.phases if scan.phases else None, in_sensor_frame(cloud)[0]
        distances = cloud.distances
        rows = np.flatnonzero(
            cloud.valid & (distances >= nearest) & (distances <= settings.max_range)
        )
        if not track.used[index] or not len(rows):
            continue
        points = _corrected(cloud, scans.model if scan.dense else None)[rows]
        normals = np.zeros_like(points) if cloud.normals is None else cloud.normals[rows]
        times = np.full(len(rows), index if clouds.times is None else clouds.times[index], float)
        if phases is not None:
            times += scan.middle + phases[rows] * _seconds_a_phase(cloud, phases, usual)
            if track.sweeps is not None:
                inputs = *padded(points, normals, phases[rows])[:3], track.sweeps[index]
                points, normals = (
                    a[: len(rows)] for a in jax.device_get(_deskewed(*to_device(inputs)))
                )
        estimated = np.zeros((len(cloud), 3), np.float32)
        if scan.dense is not None:
            is_kept = prepare.rows >= 0
            estimated[prepare.rows[is_kept]] = np.asarray(scan.dense.normals)[is_kept]
        kept = Cloud(
            points=points,
            fields={key: values[rows] for key, values in cloud.fields.items()},
            normals=None if cloud.normals is None else normals,
            name=cloud.name,
            metadata=cloud.metadata,
        )
        yield _Scan(index, kept, times, measured=cloud.points[rows], normals=estimated[rows])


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


_deskewed = kernel(deskewed)
