"""The scans whose beams vote on another scan's returns: many near it in time, and a few far."""

import jax
import numpy as np

from jaxlidar.runtime.kernels import to_device
from jaxlidar.slam import moving
from jaxlidar.workflows.slam.maps.carving import tally, view_of
from jaxlidar.workflows.slam.maps.placed import PlacedScans

_WIDEST_STRIDE = 32  # scans between the farthest voters


class Voters:
    """`count` for each scan. Only the last views are kept, so scans should be asked for in order."""

    def __init__(self, scans: PlacedScans, voxel_size: float, count: int) -> None:
        self._scans, self._size, self._count = scans, voxel_size, count
        self._stretches = np.cumsum(scans.track.doubtful)
        self._able = np.flatnonzero(
            [k in scans.store and on for k, on in enumerate(scans.track.used)]
        )
        self._views: dict[int, moving.View] = {}

    def votes(self, index: int, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """(4, N) `moving.Votes` on points of scan `index`. None are cast across a doubtful step."""
        others = self._able[self._stretches[self._able] == self._stretches[index]]
        # Every second scan votes twice as far away, and so on; each view is then made only once.
        strides = np.gcd(others, _WIDEST_STRIDE)
        chosen = others[
            np.argsort(np.abs(others - index) / strides, kind="stable")[: self._count + 1]
        ]
        self._views = {k: self._views.get(k) or self._view(k) for k in chosen.tolist()}
        chosen, poses = chosen[chosen != index], self._scans.track.poses
        from_scan = to_device(list(np.linalg.inv(poses[chosen]) @ poses[index]))
        views = [(self._views[k], pose) for k, pose in zip(chosen, from_scan, strict=True)]
        channels = np.vstack([points.T, normals.T], dtype=np.float32)
        return tally(channels, views, self._size)

    def _view(self, index: int) -> moving.View:
        sample = jax.device_put(self._scans.sample(index))
        return view_of(sample, self._size, self._scans.store.nearest(index))
