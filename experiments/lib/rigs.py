"""Simulated rigs and wheels, and the true mounts of the real rigs."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses, as_steps, make_pose, motions, rotation_angles
from jaxlidar.workflows.simulation import as_clouds


def pose_of(degrees: Any, place: Any) -> np.ndarray:
    """From roll, pitch and yaw."""
    return make_pose(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), place)


BACKWARD = pose_of((3, 10, 175), (-0.35, 0.1, -0.15))
LIDAR_FROM_WHEELS = pose_of((180, 0, 70), (0.3, -0.2, -1.3))


class Timed(list):
    """Scans with their stamps."""

    times: np.ndarray


class Rig(NamedTuple):
    """Two recordings as `build_map` takes them, and the first's true poses."""

    first: Any
    others: list[Any]
    mounts: list[np.ndarray]
    poses: np.ndarray | None = None


def real_rig(data: Path, name: str) -> Rig:
    """With the mounts that the data's README gives."""
    if name == "two_lidars":
        mount = np.loadtxt(data / name / "up_from_down.txt")
        return Rig(data / name / "up/scans", [data / name / "down/scans"], [mount])
    left = pose_of((-4.2, 45.2, 92.0), (-0.01, 0.59, -0.40))
    right = pose_of((-0.5, 45.8, -86.2), (-0.03, -0.57, -0.43))
    sides = [data / name / f"{side}.pcd" for side in ("left", "right")]
    return Rig(data / name / "top.pcd", sides, [left, right])


def backward_rig(
    scene: str, offset: float = 0.08, mount: np.ndarray = BACKWARD, **keywords: Any
) -> Rig:
    """A spinning sensor whose rear is hidden, and there a Mid-70 whose clock needs `offset` added."""
    chosen: Any = {"motion": "carry", "sensor": "vlp16", "scans": 60} | keywords
    first, second = (
        sim.simulate(scene, **chosen),
        sim.simulate(scene, **chosen | {"sensor": "mid70"}),
    )
    path: Any = first.trajectory
    second.trajectory = lambda times: path(times + 0.03) @ mount  # type: ignore[assignment]
    fronts = Timed(map(_front, as_clouds(first)))
    backs = Timed(as_clouds(second))
    fronts.times, backs.times = first.times + 100, second.times + 100.03 - offset
    return Rig(fronts, [backs], [mount], first.poses)


def mount_error(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Metres and degrees."""
    angle = rotation_angles(np.linalg.solve(true, found))
    return float(np.linalg.norm((found - true)[:3, 3])), float(np.degrees(angle))


def wheel_poses(
    poses: np.ndarray, scale: float = 1.03, slip: slice = slice(0), seed: int = 0
) -> np.ndarray:
    """Planar odometry on `LIDAR_FROM_WHEELS`, with 1% of noise. In a `slip` it counts double."""
    steps, rng = as_steps(motions(poses @ _WHEELS)), np.random.default_rng(seed)
    steps[:, :2] *= scale * (1 + 0.01 * rng.normal(size=(len(steps), 1)))
    steps[:, 5] += 0.002 * rng.normal(size=len(steps))
    steps[:, 2:5], steps[slip, :2] = 0, 2 * steps[slip, :2]
    found = [np.eye(4)]
    for step in as_poses(steps):
        found.append(found[-1] @ step)
    return np.array(found) @ np.linalg.solve(_WHEELS, LIDAR_FROM_WHEELS)


_WHEELS = make_pose(np.eye(3), (0.3, -0.2, -1.3))  # on the floor, and level


def _front(cloud: jaxlidar.Cloud) -> jaxlidar.Cloud:
    is_seen = cloud.points[:, :1] > -0.5 * np.linalg.norm(cloud.points[:, :2], axis=1)[:, None]
    return jaxlidar.Cloud(cloud.points * is_seen, cloud.fields, shape=cloud.shape, name=cloud.name)
