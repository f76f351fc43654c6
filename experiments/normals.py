"""The normals paper's results: accuracy in a simulated office, Table I, and Figs. 1 and 6."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import normals, sim
from jaxlidar.host_poses import moved, rotated
from jaxlidar.metrics import normal_errors
from jaxlidar.settings import LABEL_THRESHOLD_DEG
from lib import common

NOISE = flags.DEFINE_float("noise", 0.01, "Range noise in metres.")
VIEWS = flags.DEFINE_integer("views", 8, "Scans of the office for each sensor.")

SENSORS = {16: "vlp16", 32: "os0_32", 64: "os0_64", 128: "os0_128"}
METHODS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("baseline", "labeled", "adaptive")},
    **{f"pca, k = {k}": {"method": "pca", "neighbours": k} for k in (30, 100)},
}
DESKEWED = ("kitti", "courtyard", "nuscenes")
REAL_SCANS = {
    "VLP-16": "sensors/vlp16/capture_scan1.npy",
    "Ouster OS0-32": "sensors/ouster/OS-0-32-U1_v2.2.0_1024x10.npy",
}


@functools.cache
def office(beams: int) -> list[Any]:
    """Scans from all round the office."""
    views = 1 if common.QUICK.value else VIEWS.value
    settings = {"scans": views, "step": 40 / views, "noise": NOISE.value, "seed": common.SEED.value}
    return list(sim.simulate("office", sensor=SENSORS[beams], **settings))


def estimated(beams: int, **settings: Any) -> np.ndarray:
    return np.stack(
        [jaxlidar.estimate_normals(s.points, **settings).normals for s in office(beams)]
    )


def score(beams: int, found: np.ndarray) -> dict[str, float]:
    """The errors of one sensor's normals."""
    errors = normal_errors(found, np.stack([s.true_normals for s in office(beams)]))
    return {
        "mean (deg)": errors.mean_deg,
        "at edges (deg)": errors.edge_deg,
        "with a normal (%)": 100 * errors.coverage,
        "edges with one (%)": 100 * errors.edge_coverage,
    }


def accuracy(all_beams: Sequence[int]) -> Iterator[common.Row]:
    """Every method on every sensor; also at equal coverage, on the points to which all give a normal."""
    for beams in all_beams:
        found = {name: estimated(beams, **settings) for name, settings in METHODS.items()}
        is_shared = np.all([own.any(axis=-1, keepdims=True) for own in found.values()], axis=0)
        for name, own in found.items():
            mean, edge, *_ = score(beams, own * is_shared).values()
            shared = {"shared points (deg)": mean, "shared edges (deg)": edge}
            yield {"beams": beams, "method": name, **score(beams, own), **shared}


def real_accuracy(data: Path) -> Iterator[common.Row]:
    """The middle scan's shared points, where the 30 nearest of the other scans' map are flat."""
    for name in DESKEWED:
        scans = list(jaxlidar.read_sequence(data / common.RECORDINGS[name]))
        poses, middle = list(jaxlidar.build_map(scans).poses), len(scans) // 2
        scan, pose = scans.pop(middle), poses.pop(middle)
        mapped = jaxlidar.build_map(scans, poses=np.array(poses)).cloud.points
        found = {
            key: jaxlidar.estimate_normals(scan, **own).normals for key, own in METHODS.items()
        }
        rows = np.flatnonzero(np.all([own.any(axis=-1) for own in found.values()], axis=0))
        gaps, nearest = KDTree(mapped).query(moved(pose, scan.points[rows]), 30)
        around = mapped[nearest] - mapped[nearest].mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(around.mT @ around)
        is_flat = (variances[:, 0] < 0.05 * variances[:, 1]) & (gaps[:, 0] < 0.2)
        row: dict[str, Any] = {"recording": name, "points": int(is_flat.sum())}
        for key, own in found.items():
            cosines = np.sum(rotated(pose, own.reshape(-1, 3)[rows]) * axes[..., 0], axis=1)
            angles = np.degrees(np.arccos(np.abs(cosines[is_flat]).clip(0, 1)))
            row[key] = f"{angles.mean():.1f} / {np.median(angles):.1f}"
        yield row


def thresholds(all_beams: Sequence[int]) -> Iterator[common.Row]:
    """The sweep behind the default of Algorithm 1's angle, which the paper does not give."""
    for degrees in (5, 8, 12, 16, 20, 30, 45):
        row: dict[str, Any] = {"threshold (deg)": degrees}
        for beams in all_beams:
            found = estimated(beams, method="labeled", threshold_deg=degrees)
            _, edge, covered, _ = score(beams, found).values()
            row[f"{beams} beams"] = f"{edge:.1f} / {covered:.0f}%"
        yield row


