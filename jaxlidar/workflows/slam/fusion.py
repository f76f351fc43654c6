"""The output map: submaps fill on the device, are frozen on the host, and merge at the end."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.geometry import fusion, voxel_map
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.geometry.voxel_map import ROUGH, VoxelMap
from jaxlidar.host_poses import moved
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import kernel, to_device
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.maps import intensity_rgb as colouring
from jaxlidar.workflows.slam.maps.carving import Carver
from jaxlidar.workflows.slam.samples import Sample, corrected

_SCANS_OF_ROOM = 8  # a submap holds at least this many scans with no voxel in common
_LEAST_SCAN = 16384  # points; thinner scans share the shapes of this size
_SUBMAP_VOXELS = 30  # of the odometry, from a submap's first scan to its last
_MERGED_AT_ONCE = 2_000_000
_MERGE_TILE = 64  # voxels


class Submap(NamedTuple):
    """Voxel averages in the frame of scan `anchor`. Normals of rough voxels point at the sensor.

    `intensity_rgb` are as in `maps.intensity_rgb`, and `moving` marks the trails of moving things.
    """

    anchor: int
    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray
    rough: np.ndarray
    intensity_rgb: np.ndarray
    moving: np.ndarray


class Fuser:
    """Averages registered scans into voxels, one submap at a time."""

    def __init__(
        self, voxel_size: float, odometry_voxel_size: float = np.inf, keep_moving: bool = True
    ) -> None:
        self.submaps: list[Submap] = []
        self._size, self._longest = voxel_size, _SUBMAP_VOXELS * odometry_voxel_size
        self._voxels: VoxelMap | None = None
        self._anchor, self._anchor_from_world = 0, np.eye(4)
        self._most = 0  # voxels that can be in use; the device is asked only when that matters
        self._intensity_rgb = colouring.IntensityRgbSums(0)
        self._carver = None if keep_moving else Carver(voxel_size)

    def add(
        self,
        index: int,
        sample: Sample,
        world_from_sensor: np.ndarray,
        intensity_rgb: np.ndarray | None = None,
    ) -> None:
        """Adds scan `index`, first starting a new submap if this one is full or far."""
        capacity = len(self._voxels.sums) if self._voxels else 0
        away = np.linalg.norm((self._anchor_from_world @ world_from_sensor)[:3, 3]) > self._longest
        if self._voxels and self._most + len(sample.valid) > capacity:
            self._most = int(jax.device_get(self._voxels.needed))
        if away or self._most + len(sample.valid) > capacity:
            self.freeze()
        self._most += len(sample.valid)
        if self._voxels is None:
            capacity = _SCANS_OF_ROOM * max(len(sample.valid), _LEAST_SCAN)
            self._voxels = _empty(capacity, to_device(self._size))
            self._intensity_rgb = colouring.IntensityRgbSums(capacity)
            self._anchor, self._anchor_from_world = index, np.linalg.inv(world_from_sensor)
        pose = to_device(self._anchor_from_world @ world_from_sensor)
        self._voxels, rows = _fuse(self._voxels, sample.points, sample.normals, sample.valid, pose)
        if intensity_rgb is not None:
            self._intensity_rgb.add(rows, intensity_rgb)
        if self._carver:
            self._carver.look(sample, world_from_sensor)

    def doubt(self, is_new: bool) -> None:
        """Notes that the step to the next scan is in doubt; `is_new` if the last one was not."""
        if is_new:
            self.freeze()  # a submap lies on one side of a break
        if self._carver:
            self._carver.forget()

    def finished(self) -> list[Submap]:
        """All submaps."""
        self.freeze()
        if self._carver:
            self._carver.judge_last()
        return self.submaps

    def freeze(self) -> None:
        """Moves the open submap, if there is one, to the host."""
        if self._voxels is not None:
            size, *arrays = jax.device_get(_contents(self._voxels))
            points, normals, weights, rough = (a[:size].copy() for a in arrays)
            moving, intensity_rgb = np.zeros(size, bool), self._intensity_rgb.means(size)
            if self._carver:
                facing = np.where(rough[:, None], 0, normals)
                moving = self._carver.close(points, facing, np.linalg.inv(self._anchor_from_world))
            self.submaps.append(
                Submap(self._anchor, points, normals, weights, rough, intensity_rgb, moving)
            )
            self._voxels, self._most = None, 0


def submaps_of(
    samples: Iterable[Sample | None], poses: np.ndarray, voxel_size: float, model: DepthModel | None
) -> list[Submap]:
    """The submaps of scans whose poses are known, corrected by `model`."""
    fuser = Fuser(voxel_size)
    for index, sample in enumerate(samples):
        if sample is not None:
            fuser.add(index, corrected(jax.device_put(sample), model), poses[index])
    return fuser.finished()


def merge(submaps: list[Submap], world_from_scans: np.ndarray, voxel_size: float) -> Cloud:
    """One cloud with a point for each surface in each voxel, without what moved.

    Its fields are `count`, `rough`, and the intensity and colour if there are any.
    It may empty `submaps`, to save memory.
    """
    if all(submap.moving.all() for submap in submaps):
        return Cloud(np.zeros((0, 3)), normals=np.zeros((0, 3), np.float32), name="map")
    passes = sum(len(submap.points) for submap in submaps) // _MERGED_AT_ONCE + 1
    if passes == 1:
        still = [_some(s, np.flatnonzero(~s.moving)) if s.moving.any() else s for s in submaps]
        return _with_intensity_rgb(_merged(still, world_from_scans, voxel_size))

    # A long run is merged a share of its tiles at a time, so that little is in float64 at once.
    shares = []
    for submap in submaps:
        world = moved(world_from_scans[submap.anchor], submap.points)
        tiles = np.floor(world[:, :2] / voxel_size).astype(int) // _MERGE_TILE
        shares.append(np.where(submap.moving, passes, tiles @ (1, 7919) % passes).astype(np.uint16))
    parts = []
    for share in range(passes):
        rows = (np.flatnonzero(own == share) for own in shares)
        some = [_some(s, r) for s, r in zip(submaps, rows, strict=True) if len(r)]
        parts += [_merged(some, world_from_scans, voxel_size)] if some else []
    submaps.clear()
    fields = {key: np.concatenate([p.fields[key] for p in parts]) for key in ("count", "rough")}
    fields["intensity_rgb"] = colouring.joined([part.fields["intensity_rgb"] for part in parts])
    points, normals = (
        np.concatenate([getattr(p, key) for p in parts]) for key in ("points", "normals")
    )
    return _with_intensity_rgb(Cloud(points, fields, normals, name="map"))


def _some(submap: Submap, rows: np.ndarray) -> Submap:
    return Submap(submap.anchor, *(array.take(rows, axis=0) for array in submap[1:]))


def _with_intensity_rgb(cloud: Cloud) -> Cloud:
    fields = dict(cloud.fields)
    fields |= colouring.as_fields(fields.pop("intensity_rgb"))
    return dataclasses.replace(cloud, fields=fields)


def _merged(submaps: list[Submap], world_from_scans: np.ndarray, voxel_size: float) -> Cloud:
    pairs = [(world_from_scans[submap.anchor], submap) for submap in submaps]
    points = np.hstack([moved(pose, part.points).T for pose, part in pairs])
    normals = np.hstack(
        [
            pose[:3, :3].astype(np.float32) @ part.normals.T.astype(np.float32)
            for pose, part in pairs
        ]
    )
    weights = np.concatenate([part.weights for part in submaps])
    rough = np.concatenate([part.rough for part in submaps])

    keys = voxel_keys(points.T, voxel_size) * 8
    keys += np.where(rough, ROUGH, voxel_map.face_of(normals.T, np))
    keys, rows = np.unique(keys, return_inverse=True)
    total = np.bincount(rows, weights)
    sums = np.array([np.bincount(rows, weights * values) for values in (*points, *normals)])
    # A rough point is the noise of a surface if one shares its voxel; those sort just before it.
    is_rough = keys % 8 == ROUGH
    lengths = np.linalg.norm(sums[3:], axis=0)
    kept = ~(is_rough & (np.diff(keys // 8, prepend=-1) == 0)) & (lengths > 0)
    fields = {"count": total[kept].astype(np.uint32), "rough": is_rough[kept].astype(np.uint8)}
    intensity_rgb = colouring.joined([part.intensity_rgb for part in submaps])
    fields["intensity_rgb"] = colouring.averaged(rows, intensity_rgb, weights)[kept]
    sums = sums[:, kept]
    mean_normals = (sums[3:] / lengths[kept]).astype(np.float32)
    return Cloud((sums[:3] / total[kept]).T, fields, mean_normals.T, name="map")


@functools.partial(kernel, static_argnums=0)
def _empty(capacity: int, voxel_size: Array) -> VoxelMap:
    return voxel_map.empty(capacity, voxel_size, covariances=False)


_fuse = kernel(fusion.fuse, donate_argnums=0)
_contents = kernel(fusion.contents)
