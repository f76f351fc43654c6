"""The settings as keywords, so that editors and type checkers see them.

Each class has the fields of its dataclass, but for those that its workflow takes by name.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypedDict, TypeVar

from jaxlidar.errors import InputError

Settings = TypeVar("Settings")


def resolved(
    kind: type[Settings], settings: Settings | None, keywords: Mapping[str, Any], **named: Any
) -> Settings:
    """`settings`, or else the defaults, changed by `keywords` and by the `named` that are not None."""
    changes = {**keywords, **{key: value for key, value in named.items() if value is not None}}
    if settings is None:
        return kind(**changes)
    if not isinstance(settings, kind):
        raise InputError("settings", f"must be a {kind.__name__}, not a {type(settings).__name__}")
    return dataclasses.replace(settings, **changes)  # type: ignore[type-var]


class ReadKeywords(TypedDict, total=False):
    """Of `ReadSettings`."""

    topic: str | None
    metadata: str | None
    columns: str | None
    bin_columns: int | None
    bin_type: str
    unit: str
    viewpoint: str
    sensor_model: str | None
    times: str | None
    scan_seconds: float
    skip_damaged: bool
    max_points: int
    max_header_bytes: int


class NormalKeywords(TypedDict, total=False):
    """Of `NormalSettings`."""

    threshold_deg: float
    noise: float | None
    neighbours: int


class RosetteKeywords(TypedDict, total=False):
    """Of `RosetteSettings`."""

    voxel_size: float | None
    map_voxel_size: float | None
    min_range: float | None
    max_range: float
    scan_points: int | None
    deskew: str
    loops: bool


class MapKeywords(RosetteKeywords, total=False):
    """Of `MapSettings`."""

    normals: str
    adjust: bool
    refine: bool
    level: bool
    keep_moving: bool


class RosetteFitKeywords(TypedDict, total=False):
    """Of `RosetteFitSettings`."""

    sample_rate: float


class CalibrationKeywords(TypedDict, total=False):
    """Of `CalibrationSettings`."""

    method: str
    beams: bool
    pose_mode: str
    deskew: str
    patch_size: float | None
    loss: str
    radius: float
    flatness: float
    max_variance: float | None
    shadow_deg: float
    drop_uncorrected: bool
    centres: int
    steps: int
    learning_rate: float
    seed: int


class PairKeywords(TypedDict, total=False):
    """Of `PairSettings`."""

    voxel_size: float | None


class UrbanKeywords(TypedDict, total=False):
    """Of `UrbanSettings`."""

    guess_error: float
    guess_error_deg: float
    max_tilt_deg: float
    max_cells: int
    voxel_size: float
    neighbours: int
    max_variation: float
    egi_pixel_deg: float
    egi_maxima: int
    pixel_size: float
    min_edge_length: float
    max_distance: float


class SimulationKeywords(TypedDict, total=False):
    """Of `SimulationSettings`."""

    sensor: str
    scans: int | None
    step: float | None
    noise: float
    dropout: float
    bias: float
    sweep_seconds: float
    sweep_motion: bool
    motion: str | None
    max_range: float | None
    imu: bool
    imu_mount: str
    imu_time_offset: float
    roughness: float
    divergence_deg: float
    foliage: int
    people: int
    vehicles: int
    intensity: bool
    seed: int
