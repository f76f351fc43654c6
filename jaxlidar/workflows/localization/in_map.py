"""Localises a later recording in an earlier map."""

import os
from collections.abc import Callable
from itertools import chain
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import make_pose, moved
from jaxlidar.io import Imu, coordinates, crs
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import files_of, read
from jaxlidar.io.survey_tiles import chunks_of
from jaxlidar.io.units import units_of
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.settings import MapSettings, ReadSettings
from jaxlidar.workflows.depth.model import DepthModel, as_model
from jaxlidar.workflows.examination import distortion
from jaxlidar.workflows.inputs import Clouds, Scan, Scans, checked_pose, one_cloud
from jaxlidar.workflows.localization.anchoring import Fix, SubmapPath
from jaxlidar.workflows.localization.fixed_map import FIT_SIGMA
from jaxlidar.workflows.localization.matcher import Matcher
from jaxlidar.workflows.localization.runs import conclude, tie
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.odometry import tracked

_FEWEST_POINTS = 200
_WORTH_LISTING = 0.25  # support
_OPENING = 12  # scans that a guess is checked with
_FEWEST_SCANS = 32  # a shorter recording goes there and back again, for three searches to fit in


def localize(
    scans: Scans,
    map: Scan,
    initial: ArrayLike | None = None,
    *,
    model: DepthModel | PathLike | None = None,
    times: ArrayLike | None = None,
    imu: Imu | PathLike | None = None,
    lidar_from_imu: np.ndarray | None = None,
    progress: Callable[[ScanReport], object] | None = None,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """Poses in the frame of `map`, a file, folder of tiles, cloud or array; the result's `cloud`.

    `initial` is a (4, 4) guess at the first scan's pose, in metres; None searches the whole map.
    Scans that the map lacks are flagged `bridged`. The other arguments are `build_map`'s.
    """
    chosen, fixed = resolved(MapSettings, settings, keywords), read_map(map)
    guess = None if initial is None else checked_pose(initial, "initial")
    if chosen.refine:
        raise InputError("refine", "belongs to mapping; give its model with --model")
    if chosen.level:
        raise InputError("level", "belongs to mapping; the poses are in the map's own frame")
    bias = None if model is None else as_model(model)
    draft = tracked(
        Clouds(scans, times), chosen, bias, progress, imu=imu, lidar_from_imu=lidar_from_imu
    )
    size = draft.result.settings.voxel_size or 1.0
    path = SubmapPath(draft.scans.track.poses, draft.result.breaks, size)
    matcher = Matcher(fixed.points[fixed.valid], size, guess, waits=True)
    units = np.array(units_of(fixed))
    fits, start, remarks = (
        dict[int, Fix](),
        draft.scans.track.poses,
        _rivals_of(guess, draft, matcher, units),
    )
    if not remarks:
        fits, start = _matches(draft, matcher, FIT_SIGMA * size)
    is_placed = np.isin(np.arange(len(start)), list(tie(draft, fits, start) if fits else ()))
    if not fits and guess is not None:
        start = guess @ np.linalg.solve(draft.scans.track.poses[0], draft.scans.track.poses)
        tie(draft, {0: Fix(guess, FIT_SIGMA * size)}, start)
        remarks += ["no scan was matched, so the poses are the odometry's from the guess"]
    if not fits and (found := matcher.doubted) and found.support > _WORTH_LISTING:
        places = _listed([found.pose, *found.rivals], units)
        remarks += [f"the search is not trusted: {found.reason}. The first scan fits at {places}"]
    draft.note(remarks=(*draft.result.remarks, *remarks))
    conclude(draft, path, is_placed, "map", guess)
    draft.note(cloud=fixed)
    return draft.finished()


def _rivals_of(guess: Any, draft: Draft, matcher: Matcher, units: np.ndarray) -> list[str]:
    """A remark, if the first scans fit at the guess but clearly better elsewhere, as on another storey."""
    if guess is None:
        return []
    poses = draft.scans.track.poses
    poses = np.linalg.solve(
        poses[0], poses[: min([_OPENING, *(a + 1 for a, _ in draft.result.breaks)])]
    )
    points = [moved(pose, draft.scans.returns(row)[0]) for row, pose in enumerate(poses)]
    found = matcher.searched(np.vstack(points), guess)
    if found.flags != ("contradicted",):
        return []
    places = _listed(found.rivals @ make_pose(guess[:3, :3], 0), units)
    return [f"the guess is ambiguous: the first scan fits there, but clearly better at {places}"]


def _listed(poses: Any, units: np.ndarray) -> str:
    """The first few positions, in the map's units, and headings."""
    rows = ((*p[:3, 3] / units, np.degrees(np.arctan2(p[1, 0], p[0, 0]))) for p in poses[:5])
    return "; ".join("({:.1f}, {:.1f}, {:.1f}) heading {:.0f} degrees".format(*row) for row in rows)


def _matches(draft: Draft, matcher: Matcher, sigma: float) -> tuple[dict[int, Fix], np.ndarray]:
    """The scans that match on the way there or back, and each scan's pose by the nearest of those."""
    poses, fits, last = draft.scans.track.poses, dict[int, Fix](), 0
    start, ways, rows = poses.copy(), np.full(len(poses), np.inf), range(len(poses))
    for row in np.resize([*rows, *rows[::-1]], 2 * max(len(rows), _FEWEST_SCANS)).tolist():
        is_break = row != last and any(a < max(row, last) <= b for a, b in draft.result.breaks)
        matcher.move(np.linalg.solve(poses[last], poses[row]), is_break)
        if (last := row) in fits:
            matcher.hold(fits[row].pose)
        elif (sample := draft.scans.sample(row)) and matcher.match(sample) is not None:
            fits[row] = Fix(matcher.pose, sigma)
        if matcher.way <= ways[row]:
            start[row], ways[row] = matcher.pose, matcher.way
    return dict(sorted(fits.items())), start


def read_map(source: Scan, **limits: Any) -> Cloud:
    """A map, or a folder of tiles in one reference system. `limits` are fields of `ReadSettings`."""
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        chunks = list(chunks_of(chain(*files_of(source)), ReadSettings(**limits)))
        points = np.vstack([np.zeros((0, 3)), *(chunk.points for chunk in chunks)])
        wkt = max((chunk.crs for chunk in chunks), default="")
        source = Cloud(points, name=str(source), metadata={"crs": wkt, "units": crs.units_of(wkt)})
    cloud = read(source, **limits) if isinstance(source, str | os.PathLike) else source
    cloud = one_cloud(cloud, "map")
    some = coordinates.some_returns(cloud)
    if cause := distortion(cloud, some) or coordinates.lost_digits(some):
        raise InputError(cloud.name, cause)
    if (count := int(cloud.valid.sum())) < _FEWEST_POINTS:
        raise InputError(cloud.name, f"has {count} points, too few for a map")
    return cloud
