"""Places a run by control points, and measures it at check points."""

import dataclasses

import numpy as np

from jaxlidar.adjust import Problem, Term, make_term
from jaxlidar.adjust.terms import control_point
from jaxlidar.host_poses import interpolated, moved, travelled
from jaxlidar.io.marks import Marks
from jaxlidar.workflows.adjust.ties import Ties
from jaxlidar.workflows.georeference import rigid
from jaxlidar.workflows.georeference.snooping import SCALE, WEAK, snooped
from jaxlidar.workflows.slam.maps.draft import Draft

FEWEST = 3  # control points, unless there are fixes

_SIGMA = 0.01  # metres, of a point that states none
_DATUM = np.array([2.0, 2.0, 100.0])  # metres between a receiver's frame and the control's
# Metres, and a share of the path, that no drift explains; and the same where the points are too few to show
# a drift beyond the usual.
_GROSS, _GROSS_AMONG_FEW, _UNCHECKED = (1.0, 0.02), (0.3, 0.003), 4
_FROM_FIXES = 10.0  # the same, in a map that follows fixes
_AROUND = 8  # scans to either side that hold a mark; one alone would be pulled out of the map
_CLEARLY, _FAR = 0.5, 10.0  # a ratio of the picked marks' distances from the returns; and voxels


def tied(
    draft: Draft, marks: Marks, rows: np.ndarray, places: np.ndarray, earlier: list[np.ndarray]
) -> tuple[Term, list[np.ndarray]]:
    """The term of those `rows` of the marks, which have (K, 3) surveyed `places` in the local frame.

    `earlier` are the scans' poses in each frame that marks may have been picked in, the likeliest first.
    The one in which they were is returned in a list, which is empty if none was picked.

    Raises:
      MisfitError: the picked marks are far from the map in all of them.
    """
    times, picked, size = (
        marks.times[rows],
        marks.picked[rows],
        draft.result.settings.voxel_size or 1,
    )
    scans, is_picked = np.nan_to_num(marks.scans[rows]).astype(int), np.isfinite(picked).all(axis=1)
    sensors, chosen = draft.poses[scans], []
    if (is_timed := np.isfinite(times) & np.isnan(marks.scans[rows])).any():
        instants, order = np.unique(np.asarray(draft.result.times), return_index=True)
        scans[is_timed] = order[np.abs(instants - times[is_timed, None]).argmin(axis=1)]
        sensors[is_timed] = interpolated(instants, draft.poses[order], times[is_timed])
    within = np.linalg.solve(draft.problem.poses[scans], sensors)
    offsets = np.einsum("kij,kj->ki", within[:, :3, :3], marks.offsets[rows]) + within[:, :3, 3]
    if is_picked.any():
        found = [_picked(draft, picked[is_picked], poses) for poses in earlier]
        gaps = np.array([gap for _, _, gap in found]) + 0.1 * size
        gaps[0] *= _CLEARLY
        if gaps.min() > _FAR * size:
            raise rigid.MisfitError("were not picked in this map as it is without them")
        scans[is_picked], offsets[is_picked], _ = found[np.argmin(gaps)]
        chosen = [earlier[np.argmin(gaps)]]
    scans, offsets = _shared_out(draft, scans, offsets)
    measured = {"offsets": offsets, "places": places[rows].copy()}
    measured["places"][:, 2] += marks.above[rows] * ~is_picked
    variances = np.nan_to_num(marks.sigmas[rows], nan=_SIGMA).clip(1e-3) ** 2
    covariances = variances[:, None, None] * np.eye(3)
    return make_term(control_point, scans, measured, covariances, shared=("scale",)), chosen


