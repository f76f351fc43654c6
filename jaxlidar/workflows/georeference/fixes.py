"""Places a run by GNSS fixes."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.spatial import KDTree

from jaxlidar.adjust import Problem, Term, make_term
from jaxlidar.adjust.solver import believed
from jaxlidar.adjust.terms import gnss_fix
from jaxlidar.host_poses import interpolated, travelled
from jaxlidar.workflows.adjust.ties import Ties
from jaxlidar.workflows.georeference import antenna, clock, noise, rigid
from jaxlidar.workflows.georeference.contradictions import contradicted
from jaxlidar.workflows.georeference.findings import FixReport
from jaxlidar.workflows.slam.maps.draft import Draft

_FEWEST = 3
_DELAY = np.zeros(1), 0.3  # a prior, in seconds
_CLEARLY = 0.75  # ratio of the misfits with a delay and without
_OPTIMISM = (1.0, 3.0, 10.0, 30.0)  # the real recordings' errors reach 29 times their covariances'
_GOOD = 0.2  # voxels of error within which fixes join two stretches
_NEIGHBOURS = 21  # fixes
_OUTAGE_DRIFT = 0.003  # of the way to the nearest fix, as in an outage on kitti_drive
_WORST = 5.0  # metres that a receiver is off by as a rule, at most
_MOST_DRIFT = 0.1  # of the path's spread


class Receiver(NamedTuple):
    """Fixes in the local frame, on the scans' clock or with no times; and the antenna, if it is given."""

    name: str
    times: np.ndarray | None
    places: np.ndarray
    stated: np.ndarray
    antenna: np.ndarray | None


class Placement(NamedTuple):
    """The fixes that have a scan. `time_offset` is None if the path cannot show it; see `FixReport`."""

    term: Term
    errors: noise.Noise
    used: np.ndarray
    time_offset: float | None
    antenna_sigma: np.ndarray


def place(draft: Draft, receiver: Receiver, ties: Ties) -> tuple[Ties, Placement]:
    """Adjusts the draft with the fixes, which are added to `ties`.

    Raises:
      MisfitError: they are not of this path. The draft is then as it was.
    """
    frames, size = draft.frames, draft.result.settings.voxel_size or 1.0
    start, term, stated, distances, shift = _paired(draft, receiver, ties.terms["vertical"])
    priors = start.priors
    errors, usual = noise.measured_noise(start, term, frames, stated), np.nanmedian(distances)
    is_apart = usual > _MOST_DRIFT * _spread(term) or np.median(errors.single[:, 0]) > _WORST
    if is_apart and usual > 3 * np.fmax(np.median(stated[:, 0]), 1.5):
        raise rigid.MisfitError(f"do not follow the path: they are {usual:.0f} m from it")
    scans, loops = term.scans[:, 0], np.array(draft.result.loops, int)
    is_out, doubts = contradicted(
        start.poses, scans, rigid.residuals_of(start, term), errors.single, frames, loops, size
    )
    if 2 * is_out.sum() > len(is_out):
        raise rigid.MisfitError("jump about, or contradict each other where the path comes back")

    term = errors.applied(term, 3 * np.nanquantile(distances, 0.9))
    is_good = ~is_out & (errors.single[:, 0] < _GOOD * size) & np.isfinite(distances)
    joined = rigid.well_placed(scans[is_good], term.measured["places"][is_good], frames, size)
    slow = np.quantile(np.sum(errors.slow**2, axis=1), 0.1)
    ties = ties.with_term("fixes", term.some(np.flatnonzero(~is_out)), joined=joined, priors=priors)
    for optimism in _OPTIMISM:  # the least that lets the map follow good fixes
        ties = dataclasses.replace(ties, optimism=optimism, variances=slow + doubts**2)
        draft.georeference(ties, start)
        if draft.result.settings.adjust:
            draft.adjust()
        if _are_followed(rigid.residuals_of(draft.problem, term)[is_good], errors.single[is_good]):
            break
    if is_good.any():
        left = np.sum(rigid.residuals_of(draft.problem, term) ** 2 - errors.single**2, axis=1)
        more = _unshown_variances(draft.problem.poses, scans[is_good], left[is_good])
        ties = dataclasses.replace(ties, variances=ties.variances + more)
    held, sigmas = draft.problem, np.zeros(3)
    if "antenna" in priors:
        held, covariance = antenna.as_far_as_shown(draft.problem, ties.terms["fixes"], errors)
        ties = dataclasses.replace(ties, priors={}, variances=ties.variances + np.trace(covariance))
        sigmas = np.sqrt(covariance.diagonal())
    draft.georeference(ties, held, is_solved=True)
    used = believed(draft.problem, term) & ~is_out
    return ties, Placement(term, errors, used, shift, sigmas)


def report(draft: Draft, receiver: Receiver, found: Placement) -> FixReport:
    """At the draft's present poses."""
    return FixReport(
        name=receiver.name,
        scans=found.term.scans[:, 0],
        residuals=rigid.residuals_of(draft.problem, found.term),
        used=found.used,
        sigmas=found.errors.single,
        is_stated=bool(np.isfinite(receiver.stated).any()),
        antenna=draft.problem.shared["antenna"],
        antenna_sigma=found.antenna_sigma,
        time_offset=found.time_offset or 0.0,
        datum_shift=draft.problem.shared["datum"],
    )


