"""Solves saved runs again, as one map."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.io import Fixes
from jaxlidar.io.files import PathLike
from jaxlidar.io.sequence import ScanSequence
from jaxlidar.keywords import MapKeywords, resolved
from jaxlidar.runtime.processes import ProcessGroup
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.inputs import Clouds, Timing, checked_pose
from jaxlidar.workflows.saved_runs import saved
from jaxlidar.workflows.saved_runs.findings import RunReport
from jaxlidar.workflows.saved_runs.joining import Hint, Joint
from jaxlidar.workflows.saved_runs.keeping import new_folder
from jaxlidar.workflows.saved_runs.saved import Link, Part, SavedRun
from jaxlidar.workflows.slam.finishing import Destination, with_products
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.products import Products, Reading
from jaxlidar.workflows.slam.odometry import tracked

_OF_THE_ODOMETRY = ("voxel_size", "min_range", "max_range", "scan_points", "deskew", "normals")
_ON_LINKS = {
    "unconfirmed": "the scans do not bear out the link {}:{}",
    "contradicted": "the rest of the map contradicts the link {}:{}, so it is left out",
}


def adjust_runs(
    runs: PathLike | Iterable[PathLike | ScanSequence],
    *,
    link: Iterable[Sequence[Any]] = (),
    unlink: Iterable[Sequence[int]] = (),
    to: Any = None,
    initial: ArrayLike | None = None,
    gnss: Fixes | PathLike | None = None,
    antenna: ArrayLike | None = None,
    control: PathLike | None = None,
    crs: Any = None,
    dense: PathLike | None = None,
    clean: bool = False,
    occupancy: PathLike | None = None,
    occupancy_band: tuple[float, float] | None = None,
    occupancy_resolution: float | None = None,
    save: PathLike | None = None,
    on_map: Callable[[MapResult], object] | None = None,
    distributed: bool = False,
    settings: MapSettings | None = None,
    **keywords: Unpack[MapKeywords],
) -> MapResult:
    """One map of one or more runs, with no odometry. The runs stay as they are.

    Args:
      runs: output folders of `map` or `adjust`, saved runs, or files and folders of static scans.
      link: (I, J), or (I, J, pose) with a guess at I-from-J. Scans count from 0 through the runs in order.
      unlink: the (I, J) of loops and links to remove, or of a step of the odometry.
      distributed: share the work among the processes of `jax.distributed`, which must all make this call.
        Only the first writes files.

    The other arguments are `build_map`'s. The odometry's settings apply to static scans alone.
    """
    chosen, processes = resolved(MapSettings, settings, keywords), ProcessGroup(distributed)
    place = None if save is None else new_folder(save)
    products = Products(dense, clean, occupancy, occupancy_band, occupancy_resolution)
    names, found = _opened([runs] if isinstance(runs, str | os.PathLike) else list(runs), chosen)
    counts = [sum(len(part.first_poses) for part in run.parts) for run in found]
    firsts, count = np.cumsum([0, *counts]).tolist(), sum(counts)
    hints, cuts = (
        [_hint("link", own, count) for own in link],
        [_hint("unlink", own, count) for own in unlink],
    )
    parts = [part for run in found for part in run.parts]
    links = [
        Link((own.scans[0] + first, own.scans[1] + first), own.pose, own.kind)
        for first, run in zip(firsts, found, strict=False)
        for own in run.links
    ]
    recordings, remarks = _recordings(parts, products.are_wanted or chosen.refine, gnss)
    if len(recordings) < len(parts):
        products, chosen = Products(), dataclasses.replace(chosen, refine=False)
    is_solved = len(found) == 1 and not (hints or cuts or chosen.refine)
    times: list[Any] = [part.result.times for part in parts]
    timing = Timing(
        count,
        None if any(own is None for own in times) else np.concatenate(times),
        recordings[0].clouds.sequence if recordings else None,
    )
    has_poses = is_solved and parts[0].result.poses_given
    destination = Destination(
        lambda: timing, chosen.level, has_poses, to, initial, gnss, antenna, control, crs
    )

    calibration = None
    if chosen.refine:
        parts, calibration = _refined(parts, recordings[0].clouds)
    joint = Joint(parts, links, _common_settings(parts, chosen))
    for first, second, _ in cuts:
        joint.graph.unlink(first, second)
    for hint in hints:
        joint.link(*hint)
    if len(found) > 1:
        joint.find_overlaps(processes)
    joint.close_loops()
    draft = _adjusted(joint, is_solved, processes)
    reports = joint.link_reports(draft.poses)
    remarks += tuple(
        _ON_LINKS[own.status].format(*own.scans) for own in reports if own.status in _ON_LINKS
    )
    is_apart = ["apart" in scan.flags for scan in draft.result.scans]
    spans = zip(names, firsts, firsts[1:], strict=False)
    about = tuple(
        RunReport(name, first, end - 1, not any(is_apart[first:end])) for name, first, end in spans
    )
    draft.note(runs=about, links=reports, remarks=remarks, calibration=calibration)
    if place and processes.rank == 0:
        saved.write(place, SavedRun(tuple(_as_adjusted(joint, draft)), tuple(joint.graph.links)))

    result, to_output = destination.finished(draft, keep_partial=False)
    sweeps = parts[0].scans.track.sweeps if len(parts) == 1 else None
    result = dataclasses.replace(result, sensor=parts[0].result.sensor, sweeps=sweeps)
    if processes.rank:
        return result
    pairs = zip(recordings, _as_adjusted(joint, draft, in_map_only=True), strict=False)
    readings = [reading._replace(scans=part.scans) for reading, part in pairs]
    return with_products(result, to_output, products, readings, on_map, keep_partial=False)


def _opened(runs: list[Any], settings: MapSettings) -> tuple[list[str], list[SavedRun]]:
    """Their names, and the runs. Each static scan is a run of its own."""
    names, found, has_stations = list[str](), list[SavedRun](), False
    for run in runs:
        if not isinstance(run, str | os.PathLike | ScanSequence):
            raise InputError("runs", f"must be folders or files, not a {type(run).__name__}")
        if not isinstance(run, ScanSequence) and saved.is_run(run):
            names, found = [*names, os.fspath(run)], [*found, saved.read(run)]
            continue
        stations, has_stations = Clouds(run), True
        alone = dataclasses.replace(settings, adjust=False, loops=False, refine=False, deskew="off")
        for index, name in enumerate(stations.names):
            station = stations.part((index, index))
            names.append(name)
            found.append(saved.of_draft(tracked(station, alone, None, None), station))
    if not found:
        raise InputError("runs", "there are none")
    for name in () if has_stations else _OF_THE_ODOMETRY:
        if getattr(settings, name) != getattr(MapSettings(), name):
            raise InputError(
                name, "belongs to the odometry, which is not run again; give it to map"
            )
    return names, found


def _hint(name: str, given: Any, count: int) -> Hint:
    is_sized = isinstance(given, Sequence) and len(given) in (2, 2 + (name == "link"))
    scans = given[:2] if is_sized else ()
    if (
        not scans
        or not all(isinstance(own, int | np.integer) and 0 <= own < count for own in scans)
        or scans[0] == scans[1]
    ):
        raise InputError(name, f"must be I:J, two different scans from 0 to {count - 1}")
    has_pose = len(given) > 2 and given[2] is not None
    return int(scans[0]), int(scans[1]), checked_pose(given[2], name) if has_pose else None


def _recordings(
    parts: list[Part], are_needed: bool, gnss: Any
) -> tuple[list[Reading], tuple[str, ...]]:
    """All parts' scans if they are needed and still there, or else why not. A topic needs the first's."""
    try:
        if are_needed:
            return [part.reading() for part in parts], ()
        is_topic = isinstance(gnss, str) and not os.path.lexists(gnss) and parts[0].source
        return [parts[0].reading()] if is_topic else [], ()
    except InputError as error:
        return [], (
            f"--dense, --occupancy, --refine and a bag's fixes need the scans, and are left out: {error}",
        )


def _common_settings(parts: list[Part], chosen: MapSettings) -> MapSettings:
    """The sizes are those of the middle part, by its voxel."""
    own = sorted((part.result.settings for part in parts), key=lambda s: s.voxel_size or 1)[
        len(parts) // 2
    ]
    kept = {name: getattr(own, name) for name in _OF_THE_ODOMETRY}
    return dataclasses.replace(
        chosen, **kept, map_voxel_size=chosen.map_voxel_size or own.map_voxel_size
    )


def _refined(parts: list[Part], clouds: Clouds) -> tuple[list[Part], Any]:
    """With a whole model of the sensor, if the scans support one."""
    from jaxlidar.workflows.depth.calibration import calibrate  # optax is slow to import

    if len(parts) > 1:
        raise InputError(
            "refine", "fits one sensor, so it takes one recording; refine each before joining"
        )
    (part,), track = parts, parts[0].scans.track
    rows, deskew = np.flatnonzero(track.used), part.result.settings.deskew
    found = calibrate(
        clouds.only(rows),
        track.some(rows),
        deskew=deskew if part.result.deskewing.ran else "off",
    )
    is_used = found.trusted and found.supported
    return [part._replace(scans=part.scans._replace(model=found.model)) if is_used else part], found


def _adjusted(joint: Joint, is_solved: bool, processes: ProcessGroup) -> Draft:
    draft, is_apart = joint.drafted(is_solved, processes), joint.graph.are_apart()
    pairs = zip(joint.graph.firsts, (part.by_imu for part in joint.parts), strict=True)
    led = [(first + own[0], own[1]) for first, own in pairs if own and not is_apart[first]]
    scans, gravity = zip(*led, strict=True) if led else ((), ())
    draft.find_gravity((np.concatenate(scans), np.vstack(gravity)) if led else None)
    for first, part in zip(joint.graph.firsts, joint.parts, strict=True):
        for other in () if is_apart[first] else part.others:
            draft.join(other._replace(owners=first + other.owners))
    if draft.result.settings.adjust and not draft.result.poses_given:
        draft.adjust(is_near=is_solved)
    return draft


def _as_adjusted(joint: Joint, draft: Draft, in_map_only: bool = False) -> Iterable[Part]:
    """The parts at the draft's poses."""
    for number, part in enumerate(joint.parts):
        rows, track, down = joint.graph.owners == number, part.scans.track, part.result.gravity
        poses = draft.scans.track.poses[rows]
        if down is not None:
            down = np.mean(poses[:, :3, :3] @ track.poses[:, :3, :3].mT, axis=0) @ down
        track = track._replace(
            poses=poses, used=draft.scans.track.used[rows] if in_map_only else track.used
        )
        yield part._replace(
            scans=part.scans._replace(track=track),
            result=dataclasses.replace(part.result, gravity=down),
        )
