"""What each kind of result says in its report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlidar.host_poses import travelled
from jaxlidar.io.cloud import Cloud
from jaxlidar.report.accuracy import (
    accuracy_figure,
    accuracy_sentences,
    sensor_sentences,
    tilt_sentence,
)
from jaxlidar.report.depth import beams_figure, bias_figure, wall_figure
from jaxlidar.report.figures import length
from jaxlidar.report.mapping import sides_figure, trajectory_figure
from jaxlidar.report.page import Section, Verdict
from jaxlidar.report.rig import rig_sections, rig_sentences
from jaxlidar.report.rosette import rosette_figure
from jaxlidar.report.statement import placement_sentences, residuals_figure, statement
from jaxlidar.report.view import cloud_view
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.rosette.fitting import RosetteFit
from jaxlidar.workflows.slam.map_result import HARMLESS_FLAGS, MapResult

Contents = tuple[Verdict, list[Any]]  # of Section, and a map's Statement

_BY_NORMAL = "Coloured by normal: red, green and blue are its x, y and z."


def of_map(
    result: MapResult,
    errors: Mapping[str, Any] | None,
    reference: tuple[np.ndarray, np.ndarray] | None,
) -> Contents:
    """`reference` is the rows that have a reference pose, and those poses."""
    count, placed = len(result.scans), sum(scan.registered for scan in result.scans)
    doubtful = sum(bool(set(scan.flags) - HARMLESS_FLAGS) for scan in result.scans)
    way = travelled(result.poses)[-1]
    how = "had their given poses checked" if result.poses_given else "were placed"
    findings = [
        *accuracy_sentences(result),
        *placement_sentences(result),
        f"{placed} of the {count - 1} scans after the first {how}, along {way:.1f} m. "
        f"The map has {len(result.cloud):,} points."
        + f" Loops closed: {result.loop_closures}."
        * (not result.poses_given),
    ]
    if len(result.runs) > 1:
        findings.append(
            f"{sum(run.joined for run in result.runs)} of {len(result.runs)} runs are joined in this map."
        )
    findings += [
        "The scans bear out the link {}:{}.".format(*link.scans)
        for link in result.links
        if link.status == "confirmed"
    ]
    if errors:
        apart = f", and {length(errors['unaligned']['rmse'])} as they are" * result.is_placed
        findings.append(
            f"The poses are {length(errors['ate'])} (RMS) from the reference once aligned{apart}."
        )
    ran, reason = result.deskewing
    findings.append(f"Deskewing {'ran' if ran else 'did not run'}: {reason}.")
    findings += [*sensor_sentences(result.sensor), tilt_sentence(result)]
    if (imu := result.imu) and imu.time_offset is not None:
        findings.append(
            f"The IMU gave the motion prior for {imu.scans} scans. Its clock needs "
            f"{1e3 * imu.time_offset:+.0f} ms."
        )
    findings += rig_sentences(result)
    headline = "This map can be trusted: each step agrees with free space and the motion before it"
    if result.placed_in:
        matched = sum("bridged" not in scan.flags for scan in result.scans)
        findings.append(f"{matched} of {count} scans were matched to the {result.placed_in}.")
        headline = f"These poses can be trusted: they fit the {result.placed_in} and the odometry"
    elif result.georeference and result.georeference.tilt_sigma:
        headline = "This map can be trusted: it agrees with itself, and with what placed it"
    elif result.poses_given:
        headline = "This map can be trusted: the given poses fit the scans"
    else:
        findings.append("Slow drift is not checked, except where loops were closed.")
    if result.fault:
        findings.append(result.advice)
        headline = f"Do not rely on this map as a whole: {result.fault}"
    elif not result.trusted:
        headline = "Do not rely on this map: too few scans could be placed"
    elif result.stopped_by is not None:
        headline = "This map is partial: the run stopped early"
    elif 10 * doubtful > count:
        headline = f"Check this map: {doubtful} of its {count} scans are flagged"
    sound = result.trusted and result.stopped_by is None and 10 * doubtful <= count
    stop = [] if result.stopped_by is None else [str(result.stopped_by) or "it was interrupted"]
    rows, poses = reference or (None, None)
    sections = [
        cloud_section("The map", result.cloud, result.poses, result.gravity),
        Section(
            "The trajectory",
            "From above, over the map's walls. A break is red: look for doubled walls there.",
            trajectory_figure(result, poses, rows),
        ),
        statement(result),
    ]
    if (about := result.georeference) and (about.fixes or about.points):
        caption = "Points go by their number in the table. Residuals that were left out may be off the scale."
        sections.append(Section("Fixes and points", caption, residuals_figure(result, about)))
    if (accuracy := result.accuracy) and (accuracy.seams or accuracy.worst_scan is not None):
        caption = "The path from above, and level sections of the map at the sensor's height."
        sections.append(
            Section("Where the map is worst", caption, accuracy_figure(result, accuracy))
        )
    sections += rig_sections(result)
    if result.sides:
        caption = (
            "The walls on the two sides, from above and in metres. Where both see one wall, the colours "
            "should lie on each other. The table of breaks, links and loops lists all, with commands."
        )
        sections.append(Section("Breaks, links and loops", caption, sides_figure(result.sides)))
    return Verdict(sound, headline, findings, [*stop, *result.notices]), sections


def of_calibration(
    result: Any,
    findings: Mapping[str, Any],
    points: tuple[np.ndarray, np.ndarray],
    planted: Callable[..., Any] | None = None,
) -> Contents:
    """`points` are those of the map before and after; `findings` has their `map_quality`."""
    sentences = [f"{result.verdict[0].upper()}{result.verdict[1:]}."]
    rig = rig_sections(result.rig) if result.rig else []
    sentences += rig_sentences(result.rig) if result.rig else []
    sentences += [f"LiDAR {k}: {own.verdict}." for k, own in enumerate(result.others, 1) if own]
    if not result.trusted:
        headline = "No calibration was possible, and nothing was changed"
        headline = "Do not rely on these poses as a whole" if result.changed else headline
        return Verdict(False, headline, sentences), rig
    before, after = (1e3 * findings[when]["wall_thickness"] for when in ("before", "after"))
    sentences += [f"Walls are {before:.0f} mm thick before and {after:.0f} mm after."] * (
        before > 0
    )
    headline = (
        "Errors of the sensor were found, and the model can be used"
        if result.supported
        else "The mounts were found"
        if rig
        else "No depth bias was found"
    )
    wall = "The same points before and after depths and poses were corrected; note the scales."
    return Verdict(True, headline, sentences), [
        *rig,
        *model_sections(result.model, planted),
        Section("A wall from above", wall, wall_figure(*points)),
    ]


def of_rosette(fit: RosetteFit) -> Contents:
    """Of a fitted pattern."""
    first, second = fit.prism_hz
    findings = [
        f"The prisms turn at {first:+.3f} and {second:+.3f} Hz: {fit.petals_per_second:.1f} petals a second.",
        f"The field of view has a radius of {fit.fov_radius_deg:.2f} degrees. The residual is "
        f"{fit.rms_deg:.3f} degrees over {fit.points:,} returns.",
    ]
    headline = (
        "Two prisms explain this scan"
        if fit.trusted
        else "Do not rely on this fit: its residual is too large"
    )
    assumed = ["The scan has no usable times, so the rates rest on --sample-rate."] * (
        fit.timing == "recovered"
    )
    caption = "As the sensor sees it. A residual that grows or jumps points to motion, deskewing or a filter."
    return Verdict(fit.trusted, headline, findings, assumed), [
        Section("The rosette", caption, rosette_figure(fit))
    ]


def of_placements(reports: Sequence[Mapping[str, Any]], figures: Mapping[int, Any]) -> Contents:
    """`figures` are the edge maps of some rows of `reports`."""
    count, trusted = len(reports), [report["score"] for report in reports if report["trusted"]]
    headline = f"{len(trusted)} of {count} clouds were placed with confidence"
    findings = [
        f"Their heights fit the survey's with a score of {min(trusted, default=0):.2f} or more, of 1."
    ] * bool(trusted)
    spreads = [report["uncertainty"] for report in reports if report["trusted"]]
    findings += [f"None of those is uncertain by over {max(spreads, default=0):.2g} m."] * bool(
        spreads
    )
    warnings = [f"Do not rely on {r['name']}: {r['reason']}" for r in reports if not r["trusted"]]
    legend = "Its edges are red; the survey's roofs are grey, and their outlines blue."
    sections = [
        Section(f"Edge maps of cloud {row + 1}", f"{reports[row]['name']}. {legend}", figures[row])
        for row in sorted(figures)
    ]
    return Verdict(len(trusted) == count, headline, findings, warnings), sections


def cloud_section(
    title: str, cloud: Cloud, poses: np.ndarray | None = None, gravity: np.ndarray | None = None
) -> Section:
    """A 3D view."""
    caption = "Coloured by height." if cloud.normals is None else _BY_NORMAL
    view = cloud_view(cloud, poses, gravity=gravity)
    if others := " or ".join(view.data["colourings"]):
        caption += f" The menu below it switches to {others}."
    return Section(title, caption + " The sensor's path is white." * (poses is not None), view)


def model_sections(model: DepthModel, planted: Callable[..., Any] | None = None) -> list[Section]:
    """A model's curve, and its beams' offsets if it has any."""
    caption = (
        "What the model takes off each depth. Beyond the angles that it has seen, it stays level."
    )
    sections = [Section("The depth bias", caption, bias_figure(model, planted))]
    if model.beams is None:
        return sections
    caption = "What the model takes off each beam. A wide band is what this motion did not reveal."
    sections.append(Section("The beams", caption, beams_figure(model.beams)))
    return sections if planted or np.any(model.weights) else sections[1:]
