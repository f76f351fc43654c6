"""Brings a cloud into its sensor's frame, and says what is amiss with its coordinates."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.host_poses import rotation_angles
from jaxlidar.io import coordinates, viewpoints
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.units import units_of

_UNSETTLED = (
    "has a VIEWPOINT, and its points do not show whether they are in the world's frame "
    "(give --viewpoint applied) or in the sensor's, as CloudCompare saves them (--viewpoint unapplied)"
)
WORLD_FRAME = (
    "the scans are in the world frame already. Give them as they were recorded, before any pose was "
    "applied: from FAST-LIO, the topic /cloud_registered_body"
)
_PROBES, _MOST_TURN = 24, 0.35  # scans, and radians
_SWING = 0.2  # of the rays' mean direction; traffic moves that of a sensor at rest for moments only
_AT_THE_SENSOR = 1e-3  # metres; a miss stored as zeros is there once a pose was applied to it


class Examined(NamedTuple):
    """A cloud as its sensor saw it, and what is amiss with it, worded to follow its name.

    Attributes:
      local: the cloud itself, unless it had to be moved.
      rotation: back to the cloud's own frame.
      fault: why it has no 3D surfaces to work on.
      unsettled: that its viewpoint can be read in two ways; it was taken as applied.
      small_unit: that it seems to be in millimetres or centimetres.
      rounded: that its map coordinates have lost digits.
    """

    local: Cloud
    rotation: np.ndarray
    fault: str | None
    unsettled: str | None
    small_unit: str | None
    rounded: str | None

    @property
    def notices(self) -> list[str]:
        """All of it, in sentences."""
        causes = self.fault, self.unsettled, self.small_unit, self.rounded
        return [f"the cloud {cause}" for cause in causes if cause]


def examine(cloud: Cloud) -> Examined:
    """Looks at a few hundred of a cloud's returns, and refuses nothing."""
    settled = _with_viewpoint_settled(cloud)
    local, rotation = _from_viewpoint(settled or cloud)
    some = coordinates.some_returns(local, 512)
    stored = some if local is settled else coordinates.some_returns(cloud, 512)
    return Examined(
        local=cloud if local is settled else local,
        rotation=rotation,
        fault=distortion(cloud, stored) or coordinates.planar_scanner(some),
        unsettled=_UNSETTLED if settled is None else None,
        small_unit=small_unit(cloud, some),
        rounded=coordinates.lost_digits(stored / units_of(cloud)),
    )


def in_sensor_frame(cloud: Cloud) -> tuple[Cloud, np.ndarray]:
    """A scan as its sensor saw it, and the rotation back; the cloud itself if it is that already.

    Raises:
      InputError: its viewpoint can be read in two ways, or it is no 3D scan in metres.
    """
    seen = examine(cloud)
    if cause := seen.fault or seen.unsettled or seen.small_unit or seen.rounded:
        raise InputError(cloud.name, cause)
    return seen.local, seen.rotation


def stations_of(cloud: Cloud) -> list[Cloud]:
    """The points of each scan that a cloud joins, with its viewpoint; or else the cloud itself."""
    stations = cloud.metadata.get("stations", ())
    ends = np.cumsum([station.rows for station in stations])
    if not stations or ends[-1] != len(cloud):
        return [cloud]
    return [
        Cloud(
            points=cloud.points[end - station.rows : end],
            shape=station.shape,
            name=cloud.name,
            metadata={"viewpoint": station.viewpoint, "units": units_of(cloud)},
        )
        for station, end in zip(stations, ends, strict=True)
    ]


def _with_viewpoint_settled(cloud: Cloud) -> Cloud | None:
    """The cloud with an `auto` viewpoint decided from its points; None if they leave it open."""
    if cloud.metadata.get("viewpoint_is") != "auto":
        return cloud
    convention = "applied" if viewpoints.is_negligible(cloud) else viewpoints.convention_of(cloud)
    metadata = {**cloud.metadata, "viewpoint_is": convention}
    return dataclasses.replace(cloud, metadata=metadata) if convention else None


def _from_viewpoint(cloud: Cloud) -> tuple[Cloud, np.ndarray]:
    """The cloud as seen from its viewpoint, unless that is `unapplied`, and the rotation back."""
    if "viewpoint" not in cloud.metadata or cloud.metadata.get("viewpoint_is") == "unapplied":
        return cloud, np.eye(3)
    rotation, position = viewpoints.pose_of(cloud)
    with np.errstate(over="ignore", invalid="ignore"):
        points = (cloud.points - position) @ rotation
        points[~cloud.valid | (np.einsum("ni,ni->n", points, points) < _AT_THE_SENSOR**2)] = 0
        normals = None if cloud.normals is None else cloud.normals @ rotation
    metadata = {key: value for key, value in cloud.metadata.items() if "viewpoint" not in key}
    return dataclasses.replace(cloud, points=points, normals=normals, metadata=metadata), rotation


def small_unit(cloud: Cloud, some: np.ndarray) -> str | None:
    """That a scan with these returns seems to be in millimetres or centimetres, if none was stated."""
    return None if "units" in cloud.metadata else coordinates.small_unit(some)


def distortion(cloud: Cloud, some: np.ndarray) -> str | None:
    """Why coordinates are no lengths, by their reference system or by the looks of some returns."""
    if cause := cloud.metadata.get("distortion"):
        return f"{cause}; {coordinates.REPROJECT}"
    return None if "units" in cloud.metadata else coordinates.degrees(some)


def far_from_origin(distances: np.ndarray) -> bool:
    """Whether points at these distances are in a map's frame: no sensor sees only that far."""
    return bool(len(distances) >= 3 and distances.min() > 250.0)


def require_sensor_frame(name: str, distances: np.ndarray) -> None:
    """Refuses a scan whose returns are at these distances if they are in a map's frame."""
    if far_from_origin(distances):
        raise InputError(
            name,
            f"is not in the sensor's frame: its points are over {distances.min():.0f} m from the "
            "origin. Give the scans as they were recorded, before any pose was applied; "
            "or --unit, if they are in millimetres or centimetres",
        )


def are_in_world_frame(poses: np.ndarray, returns: Callable[[int], tuple[np.ndarray, ...]]) -> bool:
    """Whether the odometry stood still while the scans wandered off from their frame's origin.

    `returns` gives a scan's points first.
    """
    if len(poses) < 4 or rotation_angles(poses[0].T @ poses).max() > _MOST_TURN:
        return False
    rows = np.unique(np.linspace(0, len(poses) - 1, _PROBES).astype(int))
    scans = [points for row in rows if len(points := returns(row)[0][::5])]
    if len(scans) < 4:
        return False
    centres = np.array([np.median(points, axis=0) for points in scans])
    rays = np.array([np.mean(p / np.linalg.norm(p, axis=1, keepdims=True), axis=0) for p in scans])
    path, wander = (np.linalg.norm(np.ptp(own, axis=0)) for own in (poses[:, :3, 3], centres))
    swings = np.linalg.norm(rays - rays[0], axis=1)
    return bool(4 * path < wander and np.percentile(swings, 90) > _SWING)
