"""Every setting, with its default and its meaning. Command-line flags are derived from these.

They are frozen, so that they can be static arguments of `jax.jit`. This module does not import JAX.
"""

import dataclasses
import math
import numbers
import os
from typing import Any

from jaxlidar.errors import InputError

__all__ = [
    "CalibrationSettings",
    "IcpSettings",
    "MapSettings",
    "NormalSettings",
    "OdometrySettings",
    "ReadSettings",
    "RosetteFitSettings",
    "RosetteSettings",
    "SimulationSettings",
    "UrbanSettings",
]

NORMAL_METHODS = ("adaptive", "labeled", "baseline", "pca")
SCENES = ("office", "corridor", "ring_corridor", "room", "hangar", "city")
SENSORS = ("vlp16", "os0_32", "os0_64", "os0_128", "hdl64", "mid70", "mid40")
LABEL_THRESHOLD_DEG = 16.0  # chosen by the sweep in experiments/normals.py


def setting(default: Any, meaning: str, **limits: Any) -> Any:
    """A field with its help text and limits: `above`, `least`, `below`, `most` or `choices`.

    A field of text has a `metavar` for its flag.
    """
    return dataclasses.field(default=default, metadata={"help": meaning, **limits})


def _deskew_setting() -> Any:
    return setting(
        "times",
        "undo the motion during a sweep: by the points' times if they have any, by azimuth, or not",
        choices=("times", "azimuth", "off"),
    )


class Checked:
    """Refuses values outside a field's limits, when a dataclass is made."""

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (value is not None or field.default is not None) and (fault := _fault(field, value)):
                raise InputError(field.name, f"must be {fault}, not {value!r}")


