"""Scans whose poses are known: corrected, deskewed and fused into the finished map."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import prefetched, to_device
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds, Scans
from jaxlidar.workflows.slam.fusion import Fuser, Submap, merge
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.samples import Prepared, Sample, placed_sample, with_true_normals
from jaxlidar.workflows.slam.sweeps import Skew

_UNPLACED = {"lost", "no_pose", "too_few_points", "within_break"}

SampleWithColours = tuple[Sample | None, np.ndarray | None]


class Track(NamedTuple):
    """Where each scan of a recording was taken.

    Attributes:
      poses: (N, 4, 4) world-from-sensor, at the middle of each sweep.
      sweeps: (N, 5, 6) as in `slam.Info`; None leaves the scans as they are.
      used: (N,) which scans belong in the map.
      doubtful: (N,) which were reached by a step that is in doubt.
      skew: what gives the points their phases, if it was found from the map.
    """

    poses: np.ndarray
    sweeps: np.ndarray | None
    used: np.ndarray
    doubtful: np.ndarray
    skew: Skew | None = None

    @classmethod
    def of(cls, result: MapResult) -> "Track":
        """That of a run."""
        return cls(
            poses=result.poses,
            sweeps=result.sweeps,
            used=np.array([not _UNPLACED & set(scan.flags) for scan in result.scans]),
            doubtful=np.array(["doubtful" in scan.flags for scan in result.scans]),
            skew=result.sensor.skew,
        )

    def some(self, rows: np.ndarray) -> "Track":
        """Only these scans."""
        sweeps = None if self.sweeps is None else self.sweeps[rows]
        return Track(self.poses[rows], sweeps, self.used[rows], self.doubtful[rows], self.skew)


class PlacedScans(NamedTuple):
    """Stored scans with their track, and the model that corrects them."""

    store: ScanStore
    track: Track
    model: DepthModel | None

    def sample(self, index: int) -> Sample | None:
        """A scan's dense sample, corrected and deskewed; None if it is not in the map."""
        return self.with_intensity_rgb(index)[0]

    def returns(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) points and normals of that sample, on the host."""
        if (sample := self.sample(index)) is None:
            return np.zeros((0, 3), np.float32), np.zeros((0, 3), np.float32)
        points, normals, valid = jax.device_get(sample)
        return points.compress(valid, axis=0), normals.compress(valid, axis=0)

    def with_intensity_rgb(self, index: int) -> SampleWithColours:
        """That sample, with its intensity and colour."""
        if index not in self.store or not self.track.used[index]:
            return None, None
        scan, track = self.store.get(index), self.track
        dense: Any = scan.dense
        phases = scan.phases and scan.phases[0]
        if track.skew:
            phases = track.skew.phases(dense.points, scan.first_azimuth)
        sweep = None if track.sweeps is None or phases is None else (phases, track.sweeps[index])
        return placed_sample(dense, sweep, _on_device(self.model)), scan.intensity_rgb


class _InARow(ScanStore):
    def __init__(self, parts: Sequence[PlacedScans]) -> None:
        super().__init__()
        self._places = [(part, row) for part in parts for row in range(len(part.track.poses))]

    def __contains__(self, index: int) -> bool:
        scans, row = self._places[index]
        return row in scans.store and bool(scans.track.used[row])

    def get(self, index: int) -> Prepared:
        scans, row = self._places[index]
        sample, intensity_rgb = scans.with_intensity_rgb(row)
        return Prepared("", 0, "pca", sample, sample, intensity_rgb=intensity_rgb)  # type: ignore[arg-type]

    def first_azimuths(self, count: int) -> np.ndarray:
        return np.zeros(count)


def in_a_row(parts: Sequence[PlacedScans]) -> PlacedScans:
    """Those of several recordings, each corrected and deskewed in its own way. No step joins two."""
    columns = zip(
        *((own.track.poses, own.track.used, own.track.doubtful) for own in parts), strict=True
    )
    poses, used, doubtful = map(np.concatenate, columns)
    doubtful[np.cumsum([len(own.track.poses) for own in parts])[:-1]] = True
    return PlacedScans(_InARow(parts), Track(poses, None, used, doubtful), None)


@functools.lru_cache(maxsize=1)
def _on_device(model: DepthModel | None) -> DepthModel | None:
    return None if model is None or model.is_zero else to_device(model)


def fused(samples: Iterable[SampleWithColours], track: Track, settings: Any) -> Cloud:
    """The map of each scan's sample, at the sizes that `settings` has filled in."""
    fuser = Fuser(settings.map_voxel_size or 1.0, settings.voxel_size or 1.0, settings.keep_moving)

    def submaps() -> Iterator[Submap]:
        for index, (sample, intensity_rgb) in enumerate(samples):
            if track.doubtful[index]:
                fuser.doubt(is_new=not track.doubtful[index - 1])
            if sample is not None:
                fuser.add(index, jax.device_put(sample), track.poses[index], intensity_rgb)
            yield from fuser.take_final()
        yield from fuser.finished()

    return merge(submaps(), track.poses, settings.map_voxel_size)


def read_along(
    scans: Scans, track: Track, settings: MapSettings, model: DepthModel | None = None
) -> tuple[Preparer, Iterator[Prepared]]:
    """Each scan, with the normals that it has once it is deskewed; and what prepares them."""
    clouds, deskew = Clouds(scans), "off" if track.sweeps is None else settings.deskew
    prepare = Preparer(dataclasses.replace(settings, deskew=deskew), clouds.times, model=model)

    def read(index: int, cloud: Cloud) -> Prepared:
        scan = prepare(cloud)
        if track.sweeps is None:
            return scan
        return with_true_normals(scan, to_device(track.sweeps[index]))

    return prepare, prefetched(map(read, range(len(track.poses)), prepare.primed(clouds)))
