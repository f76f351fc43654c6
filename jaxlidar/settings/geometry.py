"""Settings of the geometric core."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class IcpSettings(Checked):
    """For `geometry.icp`."""

    metric: str = setting("plane", "point-to-plane or point-to-point", choices=("plane", "point"))
    max_iterations: int = setting(30, "most Gauss-Newton steps", least=1)
    tolerance: float = setting(
        1e-3, "converged when a step moves points by less than this share of a voxel", above=0
    )
    min_information: float = setting(
        1e-3, "a direction with a smaller share of the information is unconstrained", least=0
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class PairSettings(Checked):
    """For `register`."""

    voxel_size: float | None = setting(
        None,
        "of the downsampling, in metres (default: 1% of the smaller cloud's radius)",
        least=1e-5,
    )