def _paired(
    draft: Draft, receiver: Receiver, vertical: Term
) -> tuple[Problem, Term, np.ndarray, np.ndarray, float | None]:
    """A problem near the fixes, with the antenna free unless a given one fits; and their term.

    Then come what the receiver states of them, their distances from the path, and the clock's shift.
    """
    if len(frames := draft.frames) < _FEWEST:
        raise rigid.MisfitError(f"need a path of {_FEWEST} scans or more")
    given, is_timed = (
        np.zeros(3) if receiver.antenna is None else receiver.antenna,
        receiver.times is not None,
    )
    shared = draft.problem.shared | {"antenna": given, "delay": np.zeros(1), "datum": np.zeros(3)}
    start = dataclasses.replace(draft.problem, shared=shared, priors={"antenna": antenna.PRIOR})
    shift = _clock_shift(draft, receiver) if is_timed else 0.0
    term, stated = _term(draft, receiver, shift or 0.0)
    start, distances = rigid.near_places(start, term, vertical, frames)
    free = dataclasses.replace(start, priors=start.priors | ({"delay": _DELAY} if is_timed else {}))
    if receiver.antenna is not None and not antenna.is_contradicted(free, term, frames, stated):
        start = dataclasses.replace(start, priors={})
    if is_timed and (delay := _delay(start, term, frames, stated)):
        term, stated = _term(draft, receiver, shift := (shift or 0.0) + delay)
        start, distances = rigid.near_places(start, term, vertical, frames)
    shared = noise.part_fit(start, term, frames, stated)[0].shared
    return dataclasses.replace(start, shared=shared), term, stated, distances, shift


def _are_followed(residuals: np.ndarray, sigmas: np.ndarray) -> bool:
    """Whether what neighbouring fixes' residuals share is within their errors, on most of the path."""
    if len(residuals) < _NEIGHBOURS:
        return True
    shared = median_filter(residuals, (_NEIGHBOURS, 1), mode="mirror")
    return bool(np.quantile(np.abs(shared) / np.maximum(sigmas, noise.CLOSE), 0.75, 0).max() < 1)


def _unshown_variances(poses: np.ndarray, scans: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """(N,) what the covariances miss: drift where the good fixes of `scans` end, and their `excess`.

    That is the part of their squared residuals which the map could not follow.
    """
    along, unfollowed = (
        travelled(poses),
        uniform_filter1d(excess, _NEIGHBOURS, mode="mirror").clip(0),
    )
    gaps = KDTree(along[scans, None]).query(along[:, None])[0]
    return np.interp(np.arange(len(poses)), scans, unfollowed) + (_OUTAGE_DRIFT * gaps) ** 2


def _instants(draft: Draft, receiver: Receiver) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scans in order of time, which joined runs need not be in; their instants; and the fixes'."""
    if receiver.times is None or draft.result.times is None:
        rows = np.arange(len(draft.frames))
        return rows, rows.astype(float), np.arange(len(receiver.places), dtype=float)
    instants, order = np.unique(draft.result.times, return_index=True)
    return order, instants - instants[0], receiver.times - instants[0]


def _clock_shift(draft: Draft, receiver: Receiver) -> float | None:
    (order, instants, times), frames = _instants(draft, receiver), draft.frames
    rows = np.flatnonzero(np.isfinite(receiver.places).all(axis=1))
    rows = rows[(times[rows] > -60) & (times[rows] < instants[-1] + 60)]
    rows, path = rows[:: len(rows) // 4000 + 1], draft.poses[:, :3, 3].copy()
    path[frames != np.argmax(np.bincount(frames))] = np.nan
    return clock.clock_shift(times[rows], receiver.places[rows], instants, path[order])


def _term(draft: Draft, receiver: Receiver, shift: float) -> tuple[Term, np.ndarray]:
    """Of the fix that is nearest in time to each scan; and what the receiver states of those."""
    in_time, instants, times = _instants(draft, receiver)
    frames = draft.frames[in_time]
    rows, step = (
        np.flatnonzero(np.isfinite(receiver.places).all(axis=1)),
        np.median(np.diff(instants)),
    )
    scans = np.searchsorted((instants[1:] + instants[:-1]) / 2, times[rows] + shift)
    leads = times[rows] + shift - instants[scans]
    beside = (scans + np.sign(leads).astype(int)).clip(0, len(instants) - 1)
    is_near = np.abs(leads) <= step * np.where(frames[beside] == frames[scans], 0.75, 0.01)
    order = np.flatnonzero(is_near)[np.argsort(np.abs(leads[is_near]), kind="stable")]
    scans, firsts = np.unique(in_time[scans[order]], return_index=True)
    if len(rows := rows[order[firsts]]) < _FEWEST:
        raise rigid.MisfitError(f"fall on only {len(rows)} of its scans")
    before, at, after = (
        np.linalg.solve(
            draft.problem.poses[scans],
            interpolated(instants, draft.poses[in_time], times[rows] + shift + lead, step),
        )
        for lead in (-step / 2, 0, step / 2)
    )
    measured = {
        "places": receiver.places[rows],
        "offsets": at[:, :3, 3],
        "turns": at[:, :3, :3],
        "velocities": (after - before)[:, :3, 3] / step,
    }
    term = make_term(gnss_fix, scans, measured, np.eye(3), shared=("antenna", "delay", "datum"))
    return term, receiver.stated[rows]


def _delay(start: Problem, term: Term, frames: np.ndarray, stated: np.ndarray) -> float:
    """What is left of the clocks' offset; zero unless it clearly improves the fit."""
    free = dataclasses.replace(start, priors=start.priors | {"delay": _DELAY})
    fits = [noise.part_fit(own, term, frames, stated) for own in (start, free)]
    held, freed = (np.median(np.hypot(*left.T[:2])) for _, left in fits)
    return float(fits[1][0].shared["delay"][0]) if freed < _CLEARLY * held else 0.0


def _spread(term: Term) -> float:
    places = term.measured["places"][:, :2]
    return float(np.median(np.linalg.norm(places - np.median(places, axis=0), axis=1)))
