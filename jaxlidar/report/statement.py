"""The accuracy statement of a map: a page that can be printed and signed."""

import datetime
from typing import Any

import numpy as np

from jaxlidar.io.units import name_of, units_of
from jaxlidar.report.figures import BLUE, GREEN, GREY, ORANGE, RED, Picture, as_plan, length, panels
from jaxlidar.report.page import Statement
from jaxlidar.workflows.georeference.findings import FixReport, Georeference, PointReport, rmse
from jaxlidar.workflows.slam.map_result import MapResult

_ASPRS_POINTS = 30  # check points that its Positional Accuracy Standards, Edition 2, ask for
_UNIX_TIMES = (9e8, 4e9)
_LABELLED = 40  # points in a picture


def placement_sentences(result: MapResult) -> list[str]:
    """Where the map is, and what is known of its accuracy there; nothing for a map in its own frame."""
    if not (placed := result.georeference) or not placed.system:
        return []
    where = f"The map is in {placed.system}, with heights {_heights(placed)}."
    if len(checks := placed.residuals("check")):
        return [where, f"At {_counted(len(checks), 'check point')} it has {_rmse(checks)}."]
    untested = "No check point tests its accuracy."
    if len(left_out := placed.residuals("leave_one_out")):
        untested += f" Control points that are left out one at a time give {_rmse(left_out)}."
    elif sigmas := [scan.position_sigma for scan in result.scans if scan.position_sigma]:
        untested += f" Its place is uncertain by an estimated {length(np.median(sigmas))}"
        untested += ", besides any error that all fixes share" * bool(placed.fixes) + "."
    return [where, untested]


def statement(result: MapResult) -> Statement:
    """It claims an accuracy only from check points, and only for a map that is trusted."""
    placed, accuracy = result.georeference or Georeference(), result.accuracy
    own = (
        f"the {result.placed_in}'s"
        if result.placed_in
        else "that of the given poses" * result.poses_given
    )
    units = " and ".join(dict.fromkeys(map(name_of, units_of(result.cloud))))
    facts = {
        "System": f"{placed.system or own or 'local, from the first scan'}; the files are in {units}",
        "Heights": placed.system and _heights(placed),
        "Change of datum": placed.transformation
        and f"{placed.transformation}. Fixes that a base station gave in the target's datum need none",
        "Scale": placed.scale != 1
        and f"{1e6 * (placed.scale - 1):+z.0f} ppm on the LiDAR's lengths",
        "Recorded": _recorded(result.times),
        "Processed": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d"),
        "Fixes": placed.fixes and _of_fixes(placed.fixes),
    }
    for title, role in (
        ("Control points", "control"),
        ("Left out in turn", "leave_one_out"),
        ("Check points", "check"),
    ):
        found = placed.residuals(role)
        facts[title] = f"{len(found)}, with {_rmse(found)}" if len(found) else ""
    if accuracy:
        shifts, is_dense = [seam.shift for seam in accuracy.seams], np.isfinite(accuracy.density)
        facts["Seams between passes"] = (
            f"{length(np.median(shifts))} at the median of {len(shifts)}, and {length(max(shifts))} at worst"
            if shifts
            else "none was measured"
        )
        facts["Wall thickness"] = np.isfinite(accuracy.wall_thickness) and length(
            accuracy.wall_thickness
        )
        facts["Density"] = (
            is_dense
            and f"{accuracy.density:,.0f} map points to a square metre of ground, at the median"
        )
    return Statement(
        sentences=_claims(result, placed),
        facts={key: str(value) for key, value in facts.items() if value},
        points=[_row(number, point) for number, point in enumerate(placed.points, 1)],
    )


def residuals_figure(result: MapResult, placed: Georeference) -> Picture:
    """The path with its fixes and points; and their residuals along it. Points go by their number."""
    figure, (plan, along) = panels(2, 4.6)
    places, shown = result.poses[:, :2, 3], [np.zeros(1)]
    plan.plot(*places.T, color=GREY, linewidth=0.8)
    if fixes := placed.fixes:
        plan.plot(*places[fixes.scans[fixes.used]].T, ".", color=BLUE, markersize=2, label="fix")
        plan.plot(
            *places[fixes.scans[~fixes.used]].T, "x", color=RED, markersize=3, label="left out"
        )
        shown.append(fixes.residuals[fixes.used].ravel())
    for axis, (name, colour) in enumerate(
        zip(("east", "north", "up"), (BLUE, ORANGE, GREEN), strict=True)
    ):
        along.plot([], [], "s", color=colour, label=name)
        if fixes:
            along.plot(fixes.scans, fixes.residuals[:, axis], ".", color=colour, markersize=1.5)
        for point in placed.points:
            along.plot(
                point.scan,
                point.residual[axis],
                "o" if point.role == "check" else "^",
                color=colour,
            )
    for role, marker in (("control", "^"), ("check", "o")):
        if scans := [point.scan for point in placed.points if point.role == role]:
            plan.plot(*places[scans].T, marker, color="black", fillstyle="none", label=role)
    for number, point in enumerate(placed.points[:_LABELLED], 1):
        colour = "black" if point.used else RED
        plan.annotate(
            str(number), places[point.scan], (4, 4), textcoords="offset points", color=colour
        )
    shown += [point.residual for point in placed.points if point.used]
    reach = 1.3 * max(np.abs(np.concatenate(shown)).max(), 0.01)
    along.axhline(0, color=GREY, linewidth=0.6)
    along.set(xlabel="scan", ylabel="map less measurement (m)", ylim=(-reach, reach))
    along.legend(loc="upper right", ncols=3)
    plan.legend(loc="best")
    as_plan(plan, True)
    return figure


