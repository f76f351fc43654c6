"""Measures the one adjustment: what it does to real maps, how level they are, and its uncertainties."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import moved
from jaxlidar.metrics import ate
from jaxlidar.metrics.maps import distinct, voxel_codes
from jaxlidar.workflows.simulation import as_clouds
from lib import common, levels, seams
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list("parts", ["sigma", "level", "real", "skew"], "Which tables to make.")

_WITH_AN_INS = ("kitti", "nuscenes", "kitti_gnss", "kitti_drive", "kitti_loops")
_WITH_A_SLAM = ("courtyard", "hilti", "campus", "arcade", "orchard", "nclt")
_SWEEP = 0.1037  # seconds, of KITTI's
_SCENES = (("office", 0.3), ("corridor", 0.4), ("room", 0.15), ("hangar", 0.5), ("city", 1.5))


def dense_map(scans: Any, **options: Any) -> tuple[Any, list[np.ndarray], int]:
    """The result; every scan as the map has it, in its own frame; and the 0.1 m voxels that they fill."""
    with tempfile.TemporaryDirectory() as folder:
        result = jaxlidar.build_map(scans, dense=Path(folder, "dense.las"), **options)
        dense = laspy.read(Path(folder, "dense.las"))
    parts = np.split(dense.xyz, np.searchsorted(dense["scan"], np.arange(1, len(result.poses))))
    own = [moved(np.linalg.inv(pose), part) for pose, part in zip(result.poses, parts, strict=True)]
    return result, own, distinct(voxel_codes(dense.xyz))


def coverage(result: Any, truth: np.ndarray) -> np.ndarray:
    """Each later scan's error in the first scan's frame, over its `position_sigma`."""
    errors = (result.poses - np.linalg.inv(truth[0]) @ truth)[1:, :3, 3]
    return np.linalg.norm(errors, axis=1) / [scan.position_sigma for scan in result.scans[1:]]


def shares(ratios: np.ndarray) -> common.Row:
    """Of `coverage`."""
    return {
        "within 3 sigma (%)": 100 * np.mean(ratios < 3),
        "above sigma / 3 (%)": 100 * np.mean(ratios > 1 / 3),
        "median error / sigma": np.median(ratios),
    }


def real_rows(data: Path) -> Iterator[common.Row]:
    """Each figure is that of `--noadjust`, and then the default's."""
    ratios = []
    for name in ("hilti",) if common.QUICK.value else (*_WITH_AN_INS, *_WITH_A_SLAM):
        truth, folder = cases.reference_poses(data, name), cases.scans_folder(data, name)
        runs = [dense_map(folder, adjust=adjust) for adjust in (False, True)]
        (_, _, voxels), (result, _, adjusted_voxels) = runs
        pairs, errors = seams.revisits(result.poses), [ate(run.poses, truth) for run, _, _ in runs]
        found = [100 * seams.seams(scans, run.poses, pairs) for run, scans, _ in runs if pairs]
        ratios += [errors[1] / errors[0]] * (name in _WITH_AN_INS)
        own, sensor = [100 * seam.shift for seam in result.accuracy.seams], result.sensor
        yield {
            "recording": name,
            "ATE (m)": "{:.3g}, {:.3g}".format(*errors),
            "seams, median / worst (cm)": ", ".join(
                f"{np.median(s):.1f} / {s.max():.1f}" for s in found
            ),
            "as the default reports them": f"{np.median(own):.1f} / {max(own):.1f}"
            if own
            else None,
            "walls (cm)": ", ".join(
                f"{100 * run.accuracy.wall_thickness:.1f}" for run, _, _ in runs
            ),
            "voxels, after / before": adjusted_voxels / voxels,
            "trusted": ", ".join(str(run.trusted) for run, _, _ in runs),
            "sweep's share": sensor.skew and sensor.skew.share,
            "elevation (deg)": np.degrees(sensor.offsets[0]) or None,
            "range (mm)": 1e3 * sensor.offsets[1] or None,
            **shares(coverage(result, truth)),
        }
    if ratios:
        yield {"recording": "with an INS, geometric mean", "ATE (m)": np.exp(np.log(ratios).mean())}


