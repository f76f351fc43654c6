"""Sharper, better-placed maps from the LiDAR you already own.

The names here are one-call workflows with NumPy in and out. The pure JAX functions behind them are
in the packages, such as `jaxlidar.normals` and `jaxlidar.depth`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlidar.errors import InputError, JaxlidarError, OutputError
from jaxlidar.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxlidar.io.cloud import Cloud
    from jaxlidar.io.files import write
    from jaxlidar.io.sequence import read, read_sequence
    from jaxlidar.workflows.depth.calibration import calibrate, cross_validate
    from jaxlidar.workflows.depth.correction import correct
    from jaxlidar.workflows.depth.model import DepthModel
    from jaxlidar.workflows.localization.in_map import localize
    from jaxlidar.workflows.normals.estimation import estimate_normals, estimate_normals_batch
    from jaxlidar.workflows.pairs.registration import register
    from jaxlidar.workflows.rosette.fitting import fit_rosette
    from jaxlidar.workflows.rosette.registration import register_rosette
    from jaxlidar.workflows.runs.adjusting import adjust_runs
    from jaxlidar.workflows.slam.mapper import Mapper
    from jaxlidar.workflows.slam.mapping import build_map
    from jaxlidar.workflows.urban.registration import register_urban, register_urban_batch
    from jaxlidar.workflows.urban.survey import Survey

__all__ = [
    "Cloud",
    "DepthModel",
    "InputError",
    "JaxlidarError",
    "Mapper",
    "OutputError",
    "Survey",
    "adjust_runs",
    "build_map",
    "calibrate",
    "correct",
    "cross_validate",
    "estimate_normals",
    "estimate_normals_batch",
    "fit_rosette",
    "localize",
    "read",
    "read_sequence",
    "register",
    "register_rosette",
    "register_urban",
    "register_urban_batch",
    "write",
]

# Imported on first use, so that reading a file or asking for --help does not start JAX.
_HOMES = {
    "Cloud": "io.cloud",
    "DepthModel": "workflows.depth.model",
    "Mapper": "workflows.slam.mapper",
    "adjust_runs": "workflows.runs.adjusting",
    "build_map": "workflows.slam.mapping",
    "calibrate": "workflows.depth.calibration",
    "correct": "workflows.depth.correction",
    "cross_validate": "workflows.depth.calibration",
    "estimate_normals": "workflows.normals.estimation",
    "estimate_normals_batch": "workflows.normals.estimation",
    "localize": "workflows.localization.in_map",
    "fit_rosette": "workflows.rosette.fitting",
    "register": "workflows.pairs.registration",
    "register_rosette": "workflows.rosette.registration",
    "read": "io.sequence",
    "read_sequence": "io.sequence",
    "register_urban": "workflows.urban.registration",
    "register_urban_batch": "workflows.urban.registration",
    "Survey": "workflows.urban.survey",
    "write": "io.files",
}
_PACKAGES = (
    "adjust",
    "depth",
    "geometry",
    "io",
    "metrics",
    "normals",
    "report",
    "rosette",
    "settings",
    "sim",
    "slam",
    "urban",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxlidar.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"jaxlidar.{name}")
    raise AttributeError(f"module 'jaxlidar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES, "__version__"])
