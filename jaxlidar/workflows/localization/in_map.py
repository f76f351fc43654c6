"""Localises a later recording in an earlier map."""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import following
from jaxlidar.io import Imu, coordinates
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.examination import distortion
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, checked_pose, one_cloud
from jaxlidar.workflows.localization.anchoring import Anchored, Fix, Trajectory
from jaxlidar.workflows.localization.fixed_map import FixedMap
from jaxlidar.workflows.localization.runs import Run
from jaxlidar.workflows.pairs.registration import register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.mapping import build_map
from jaxlidar.workflows.slam.maps.placed import Track, read_along

_FEWEST_POINTS = 200
_LEAST_SIGMA = 0.02  # voxels


def localize(
    scans: Scans,
    map: Scan,
    initial: ArrayLike | None = None,
    *,
    model: DepthModel | PathLike | None = None,
    times: ArrayLike | None = None,
    imu: Imu | PathLike | None = None,
    lidar_from_imu: np.ndarray | None = None,
    progress: Callable[[ScanReport], object] | None = None,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """Poses in the frame of `map`, a file, cloud or array, which is also the result's `cloud`.

    `initial` is a (4, 4) guess at the first scan's pose, in metres; None searches the whole map.
    Scans that the map lacks are flagged `bridged`. The other arguments are `build_map`'s.
    """
    chosen, fixed = resolved(MapSettings, settings, keywords), _checked(one_cloud(map, "map"))
    guess = None if initial is None else checked_pose(initial, "initial")
    if chosen.refine:
        raise InputError("refine", "belongs to mapping; give its model with --model")
    clouds = Clouds(scans, times).repeatable()
    bias = None if model is None else as_model(model)
    result = build_map(
        clouds,
        model=bias,
        imu=imu,
        lidar_from_imu=lidar_from_imu,
        progress=progress,
        settings=chosen,
    )
    run, size = Run(result, Track.of(result), clouds, bias), result.settings.voxel_size or 1.0
    target, sizes = Target(fixed.points[fixed.valid]), list[float]()

    def place(points: np.ndarray, start: np.ndarray | None) -> Fix | None:
        found = register_to(Target(points), target, start, *sizes)  # one size, prepared once
        if found.trusted and found.voxel_size:
            sizes[:] = [found.voxel_size]
            return Fix(found.pose, max(found.uncertainty, _LEAST_SIGMA * size))
        return None

    path, anchored = run.anchored(place, guess)
    if anchored.is_placed.any():
        anchored = _tracked(run, path, anchored, FixedMap(fixed, size))
    return dataclasses.replace(run.moved(anchored, "map"), cloud=fixed)


def _tracked(run: Run, path: Trajectory, anchored: Anchored, fixed: FixedMap) -> Anchored:
    """Each scan of a placed submap is fitted to the map; the others follow their neighbours."""
    poses, fits = anchored.poses.copy(), np.zeros_like(anchored.is_placed)
    spans = {int(rows[0]): rows for rows in path.spans if anchored.is_placed[rows[0]]}
    samples = read_along(run.clouds, run.track, run.result.settings, run.model)[1]
    for row, (_, sample) in enumerate(samples):
        if row in spans:
            fixed.load(anchored.poses[spans[row], :3, 3])
        if (
            sample
            and anchored.is_placed[row]
            and (pose := fixed.placed(sample, poses[row])) is not None
        ):
            poses[row], fits[row] = pose, True
    if fits.any():
        poses = following(anchored.poses, np.flatnonzero(fits), poses[fits])
    return Anchored(poses, fits, path.breaks_left(fits))


def _checked(cloud: Cloud) -> Cloud:
    some = coordinates.some_returns(cloud)
    if cause := distortion(cloud, some) or coordinates.lost_digits(some):
        raise InputError(cloud.name, cause)
    if (count := int(cloud.valid.sum())) < _FEWEST_POINTS:
        raise InputError(cloud.name, f"has {count} points, too few for a map")
    return cloud
