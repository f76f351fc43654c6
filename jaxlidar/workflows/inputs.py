"""What the workflows accept as a scan or as a recording."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import coordinates
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import ScanSequence, read, read_sequence

Scan = PathLike | Cloud | np.ndarray
Scans = PathLike | Iterable[Scan]


def one_cloud(scan: Scan, name: str = "<array>") -> Cloud:
    """A file read, or an array or cloud taken as it is."""
    return read(scan) if isinstance(scan, str | os.PathLike) else as_cloud(scan, name)


class Clouds:
    """A recording, or an iterable of files, clouds and arrays, as clouds one at a time."""

    def __init__(self, scans: Scans) -> None:
        if isinstance(scans, Cloud):
            raise InputError(scans.name, "is one cloud, where a list of scans is expected")
        is_path = isinstance(scans, str | os.PathLike)
        self.name = str(scans) if is_path else "scans"
        self._scans: Any = read_sequence(scans) if is_path else scans  # type: ignore[arg-type]
        if isinstance(scans, Clouds):
            self.name, self._scans = scans.name, scans._scans
        self.times: np.ndarray | None = getattr(self._scans, "times", None)

    def __len__(self) -> int:
        return len(self._scans)

    def __iter__(self) -> Iterator[Cloud]:
        for index, scan in enumerate(self._scans):
            yield one_cloud(scan, f"scan {index}")

    @property
    def names(self) -> list[str]:
        """The scans' files, or their numbers."""
        if isinstance(self._scans, ScanSequence):
            return self._scans.names
        items = enumerate(self._scans)
        return [str(s if isinstance(s, str | os.PathLike) else index) for index, s in items]

    def repeatable(self) -> "Clouds":
        """Itself, once scans that can be iterated only once have been gathered in memory."""
        if not hasattr(self._scans, "__getitem__"):
            self._scans = list(self._scans)
        if not len(self):
            raise InputError(self.name, "there are none")
        return self

    def some(self, rows: Iterable[int]) -> Iterator[Cloud]:
        """Only these scans, of a repeatable recording."""
        if isinstance(self._scans, ScanSequence):
            return self._scans.some(rows)
        return (one_cloud(self._scans[row], f"scan {row}") for row in rows)


def in_sensor_frame(cloud: Cloud) -> tuple[Cloud, np.ndarray]:
    """The cloud as seen from its PCD viewpoint, and the rotation back; most have none."""
    if "viewpoint" not in cloud.metadata or not any(cloud.metadata["viewpoint"][3:]):
        return cloud, np.eye(3)
    from scipy.spatial.transform import Rotation  # slow to import, and rarely needed

    x, y, z, w, *vector = cloud.metadata["viewpoint"]
    rotation = Rotation.from_quat([*vector, w]).as_matrix()
    points = np.where(cloud.valid[:, None], cloud.points - (x, y, z), 0.0) @ rotation
    return dataclasses.replace(cloud, points=points, metadata={}), rotation


def distortion(cloud: Cloud) -> str | None:
    """Why a cloud's coordinates are no lengths, by its reference system or by their looks."""
    if cause := cloud.metadata.get("distortion"):
        return f"{cause}; {coordinates.REPROJECT}"
    if "units" in cloud.metadata:
        return None
    return coordinates.degrees(coordinates.some_returns(cloud))


def require_lengths(cloud: Cloud) -> None:
    """Refuses a cloud in degrees, in Web Mercator or the like."""
    if cause := distortion(cloud):
        raise InputError(cloud.name, cause)


def far_from_origin(distances: np.ndarray) -> bool:
    """Whether points at these distances are in a map's frame: no sensor sees only that far."""
    return bool(len(distances) >= 3 and distances.min() > 250.0)


def require_sensor_frame(name: str, distances: np.ndarray) -> None:
    """Refuses a scan whose returns are at these distances if they are in a map's frame."""
    if far_from_origin(distances):
        raise InputError(
            name,
            f"is not in the sensor's frame: its points are over {distances.min():.0f} m from the "
            "origin. Give the scans as they were recorded, before any pose was applied",
        )
