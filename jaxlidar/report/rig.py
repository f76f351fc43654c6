"""What a report says and shows of a rig's further LiDARs and its odometry."""

import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar.report.figures import BLUE, ORANGE, Picture, as_plan, length, panels
from jaxlidar.report.page import Section
from jaxlidar.workflows.rig.findings import MOUNT_PARTS, MountReport
from jaxlidar.workflows.slam.map_result import MapResult

_SOURCES = {"found": "found with no guess", "given": "refined from the one given"}
_SOURCES["tf_static"] = "refined from /tf_static"


def rig_sentences(result: MapResult) -> list[str]:
    """One or two for each sensor that is in use."""
    sentences = [_of_mount(mount) for mount in result.mounts if mount.confirmed]
    if (wheels := result.odometry) and wheels.scale is not None:
        slips = ", ".join(f"{first} to {last}" for first, last in wheels.slips[:5])
        sentences.append(
            f"The odometry gave the motion prior for {wheels.scans} scans. Its distances need a factor of "
            f"{wheels.scale:.3f} ± {wheels.scale_sigma:.3f}."
            + f" The LiDAR overruled it over scans {slips}{' and more' * (len(wheels.slips) > 5)}."
            * bool(slips)
        )
    return sentences


def rig_sections(result: MapResult) -> list[Section]:
    """A picture for each further LiDAR that has a mount."""
    caption = (
        "Walls from above: the first LiDAR's are blue, and this one's orange. Before is at the mount "
        "that was given, or else at the first LiDAR's place. Where both see one wall, the colours "
        "should lie on each other."
    )
    mounts = (pair for pair in enumerate(result.mounts, 1) if pair[1].views)
    return [Section(f"LiDAR {k} on the rig", caption, _mount_figure(own)) for k, own in mounts]


def _of_mount(mount: MountReport) -> str:
    pose, sigmas = np.asarray(mount.first_from_this), np.asarray(mount.sigmas)
    roll, pitch, yaw = Rotation.from_matrix(pose[:3, :3]).as_euler("xyz", degrees=True)
    known = np.where(np.isin(MOUNT_PARTS, mount.open), 0, sigmas)[:6].reshape(2, 3)
    (x, y, z), (shift, turn) = pose[:3, 3], np.linalg.norm(known, axis=1)
    sentence = (
        f"{mount.name} is at ({x:.3f}, {y:.3f}, {z:.3f}) m ± {length(shift)}, with roll {roll:.2f}, "
        f"pitch {pitch:.2f} and yaw {yaw:.2f} ± {np.degrees(turn):.2f} degrees; that was "
        f"{_SOURCES[mount.source]}."
    )
    if mount.time_offset is not None and "time_offset" not in mount.open:
        sentence += f" Its clock needs {1e3 * mount.time_offset:+.1f} ± {1e3 * sigmas[6]:.1f} ms."
    return sentence + f" The motion left open: {', '.join(mount.open)}." * bool(mount.open)


def _mount_figure(mount: MountReport) -> Picture:
    (figure, row), (first, *views) = panels(2, 5.0), mount.views
    reach = 1.1 * np.quantile(np.abs(np.vstack([views[1], np.ones((1, 3))])[:, :2]), 0.95)
    for axes, title, own in zip(row, ("before", "after"), views, strict=True):
        for points, colour in ((first, BLUE), (own, ORANGE)):
            near = points[np.abs(points[:, :2]).max(axis=1) < reach]
            axes.plot(*near[:, :2].T, ".", color=colour, markersize=1.2, alpha=0.7)
        axes.set_title(title)
        as_plan(axes, False)
    return figure
