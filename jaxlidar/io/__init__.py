"""Files to and from NumPy, and the recovery of a scan's beam grid. Nothing here imports JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlidar.io.gnss.fixes import Fixes
from jaxlidar.io.imu.samples import Imu
from jaxlidar.io.poses.files import read_poses

if TYPE_CHECKING:
    from jaxlidar.beams.grid import recover_grid
    from jaxlidar.io.sequence import read_fixes, read_imu

__all__ = ["Fixes", "Imu", "read_fixes", "read_imu", "read_poses", "recover_grid"]

# Imported when first used: they need `beams`, which imports `io.cloud`.
_LATE = {
    "read_fixes": "jaxlidar.io.sequence",
    "read_imu": "jaxlidar.io.sequence",
    "recover_grid": "jaxlidar.beams.grid",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'jaxlidar.io' has no attribute {name!r}")
    return getattr(importlib.import_module(_LATE[name]), name)
