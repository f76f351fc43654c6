"""Five simulated rides with skewed sweeps and an IMU that is upside down, turned and 5 cm away."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses
from jaxlidar.io import Imu
from jaxlidar.io.cloud import Cloud
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route
from jaxlidar.workflows.simulation import as_clouds, as_imu

RIDES: dict[str, dict[str, Any]] = {
    "swing": dict(scene="office", sensor="os0_32", motion="swing", step=0.1, scans=80),
    "corridor": dict(scene="corridor", sensor="vlp16", motion="walk", step=0.13, scans=100),
    "stairwell": dict(scene="stairwell", sensor="os0_32", motion="walk", step=0.16, scans=120),
    "mid70": dict(scene="office", sensor="mid70", motion="carry", step=0.08, scans=120, noise=0.02),
    # With 10 m of range, the fittings of both ends are out of sight from 4.5 s to 7.5 s.
    "tunnel": dict(
        scene="tunnel", sensor="os0_32", motion="surge", step=0.3, scans=120, max_range=10.0
    ),
}
_EVERY_RIDE: dict[str, Any] = dict(noise=0.015, imu=True, roughness=0.003, divergence_deg=0.2)


class Ride(NamedTuple):
    """A stamp is the middle of its sweep, and a point's `time` counts from there."""

    clouds: list[Cloud]
    stamps: np.ndarray
    imu: Imu  # without its mount
    lidar_from_imu: np.ndarray
    world_from_sensor: Callable[[np.ndarray], np.ndarray]  # (N,) seconds to (N, 4, 4)


def ride(name: str, seed: int = 0, scans: int | None = None, **changes: Any) -> Ride:
    """One of `RIDES`, or its first `scans`; `changes` are other `SimulationSettings`."""
    chosen: dict[str, Any] = (
        _EVERY_RIDE | RIDES[name] | {"seed": seed} | ({"scans": scans} if scans else {})
    )
    recording = sim.simulate(**chosen | changes)
    imu = as_imu(recording)
    assert imu.lidar_from_imu is not None and recording.trajectory is not None
    return Ride(
        clouds=list(as_clouds(recording)),
        stamps=recording.times,
        imu=dataclasses.replace(imu, lidar_from_imu=None),
        lidar_from_imu=imu.lidar_from_imu,
        world_from_sensor=recording.trajectory,
    )


def lift(height: float = 3.5, seconds: float = 4.0, seed: int = 0) -> Ride:
    """A walk into a lift, a ride with its doors shut, and a walk out on a storey with the same plan."""
    ends = 4.5, 4.5 + seconds

    def eased(times: np.ndarray, start: float, end: float) -> np.ndarray:
        return (1 - np.cos(np.pi * np.clip((times - start) / (end - start), 0, 1))) / 2

    def path(times: np.ndarray, rise: float = height) -> np.ndarray:
        way = eased(times, -1, 4) - eased(times, ends[1] + 0.5, ends[1] + 5.5)
        sway = (
            0.12 * np.sin(times[..., None] * (2.3, 3.1, 1.7)) * (1.05 - way[..., None]) * (1, 1, 3)
        )
        place = np.stack([7 * way - 6, 0 * way, 1.3 + rise * eased(times, *ends)], axis=-1)
        return as_poses(np.concatenate([place, sway], axis=-1))

    def storey(is_shut: bool) -> Recording:
        builder = sim.SceneBuilder()
        builder.block((-10, -4, 0), (2.2, 4, 2.8))
        for low, high in (
            ((0, 1), (2.2, 4)),
            ((0, -4), (2.2, -1)),
            ((-4, 2), (-3, 3)),
            ((-8, -3), (-6, -2)),
        ):
            builder.block((*low, 0), (*high, 2.8))
        if is_shut:
            builder.block((-0.1, -1, 0), (0, 1, 2.8))
        settings = SimulationSettings(
            **_EVERY_RIDE, sensor="os0_32", scans=int(10 * ends[1]) + 40, seed=seed
        )
        recording = Recording(builder.build(), Route(((-6, 0, 1.3), (1, 0, 1.3)), 0.1), settings)
        recording.trajectory = lambda times: path(times, 0.0)  # type: ignore[assignment]
        return recording

    opened, shut = storey(False), storey(True)
    is_shut = (ends[0] - 0.3 < opened.times) & (opened.times < ends[1] + 0.3)
    clouds = [
        own[int(k)] for k, *own in zip(is_shut, as_clouds(opened), as_clouds(shut), strict=True)
    ]
    opened.trajectory = path  # type: ignore[assignment]
    imu = as_imu(opened)
    unmounted = dataclasses.replace(imu, lidar_from_imu=None)
    return Ride(clouds, opened.times, unmounted, np.asarray(imu.lidar_from_imu), path)


def kitti_drive(folder: Path, count: int | None = None) -> tuple[list[Cloud], np.ndarray]:
    """The real drive's scans, in which a point's time follows from its azimuth; and their stamps."""
    scans, clouds, sweep_seconds = jaxlidar.read_sequence(folder / "scans"), [], 0.1037
    for cloud in scans.some(range(count or len(scans))):
        turns = np.arctan2(cloud.points[:, 1], cloud.points[:, 0]) / (2 * np.pi)
        clouds.append(Cloud(cloud.points, {"time": -sweep_seconds * turns}))
    return clouds, np.loadtxt(folder / "times.txt")[: len(clouds)]
