"""What a report says and shows of a map's accuracy, its tilt and its sensor."""

import numpy as np

from jaxlidar.host_poses import moved
from jaxlidar.report.figures import (
    BLUE,
    GREY,
    RED,
    Picture,
    as_plan,
    length,
    panels,
    some_rows,
    upright,
)
from jaxlidar.workflows.adjust.findings import Accuracy, SensorReport
from jaxlidar.workflows.georeference.findings import Georeference
from jaxlidar.workflows.slam.map_result import MapResult

_SECTION_REACH, _SECTION_HEIGHT = 20.0, 1.0  # voxels to either side of the sensor
_FEWEST_POINTS, _MOST_POINTS = 200, 60_000
_GRAVITY_SOURCES = {"imu": "the IMU", "walls": "its walls", "ground": "the ground, which may slope"}


def accuracy_sentences(result: MapResult) -> list[str]:
    """The seams and the walls, and how well the positions are known."""
    if (accuracy := result.accuracy) is None:
        return []
    seams = "No seam could be measured: the path does not come back to a place with enough in view."
    if worst := accuracy.worst_seam:
        usual = np.median([seam.shift for seam in accuracy.seams])
        seams = (
            f"Where the path comes back, its passes are {length(usual)} apart at the median, and "
            f"{length(worst.shift)} at worst (scans {worst.scans[0]} and {worst.scans[1]})."
        )
    walls = "Too few walls were seen to measure their thickness."
    if (scan := accuracy.worst_scan) is not None:
        walls = (
            f"Walls are {length(accuracy.wall_thickness)} thick, and "
            f"{length(accuracy.walls[scan])} at worst (near scan {scan})."
        )
    sentences = [f"{seams} {walls}"]
    if sigmas := [scan.position_sigma for scan in result.scans if scan.position_sigma]:
        sentences.append(
            f"The positions have a standard deviation of {length(np.median(sigmas))} at the median, "
            f"and {length(max(sigmas))} at most."
        )
    return sentences


def tilt_sentence(result: MapResult) -> str:
    """How far the output frame is from level."""
    if result.georeference and result.georeference.tilt_sigma:
        return "The map's z axis is vertical."
    if result.gravity is None:
        return "The vertical could not be found, so the pictures show the output frame as it is."
    tilt, source = np.degrees(np.arccos(np.clip(-result.gravity[2], -1, 1))), result.gravity_from
    if result.settings.level:
        return f"The map was levelled by {_GRAVITY_SOURCES[source]}."
    advice = "; --level turns the files too" * (not result.is_placed)
    return (
        f"The map's z axis is {tilt:.1f} degrees off the vertical, by {_GRAVITY_SOURCES[source]}. "
        f"The pictures are upright{advice}."
    )


def sensor_sentences(sensor: SensorReport) -> list[str]:
    """What was taken out of the scans."""
    sentences, found = [], []
    if skew := sensor.skew:
        origin = "each scan's first return" if skew.from_first_return else "+x"
        sentences.append(
            f"A sweep turns {skew.sense} from {np.degrees(skew.start):.0f} degrees off {origin}, and "
            f"takes {100 * abs(skew.share):.0f}% of the usual time between scans."
        )
    if sensor.offsets[0]:
        elevation, band = np.degrees([sensor.offsets[0], sensor.bands[0]])
        found.append(f"{elevation:+.3f} ± {band:.3f} degrees of elevation")
    if sensor.offsets[1]:
        found.append(f"{1e3 * sensor.offsets[1]:+.1f} ± {1e3 * sensor.bands[1]:.1f} mm of range")
    return sentences + [
        f"All beams were off by {' and '.join(found)}, which was taken out."
    ] * bool(found)


def accuracy_figure(result: MapResult, accuracy: Accuracy) -> Picture:
    """The path by the thickness of its walls, with its seams; and sections where each is worst."""
    worst = {"thickest walls": accuracy.worst_scan}
    worst["widest seam"] = accuracy.worst_seam and accuracy.worst_seam.scans[1]  # type: ignore[assignment]
    if points := [point for point in (result.georeference or Georeference()).points if point.used]:
        worst["worst point"] = max(points, key=lambda point: np.linalg.norm(point.residual)).scan
    scans = {title: scan for title, scan in worst.items() if scan is not None}
    figure, (plan, *sections) = panels(1 + len(scans), 4.6)
    level, size = upright(result.gravity), accuracy.voxel_size
    places = moved(level, result.poses[:, :3, 3])
    plan.plot(*places[:, :2].T, color=GREY, linewidth=0.6, zorder=0)
    if accuracy.worst_scan is not None:
        dots = plan.scatter(*places[:, :2].T, 12, 100 * accuracy.walls, cmap="viridis", vmin=0)
        figure.colorbar(dots, location="bottom", label="wall thickness (cm)", shrink=0.8)
    for rank, seam in enumerate(sorted(accuracy.seams, key=lambda seam: -seam.shift)):
        place = places[seam.scans[1], :2]
        plan.plot(*place, "o", color=RED, fillstyle="none", label=None if rank else "seam (cm)")
        if rank == 0:
            plan.annotate(
                f"{100 * seam.shift:.1f}", place, (5, 5), textcoords="offset points", color=RED
            )
    if accuracy.seams:
        plan.legend(loc="upper right")
    as_plan(plan, result.is_placed)

    heights = result.cloud.points @ level[2, :3]
    for axes, (title, scan) in zip(sections, scans.items(), strict=True):
        is_cut = np.abs(heights - places[scan, 2]) < _SECTION_HEIGHT * size
        cut = (moved(level, result.cloud.points[is_cut]) - places[scan])[:, :2]
        distances = np.abs(cut).max(axis=1, initial=0)
        nearest = np.sort(distances)[:_FEWEST_POINTS]  # in the open, the walls are farther
        reach = max(_SECTION_REACH * size, 1.2 * nearest.max(initial=0))
        cut = cut[distances < reach]
        axes.plot(*cut[some_rows(len(cut), _MOST_POINTS)].T, ".", color="black", markersize=0.6)
        axes.plot(*(places - places[scan])[:, :2].T, color=BLUE, linewidth=0.8)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set(title=f"{title}: scan {scan}", xlabel="m from the sensor")
    return figure
