"""The output map: submaps fill on the device, wait on the host or on disk, and merge at the end."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxlidar.geometry import fusion, voxel_map
from jaxlidar.geometry.voxel_keys import voxel_keys
from jaxlidar.geometry.voxel_map import ROUGH, VoxelMap
from jaxlidar.host_poses import moved
from jaxlidar.io.cloud import Cloud
from jaxlidar.runtime.kernels import in_parallel, kernel, to_device
from jaxlidar.runtime.spill import Spill
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.slam.maps import intensity_rgb as colouring
from jaxlidar.workflows.slam.maps.carving import Carver
from jaxlidar.workflows.slam.samples import Sample, corrected

_SCANS_OF_ROOM = 8  # a submap holds at least this many scans with no voxel in common
_LEAST_SCAN = 16384  # points; thinner scans share the shapes of this size
_SUBMAP_VOXELS = 30  # of the odometry, from a submap's first scan to its last
_MERGED_AT_ONCE = 120_000  # points
_MERGE_TILE, _BUCKETS = 16, 4096  # voxels across a tile; groups into which the tiles are hashed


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
        self._submaps: list[Submap] = []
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

    def take_final(self) -> list[Submap]:
        """Hands over the frozen submaps that no later scan can change."""
        count = max(len(self._submaps) - (self._carver.waiting if self._carver else 0), 0)
        final, self._submaps = self._submaps[:count], self._submaps[count:]
        return final

    def finished(self) -> list[Submap]:
        """All submaps that were not taken."""
        self.freeze()
        if self._carver:
            self._carver.judge_last()
        return self._submaps

    def freeze(self) -> None:
        """Moves the open submap, if there is one, to the host."""
        if self._voxels is not None:
            size, *arrays = jax.device_get(_contents(self._voxels))
            points, normals, weights, rough = (a[:size].copy() for a in arrays)
            moving, intensity_rgb = np.zeros(size, bool), self._intensity_rgb.means(size)
            if self._carver:
                facing = np.where(rough[:, None], 0, normals)
                moving = self._carver.close(points, facing, np.linalg.inv(self._anchor_from_world))
            self._submaps.append(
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


def merge(submaps: Iterable[Submap], world_from_scans: np.ndarray, voxel_size: float) -> Cloud:
    """One cloud with a point for each surface in each voxel, without what moved.

    Its fields are `count`, `rough`, and the intensity and colour if there are any.
    """
    columns: list[np.ndarray] = []
    shares = _shares(submaps, world_from_scans, voxel_size)
    for parts in in_parallel(lambda share: _merged(share, world_from_scans, voxel_size), shares):
        columns = columns or [part[:0].copy() for part in parts]
        for column, part in zip(columns, parts, strict=True):  # in place: the map is held only once
            column.resize((len(column) + len(part), *part.shape[1:]), refcheck=False)
            column[len(column) - len(part) :] = part
    if not columns:
        return Cloud(np.zeros((0, 3)), normals=np.zeros((0, 3), np.float32), name="map")
    points, normals, count, rough, intensity_rgb = columns
    fields = {"count": count, "rough": rough} | colouring.as_fields(intensity_rgb)
    return Cloud(points, fields, normals, name="map")


def _shares(
    submaps: Iterable[Submap], world_from_scans: np.ndarray, voxel_size: float
) -> Iterator[list[Submap]]:
    """What stood still in the submaps, a share of the tiles at a time; no voxel is in two shares."""
    spill, kept, width = Spill("the submaps until they are merged"), [], 0
    totals = np.zeros(_BUCKETS + 1, int)
    for submap in submaps:
        world = moved(world_from_scans[submap.anchor], submap.points)
        x, y = np.floor(world[:, :2].T / voxel_size).astype(int) // _MERGE_TILE
        buckets = np.where(submap.moving, _BUCKETS, (x + 7919 * y) % _BUCKETS).astype(np.uint16)
        order = np.argsort(buckets, kind="stable")
        starts = np.searchsorted(buckets[order], np.arange(_BUCKETS + 1, dtype=np.uint16))
        arrays = spill.put(array.take(order[: starts[-1]], axis=0) for array in submap[1:])
        kept.append((submap.anchor, arrays, starts.astype(np.int32)))
        totals, width = totals + starts, max(width, submap.intensity_rgb.shape[1])
    cuts = np.unique(totals // _MERGED_AT_ONCE, return_index=True)[1]
    for first, last in itertools.pairwise([*cuts, _BUCKETS]):
        share = [
            Submap(anchor, *spill.get(arrays, slice(starts[first], starts[last])))
            for anchor, arrays, starts in kept
            if starts[first] < starts[last]
        ]
        if share:  # every share gets the same columns
            widened = colouring.joined([share[0].intensity_rgb], width)
            yield [share[0]._replace(intensity_rgb=widened), *share[1:]]


def _merged(
    submaps: list[Submap], world_from_scans: np.ndarray, voxel_size: float
) -> list[np.ndarray]:
    """Points, normals, counts, roughness, and intensity and colour."""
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
    intensity_rgb = colouring.joined([part.intensity_rgb for part in submaps])
    sums = sums[:, kept]
    return [
        (sums[:3] / total[kept]).T,
        (sums[3:] / lengths[kept]).astype(np.float32).T,
        total[kept].astype(np.uint32),
        is_rough[kept].astype(np.uint8),
        colouring.averaged(rows, intensity_rgb, weights)[kept],
    ]


@functools.partial(kernel, static_argnums=0)
def _empty(capacity: int, voxel_size: Array) -> VoxelMap:
    return voxel_map.empty(capacity, voxel_size, covariances=False)


_fuse = kernel(fusion.fuse, donate_argnums=0)
_contents = kernel(fusion.contents)
