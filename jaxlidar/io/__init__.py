"""Files to and from NumPy, and the recovery of a scan's beam grid. Nothing here imports JAX."""

from jaxlidar.io.grid import recover_grid
from jaxlidar.io.poses import read_poses

__all__ = ["read_poses", "recover_grid"]
