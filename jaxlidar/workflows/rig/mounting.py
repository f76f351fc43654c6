"""Fixes further LiDARs to a drafted run: each is placed along its path, refined, checked and joined."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlidar.host_poses import as_steps, levelling, moved, rotated, travelled
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.origins import origin_of
from jaxlidar.workflows.pairs.registration import register_to
from jaxlidar.workflows.pairs.target import Target
from jaxlidar.workflows.rig.findings import MOUNT_PARTS, MountReport
from jaxlidar.workflows.rig.mounted import Mounted
from jaxlidar.workflows.rig.path import Mount, Path
from jaxlidar.workflows.rig.refinement import PRIORS, Fit, Pairing
from jaxlidar.workflows.rig.search import SHOWN, cloud_of, lies_there, searched
from jaxlidar.workflows.rig.sources import Other
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, read_along
from jaxlidar.workflows.slam.maps.store import ScanStore

_CLEARLY_THINNER = 0.95  # ratio of the patches' thickness
_CLOCKS_DIFFER = 3.0  # standard deviations, within which they are taken to agree
_OPEN = np.array([0.1] * 3 + [0.02] * 3 + [0.01])  # standard deviations of a part that is not known
_ROUGH = np.append(PRIORS[:6], np.inf)  # by which a mount that was given may be off
_FAR = 10.0  # voxels of `register` along the path, after which a wrong mount has smeared the points
_AGREEMENT = 1.0  # voxels of `register`, by which it may move the points at a right mount
_CHECKED, _VIEWED, _UPRIGHT = 20, 6000, 0.7  # scans; points; the largest vertical part of a normal


class _Tried(NamedTuple):
    """A LiDAR at a refined mount."""

    scans: PlacedScans
    pairing: Pairing
    fit: Fit
    times: np.ndarray
    settings: MapSettings
    is_confirmed: bool


def mount(draft: Draft, others: Sequence[Other]) -> None:
    """Reports on each, and adjusts the run again with those that have a place."""
    result, first = draft.result, draft.scans
    is_timed = all(other.is_timed for other in others)
    times = result.times if is_timed else None
    path = Path(
        np.arange(float(len(draft.poses))) if times is None else times, draft.poses, first.track
    )
    reports = []
    for other in others:
        found, report = _mounted(draft, path, other)
        reports.append(report)
        if found is not None:
            draft.join(found)
    draft.note(mounts=tuple(reports))
    is_sound = draft.others and all(own.confirmed or not own.scans for own in reports)
    if is_sound and result.settings.adjust and not result.poses_given and len(result.scans) > 1:
        draft.adjust(is_near=True)


def _mounted(draft: Draft, path: Path, other: Other) -> tuple[Mounted | None, MountReport]:
    """The given mount if the map bears it out; else one that is found; else the given one as it is."""
    shift = other.first_offset(path.times)
    given = None if other.mount is None else Mount(other.mount, shift)
    found = searched(draft.scans, path, other, draft.result.settings)
    tried, source = None, other.source
    for start in itertools.chain([given] if given else [], found):
        if (own := _tried(draft, path, other, start)) and own.is_confirmed:
            is_as_given = given and _are_near(given, own.fit.mount, _ROUGH)
            tried, source = own, source if start is given or is_as_given else "found"
            break
    tried = tried or (given and _tried(draft, path, other, given, is_held=True))
    if not tried:
        return None, MountReport(other.name)

    scans, (pose, offset, _) = tried.scans, tried.fit.mount
    sigmas, owners = np.sqrt(tried.fit.covariance.diagonal()), path.nearest(tried.times + offset)
    overruled = given and source == "found"
    before = tried.pairing.placed(scans, given or Mount(np.eye(4), shift))
    views = (
        (draft.scans, tried.pairing.first_rows),
        *((s, tried.pairing.rows) for s in (before, scans)),
    )
    report = MountReport(
        name=other.name,
        first_from_this=pose,
        time_offset=offset if other.is_timed else None,
        sigmas=sigmas,
        open=tuple(np.compress((sigmas > _OPEN)[: 6 + other.is_timed], MOUNT_PARTS).tolist()),
        source=source,
        confirmed=tried.is_confirmed,
        scans=sum(row in scans.store for row in np.flatnonzero(scans.track.used).tolist()),
        trouble=f"{other.name}: the map contradicts its mount, so that was found anew"
        if overruled
        else "",
        views=tuple(_walls(draft, *view, tried.pairing.first_rows) for view in views),
    )
    relative = np.linalg.solve(draft.scans.track.poses[owners], scans.track.poses)
    about = other.number, report.time_offset or 0.0, origin_of(other.clouds)
    return Mounted(scans, owners, relative, tried.settings, *about), report


def _tried(
    draft: Draft, path: Path, other: Other, start: Mount, is_held: bool = False
) -> _Tried | None:
    """Reads the scans along the path, and refines the mount from there unless it `is_held`."""
    track, store = path.track_of(start, other.times, other.interval), ScanStore()
    if not track.used.any():
        return None
    prepare, prepared = read_along(other.clouds, track, other.settings, other.model)
    times, has_phases = other.times.copy(), False
    for row, scan in enumerate(prepared):
        store.put(row, scan)
        times[row] += scan.middle * other.is_timed
        has_phases |= scan.phases is not None
    size = min(draft.result.settings.voxel_size or 1.0, prepare.settings.voxel_size or np.inf)
    pairing = Pairing(draft.scans, draft.frames, path, times, other.interval, size)
    scans = PlacedScans(store, track if has_phases else track._replace(sweeps=None), other.model)
    if not pairing.choose(start):
        return None
    fit: Fit | None = Fit(start, np.diag(PRIORS**2), np.inf)
    if not is_held and (fit := pairing.refined(scans, start, other.is_timed)):
        scans, fit = _with_sensor(pairing, scans, fit, other)
        spread = fit.covariance[6, 6]
        if other.is_timed and fit.mount.time_offset**2 < _CLOCKS_DIFFER**2 * spread:
            fit = pairing.refined(scans, fit.mount._replace(time_offset=0.0), False, True) or fit
            fit.covariance[6, 6] = spread
    if fit is None:
        return None
    scans = pairing.placed(scans, fit.mount)
    is_as_shown = start.is_shown and _are_near(start, fit.mount, np.append(SHOWN, 3 * _OPEN[6]))
    is_confirmed = not is_held and (is_as_shown or any(_lies_on(draft.scans, scans, pairing)))
    return _Tried(scans, pairing, fit, times, prepare.settings, is_confirmed)


def _are_near(first: Mount, second: Mount, limits: np.ndarray) -> bool:
    gaps = (
        as_steps(np.linalg.solve(first.pose, second.pose)),
        first.time_offset - second.time_offset,
    )
    return bool(np.all(np.abs(np.append(*gaps)) < limits))


def _with_sensor(
    pairing: Pairing, scans: PlacedScans, fit: Fit, other: Other
) -> tuple[PlacedScans, Fit]:
    """Finds whether scans with times are deskewed already, the skew of others, and the common offsets."""
    track = scans.track
    if track.sweeps is not None and other.settings.deskew == "times":
        rigid = scans._replace(track=track._replace(sweeps=None))
        found = pairing.refined(rigid, fit.mount, other.is_timed, is_near=True)
        if found and found.thickness < _CLEARLY_THINNER * fit.thickness:
            scans, fit = rigid, found
    if not other.settings.adjust:
        return scans, fit
    sensor = pairing.sensor(
        scans, fit.mount, track.sweeps is None and other.settings.deskew != "off"
    )
    if sensor.skew:
        scans = scans._replace(track=track._replace(sweeps=np.zeros(0), skew=sensor.skew))
    if sensor.offsets.any():
        scans = scans._replace(model=sensor.as_model(sensor.offsets))
    if sensor.skew or sensor.offsets.any():
        fit = pairing.refined(scans, fit.mount, other.is_timed, is_near=True) or fit
    return scans, fit


def _lies_on(first: PlacedScans, scans: PlacedScans, pairing: Pairing) -> Iterator[bool]:
    """For stretches in turn, whether `register` leaves the other's points where they are on the first's."""
    target, rows = Target(cloud_of(first, pairing.first_rows)), pairing.rows
    for some in np.array_split(rows, min(len(rows) // _CHECKED + 1, 4)):
        points = cloud_of(scans, some)
        found = register_to(Target(points), target, np.eye(4))
        shifts = np.linalg.norm(moved(found.pose, points) - points, axis=1)
        size, way = found.voxel_size or 0, travelled(scans.track.poses[some])[-1]
        yield lies_there(found, way > _FAR * size) and bool(np.median(shifts) < _AGREEMENT * size)


def _walls(draft: Draft, scans: PlacedScans, rows: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Of the first few of those scans, level and about the first of `around`."""
    poses, down = draft.scans.track.poses, draft.down
    level = levelling(-poses[0, :3, 2] if down is None else down)
    level[:3, 3], parts = -level[:3, :3] @ poses[around[0], :3, 3], [np.zeros((0, 3))]
    for row in rows[:_CHECKED:2]:
        (points, normals), pose = scans.returns(row), level @ scans.track.poses[row]
        parts.append(moved(pose, points[np.abs(rotated(pose, normals)[:, 2]) < _UPRIGHT]))
    points = np.random.default_rng(0).permutation(np.vstack(parts))
    return points[:_VIEWED].astype(np.float32)
