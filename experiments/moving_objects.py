"""Removal of moving things: simulated traffic and walkers beside DUFOMap, and real maps before and after.

It is measured on the map's points, and on the returns that `--clean` leaves out of the dense cloud.
"""

import dataclasses
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import Cloud, sim
from jaxlidar.sim.recording import Recording
from jaxlidar.workflows.simulation import as_clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps import classes
from lib import common
from lib import robustness_cases as cases

DUFOMAP = flags.DEFINE_string("dufomap_python", None, "A Python with dufomap.")
CASES = flags.DEFINE_list("cases", None, "Simulated cases and recordings (default: all).")

SIMULATED: dict[str, dict[str, Any]] = {
    "office16": {"scene": "office", "scans": 100, "people": 6},
    "city16": {"scene": "city", "scans": 100, "vehicles": 10, "people": 20},
    "city64": {
        "scene": "city",
        "sensor": "os0_64",
        "scans": 60,
        "vehicles": 20,
        "people": 30,
        "foliage": 20,
        "roughness": 0.01,
    },
    "hangar32": {"scene": "hangar", "sensor": "os0_32", "scans": 80, "people": 10, "vehicles": 3},
}
_GRAZING = np.radians(80)  # of incidence, from the nearest pose
_DUFOMAP_VOXELS = (0.1, 0.15, 0.2, 0.3)  # metres; the larger suit few beams
_THICKEST_POLE = 0.25  # metres of radius


def both_maps(
    scans: Any, poses: np.ndarray | None = None
) -> tuple[MapResult, Cloud, np.ndarray, Cloud]:
    """The run with --keep-moving, the default map, which points of the first went, and all returns."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "dense.las")
        before = jaxlidar.build_map(scans, poses=poses, keep_moving=True, dense=path)
        dense = jaxlidar.read(path)
    after = jaxlidar.build_map(scans, poses=poses).cloud
    size = before.settings.map_voxel_size or 0.0
    # A point that stays can shift within its voxel, when a trail that was averaged into it goes.
    gaps = KDTree(after.points).query(before.cloud.points, distance_upper_bound=size / 2)[0]
    return before, after, np.isinf(gaps), dense


def by_dufomap(
    clouds: list[Cloud], poses: np.ndarray, points: np.ndarray, voxel_size: float
) -> np.ndarray:
    """(2, N): which points it removes without and with clustering, given all returns and poses."""
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "in.npz"), Path(scratch, "out.npz")
        scans = (cloud.points[cloud.valid] for cloud in clouds)
        np.savez(source, *scans, poses=poses, map=points)
        script = Path(__file__).parent / "lib" / "dufomap_peer.py"
        subprocess.run(
            [str(DUFOMAP.value), script, source, out, str(voxel_size)],
            check=True,
            capture_output=True,
        )
        return np.load(out)["is_moving"]


def parts_of(recording: Recording, cloud: Cloud) -> dict[str, np.ndarray]:
    """Which map points are trails, and which of the others are on poles or on ground seen at a slant."""
    points, cylinders = cloud.points, recording.scene.cylinders
    radii = 1 / np.asarray(cylinders.unit_from_world)[:, 0, 0]
    is_pole = np.zeros(len(points), bool)
    for centre, radius in zip(np.asarray(cylinders.centres), radii, strict=True):
        if radius < _THICKEST_POLE:
            is_pole |= np.hypot(*(points - centre)[:, :2].T) < radius + 0.05
    path = recording.poses[:, :3, 3]
    is_far = KDTree(path[:, :2]).query(points[:, :2])[0] > path[0, 2] * np.tan(_GRAZING)
    is_still = cloud.fields["intensity"] <= 1.5
    return {
        "trails": ~is_still,
        "still scene": is_still,
        "poles": is_still & is_pole & (points[:, 2] > 0.1),
        "grazing ground": is_still & is_far & (points[:, 2] < 0.05),
    }


def simulated_rows(name: str, quick: bool) -> Iterator[common.Row]:
    """From the true poses. The returns' labels travel into the map as their intensity."""
    keywords: dict[str, Any] = SIMULATED[name] | ({"scans": 30} if quick else {})
    recording = sim.simulate(**keywords, noise=0.02, seed=common.SEED.value)
    clouds = [
        dataclasses.replace(cloud, fields={"intensity": cloud.fields["moving"] + 1})
        for cloud in as_clouds(recording)
    ]
    before, after, gone, dense = both_maps(clouds, recording.poses)
    parts = parts_of(recording, before.cloud)
    found = {"jaxlidar": np.append(gone, dense.fields["classification"] != classes.STILL)}
    points, is_moving = (
        np.vstack([before.cloud.points, dense.points]),
        dense.fields["intensity"] > 1,
    )
    for size in _DUFOMAP_VOXELS if DUFOMAP.value else ():
        plain, clustered = by_dufomap(clouds, before.poses, points, size)
        found |= {f"DUFOMap, {size} m": plain, f"DUFOMap, {size} m, clustered": clustered}
    for method, marks in found.items():
        removed, left_out = np.split(marks, [len(gone)])
        lost = {key: 100 * removed[rows].mean() for key, rows in parts.items() if rows.any()}
        if method == "jaxlidar":  # the worse of that and of counting the points in both maps
            left = parts_of(recording, after)
            for key in lost:
                worse = min if key == "trails" else max
                lost[key] = worse(lost[key], 100 - 100 * left[key].sum() / parts[key].sum())
        lost["moving returns"] = 100 * left_out[is_moving].mean()
        lost["other returns"] = 100 * left_out[~is_moving].mean()
        row = {"case": name, "method": method, "trails (% of map)": 100 * parts["trails"].mean()}
        row["moving (% of returns)"] = 100 * is_moving.mean()
        yield row | {f"{key} gone (%)": share for key, share in lost.items()}


