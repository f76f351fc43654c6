"""Scan-to-map odometry as a pure `init` and `step` pair; the caller applies `jax.jit`."""

from jaxlidar.slam.deskewing import deskew
from jaxlidar.slam.odometry import Info, State, init, step

__all__ = ["Info", "State", "deskew", "init", "step"]
