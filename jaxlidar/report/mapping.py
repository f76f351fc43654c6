"""Pictures of a trajectory, and of one scan's normals."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxlidar.host_poses import moved
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.metrics.trajectory import align
from jaxlidar.report.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Picture,
    as_plan,
    panels,
    some_rows,
    upright,
)
from jaxlidar.workflows.adjust.findings import Sides
from jaxlidar.workflows.slam.map_result import HARMLESS_FLAGS, MapResult

_MOST_POINTS, _ACROSS = 60_000, 4


def trajectory_figure(
    result: MapResult, reference: np.ndarray | None = None, rows: np.ndarray | None = None
) -> Picture:
    """The path over the map's walls, with loops, breaks and flagged scans; and how each scan fitted.

    `reference` is (N, 4, 4) poses of all scans, or of those in `rows`.
    """
    figure, (plan, fit) = panels(2, 5, width_ratios=(3, 2))
    level = upright(result.gravity)
    places = moved(level, result.poses[:, :3, 3])
    if result.cloud.normals is not None and len(result.cloud):
        walls = result.cloud.points[np.abs(result.cloud.normals @ np.float32(level[2, :3])) < 0.3]
        plan.plot(
            *moved(level, walls[some_rows(len(walls), _MOST_POINTS)])[:, :2].T,
            ",",
            color="#bbbbbb",
            scalex=False,
            scaley=False,
        )
    path = np.insert(places, [run.first for run in result.runs[1:]], np.nan, axis=0)
    plan.plot(
        *path[:, :2].T,
        ".-" if len(result.runs) > 1 else "-",
        color=BLUE,
        linewidth=2,
        markersize=3,
        label="path",
    )
    plan.plot(*places[0, :2], "o", color=BLUE, label="start")
    # Something of the surroundings is shown even of a sensor that stood still.
    margin = 12 * (result.settings.voxel_size or 0.5)
    plan.dataLim.set_points(
        np.array([places[:, :2].min(axis=0) - margin, places[:, :2].max(axis=0) + margin])
    )
    for number, pair in enumerate(result.loops):
        plan.plot(*places[list(pair), :2].T, "o-", color=GREEN, label=None if number else "loop")
    flagged = [index for index, scan in enumerate(result.scans) if set(scan.flags) - HARMLESS_FLAGS]
    if flagged:
        plan.plot(*places[flagged, :2].T, "x", color=GREY, label="flagged")
    for number, (first, last) in enumerate(result.breaks):
        line = {"color": RED, "linewidth": 5, "marker": "o", "markevery": [0, -1]}
        plan.plot(*places[first : last + 1, :2].T, **line, label=None if number else "break")
        fit.axvspan(first, last, color=RED, alpha=0.3)

    overlaps = [100 * scan.overlap if scan.registered else np.nan for scan in result.scans]
    fit.plot(overlaps, ".-", color=BLUE, markersize=3, linewidth=0.8)
    fit.plot(flagged, np.full(len(flagged), 2), "x", color=GREY)
    fit.set(xlabel="scan", ylim=(0, 100), xlim=(-0.5, len(places) - 0.5))
    fit.set_ylabel("% of the scan that fits the map", color=BLUE)
    if reference is not None and len(reference):
        rows = np.arange(len(reference)) if rows is None else rows
        theirs = (level @ np.linalg.inv(align(result.poses[rows], reference)) @ reference)[:, :3, 3]
        plan.plot(*theirs[:, :2].T, "--", color=ORANGE, label="reference")
        error = fit.twinx()
        error.plot(rows, np.linalg.norm(theirs - places[rows], axis=1), color=ORANGE, linewidth=0.8)
        error.set_ylabel("m from the reference, once aligned", color=ORANGE)
        error.set_ylim(bottom=0)
    as_plan(plan, result.is_placed)
    plan.legend(loc="upper right")
    return figure


def sides_figure(sides: Sequence[Sides]) -> Picture:
    """A panel for each: the earlier side in blue and the later in orange, with a dot at each sensor."""
    rows = -(-len(sides) // _ACROSS)
    figure = Picture((11, 2.8 * rows), layout="constrained")
    for number, own in enumerate(sides, 1):
        axes, middle = figure.add_subplot(rows, _ACROSS, number), own.second[0] / 2
        for points, colour in ((own.first, BLUE), (own.second, ORANGE)):
            axes.plot(*points.T, ".", color=colour, markersize=1, alpha=0.6)
        axes.plot(*np.transpose([own.first[0], own.second[0]]), "o-", color="black", markersize=4)
        reach = 1.1 * np.quantile(np.abs(np.vstack([own.first, own.second]) - middle), 0.9) + 1
        reach = max(reach, 1.2 * np.abs(middle).max())
        axes.set(
            xlim=middle[0] + np.array([-reach, reach]),
            ylim=middle[1] + np.array([-reach, reach]),
            aspect="equal",
        )
        axes.set_title(
            "{} {}:{}".format(own.kind, *own.scans), color=RED if own.kind == "break" else "black"
        )
    return figure


def ties_table(result: MapResult) -> list[dict[str, str]]:
    """Each break, link and loop, with the command that would change it."""
    rows = [("break", pair, "--link") for pair in result.breaks]
    rows += [(f"link, {link.status}", link.scans, "--unlink") for link in result.links]
    rows += [("loop", pair, "--unlink") for pair in result.loops]
    return [
        {
            "kind": kind,
            "scans": f"{a} and {b}",
            "command_to_try": f"jaxlidar adjust RUN {flag} {a}:{b}" * ("contradicted" not in kind),
        }
        for kind, (a, b), flag in rows
    ]


def normals_figure(
    scan: Cloud | np.ndarray, normals: Mapping[str, np.ndarray], degrees: float = 360.0
) -> Picture:
    """A panorama of one scan for each named set of its normals, `degrees` wide about +x.

    A point with no normal is grey.
    """
    cloud = as_cloud(scan)
    x, y, z = cloud.points.T
    azimuth, elevation = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    rows = np.flatnonzero(cloud.valid & (np.abs(azimuth) <= degrees / 2))
    rows = rows[some_rows(len(rows), 3 * _MOST_POINTS)]
    figure = Picture((11, 0.5 + 1.9 * len(normals)), layout="constrained")
    strips = figure.subplots(len(normals), squeeze=False, sharex=True)[:, 0]
    for axes, (name, values) in zip(strips, normals.items(), strict=True):
        colours = np.reshape(values, (-1, 3))[rows].clip(-1, 1) / 2 + 0.5
        axes.scatter(
            azimuth[rows], elevation[rows], 14, colours, marker="|", linewidths=360 / degrees
        )
        axes.set(facecolor="#14171c", ylabel="elevation (deg)")
        axes.margins(0, 0.03)
        axes.set_title(name, loc="left", color=GREY, parse_math=False)
    strips[-1].set_xlabel("azimuth (deg)")
    strips[-1].invert_xaxis()
    return figure
