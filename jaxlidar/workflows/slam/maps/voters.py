"""The scans whose beams vote on another scan's returns: many near it in time, and a few far."""

import functools

import numpy as np

from jaxlidar.slam import moving
from jaxlidar.workflows.slam.maps.carving import CHUNK, tally, view_of
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_WIDEST_STRIDE = 32  # scans between the farthest voters
_SMALL_CHUNK = 4096  # for thin scans


class Voters:
    """`count` for each scan. Only the last views are kept, so scans should come about in order."""

    def __init__(self, scans: PlacedScans, voxel_size: float, count: int) -> None:
        self._poses, self._size, self._count = scans.track.poses, voxel_size, count
        self._stretches = np.cumsum(scans.track.doubtful)
        self._able = np.flatnonzero(
            [k in scans.store and on for k, on in enumerate(scans.track.used)]
        )
        self._view = functools.lru_cache(2 * count)(functools.partial(_view, scans, voxel_size))

    def votes(self, index: int, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """(4, N) `moving.Votes` on points of scan `index`. None are cast across a doubtful step."""
        others = self._able[self._stretches[self._able] == self._stretches[index]]
        # Every second scan votes twice as far away, and so on; each view is then made only once.
        strides = np.gcd(others, _WIDEST_STRIDE)
        chosen = others[
            np.argsort(np.abs(others - index) / strides, kind="stable")[: self._count + 1]
        ]
        chosen = chosen[chosen != index]
        from_scan = np.linalg.inv(self._poses[chosen]) @ self._poses[index]
        views = list(zip(map(self._view, chosen.tolist()), from_scan, strict=True))
        channels = np.vstack([points.T, normals.T], dtype=np.float32)
        chunk = CHUNK if len(points) > CHUNK // 2 else _SMALL_CHUNK
        return tally(channels, views, self._size, chunk)


def _view(scans: PlacedScans, voxel_size: float, index: int) -> moving.View:
    sample = scans.sample(index)
    assert sample is not None
    return view_of(sample, voxel_size, scans.store.nearest(index))
