"""Every setting, with its default and its meaning. Command-line flags are derived from these.

They are frozen, so that they can be static arguments of `jax.jit`. This package does not import JAX.
"""

from jaxlidar.settings.depth import CalibrationSettings
from jaxlidar.settings.fields import Checked as Checked
from jaxlidar.settings.fields import setting as setting
from jaxlidar.settings.geometry import IcpSettings, PairSettings
from jaxlidar.settings.normals import LABEL_THRESHOLD_DEG as LABEL_THRESHOLD_DEG
from jaxlidar.settings.normals import NORMAL_METHODS as NORMAL_METHODS
from jaxlidar.settings.normals import NormalSettings
from jaxlidar.settings.reading import ReadSettings
from jaxlidar.settings.rosette import RosetteFitSettings, RosetteSettings
from jaxlidar.settings.sim import SCENES as SCENES
from jaxlidar.settings.sim import SENSORS as SENSORS
from jaxlidar.settings.sim import SimulationSettings
from jaxlidar.settings.slam import MapSettings, OdometrySettings
from jaxlidar.settings.urban import UrbanSettings

__all__ = [
    "CalibrationSettings",
    "IcpSettings",
    "MapSettings",
    "NormalSettings",
    "OdometrySettings",
    "PairSettings",
    "ReadSettings",
    "RosetteFitSettings",
    "RosetteSettings",
    "SimulationSettings",
    "UrbanSettings",
]