def skew_rows(data: Path) -> Iterator[common.Row]:
    """`kitti_drive` with the times that its azimuths imply, without them, and without its stamps too."""
    scans, truth, stamps = cases.load(data, "kitti_drive")
    count = 20 if common.QUICK.value else len(scans)
    scans, truth, stamps = scans[:count], truth[:count], np.asarray(stamps)[:count]
    timed = [
        jaxlidar.Cloud(p, {"time": -np.arctan2(p[:, 1], p[:, 0]) / (2 * np.pi) * _SWEEP})
        for p in scans
    ]
    runs: dict[str, tuple[Any, dict[str, Any]]] = {
        "point times, --noadjust": (timed, {"times": stamps, "adjust": False}),
        "point times": (timed, {"times": stamps}),
        "stamps, --noadjust": (scans, {"times": stamps, "adjust": False}),
        "stamps": (scans, {"times": stamps}),
        "no stamps": (scans, {}),
        "no stamps, --deskew azimuth": (scans, {"deskew": "azimuth"}),
        "stamps, given poses": (scans, {"times": stamps, "poses": truth}),
    }
    first = 0
    for name, (given, options) in runs.items():
        result, _, voxels = dense_map(given, **options)
        first = first or voxels
        yield {
            "input": name,
            "voxels / the first row's": voxels / first,
            "ATE (m)": ate(result.poses, truth),
            "thickest walls (cm)": 100 * np.nanmax(result.accuracy.walls),
            "trusted": result.trusted,
        }


def level_rows(data: Path | None) -> Iterator[common.Row]:
    """The sensor is turned by 25 degrees, about four axes."""
    runs: dict[str, Any] = {}
    for scene, step in _SCENES[: 1 if common.QUICK.value else None]:
        recording = sim.simulate(
            scene, scans=40, step=step, noise=0.02, roughness=0.01, seed=common.SEED.value
        )
        runs[f"simulated {scene}"] = (
            [s.points[s.valid] for s in recording],
            -recording.poses[0, 2, :3],
        )
    if data and not common.QUICK.value:
        runs["kitti_gnss"] = (
            cases.load(data, "kitti_gnss").scans,
            levels.true_gravity(data / "kitti_gnss"),
        )
    for name, (scans, down) in runs.items():
        headings = (0, 90, 200, 320)[: 1 if common.QUICK.value else None]
        errors = [levels.error_deg(scans, down, levels.tilt(25, heading)) for heading in headings]
        yield {"recording": name, "mean error (deg)": np.mean(errors), "worst": max(errors)}


def sigma_rows() -> Iterator[common.Row]:
    """Simulated runs of 40 scans with rough surfaces: five scenes, two sensors, rigid or with times."""
    found: dict[str, list[np.ndarray]] = {}
    for run, (scene, step) in zip(range(1 if common.QUICK.value else 50), itertools.cycle(_SCENES)):
        recording = sim.simulate(
            scene,
            sensor=("vlp16", "os0_32")[run % 2],
            scans=40,
            step=step,
            noise=(0.01, 0.02, 0.03)[run % 3],
            roughness=(0.01, 0.02, 0.005, 0.03)[run // 5 % 4],
            sweep_motion=run % 7 == 3,
            seed=100 * common.SEED.value + run,
        )
        result = jaxlidar.build_map(as_clouds(recording), keep_moving=True)
        found.setdefault(scene, []).append(coverage(result, recording.poses))
    for scene, ratios in (found | {"all": list(itertools.chain(*found.values()))}).items():
        yield {"simulated": scene, "runs": len(ratios), **shares(np.concatenate(ratios))}


def main(_: list[str]) -> None:
    report, data = common.Report("adjustment"), common.real_data()
    if "sigma" in PARTS.value:
        report.table("The true error against position_sigma", list(sigma_rows()))
    if "level" in PARTS.value:
        report.table("--level", list(level_rows(data)))
    if data and "real" in PARTS.value:
        report.table("Real recordings: --noadjust, default", list(real_rows(data)))
    if data and "skew" in PARTS.value:
        report.table("The skew of kitti_drive", list(skew_rows(data)))


if __name__ == "__main__":
    app.run(main)
