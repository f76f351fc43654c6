"""Localises a later recording in an earlier map."""

from collections.abc import Callable
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.io import Imu, coordinates
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.examination import distortion
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, checked_pose, one_cloud
from jaxlidar.workflows.localization.anchoring import Fix, SubmapPath
from jaxlidar.workflows.localization.fixed_map import FixedMap
from jaxlidar.workflows.localization.runs import anchor, conclude, tie
from jaxlidar.workflows.pairs.registration import register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.odometry import tracked

_FEWEST_POINTS = 200
_LEAST_SIGMA, _FIT_SIGMA = 0.02, 0.04  # voxels: of a submap's placement, and of one scan's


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
    if chosen.level:
        raise InputError("level", "belongs to mapping; the poses are in the map's own frame")
    bias = None if model is None else as_model(model)
    draft = tracked(
        Clouds(scans, times), chosen, bias, progress, imu=imu, lidar_from_imu=lidar_from_imu
    )
    size = draft.result.settings.voxel_size or 1.0
    target, sizes = Target(fixed.points[fixed.valid]), list[float]()

    def place(points: np.ndarray, start: np.ndarray | None) -> Fix | None:
        found = register_to(Target(points), target, start, *sizes)  # one size, prepared once
        if found.trusted and found.voxel_size:
            sizes[:] = [found.voxel_size]
            return Fix(found.pose, max(found.uncertainty, _LEAST_SIGMA * size))
        return None

    path, is_placed = anchor(draft, place, guess)
    if is_placed.any():
        fits = _fits(draft, path, is_placed, FixedMap(fixed, size), _FIT_SIGMA * size)
        kept = tie(draft, fits, draft.scans.track.poses) if fits else ()
        is_placed = np.isin(np.arange(len(is_placed)), list(kept))
    conclude(draft, path, is_placed, "map")
    draft.note(cloud=fixed)
    return draft.finished()


def _fits(
    draft: Draft, path: SubmapPath, is_placed: np.ndarray, fixed: FixedMap, sigma: float
) -> dict[int, Fix]:
    """Each scan of a placed submap, fitted to the map."""
    poses, found = draft.scans.track.poses, {}
    for rows in (rows for rows in path.spans if is_placed[rows[0]]):
        fixed.load(poses[rows, :3, 3])
        for row in rows.tolist():
            sample = draft.scans.sample(row)
            if sample and (pose := fixed.placed(sample, poses[row])) is not None:
                found[row] = Fix(pose, sigma)
    return found


def _checked(cloud: Cloud) -> Cloud:
    some = coordinates.some_returns(cloud)
    if cause := distortion(cloud, some) or coordinates.lost_digits(some):
        raise InputError(cloud.name, cause)
    if (count := int(cloud.valid.sum())) < _FEWEST_POINTS:
        raise InputError(cloud.name, f"has {count} points, too few for a map")
    return cloud
