"""The paper's three refinements of a coarse pose: `icp2d`, `empc`, and its comparison `icp3d`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar import urban
from jaxlidar.host_poses import levelling, moved, planar_pose
from jaxlidar.runtime.kernels import host
from jaxlidar.runtime.padding import padded
from jaxlidar.runtime.sharding import shard_over_scans
from jaxlidar.settings import UrbanSettings
from jaxlidar.urban.point_icp import icp3d
from jaxlidar.urban.relief import ground_offset, make_relief
from jaxlidar.workflows.downsampling import downsampled, few_a_pixel
from jaxlidar.workflows.normals.estimation import local_planes
from jaxlidar.workflows.urban.survey import LOWEST_WALL, Survey, inside

_REACH = 80.0  # metres from the sensor that take part
_IMAGE = 384  # pixels
_FEWEST_EDGES = 10
_NORMALS = 4096  # most that are estimated
_EDGE_PIXELS = 512  # most of the cloud's that icp2d aligns; neighbours on an edge are redundant
_ICP3D_POINTS = 4096

_icp2d, _empc = shard_over_scans(urban.icp2d), shard_over_scans(urban.empc)
_icp3d = shard_over_scans(icp3d)


class Refined(NamedTuple):
    """survey_from_cloud, the gravity found in the cloud's frame, and any trouble."""

    pose: np.ndarray
    gravity: np.ndarray | None
    flags: tuple[str, ...]


def by_edges(
    points: np.ndarray, position: np.ndarray, survey: Survey, settings: UrbanSettings
) -> Refined:
    """Refines the guess that `points`, turned as the guess has them, have their origin at `position`."""
    points = downsampled(points[np.hypot(points[:, 0], points[:, 1]) < _REACH], settings.voxel_size)
    # Only a point with something well above or below it can be on a wall, so no other needs a normal.
    relief = make_relief(points)
    upright = np.flatnonzero(relief.at(relief.top - relief.low, points) > LOWEST_WALL)
    upright = upright[few_a_pixel(points[upright], _NORMALS, settings.pixel_size)]
    planes = padded(*local_planes(points, settings.neighbours, upright), least=_NORMALS)
    gravity, is_wall = jax.device_get(_gravity_and_walls(*planes, settings=settings))
    down = host(gravity.direction)
    level = levelling(down)
    points = moved(level, points)
    edges = urban.edge_map(points[upright[is_wall[: len(upright)]]], settings)
    flags: tuple[str, ...] = () if gravity.found else ("one_wall_direction",)
    heading, shift = 0.0, np.zeros(2)
    if len(edges) < _FEWEST_EDGES:
        flags = ("no_walls",)
    else:
        slack = 2 * settings.guess_error + _REACH * np.radians(settings.guess_error_deg)
        box = position[:2] + edges.min(axis=0) - slack, position[:2] + edges.max(axis=0) + slack
        theirs = survey.wall_edges(*box, settings) - position[:2]
        if len(theirs) < _FEWEST_EDGES:
            flags += ("no_survey_walls",)
        else:
            heading, shift = (_by_icp if settings.method == "icp2d" else _by_phase)(
                edges, theirs, settings
            )
    pose = planar_pose(heading, position[:2] + shift)
    lift = ground_offset(moved(pose @ level, relief.lowest_points(relief.raised)), survey.relief)[2]
    pose[2, 3] = lift if np.isfinite(lift) else position[2]
    return Refined(pose @ level, down, flags)


def by_points(
    points: np.ndarray, position: np.ndarray, survey: Survey, settings: UrbanSettings
) -> Refined:
    """Point-to-point ICP in 3D from the same guess, coarse to fine."""
    points = downsampled(points[np.hypot(points[:, 0], points[:, 1]) < _REACH], settings.voxel_size)
    box = position - _REACH - 10, position + _REACH + 10
    target = padded(inside(survey.tiles.around(*box), *box) - position)
    pose = host(
        _icp3d(
            *padded(points[:: len(points) // _ICP3D_POINTS + 1]), *target, 2 * settings.voxel_size
        )
    )
    pose[:3, 3] += position
    return Refined(pose, None, ())


@shard_over_scans
def _gravity_and_walls(normals: Any, variation: Any, valid: Any, settings: UrbanSettings) -> tuple:
    gravity = urban.estimate_gravity(normals, variation, valid, settings)
    return gravity, urban.wall_points(normals, variation, valid, gravity.direction, settings)


def _by_icp(
    ours: np.ndarray, theirs: np.ndarray, settings: UrbanSettings
) -> tuple[float, np.ndarray]:
    ours = ours[:: -(-len(ours) // _EDGE_PIXELS)]
    found = jax.device_get(
        _icp2d(*padded(ours, least=_EDGE_PIXELS), *padded(theirs, least=2048), settings=settings)
    )
    return float(found.angle), host(found.shift)


def _by_phase(
    ours: np.ndarray, theirs: np.ndarray, settings: UrbanSettings
) -> tuple[float, np.ndarray]:
    span = np.array([-0.5, 0.5]) * _IMAGE * settings.pixel_size
    images = (
        np.histogram2d(edges[:, 0], edges[:, 1], _IMAGE, (span, span))[0] > 0
        for edges in (ours, theirs)
    )
    limits = (
        np.radians(1.5 * settings.guess_error_deg),
        2 * settings.guess_error / settings.pixel_size,
    )
    found = jax.device_get(_empc(*images, *limits))
    return float(found.angle), host(found.shift) * settings.pixel_size
