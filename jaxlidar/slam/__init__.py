"""Scan-to-map odometry as pure functions: `init` and `step`, or `run` for a whole recording."""

from jaxlidar.slam.continuous.deskewing import deskew
from jaxlidar.slam.continuous.inertial import ImuState, ImuWindow
from jaxlidar.slam.continuous.preintegration import Preintegrated, preintegrate
from jaxlidar.slam.odometry import step
from jaxlidar.slam.recording import RunInfo, run, voxel_size_for
from jaxlidar.slam.state import Info, State, init

__all__ = [
    "ImuState",
    "ImuWindow",
    "Info",
    "Preintegrated",
    "RunInfo",
    "State",
    "deskew",
    "init",
    "preintegrate",
    "run",
    "step",
    "voxel_size_for",
]
