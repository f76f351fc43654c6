"""Registration of street scans to an airborne survey by 2D edge maps.

After Avidar, Malah and Barzohar, "Point Cloud Registration Refinement in an Urban Environment using
2D Edge-Maps". `edge_map` runs on the host; the others are pure JAX functions.
"""

from jaxlidar.geometry.edges import edge_map
from jaxlidar.geometry.phase import empc
from jaxlidar.urban.gravity import estimate_gravity, wall_points
from jaxlidar.urban.planar_icp import icp2d

__all__ = ["edge_map", "empc", "estimate_gravity", "icp2d", "wall_points"]
