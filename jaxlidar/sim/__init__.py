"""Simulated scans with exact truth."""

from jaxlidar.sim.builder import SceneBuilder
from jaxlidar.sim.district import District
from jaxlidar.sim.raycast import cast_rays
from jaxlidar.sim.recording import make_scene, simulate
from jaxlidar.sim.sensors import make_sensor, sweep

__all__ = [
    "District",
    "SceneBuilder",
    "cast_rays",
    "make_scene",
    "make_sensor",
    "simulate",
    "sweep",
]
