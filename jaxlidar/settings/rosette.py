"""Settings of rosette fitting and registration."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting
from jaxlidar.settings.slam import MapSizes


@dataclasses.dataclass(frozen=True, kw_only=True)
class RosetteSettings(MapSizes):
    """For `register_rosette`."""

    method: str = setting("auto", "ours, or the paper's", choices=("auto", "pattern"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RosetteFitSettings(Checked):
    """For `fit_rosette`."""

    sample_rate: float = setting(
        1e5, "firings a second, for a scan with no times", least=1e3, most=1e7
    )