def place(draft: Draft, term: Term, ties: Ties) -> tuple[Ties, np.ndarray, np.ndarray]:
    """Adjusts the draft with these control points, which are added to `ties`.

    Also returns which are kept, and their leave-one-out residuals.

    Raises:
      MisfitError: too few of them fit the map.
    """
    frames, size = draft.frames, draft.result.settings.voxel_size or 1.0
    if has_fixes := "fixes" in ties.terms:
        residuals = rigid.residuals_of(draft.problem, term)
        shift, start = -np.median(residuals, axis=0), draft.problem
        is_kept = np.linalg.norm(residuals + shift, axis=1) < _FROM_FIXES
        if np.hypot(*shift[:2]) > 2 * _FROM_FIXES:
            raise rigid.MisfitError(f"lie {np.hypot(*shift[:2]):.0f} m beside the fixes")
        poses, priors = start.poses.copy(), {**ties.priors, "datum": (np.zeros(3), _DATUM)}
        poses[:, :3, 3] += shift
        start = dataclasses.replace(start, poses=poses, shared=start.shared | {"datum": shift})
        ties = dataclasses.replace(ties, priors=priors, variances=0.0)
    else:
        start, distances = rigid.near_places(draft.problem, term, ties.terms["vertical"], frames)
        least, share = _GROSS if len(distances) > _UNCHECKED else _GROSS_AMONG_FEW
        is_kept = ~(distances > least + share * travelled(start.poses)[-1])
    _require_enough(term, is_kept, has_fixes)

    rows, places = np.flatnonzero(is_kept), term.measured["places"]
    sigmas, left_out = 1 / term.whitening[:, 0, 0], np.full(places.shape, np.nan)
    weak = _with_sigmas(term, np.full(len(sigmas), WEAK)).some(rows)
    _adjust(draft, ties.with_term("control", weak), start)
    residuals, hat = draft.equations.influence(weak.weighted(ties.optimism))
    found = snooped(residuals / ties.optimism, hat, sigmas[rows], places[rows] * (not has_fixes))
    is_kept[rows], left_out[rows] = found.is_kept, found.left_out
    _require_enough(term, is_kept, has_fixes)

    kept = _with_sigmas(term, np.hypot(sigmas, found.extra)).some(np.flatnonzero(is_kept))
    joined = ties.joined + rigid.well_placed(kept.scans[:, 0], places[is_kept], frames, size)
    ties = ties.with_term("control", kept, joined=joined, optimism=ties.optimism * found.optimism)
    if has_fixes:  # they keep the weight that was found for them
        ties = ties.with_term("fixes", ties.terms["fixes"].weighted(1 / found.optimism))
    else:
        ties = dataclasses.replace(ties, priors={"scale": (np.zeros(1), SCALE)})
    shared = draft.problem.shared | {"scale": np.zeros(1)}
    _adjust(draft, ties, dataclasses.replace(draft.problem, shared=shared))
    return ties, is_kept, left_out


def _shared_out(
    draft: Draft, scans: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(K, A) each mark's scan and its neighbours, and the mark's place in each of their frames."""
    poses, frames = draft.problem.poses, draft.frames
    others = (scans[:, None] + sorted(range(-_AROUND, _AROUND + 1), key=abs)).clip(
        0, len(poses) - 1
    )
    others = np.where(frames[others] == frames[scans, None], others, scans[:, None])
    points = poses[scans] @ np.insert(offsets, 3, 1, axis=1)[..., None]
    return others, np.linalg.solve(poses[others], points[:, None])[..., :3, 0]


def _adjust(draft: Draft, ties: Ties, start: Problem) -> None:
    draft.georeference(ties, start)
    if draft.result.settings.adjust:
        draft.adjust()


def _with_sigmas(term: Term, sigmas: np.ndarray) -> Term:
    return dataclasses.replace(term, whitening=np.eye(3) / sigmas[:, None, None])


def _require_enough(term: Term, is_kept: np.ndarray, has_fixes: bool) -> None:
    count = len(np.unique(term.measured["places"][is_kept, :2], axis=0))
    if count < (1 if has_fixes else FEWEST) or 2 * is_kept.sum() <= len(is_kept):
        raise rigid.MisfitError("do not fit the map and each other")


def _picked(
    draft: Draft, points: np.ndarray, poses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The nearest scans, the points in their frames, and the usual distance from a return of those."""
    used, gaps = np.flatnonzero(draft.scans.track.used), []
    nearest = np.linalg.norm(poses[used, :3, 3] - points[:, None], axis=2).argmin(axis=1)
    for point, row in zip(points, nearest, strict=True):
        near = used[max(row - _AROUND, 0) : row + _AROUND + 1]
        returns = np.vstack([moved(poses[scan], draft.scans.returns(scan)[0]) for scan in near])
        gaps.append(np.linalg.norm(returns - point, axis=1).min(initial=np.inf))
    offsets = np.linalg.solve(poses[used[nearest]], np.insert(points, 3, 1, axis=1)[..., None])
    return used[nearest], offsets[:, :3, 0], float(np.median(gaps))
