"""Scan-to-map odometry as a pure `init` and `step` pair; the caller applies `jax.jit`."""

from jaxlidar.slam.continuous.deskewing import deskew
from jaxlidar.slam.continuous.inertial import ImuState, ImuWindow
from jaxlidar.slam.continuous.preintegration import Preintegrated, preintegrate
from jaxlidar.slam.odometry import step
from jaxlidar.slam.state import Info, State, init

__all__ = [
    "ImuState",
    "ImuWindow",
    "Info",
    "Preintegrated",
    "State",
    "deskew",
    "init",
    "preintegrate",
    "step",
]