def plan_views(before: MapResult, after: Cloud, gone: np.ndarray) -> Figure:
    """Upright surfaces from above, before with what goes in red, and after."""
    figure = Figure((16, 8), layout="constrained")
    low, high = np.percentile(before.cloud.points[:, :2], (2, 98), axis=0)
    is_wide = high[0] - low[0] > 1.5 * (high[1] - low[1])
    panels = figure.subplots(*((2, 1) if is_wide else (1, 2)))
    for axes, cloud, title in zip(panels, (before.cloud, after), ("before", "after"), strict=True):
        is_shown = (np.abs(np.asarray(cloud.normals)[:, 2]) < 0.7) & (cloud.fields["rough"] == 0)
        axes.plot(*cloud.points[is_shown, :2].T, ",", color="0.3")
        axes.set(title=title, aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panels[0].plot(*before.cloud.points[gone, :2].T, ",", color="red")
    return figure


def classes_view(dense: Cloud) -> Figure:
    """The returns from above: moving ones in red, the carrier's in green and noise in blue."""
    figure, codes = Figure((12, 12), layout="constrained"), dense.fields["classification"]
    axes, still = figure.subplots(), dense.points[codes == classes.STILL]
    axes.plot(*still[:: 1 + len(still) // 500_000, :2].T, ",", color="0.6")
    colours = {classes.CARRIER: "g", classes.MOVING: "r", classes.LOW_NOISE: "b"}
    for code, colour in (colours | {classes.HIGH_NOISE: "b"}).items():
        axes.plot(*dense.points[codes == code, :2].T, ",", color=colour)
    low, high = np.percentile(still[:, :2], (0.5, 99.5), axis=0)
    axes.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return figure


def main(_: list[str]) -> None:
    report, quick = common.Report("moving_objects"), common.QUICK.value
    names = CASES.value or (
        ["office16"] if quick else [*SIMULATED, *common.RECORDINGS, *cases.LONG]
    )
    if simulated := [name for name in names if name in SIMULATED]:
        report.table("Simulated", [row for n in simulated for row in simulated_rows(n, quick)])
    if (real := [name for name in names if name not in SIMULATED]) and (data := common.real_data()):
        rows = []
        for name in real:
            before, after, gone, dense = both_maps(cases.scans_folder(data, name))
            share = 100 - 100 * len(after) / len(before.cloud)
            row = {"recording": name, "points": len(before.cloud), "removed (%)": share}
            counts = (before.classes or {}).items()
            rows.append(row | {f"{key} returns (%)": 100 * n / len(dense) for key, n in counts})
            report.figure(f"{name}_classes", classes_view(dense))
            report.figure(name, plan_views(before, after, gone))
        report.table("Real recordings", rows)


if __name__ == "__main__":
    app.run(main)
