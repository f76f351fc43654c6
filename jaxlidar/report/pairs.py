"""Two clouds before and after their registration."""

import numpy as np
from matplotlib.colors import to_rgb

from jaxlidar.host_poses import moved, rotation_angles
from jaxlidar.io.cloud import Cloud, as_cloud
from jaxlidar.report.figures import BLUE, ORANGE, Picture, panels, some_rows
from jaxlidar.report.page import Section, Verdict
from jaxlidar.report.view import cloud_view
from jaxlidar.workflows.pairs.registration import PairResult

_DRAWN, _VIEWED = 30_000, 200_000  # points of each cloud


def pair_figure(
    source: Cloud | np.ndarray,
    target: Cloud | np.ndarray,
    pose: np.ndarray,
    initial: np.ndarray | None = None,
) -> Picture:
    """The source on the target, from above: as it was given or guessed, and at `pose`."""
    ours, theirs = _some(source, _DRAWN), _some(target, _VIEWED)
    figure, axes = panels(2, 5.7)
    before = (
        ("as given", ours) if initial is None else ("at the initial pose", moved(initial, ours))
    )
    if initial is None and len(ours) and len(theirs):
        offset = np.median(theirs, axis=0) - np.median(ours, axis=0)
        if np.linalg.norm(offset) > np.ptp(ours, axis=0).max() + np.ptp(theirs, axis=0).max():
            before = "as given, but shifted onto the target", ours + offset
    for panel, (title, points) in zip(
        axes, (before, ("registered", moved(pose, ours))), strict=True
    ):
        boxes = [np.percentile(p[:, :2], (1, 99), axis=0) for p in (points, theirs) if len(p)]
        if title == "registered":  # a scan would be lost in a large map
            boxes = sorted(boxes, key=lambda box: np.ptp(box, axis=0).max())[:1]
        corners = np.vstack(boxes or [np.zeros((1, 2))])
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        half = 0.6 * np.ptp(corners, axis=0).max() + 1e-3
        shown = theirs[np.abs(theirs[:, :2] - middle).max(axis=1) < half][:_DRAWN]
        for part, colour in ((shown, BLUE), (points, ORANGE)):
            panel.plot(
                *part[:, :2].T, ".", color=colour, markersize=1.8, markeredgewidth=0, alpha=0.7
            )
        x, y = middle[:, None] + (-half, half)
        panel.set(title=title, xlabel="x (m)", ylabel="y (m)", xlim=x, ylim=y, aspect="equal")
    return figure


def of_pair(
    source: Cloud, target: Cloud, result: PairResult, initial: np.ndarray | None
) -> tuple[Verdict, list[Section]]:
    """What the report of `register` says."""
    headline = "This registration can be trusted"
    if not result.trusted:
        headline = f"Do not rely on this pose: {result.reason}"
    findings = [
        f"The source is turned by {np.degrees(rotation_angles(result.pose)):.2f} degrees, and "
        f"{result.overlap:.0%} of the smaller cloud lies on the other.",
        f"In the least supported direction {result.support:.0%} of the surfaces fit, and "
        f"{result.rival_support:.0%} at the best other pose.",
    ]
    findings += [
        "A rival pose has its origin at ({:.2f}, {:.2f}, {:.2f}), ".format(*rival[:3, 3])
        + f"and is turned by {np.degrees(rotation_angles(rival)):.0f} degrees."
        for rival in result.rivals[:5]
    ]
    if result.trusted:
        findings.append(f"The points' positions are uncertain by {result.uncertainty:.2g} m.")
    parts = moved(result.pose, _some(source, _VIEWED)), _some(target, _VIEWED)
    colours = np.repeat([to_rgb(ORANGE), to_rgb(BLUE)], [len(part) for part in parts], axis=0)
    legend = "The source is orange, and the target blue."
    return Verdict(result.trusted, headline, findings), [
        Section("Before and after", legend, pair_figure(source, target, result.pose, initial)),
        Section("After, in 3D", legend, cloud_view(np.vstack(parts), colours=colours)),
    ]


def _some(points: Cloud | np.ndarray, most: int) -> np.ndarray:
    cloud = as_cloud(points)
    rows = np.flatnonzero(cloud.valid)
    return cloud.points[rows[some_rows(len(rows), most)]]