def _fault(field: dataclasses.Field[Any], value: Any) -> str | None:
    limits = field.metadata
    if "choices" in limits:
        return None if value in limits["choices"] else f"one of {', '.join(limits['choices'])}"
    if field.type == str | None:
        return None if isinstance(value, str | os.PathLike) else "text"
    if field.type is bool:
        return None if value in (True, False) else "True or False"
    if field.type in (int, int | None) and not isinstance(value, numbers.Integral):
        return "a whole number"
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        return "a finite number"
    for key, words, holds in (
        ("above", "above", lambda limit: value > limit),
        ("least", "at least", lambda limit: value >= limit),
        ("below", "below", lambda limit: value < limit),
        ("most", "at most", lambda limit: value <= limit),
    ):
        if key in limits and not holds(limits[key]):
            return f"{words} {limits[key]}"
    return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadSettings(Checked):
    """For `read` and `read_sequence`."""

    topic: str | None = setting(
        None, "which topic or sensor, in a recording that has several", metavar="NAME"
    )
    metadata: str | None = setting(
        None,
        "a capture's calibration: Ouster .json (default: beside it), Velodyne .yaml or XT32 .csv",
        metavar="FILE",
    )
    columns: str | None = setting(
        None, "names for a text table's columns, such as id,y,x,z", metavar="NAMES"
    )
    bin_columns: int | None = setting(
        None, "floats for each point of a .bin file (default: 4 or 5)", least=3, most=64
    )
    bin_type: str = setting(
        "auto", "the numbers in a .bin file", choices=("auto", "float32", "float64", "nclt")
    )
    unit: str = setting(
        "auto",
        "of the coordinates (default: what the file says, or else metres)",
        choices=("auto", "m", "cm", "mm", "ft", "us-ft"),
    )
    viewpoint: str = setting(
        "auto",
        "whether a PCD's VIEWPOINT pose has been applied to its points (default: from the points)",
        choices=("auto", "applied", "unapplied"),
    )
    sensor_model: str | None = setting(
        None, "of raw Velodyne packets, such as VLP16 (default: from the packets)", metavar="NAME"
    )
    times: str | None = setting(
        None, "a time for each scan, one a line (default: a times.txt by the scans)", metavar="FILE"
    )
    scan_seconds: float = setting(
        0.1, "length of the scans that are cut from a Livox .lvx or CSV", least=0.001, most=1e6
    )
    max_points: int = setting(500_000_000, "refuse a cloud with more points", least=1)
    max_header_bytes: int = setting(1 << 24, "refuse a longer header or line of text", least=256)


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
class OdometrySettings(Checked):
    """For `slam.step`."""

    max_iterations: int = setting(7, "most data associations on the finest level", least=2)
    tolerance: float = setting(
        0.02, "settled when an update moves points by less than this share of a voxel", above=0
    )
    lost_overlap: float = setting(
        0.4, "a scan with less than this share of the usual overlap is lost", least=0, below=1
    )
    patience: int = setting(3, "lost scans in a row after which the map starts again", least=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sizes(Checked):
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
    deskew: str = _deskew_setting()
    loops: bool = setting(True, "close loops")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_range <= (self.min_range or 0):
            raise InputError("max_range", f"must be above min_range, not {self.max_range!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class MapSettings(_Sizes):
    """For `build_map`."""

    normals: str = setting("adaptive", "how normals are estimated", choices=NORMAL_METHODS)
    refine: bool = setting(False, "calibrate after mapping, and correct the poses and the map")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RosetteSettings(_Sizes):
    """For `register_rosette`."""

    method: str = setting("auto", "ours, or the paper's", choices=("auto", "pattern"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RosetteFitSettings(Checked):
    """For `fit_rosette`."""

    sample_rate: float = setting(
        1e5, "firings a second, for a scan with no times", least=1e3, most=1e7
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class CalibrationSettings(Checked):
    """For `calibrate`."""

    method: str = setting(
        "auto", "patch moments, or the paper's neighbourhoods", choices=("auto", "published")
    )
    model: str = setting(
        "auto",
        "the bias model; auto takes the better on held-out patches",
        choices=("auto", "polynomial", "scaled_polynomial"),
    )
    pose_mode: str = setting(
        "scan",
        "one pose correction for each scan, each sequence or all (a mounting error), or none",
        choices=("scan", "sequence", "common", "none"),
    )
    deskew: str = _deskew_setting()
    patch_size: float | None = setting(
        None, "auto: side of a patch in metres (default: from the ranges)", least=0.01, most=100
    )
    loss: str = setting(
        "min_eigenvalue",
        "published: Eq. 7, Eq. 8, or their ratio, as in the authors' code",
        choices=("min_eigenvalue", "trace", "normalized_eigenvalue"),
    )
    radius: float = setting(0.4, "published: of a neighbourhood, in metres", above=0, most=5)
    flatness: float = setting(
        0.25, "published: most for eigenvalue 1 over 2; 0.01 keeps corners out", above=0, most=1
    )
    centres: int = setting(50_000, "published: most points tried as centres", least=100)
    steps: int = setting(100, "of the published method, or of your own optimiser", least=1)
    learning_rate: float = setting(1e-3, "published: of Adam", above=0)
    seed: int = setting(0, "published: seed of the thinning", least=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UrbanSettings(Checked):
    """For `register_urban`. Those marked "published" serve only the paper's methods."""

    method: str = setting(
        "auto", "ours, or one of the paper's", choices=("auto", "icp2d", "empc", "icp3d")
    )
    guess_error: float = setting(
        3.0, "how far an initial pose may be off, in metres", above=0, most=20
    )
    guess_error_deg: float = setting(4.0, "and in heading", above=0, most=30)
    max_tilt_deg: float = setting(20.0, "most that a cloud's z is from up", above=0, most=45)
    max_cells: int = setting(
        100_000_000,
        "refuse a larger grid or image; a survey has a cell for each square metre of its bounds",
        least=1,
    )
    voxel_size: float = setting(
        1 / 3, "published: of the downsampling, in metres", least=0.05, most=5
    )
    neighbours: int = setting(30, "published: points in a neighbourhood", least=3, most=200)
    max_variation: float = setting(0.05, "published: surface variation of a wall", above=0)
    egi_pixel_deg: float = setting(
        0.5, "published: pixel of the Extended Gaussian Image", least=0.1, most=5
    )
    egi_maxima: int = setting(10, "published: its maxima that are paired", least=2, most=30)
    pixel_size: float = setting(1 / 3, "published: of the edge map, in metres", least=0.05, most=5)
    min_edge_length: float = setting(
        2.0, "published: shorter edges are dropped, in metres", least=0
    )
    max_distance: float = setting(
        2.5, "published: icp2d's gate after its first step, in metres", above=0
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationSettings(Checked):
    """For `sim.simulate`."""

    sensor: str = setting("vlp16", "the LiDAR", choices=SENSORS)
    scans: int | None = setting(None, "how many scans (default: the whole route)", least=1)
    step: float | None = setting(
        None, "metres from one scan to the next (default: the scene's own)", least=0
    )
    noise: float = setting(0.01, "standard deviation of a range, in metres", least=0)
    dropout: float = setting(0.0, "share of the returns that are lost", least=0, below=1)
    bias: float = setting(
        0.0, "error of a range at 80 degrees of incidence, in metres; it grows as angle^4"
    )
    sweep_seconds: float = setting(
        0.1, "how long a scan takes; for Livox, also how many points it has", least=0.01, most=5
    )
    sweep_motion: bool = setting(False, "move the sensor during each sweep")
    seed: int = setting(0, "seed of the scene's layout and of the noise", least=0, below=2**31)
