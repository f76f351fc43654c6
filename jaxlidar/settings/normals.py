"""Settings of normal estimation."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting

NORMAL_METHODS = ("adaptive", "labeled", "baseline", "pca")
LABEL_THRESHOLD_DEG = 16.0  # chosen by the sweep in experiments/normals.py


@dataclasses.dataclass(frozen=True, kw_only=True)
class NormalSettings(Checked):
    """For `estimate_normals`."""

    method: str = setting("adaptive", "how normals are estimated", choices=NORMAL_METHODS)
    threshold_deg: float = setting(
        LABEL_THRESHOLD_DEG, "labeled: the bend that starts a new component", above=0, below=180
    )
    noise: float | None = setting(
        None, "adaptive: range noise in metres (default: measured in the scan)", above=0
    )
    neighbours: int = setting(30, "pca: points in a neighbourhood", least=3, most=1000)
