"""The files that are made from a finished map's scans."""

import collections
import dataclasses
import math
import numbers
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.files import PathLike
from jaxlidar.io.formats.nav2 import image_of
from jaxlidar.io.outputs.atomic import staged
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.placed import PlacedScans

if TYPE_CHECKING:
    from jaxlidar.workflows.rig.mounted import Mounted
    from jaxlidar.workflows.slam.maps.returns import Returns

_RESOLUTIONS = (0.01, 10.0)  # metres


class Reading(NamedTuple):
    """One recording of a map, with its scans as they are placed and the settings that it was mapped with.

    `others` are the rig's further LiDARs, each with its scans.
    """

    clouds: Clouds
    scans: PlacedScans
    settings: MapSettings
    others: Sequence[tuple[Clouds, "Mounted"]] = ()


@dataclasses.dataclass(frozen=True)
class Products:
    """Those that were asked for, as `build_map` names them. Bad ones are refused before the mapping."""

    dense: PathLike | None = None
    clean: bool = False
    occupancy: PathLike | None = None
    occupancy_band: tuple[float, float] | None = None
    occupancy_resolution: float | None = None

    def __post_init__(self) -> None:
        if self.clean and self.dense is None:
            raise InputError("clean", "leaves returns out of the dense cloud, so it needs --dense")
        for name in ("occupancy_band", "occupancy_resolution"):
            if getattr(self, name) is not None and self.occupancy is None:
                raise InputError(name, "is for the occupancy grid, so it needs --occupancy")
        if self.occupancy_band is not None and not _is_band(self.occupancy_band):
            raise InputError("occupancy_band", "must be two heights in metres, the lower first")
        size, (finest, coarsest) = self.occupancy_resolution, _RESOLUTIONS
        if size is not None and not (_is_number(size) and finest <= size <= coarsest):
            raise InputError("occupancy_resolution", f"must be from {finest} to {coarsest:g} m")
        if self.dense is not None:
            _check_new(_named("dense", self.dense, (".laz", ".las")))
        if self.occupancy is not None:
            path = _named("occupancy", self.occupancy, (".yaml", ".yml"))
            _check_new(path)
            _check_new(image_of(path))

    @property
    def are_wanted(self) -> bool:
        """Whether there are any, so that the scans will be read once more."""
        return self.dense is not None or self.occupancy is not None

    def write(
        self, readings: Sequence[Reading], to_output: np.ndarray, result: MapResult
    ) -> MapResult:
        """Writes them in the frame of `result`, which it returns with what they add to it.

        `to_output` (N, 4, 4) takes each scan's points there. It has a projection's scale, if any.
        """
        if not self.are_wanted:
            return result
        from jaxlidar.workflows.slam.maps import classes, dense, occupancy  # slow ones

        grid, counts = None, np.zeros(256, int)
        if self.occupancy is not None:
            options = self.occupancy_band, self.occupancy_resolution
            used = np.concatenate([reading.scans.track.used for reading in readings])
            grid = occupancy.Grid(result, to_output[used], *options)

        def noted() -> Iterator["Returns"]:
            for part in _returns(readings, to_output, result):
                counts[:] += np.bincount(part.classes, minlength=len(counts))
                if grid:
                    grid.add(part.cloud.points, part.classes, part.origin)
                yield part

        if self.dense is None:
            collections.deque(noted(), maxlen=0)
        else:
            is_rig = any(reading.others for reading in readings)
            dense.write_dense(self.dense, noted(), to_output, result, self.clean, is_rig)
        report = grid.write(Path(self.occupancy)) if grid and self.occupancy else None
        return dataclasses.replace(result, classes=classes.by_name(counts), occupancy=report)


def _returns(
    readings: Sequence[Reading], to_output: np.ndarray, result: MapResult
) -> Iterator["Returns"]:
    """A further LiDAR's go by the number and the clock of the first's scans."""
    from jaxlidar.workflows.slam.maps.returns import read_returns

    first = 0
    for clouds, scans, settings, others in readings:
        own = to_output[first:][: len(scans.track.used)]
        for part in read_returns(clouds, scans, own, settings, result.gravity):
            yield part._replace(scan=first + part.scan)
        for theirs, other in others:
            placed, poses = other.following(scans.track), own[other.owners] @ other.owner_from_scan
            for part in read_returns(theirs, placed, poses, other.settings, result.gravity):
                scan, times = first + int(other.owners[part.scan]), part.times + other.time_offset
                yield part._replace(scan=scan, times=times, sensor=other.number)
        first += len(own)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _is_band(band: Any) -> bool:
    is_pair = isinstance(band, tuple | list | np.ndarray) and np.shape(band) == (2,)
    return is_pair and all(map(_is_number, band)) and band[0] < band[1]


def _named(keyword: str, path: PathLike, suffixes: tuple[str, ...]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(keyword, f"must be the name of a new {suffixes[0]} file, not {path!r}")
    if Path(path).suffix.lower() not in suffixes:
        raise OutputError(path, f"must end in {' or '.join(suffixes)}")
    return Path(path)


def _check_new(path: Path) -> None:
    if os.path.lexists(path):
        raise OutputError(path, "exists already; choose another name")
    with staged(path.parent):
        pass
