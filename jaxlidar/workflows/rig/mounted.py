"""A further LiDAR's scans, tied to the first's."""

from typing import Any, NamedTuple

import numpy as np

from jaxlidar.adjust import Sample
from jaxlidar.depth.beams import error_directions
from jaxlidar.geometry.vectors import Vec
from jaxlidar.host_poses import moved, rotated
from jaxlidar.runtime.kernels import in_parallel
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.observations import Part, as_sample, averaged, quota
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track


class Mounted(NamedTuple):
    """Each of its scans keeps its place beside the nearest of the first LiDAR's, wherever that is moved.

    Attributes:
      scans: in their own frame, with their own sweeps and model.
      owners: (M,) those nearest scans.
      owner_from_scan: (M, 4, 4).
      settings: with which they were prepared.
      number: of this LiDAR; the first is 0.
      time_offset: the seconds to add to their times.
      origin: how to read them again, as in `origins`.
    """

    scans: PlacedScans
    owners: np.ndarray
    owner_from_scan: np.ndarray
    settings: MapSettings
    number: int
    time_offset: float
    origin: dict[str, Any] | None

    def following(self, first: Track) -> PlacedScans:
        """Its scans, with the first LiDAR's on this track."""
        own, poses = self.scans.track, first.poses[self.owners] @ self.owner_from_scan
        return self.scans._replace(
            track=own._replace(poses=poses, used=own.used & first.used[self.owners])
        )

    def observed(self, voxel_size: float, share: float, offsets: np.ndarray) -> Sample:
        """As points of the `owners`, with those `offsets` put in that the adjustment takes out of them."""
        most = round(share * quota(len(self.owners)))

        def reduced(row: int) -> Part:
            points, normals = averaged(*self.scans.returns(row), voxel_size, most, row)
            pose = self.owner_from_scan[row].astype(np.float32)
            return moved(pose, points.T).T, rotated(pose, normals.T).T

        sample = as_sample(list(in_parallel(reduced, range(len(self.owners)))))
        errors = np.array(error_directions(Vec(*sample.points))[:2])
        return sample._replace(
            points=sample.points + np.tensordot(offsets, errors, 1).astype(np.float32),
            scans=self.owners[sample.scans].astype(np.int32),
        )
