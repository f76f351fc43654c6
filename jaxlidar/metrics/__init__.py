"""Quality of trajectories, normals and maps. NumPy, on the host."""

from jaxlidar.metrics.maps import distance_to_reference, map_quality
from jaxlidar.metrics.normals import normal_errors
from jaxlidar.metrics.trajectory import ate, trajectory_errors

__all__ = ["ate", "distance_to_reference", "map_quality", "normal_errors", "trajectory_errors"]
