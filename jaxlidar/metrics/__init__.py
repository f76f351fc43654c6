"""Quality of trajectories and normals, against a reference. NumPy, on the host."""

from jaxlidar.metrics.normals import normal_errors
from jaxlidar.metrics.trajectory import ate, trajectory_errors

__all__ = ["ate", "normal_errors", "trajectory_errors"]