def runtimes(all_beams: Sequence[int]) -> Iterator[common.Row]:
    """Table I: mean and standard deviation in ms, once compiled."""
    for beams in all_beams:
        scan = jax.device_put((office(beams)[0].points, office(beams)[0].valid))
        times = {
            name: 1e3 * common.seconds(functools.partial(method, *scan), 105)[5:]
            for name, method in normals.GRID_METHODS.items()
        }
        row = {name: f"{ms.mean():.2f} ± {ms.std():.2f}" for name, ms in times.items()}
        ratio = times["labeled"].mean() / times["baseline"].mean()
        yield {"beams": beams, **row, "labeled / baseline": ratio}


def figure_1(scans: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each scan coloured by each method's normals; black points have none."""
    figure = Figure((15, 4.4 * len(scans)), layout="constrained")
    panels = figure.subplots(len(scans), 3, squeeze=False, subplot_kw={"projection": "3d"})
    for row, (sensor, (points, valid)) in zip(panels, scans.items(), strict=True):
        distances = np.linalg.norm(points, axis=-1)
        shown = valid & (distances < 1.8 * np.median(distances[valid]))
        for axes, name in zip(row, ("baseline", "labeled", "adaptive"), strict=True):
            found = jax.device_get(normals.GRID_METHODS[name](points, valid))
            colours = (found.normals * 0.5 + 0.5).clip(0, 1) * found.valid[..., None]
            axes.scatter(*points[shown].T, c=colours[shown], s=3, linewidths=0, depthshade=False)
            axes.set_box_aspect(np.ptp(points[shown], axis=0), zoom=1.35)
            axes.view_init(40, -60)
            axes.set_axis_off()
            axes.text2D(0.5, 0.93, f"{sensor}: {name}", ha="center", transform=axes.transAxes)
    return figure


def figure_6(scans: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Single firings: beams in red, components in colour, labeled normals in grey."""
    figure = Figure((15, 4 * len(scans)), layout="constrained")
    panels = figure.subplots(len(scans), 3, squeeze=False)
    threshold = np.radians(LABEL_THRESHOLD_DEG)
    for row, (sensor, (points, valid)) in zip(panels, scans.items(), strict=True):
        found = jax.device_get(normals.labeled_normals(points, valid))
        parts = jax.vmap(normals.label_components, (1, 1, None), 1)(points, valid, threshold)
        labels, strong = np.asarray(parts.labels), np.asarray(parts.strengths) > 2
        # Firings with many returns on strong components, and more than one such component.
        merit = strong.sum(axis=0) * (np.ptp(np.where(strong, labels, labels[strong].min()), 0) > 0)
        for axes, sector in zip(row, np.array_split(np.arange(len(merit)), 3), strict=True):
            column = sector[np.argmax(merit[sector])]
            p, n, label = (a[valid[:, column], column] for a in (points, found.normals, labels))
            out = p[0] * (1, 1, 0) / np.linalg.norm(p[0, :2])
            x, z, length = p @ out, p[:, 2], 0.08 * np.linalg.norm(p, axis=1).max()
            axes.plot([0 * x, x], [0 * z, z], color="red", linewidth=0.3)
            axes.plot([x, x + length * n @ out], [z, z + length * n[:, 2]], color="grey")
            for own in np.unique(label):
                axes.plot(x[label == own], z[label == own], "o-", linewidth=2.5, markersize=4)
            axes.set(title=f"{sensor}, firing {column}", xlabel="m out", ylabel="m up")
            axes.set_aspect("equal", "datalim")
    return figure


def main(_: list[str]) -> None:
    report = common.Report("normals")
    beams = [16] if common.QUICK.value else list(SENSORS)
    report.table(f"Simulated office, {100 * NOISE.value:g} cm noise", list(accuracy(beams)))
    report.table("Simulated: labeled's error at edges (deg) / coverage", list(thresholds(beams)))
    report.table("Table I: ms a simulated scan", list(runtimes(beams)))
    if data := common.real_data():
        if not common.QUICK.value:
            report.table("Real scans against their map's planes (deg)", list(real_accuracy(data)))
        chosen = list(REAL_SCANS.items())[: 1 if common.QUICK.value else None]
        scans = {sensor: common.as_grid(jaxlidar.read(data / path)) for sensor, path in chosen}
        report.figure("figure_1", figure_1(scans))
        report.figure("figure_6", figure_6(scans))


if __name__ == "__main__":
    app.run(main)
