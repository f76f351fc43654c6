"""Fixes and control points that are simulated from known poses, somewhere in a UTM zone."""

from pathlib import Path

import numpy as np
import pyproj

from jaxlidar.host_poses import make_pose, planar_pose, travelled
from jaxlidar.io import Fixes

CRS = "EPSG:32632"

_TO_DEGREES = pyproj.Transformer.from_pipeline(
    "+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lon_0=8.4 +lat_0=49 +h_0=120 "
    "+step +inv +proj=cart +ellps=WGS84"
)
_TO_UTM = pyproj.Transformer.from_crs("EPSG:4326", CRS, always_xy=True)
_SITE = planar_pose(1.0, (30.0, -20.0))


def in_degrees(points: np.ndarray) -> np.ndarray:
    """Longitudes, latitudes and ellipsoidal heights of (K, 3) points in the scene's frame."""
    return np.column_stack(_TO_DEGREES.transform(*(points @ _SITE[:3, :3].T + _SITE[:3, 3]).T))


def in_utm(points: np.ndarray) -> np.ndarray:
    """Their eastings, northings and heights."""
    return np.column_stack(_TO_UTM.transform(*in_degrees(points).T))


def poses_in_utm(poses: np.ndarray) -> np.ndarray:
    """With each axis pointing where it does on the grid."""
    places = in_utm(poses[:, :3, 3])
    axes = np.stack([in_utm(poses[:, :3, 3] + poses[:, :3, k]) - places for k in range(3)], axis=-1)
    return make_pose(axes / np.linalg.norm(axes, axis=1, keepdims=True), places)


def fixes(
    poses: np.ndarray,
    antenna: tuple[float, float, float],
    seed: int,
    *,
    times: np.ndarray | None = None,
    white: float = 0.02,
    slow: float = 0.0,
    outliers: float = 0.06,
    outage: float = 150.0,
) -> Fixes:
    """One for each pose. The `slow` error lasts about 100 of them, and outliers are 3 m off."""
    rng, along = np.random.default_rng(seed), travelled(poses)
    points = poses[:, :3, 3] + poses[:, :3, :3] @ antenna + rng.normal(0, white, (len(poses), 3))
    error = rng.normal(0, slow, 3)
    for point in points:
        error = 0.99 * error + rng.normal(0, slow * np.sqrt(1 - 0.99**2), 3)
        point += error
    is_outlier = rng.random(len(poses)) < outliers
    points[is_outlier] += rng.normal(0, 3, (is_outlier.sum(), 3))
    places = in_degrees(points)
    places[np.abs(along - 0.45 * along[-1] - outage / 2) < outage / 2] = np.nan
    return Fixes(times, places, heights="ellipsoid")


def write_marks(path: Path, scans: np.ndarray, places: np.ndarray, checks: np.ndarray) -> Path:
    """A table of marks that lie 1.5 m below the sensor's (K, 3) `places` at those scans."""
    rows = [
        f"P{k + 1},{east:.4f},{north:.4f},{up - 1.5:.4f},{scan},1.5,{int(check)}"
        for k, ((east, north, up), scan, check) in enumerate(
            zip(places, scans, checks, strict=True)
        )
    ]
    path.write_text("\n".join(["name,easting,northing,height,scan,offset,check", *rows, ""]))
    return path
