"""Takes a mapped run into a fixed frame."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.localization.anchoring import Anchored, Placer, Trajectory
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.placed import Track, read_along


class Run(NamedTuple):
    """A mapped recording, and what it takes to read its scans again."""

    result: MapResult
    track: Track
    clouds: Clouds
    model: DepthModel | None

    def anchored(self, place: Placer, initial: np.ndarray | None) -> tuple[Trajectory, Anchored]:
        """Its submaps, each given to `place`. `initial` is a guess at the first scan's pose."""
        path = Trajectory(
            self.track.poses, self.result.breaks, self.result.settings.voxel_size or 1
        )
        return path, path.anchored(path.submaps(self._points()), place, initial)

    def moved(self, anchored: Anchored, target: str) -> MapResult:
        """Its result with the new poses, flags and breaks; `target` is "map" or "survey"."""
        result, changes = self.result, anchored.poses @ np.linalg.inv(self.track.poses)
        scans = tuple(
            scan if is_placed else dataclasses.replace(scan, flags=(*scan.flags, "bridged"))
            for scan, is_placed in zip(result.scans, anchored.is_placed, strict=True)
        )
        imu = result.imu
        if imu is not None and imu.gravity is not None:
            imu = dataclasses.replace(imu, gravity=np.median(changes[:, :3, :3] @ imu.gravity, 0))
        return dataclasses.replace(
            result,
            poses=changes @ result.poses,
            scans=scans,
            breaks=anchored.breaks,
            imu=imu,
            placed_in=target,
        )

    def _points(self) -> Iterator[np.ndarray]:
        for _, sample in read_along(self.clouds, self.track, self.result.settings, self.model)[1]:
            points, _, valid = jax.device_get(sample or (np.zeros((0, 3)), None, []))
            yield points[np.asarray(valid, bool)]
