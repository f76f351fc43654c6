"""Files to and from NumPy, and the recovery of a scan's beam grid. Nothing here imports JAX."""

from typing import TYPE_CHECKING, Any

from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.poses.files import read_poses

if TYPE_CHECKING:
    from jaxlidar.beams.grid import recover_grid

__all__ = ["Imu", "read_poses", "recover_grid"]


def __getattr__(name: str) -> Any:
    if name != "recover_grid":
        raise AttributeError(f"module 'jaxlidar.io' has no attribute {name!r}")
    from jaxlidar.beams.grid import recover_grid  # not above: `beams` imports `io.cloud`

    return recover_grid
