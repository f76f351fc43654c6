"""Units of length. A cloud is in metres from the moment it is read until it is written."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.settings import ReadSettings

Units = tuple[float, float, float]  # metres in a file's unit of x, of y and of z

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
METRIC: Units = (1.0, 1.0, 1.0)


def in_metres(cloud: Cloud, settings: ReadSettings) -> Cloud:
    """A cloud as its reader gave it, converted from `unit` or else from its `claimed_units`."""
    metadata = dict(cloud.metadata)
    units = metadata.pop("claimed_units", None)
    if settings.unit != "auto":
        units = (METRES[settings.unit],) * 3
    if units is None or "units" in metadata:
        return cloud
    return _scaled(dataclasses.replace(cloud, metadata=metadata | {"units": units}), units)


def in_own_units(cloud: Cloud) -> Cloud:
    """What a writer is given: the cloud in the `units` of the file that it came from."""
    units = units_of(cloud)
    if units == METRIC:
        return cloud
    scaled = _scaled(cloud, 1 / np.array(units))
    with np.errstate(over="ignore", invalid="ignore"):  # there and back leaves 1.2 as 1.1999...
        return dataclasses.replace(scaled, points=np.round(scaled.points, 8))


def units_of(cloud: Cloud) -> Units:
    """Those in which a cloud is written."""
    x, y, z = cloud.metadata.get("units", METRIC)
    return x, y, z


def name_of(metres: float) -> str:
    """A unit's name, as `--unit` spells it; for any other, its length."""
    named = (name for name, length in METRES.items() if math.isclose(length, metres, rel_tol=1e-9))
    return next(named, f"{metres!r}m")


def comment_on(cloud: Cloud) -> list[str]:
    """For a PLY or PCD header, which has no field for units; nothing for metres."""
    units = units_of(cloud)
    return [] if units == METRIC else [" ".join(["units", *map(name_of, units)])]


def claim_of(comments: Iterable[list[str]]) -> dict[str, Units]:
    """The metadata for a header with the words of `comment_on` among its comments."""
    for words in comments:
        if len(words) == 4 and words[0] == "units":
            x, y, z = map(length_of, words[1:])
            if x and y and z:
                return {"claimed_units": (x, y, z)}
    return {}


def length_of(name: str) -> float | None:
    """The inverse of `name_of`; None for a word that is no unit."""
    try:
        length = METRES.get(name) or float(name[:-1] if name.endswith("m") else "")
    except ValueError:
        return None
    return length if 1e-6 <= length <= 1e4 else None


def _scaled(cloud: Cloud, factors: Units | np.ndarray) -> Cloud:
    if tuple(factors) == METRIC:
        return cloud
    metadata = dict(cloud.metadata)

    def moved(pose: tuple[float, ...]) -> tuple[float, ...]:
        return *np.multiply(pose[:3], factors).tolist(), *pose[3:]

    if "viewpoint" in metadata:
        metadata["viewpoint"] = moved(metadata["viewpoint"])
    if "stations" in metadata:
        metadata["stations"] = tuple(
            station._replace(viewpoint=moved(station.viewpoint)) for station in metadata["stations"]
        )
    with np.errstate(over="ignore", invalid="ignore"):
        return dataclasses.replace(cloud, points=cloud.points * factors, metadata=metadata)