def _claims(result: MapResult, placed: Georeference) -> list[str]:
    checks = [point for point in placed.points if point.role == "check" and point.used]
    if not result.trusted:
        return [f"No accuracy is claimed, since {result.fault or 'too few scans could be placed'}."]
    if not checks:
        return [
            "No check point tests this map, so no positional accuracy is claimed. "
            "The figures below show how well it agrees with itself and with what placed it."
        ]
    residuals, count = placed.residuals("check"), len({point.name for point in checks})
    sentences = [
        f"Tested at {_counted(count, 'check point')} that took no part in the adjustment, this map has "
        f"{_rmse(residuals)}, and RMSE_3D {length(rmse(residuals)['rmse'])}. These are the measures of "
        "the ASPRS Positional Accuracy Standards for Digital Geospatial Data, Edition 2. The mean "
        "residual is {} east, {} north and {} up.".format(*map(length, residuals.mean(axis=0)))
    ]
    if count < _ASPRS_POINTS:
        sentences.append(
            f"Those standards ask for {_ASPRS_POINTS} check points, so this test is not a full one."
        )
    if left := sum(point.role == "check" and not point.used for point in placed.points):
        sentences.append(
            f"It leaves out {_counted(left, 'check point')} as blunders; the table has them."
        )
    if all(point.sigma for point in checks):
        survey = np.sqrt(np.mean([(point.sigma or 0) ** 2 for point in checks]))
        across, up = (
            np.hypot(rmse(residuals)[f"rmse_{k}"], survey * n)
            for k, n in (("horizontal", 2**0.5), ("vertical", 1))
        )
        sentences.append(
            f"With the survey's own stated error added, they are {length(across)} and {length(up)}."
        )
    else:
        sentences.append(
            "The standards add the error of the check points' survey, which the table does not give."
        )
    return [
        *sentences,
        "The test holds near the check points; returns far from the path are less accurate.",
    ]


def _row(number: int, point: PointReport) -> dict[str, Any]:
    row = {
        "no.": number,
        "point": point.name,
        "role": point.role + ", left out" * (not point.used),
        "scan": point.scan,
    }
    row |= {
        f"{axis} (m)": f"{own:+z.3f}"
        for axis, own in zip(("east", "north", "up"), point.residual, strict=True)
    }
    alone = point.leave_one_out
    return row | {
        "if left out (m)": "" if alone is None else "{:+z.3f}, {:+z.3f}, {:+z.3f}".format(*alone)
    }


def _of_fixes(fixes: FixReport) -> str:
    across, _, up = np.median(fixes.sigmas[fixes.used], axis=0)
    how = "" if fixes.is_stated else "The receiver states no accuracy. "
    antenna = "{:.2f}, {:.2f}, {:.2f} m".format(*fixes.antenna)
    if fixes.antenna_sigma.any():
        antenna += ", estimated to {:.2f}, {:.2f}, {:.2f} m".format(*fixes.antenna_sigma)
    return (
        f"{fixes.used.sum()} of {len(fixes.used)} are used, with {_rmse(fixes.residuals[fixes.used])}. {how}"
        f"One is taken to be good to {length(2**0.5 * across)} across and {length(up)} in height; an error "
        f"that all share cannot be seen. The antenna is at {antenna}"
    )


def _rmse(residuals: np.ndarray) -> str:
    found = rmse(residuals)
    return f"RMSE_H {length(found['rmse_horizontal'])} and RMSE_V {length(found['rmse_vertical'])}"


def _heights(placed: Georeference) -> str:
    return placed.heights if placed.heights[:1].islower() else f"in {placed.heights}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _recorded(times: np.ndarray | None) -> str:
    if times is None or not _UNIX_TIMES[0] < times[0] < _UNIX_TIMES[1]:
        return ""
    start = datetime.datetime.fromtimestamp(times[0], datetime.UTC)
    return f"{start:%Y-%m-%d %H:%M} UTC, for {times[-1] - times[0]:,.0f} s"
