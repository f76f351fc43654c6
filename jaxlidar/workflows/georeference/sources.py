"""Reads and checks what places a run, so that none of it is refused after the mapping."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlidar.errors import InputError
from jaxlidar.host_poses import scaled
from jaxlidar.io import Fixes, geodesy, read_fixes, read_poses
from jaxlidar.io.crs import are_same, units_of
from jaxlidar.io.files import PathLike
from jaxlidar.io.marks import Marks, read_marks
from jaxlidar.io.poses.files import Trajectory
from jaxlidar.io.sequence import ScanSequence
from jaxlidar.io.stamps import usual_interval
from jaxlidar.workflows.georeference.clock import on_scans_clock
from jaxlidar.workflows.georeference.control import FEWEST
from jaxlidar.workflows.georeference.findings import Georeference
from jaxlidar.workflows.georeference.fixes import Receiver
from jaxlidar.workflows.inputs import Timing

if TYPE_CHECKING:
    from jaxlidar.workflows.urban.survey import Survey

_IN_A_LINE, _WIDE_ENOUGH = 0.02, 2.0  # the points' spread across their line: its share, and metres
_FARTHEST_ANTENNA = 100.0  # metres


@dataclasses.dataclass(frozen=True, eq=False)
class Sources:
    """Fixes and marks in one local frame.

    Attributes:
      crs: the WKT of the output's system; empty for a local one.
      about: that system, and what was noticed in reading.
      frame: in which the adjustment is solved; None if nothing is to be solved.
      receiver: its fixes.
      marks: control and check points, as they were typed.
      surveyed: (K, 3) their places in the output's system, in metres.
    """

    crs: str
    about: Georeference
    frame: geodesy.LocalFrame | None = None
    receiver: Receiver | None = None
    marks: Marks | None = None
    surveyed: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 3)))

    def in_metres(self, poses: Any) -> Any:
        """Given poses; a file that is only labelled with the system has its units, unless it names some."""
        poses = read_poses(poses) if isinstance(poses, str | os.PathLike) else poses
        if self.frame or not isinstance(poses, Trajectory) or poses.has_unit:
            return poses
        return poses._replace(poses=scaled(poses.poses, units_of(self.crs)))


def checked(
    recording: Timing,
    gnss: Fixes | PathLike | None,
    antenna: ArrayLike | None,
    control: PathLike | None,
    crs: Any,
    *,
    has_poses: bool,
    survey: "Survey | None",
) -> Sources:
    """The arguments are `build_map`'s."""
    is_placed = has_poses or survey is not None
    if antenna is not None and gnss is None:
        raise InputError("antenna", "is given, but there are no fixes; name them with --gnss")
    if gnss is None and control is None and not is_placed:
        raise InputError("crs", "needs --gnss, --control, --poses or --to to place the map in it")
    wkt = "" if crs is None else geodesy.named_system(crs)
    if survey is not None:
        if wkt and (
            units_of(wkt) != survey.units or (survey.crs and not are_same(wkt, survey.crs))
        ):
            raise InputError(
                "crs", "is not the system or the unit of the survey, which the map is in"
            )
        wkt = survey.crs or wkt
    fixes = None if gnss is None else _fixes(recording.sequence, gnss)
    marks = None if control is None else read_marks(control)
    tables = [table for table in (marks, fixes) if table is not None]
    if not wkt and (degrees := [table for table in tables if table.is_geographic]):
        if gnss is None and is_placed and marks is not None and marks.is_check.all():
            raise InputError(marks.name, "has latitudes; name the system of the poses with --crs")
        places = degrees[-1].places
        wkt = geodesy.utm_zone_at(*np.nanquantile(places[:, :2], 0.5, axis=0, method="lower"))
    found = [
        geodesy.projected(table.places, table.heights, wkt, table.name)
        if table.is_geographic
        else geodesy.as_given(table.places, wkt, table.heights)
        for table in tables
    ]
    about = Georeference(
        system=geodesy.name_of_system(wkt), heights=geodesy.as_given(np.zeros(3), wkt).heights
    )
    if not tables:
        return Sources(wkt, about)

    origins = [np.nanmedian(own.places, axis=0) for own in found]
    frames = [geodesy.LocalFrame(wkt, o, t.name) for o, t in zip(origins, tables, strict=True)]
    has_control = marks is not None and not marks.is_check.all()
    about = dataclasses.replace(
        about,
        heights=found[0 if has_control else -1].heights,
        transformation=next((own.transformation for own in found if own.transformation), ""),
        notices=tuple(dict.fromkeys(notice for own in (*tables, *found) for notice in own.notices)),
    )
    sources = Sources(wkt, about, frames[-1] if fixes is not None or has_control else None)
    if sources.frame and survey is not None:
        raise InputError("to", "places the map, so it cannot go with fixes or control points")
    if marks is not None:
        _check_marks(marks, recording.times, recording.scans)
        if fixes is None and (has_control or not is_placed):
            _check_spread(marks, found[0].places)
        sources = dataclasses.replace(sources, marks=marks, surveyed=found[0].places)
    if fixes is None:
        return sources
    receiver = Receiver(
        name=fixes.name,
        times=on_scans_clock(fixes, recording.times, recording.scans),
        places=frames[-1].to_local(found[-1].places),
        stated=np.full((len(fixes.places), 2), np.nan) if fixes.sigmas is None else fixes.sigmas,
        antenna=None if antenna is None else _antenna(antenna),
    )
    return dataclasses.replace(sources, receiver=receiver)


