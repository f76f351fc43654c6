"""What the workflows accept as a scan or as a recording."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.io.files import PathLike, read
from jaxlidar.io.sequence import read_sequence

Scan = PathLike | Cloud | np.ndarray
Scans = PathLike | Iterable[Scan]


def one_cloud(scan: Scan, name: str = "<array>") -> Cloud:
    """A file read, or an array or cloud taken as it is."""
    return read(scan) if isinstance(scan, str | os.PathLike) else as_cloud(scan, name)


class Clouds:
    """A folder, a glob, or an iterable of files, clouds and arrays, as clouds one at a time."""

    def __init__(self, scans: Scans) -> None:
        if isinstance(scans, Cloud):
            raise InputError(scans.name, "is one cloud, where a list of scans is expected")
        self._scans: Any = read_sequence(scans) if isinstance(scans, str | os.PathLike) else scans
        self.count = len(self._scans) if isinstance(self._scans, Sized) else None
        self.times: np.ndarray | None = getattr(self._scans, "times", None)

    def __iter__(self) -> Iterator[Cloud]:
        for index, scan in enumerate(self._scans):
            yield one_cloud(scan, f"scan {index}")


def in_sensor_frame(cloud: Cloud) -> tuple[Cloud, np.ndarray]:
    """The cloud as seen from its PCD viewpoint, and the rotation back; most have none."""
    if "viewpoint" not in cloud.metadata or not any(cloud.metadata["viewpoint"][3:]):
        return cloud, np.eye(3)
    from scipy.spatial.transform import Rotation  # slow to import, and rarely needed

    x, y, z, w, *vector = cloud.metadata["viewpoint"]
    rotation = Rotation.from_quat([*vector, w]).as_matrix()
    points = np.where(cloud.valid[:, None], cloud.points - (x, y, z), 0.0) @ rotation
    return dataclasses.replace(cloud, points=points, metadata={}), rotation


def far_from_origin(distances: np.ndarray) -> bool:
    """Whether points at these distances are in a map's frame: no sensor sees only that far."""
    return bool(len(distances) >= 3 and distances.min() > 250.0)
