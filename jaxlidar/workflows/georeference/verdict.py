"""What the fixes and points cannot show, and whether the check points bear a placement out."""

import dataclasses

import numpy as np

from jaxlidar.workflows.adjust.ties import Ties
from jaxlidar.workflows.georeference.findings import FixReport, Georeference, PointReport
from jaxlidar.workflows.georeference.rigid import turn_sigmas

_WEAK_HEADING, _NO_HEADING, _WEAK_TILT, _STRONG_LEAN = np.radians([2.0, 20.0, 0.5, 2.0])
_REDUNDANT = 4  # control points
_OPEN_ANTENNA = 0.15  # metres
_SIGMAS, _DRIFT, _SLACK = (
    4.0,
    0.003,
    0.1,
)  # by which a check point may be off; the last is in metres
_BLUNDER = 5.0  # times the median residual
_NOTED_SHIFT = 0.05  # seconds or metres


def with_limits(
    about: Georeference, ties: Ties, down: np.ndarray, has_gravity: bool, is_clock_open: bool
) -> Georeference:
    """With what those ties leave open. `down` is as the scans show it."""
    terms = [ties.terms[kind] for kind in ("fixes", "control") if kind in ties.terms]
    places = np.vstack([term.measured["places"] for term in terms])
    sigmas = np.vstack([1 / np.einsum("kii->ki", term.whitening) for term in terms])
    (heading, tilt), notices, fault = turn_sigmas(places, sigmas), [], about.fault
    source = " and ".join(
        {"control": "control points"}.get(k, k) for k in ties.terms if k != "vertical"
    )
    if heading > _NO_HEADING:
        fault = fault or f"its path is too short for the {source} to show its heading"
    elif heading > _WEAK_HEADING:
        notices.append(f"the {source} show the heading only to {np.degrees(heading):.0f} degrees")
    if tilt > _WEAK_TILT:
        notices.append(
            f"the {source} lie too nearly in a line for their errors to show the roll about it; it rests "
            f"on {'the vertical that the scans show' if has_gravity else 'the sensor being upright'}"
        )
    if (lean := np.arctan2(np.hypot(*down[:2]), -down[2])) > _STRONG_LEAN:
        notices.append(
            f"the {source} tilt the map by {np.degrees(lean):.1f} degrees against the vertical that the "
            "scans show; check their heights"
        )
    if not about.fixes and len(np.unique(places[:, :2], axis=0)) < _REDUNDANT:
        notices.append(
            "three control points cannot show a mistyped height, nor how far the map drifts"
        )
    if about.fixes:
        notices += _of_fixes(about.fixes, is_clock_open, "control" in ties.terms)
    notices += [_mistyped(point) for point in about.points if not point.used]
    notices = [*about.notices, *notices]
    return dataclasses.replace(
        about, heading_sigma=heading, tilt_sigma=tilt, notices=tuple(notices), fault=fault
    )


def with_checks(about: Georeference, along: np.ndarray, sigmas: np.ndarray) -> Georeference:
    """A few check points that are far off are left out by name; many make a fault.

    `along` and `sigmas` are each scan's way along the path, and its `position_sigma` or NaN.
    """
    rows = [k for k, point in enumerate(about.points) if point.role == "check"]
    if not rows:
        return about
    points, tied = (
        list(about.points),
        [p.scan for p in about.points if p.role == "control" and p.used],
    )
    tied += about.fixes.scans[about.fixes.used].tolist() if about.fixes else []
    scans = [points[k].scan for k in rows]
    ways = np.abs(along[scans, None] - along[tied]).min(axis=1) if tied else 0.0
    own = np.hypot(np.nan_to_num(sigmas[scans], nan=_SLACK), [points[k].sigma or 0 for k in rows])
    sizes = np.linalg.norm([points[k].residual for k in rows], axis=1)
    is_off = sizes > _SIGMAS * own + _DRIFT * ways + _SLACK
    is_blunder = is_off & (sizes > _BLUNDER * np.median(sizes))
    if 3 * is_off.sum() > len(rows):
        fault = f"{is_off.sum()} of {len(rows)} check points are off, by {np.median(sizes[is_off]):.2f} m"
        return dataclasses.replace(about, fault=about.fault or fault)
    for k in np.compress(is_blunder, rows):
        points[k] = dataclasses.replace(points[k], used=False)
    notices = (*about.notices, *(_mistyped(points[k]) for k in np.compress(is_blunder, rows)))
    return dataclasses.replace(about, points=tuple(points), notices=notices)


def _mistyped(point: PointReport) -> str:
    east, north, up = point.residual
    return (
        f"the {point.role} point {point.name} is left out: the map has it {east:+z.2f} m east, "
        f"{north:+z.2f} m north and {up:+z.2f} m up. Check how it was typed, and the map near "
        f"scan {point.scan}"
    )


def _of_fixes(fixes: FixReport, is_clock_open: bool, has_control: bool) -> list[str]:
    notices = []
    if 5 * np.sum(~fixes.used) > len(fixes.used):
        notices.append(f"the map contradicts {np.sum(~fixes.used)} of {len(fixes.used)} fixes")
    if abs(fixes.time_offset) > _NOTED_SHIFT:
        notices.append(
            f"the fixes fit the path with {fixes.time_offset:+z.2f} s added to their times"
        )
    if has_control:
        if (
            np.hypot(*fixes.datum_shift[:2]) > _NOTED_SHIFT
            or abs(fixes.datum_shift[2]) > 2 * _NOTED_SHIFT
        ):
            shift = "{:+z.2f} m east, {:+z.2f} m north and {:+z.2f} m up".format(*fixes.datum_shift)
            notices.append(
                f"the control points move the fixes {shift}; the map follows the control points"
            )
        return notices
    if is_clock_open:
        notices.append(
            "the path is too straight and steady to check the fixes' clock: in GPS time, they would put "
            "the map 18 s along it"
        )
    is_open = fixes.antenna_sigma > max(_OPEN_ANTENNA, np.median(fixes.sigmas[:, 0]) / 2)
    if is_open.any():
        axes = ", ".join(np.compress(is_open, ["x", "y", "z"]))
        notices.append(
            f"the sensor turns too little to show the antenna's place along its {axes}, so the whole map "
            f"may be {np.linalg.norm(fixes.antenna_sigma):.1f} m off; give it with --antenna"
        )
    return notices
