"""Takes a mapped run into a reference system, and gathers the evidence for its place there."""

import dataclasses

import numpy as np

from jaxlidar.adjust import Term
from jaxlidar.host_poses import levelling, make_pose, nearest_rotation, travelled
from jaxlidar.io import crs
from jaxlidar.workflows.adjust.ties import Ties
from jaxlidar.workflows.georeference import control, fixes, rigid, verdict
from jaxlidar.workflows.georeference.findings import Georeference, PointReport
from jaxlidar.workflows.georeference.sources import Sources
from jaxlidar.workflows.slam.breaks import LONGEST_MENDED, Break
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.draft import Draft

_WRONG_ANTENNA = (
    "the turns of the path contradict the given antenna, so it was estimated; check its signs"
)


def place(draft: Draft, sources: Sources) -> Georeference:
    """Adds fixes and control points to the adjustment. What is not of this run stays out, as a fault."""
    frame, marks, receiver, about = sources.frame, sources.marks, sources.receiver, sources.about
    earlier, chosen, found = _own_frames(draft) if frame else [], list[np.ndarray](), None
    ties, points, faults = (
        Ties({"vertical": draft.vertical()} if frame else {}),
        dict[int, PointReport](),
        [],
    )
    places = frame.to_local(sources.surveyed) if frame else sources.surveyed
    if receiver:
        with draft.undone_at(rigid.MisfitError) as misfits:
            ties, found = fixes.place(draft, receiver, ties)
            earlier.insert(0, _as_written(draft, sources))
            if receiver.antenna is not None and found.antenna_sigma.any():
                about = dataclasses.replace(about, notices=(*about.notices, _WRONG_ANTENNA))
        faults += [f"the fixes {misfit}" for misfit in misfits]
    if marks and len(rows := np.flatnonzero(~marks.is_check)) and not faults:
        with draft.undone_at(rigid.MisfitError) as misfits:
            term, chosen = control.tied(draft, marks, rows, places, earlier)
            priors = {}
            if found and found.antenna_sigma.any():  # control points show more of it
                priors["antenna"] = draft.problem.shared["antenna"], found.antenna_sigma
            ties, is_kept, left_out = control.place(
                draft, term, dataclasses.replace(ties, priors=priors)
            )
            points |= _reports(draft, sources, rows, term, is_kept, left_out)
        faults += [f"the control points {misfit}" for misfit in misfits]
    if faults and "fixes" not in ties.terms:
        return Georeference(notices=about.notices, fault=faults[0])
    if marks and len(rows := np.flatnonzero(marks.is_check)):
        with draft.undone_at(rigid.MisfitError) as misfits:
            earlier = [*chosen, _as_written(draft, sources), *earlier]
            term = control.tied(draft, marks, rows, places, earlier)[0]
            points |= _reports(
                draft, sources, rows, term, rows >= 0, np.full((len(rows), 3), np.nan)
            )
        faults += [f"the check points {misfit}" for misfit in misfits]
    about = dataclasses.replace(
        about,
        fixes=fixes.report(draft, receiver, found) if receiver and found else None,
        points=tuple(points[row] for row in sorted(points)),
        scale=_scale(draft),
        fault=next(iter(faults), ""),
    )
    if not frame:
        return about
    draft.mend(_joined_breaks(draft, ties))
    is_clock_open = bool(found and found.time_offset is None)
    return verdict.with_limits(
        about, ties, draft.problem.shared["down"], bool(draft.result.gravity_from), is_clock_open
    )


def in_output_frame(
    result: MapResult, poses: np.ndarray, sources: Sources, about: Georeference
) -> tuple[MapResult, np.ndarray]:
    """A finished result, projected and labelled; and what takes the scans at these `poses` there."""
    cloud = result.cloud
    if not about.system:
        return dataclasses.replace(result, georeference=about), poses
    sigmas = np.array([scan.position_sigma or np.nan for scan in result.scans])
    about = verdict.with_checks(about, travelled(poses), sigmas)
    if frame := sources.frame:
        written, poses = (frame.affines(own, about.scale) for own in (result.poses, poses))
        turns = nearest_rotation(written[:, :3, :3])
        turn = np.float32(nearest_rotation(frame.affines(np.eye(4)[None])[0, :3, :3]))
        normals = None if cloud.normals is None else cloud.normals @ turn.T
        cloud = dataclasses.replace(
            cloud, points=frame.to_output(about.scale * cloud.points), normals=normals
        )
        result = dataclasses.replace(result, poses=make_pose(turns, written[:, :3, 3]))
    if sources.crs:
        labels = {**cloud.metadata, "crs": sources.crs, "units": crs.units_of(sources.crs)}
        cloud = dataclasses.replace(cloud, metadata=labels)
    return dataclasses.replace(result, cloud=cloud, georeference=about), poses


def _reports(
    draft: Draft,
    sources: Sources,
    rows: np.ndarray,
    term: Term,
    is_kept: np.ndarray,
    left_out: np.ndarray,
) -> dict[int, PointReport]:
    """Of those rows of the marks, with their residuals in the grid's axes."""
    marks, residuals = sources.marks, rigid.residuals_of(draft.problem, term)
    assert marks is not None
    if frame := sources.frame:
        places = term.measured["places"]
        residuals, left_out = (
            frame.to_output(places + own) - frame.to_output(places) for own in (residuals, left_out)
        )
    return {
        row: PointReport(
            name=marks.names[row],
            role="check" if marks.is_check[row] else "control",
            scan=int(term.scans[k, 0]),
            residual=residuals[k],
            used=bool(is_kept[k]),
            leave_one_out=left_out[k] if np.isfinite(left_out[k]).all() else None,
            sigma=float(marks.sigmas[row]) if np.isfinite(marks.sigmas[row]) else None,
        )
        for k, row in enumerate(rows.tolist())
    }


def _as_written(draft: Draft, sources: Sources) -> np.ndarray:
    """What takes each scan into the output files, in their units, as the draft now is."""
    poses = draft.problem.poses
    poses = sources.frame.affines(poses, _scale(draft)) if sources.frame else poses
    return poses / np.array([*crs.units_of(sources.crs), 1])[:, None]


def _scale(draft: Draft) -> float:
    return 1 + float(np.sum(draft.problem.shared.get("scale", 0)))


def _own_frames(draft: Draft) -> list[np.ndarray]:
    """The poses as a run with no fixes and no control writes them; first as `level` asks, then the others."""
    poses, down = draft.problem.poses, draft.down
    if down is None:
        return [poses]
    level = levelling(down) @ make_pose(np.eye(3), -draft.poses[draft.origin, :3, 3]) @ poses
    return [level, poses] if draft.result.settings.level else [poses, level]


def _joined_breaks(draft: Draft, ties: Ties) -> list[Break]:
    """Those whose two sides are placed, and that are short or have fixes of their own."""
    fixed = ties.terms["fixes"].scans[:, 0] if "fixes" in ties.terms else np.zeros(0)
    return [
        (first, last)
        for first, last in draft.result.breaks
        if np.isin(draft.frames[[first, last]], draft.frames[list(ties.joined)]).all()
        and last - first - 2 * np.sum((first < fixed) & (fixed < last)) <= LONGEST_MENDED
    ]
