"""Settings of odometry and mapping."""

import dataclasses

from jaxlidar.errors import InputError
from jaxlidar.settings.fields import Checked, deskew_setting, setting
from jaxlidar.settings.normals import NORMAL_METHODS


@dataclasses.dataclass(frozen=True, kw_only=True)
class OdometrySettings(Checked):
    """For `slam.step`."""

    max_iterations: int = setting(7, "most data associations on the finest level", least=2)
    tolerance: float = setting(
        0.08, "settled when an update moves points by less than this share of a voxel", above=0
    )
    lost_overlap: float = setting(
        0.4, "a scan with less than this share of the usual overlap is lost", least=0, below=1
    )
    patience: int = setting(3, "lost scans in a row after which the map starts again", least=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MapSizes(Checked):
    """What every kind of mapping takes."""

    voxel_size: float | None = setting(
        None,
        "finest voxel of the odometry, in metres (default: from the ranges)",
        least=0.001,
        most=100,
    )
    map_voxel_size: float | None = setting(
        None,
        "spacing of the map's points, in metres (default: a sixth of the voxel size)",
        least=0.0001,
        most=100,
    )
    min_range: float | None = setting(
        None,
        "ignore nearer returns, in metres (default: from each scan's ranges, to drop the vehicle)",
        least=0,
    )
    max_range: float = setting(500.0, "ignore farther returns, in metres", above=0, most=1e5)
    scan_points: int | None = setting(
        None,
        "most points of each scan that are used, far ones first (default: 16384 or 32768)",
        least=1024,
        most=1 << 22,
    )
    deskew: str = deskew_setting()
    loops: bool = setting(True, "close loops")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_range <= (self.min_range or 0):
            raise InputError("max_range", f"must be above min_range, not {self.max_range!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class MapSettings(MapSizes):
    """For `build_map`."""

    normals: str = setting("adaptive", "how normals are estimated", choices=NORMAL_METHODS)
    adjust: bool = setting(True, "adjust the poses and the sensor to make the map consistent")
    refine: bool = setting(False, "also fit each beam and the bias curve, and correct given poses")
    level: bool = setting(False, "put the output's z axis up, and its origin at the first scan")
    keep_moving: bool = setting(False, "leave the trails of moving things in the map")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refine and not self.adjust:
            raise InputError("refine", "is part of the adjustment, so it cannot go with --noadjust")