def _fixes(sequence: ScanSequence | None, gnss: Fixes | PathLike) -> Fixes:
    if isinstance(gnss, Fixes):
        return gnss
    if not isinstance(gnss, str | os.PathLike):
        raise InputError("gnss", f"must be Fixes, a file or a topic, not a {type(gnss).__name__}")
    topics = () if sequence is None else sequence.gnss_topics
    is_topic = os.fspath(gnss) in topics or (topics and not os.path.lexists(gnss))
    return (
        sequence.fixes(os.fspath(gnss)) if sequence is not None and is_topic else read_fixes(gnss)
    )


def _antenna(antenna: ArrayLike) -> np.ndarray:
    try:
        place = np.array(antenna, float)
    except (TypeError, ValueError):
        place = np.zeros(0)
    if place.shape != (3,) or not np.all(np.abs(place) < _FARTHEST_ANTENNA):
        raise InputError("antenna", "must be X,Y,Z: three lengths in metres, in the LiDAR's frame")
    return place


def _check_marks(marks: Marks, times: np.ndarray | None, count: int) -> None:
    for name, scan, time in zip(marks.names, marks.scans, marks.times, strict=True):
        if scan >= count:
            raise InputError(
                marks.name, f"has {name} at scan {scan:.0f}, but the last is {count - 1}"
            )
        if np.isfinite(scan) or np.isnan(time):
            continue
        if times is None:
            raise InputError(
                marks.name, "has times, but the scans have none; give those with --times"
            )
        slack = usual_interval(times) or 0.0
        if not times.min() - slack <= time <= times.max() + 2 * slack:
            span = f"the scans are from {times.min():.1f} to {times.max():.1f} s"
            raise InputError(marks.name, f"has {name} at {time:.1f} s, but {span}")


def _check_spread(marks: Marks, places: np.ndarray) -> None:
    level = np.unique(places[~marks.is_check, :2], axis=0)
    if len(level) < FEWEST:
        cause = (
            f"has too few control points: {len(level)}, where {FEWEST} are needed without --gnss"
        )
        raise InputError(
            marks.name, cause + "; check points do not count" * bool(marks.is_check.any())
        )
    across, along = np.sqrt(np.linalg.eigvalsh(np.cov(level.T, bias=True)).clip(0))
    if across < min(_IN_A_LINE * along, _WIDE_ENOUGH):
        cause = "has all its control points in a line, which leaves the roll about it open"
        raise InputError(marks.name, f"{cause}; add one to the side")
