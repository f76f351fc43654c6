"""Measures how well GNSS fixes and control points place a map, and how well the result knows that."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from absl import app, flags

import jaxlidar
from jaxlidar import sim
from jaxlidar.io import read_fixes, read_poses
from jaxlidar.metrics import ate
from jaxlidar.workflows.georeference.findings import rmse
from jaxlidar.workflows.simulation import as_clouds
from lib import common, surveying
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list(
    "parts", ["walk", "control", "receivers", "fixes"], "Which tables to make."
)

_ANTENNA = (-0.6, 0.3, 0.74)
# The revisits of kitti_loops; and the stretch around one more crossing, where its reference jumps by 1.3 m.
_REVISITS, _CROSSING = ((619, 652), (989, 1000), (1362, 1598), (1858, 1904)), (495, 670)
_CONTROL, _CHECKS, _SURVEY_ERROR = 6, 30, 0.005


def against(
    result: Any, truth: np.ndarray, without: tuple[tuple[int, int], ...] = ()
) -> common.Row:
    """The errors with no alignment."""
    errors = np.linalg.norm(result.poses[:, :3, 3] - surveying.in_utm(truth[:, :3, 3]), axis=1)
    sigmas, is_kept = np.array([scan.position_sigma for scan in result.scans]), errors >= 0
    for first, last in without:
        is_kept[first : last + 1] = False
    return {
        "error (m)": np.sqrt(np.mean(errors[is_kept] ** 2)),
        "median position_sigma (m)": np.median(sigmas),
        "within 3 sigma (%)": 100 * np.mean(errors < 3 * sigmas),
        "trusted": result.trusted,
    }


def control_row(name: str, scans: Any, truth: np.ndarray) -> common.Row:
    """Control points evenly along the path, and check points at random."""
    rng, count = np.random.default_rng(common.SEED.value), len(truth)
    even = np.linspace(0.02 * count, 0.98 * count, _CONTROL).astype(int)
    rows = np.append(even, rng.choice(count, min(_CHECKS, count), replace=False))
    places = surveying.in_utm(truth[rows, :3, 3]) + rng.normal(0, _SURVEY_ERROR, (len(rows), 3))
    with tempfile.TemporaryDirectory() as folder:
        is_check = np.arange(len(rows)) >= _CONTROL
        table = surveying.write_marks(Path(folder, "marks.csv"), rows, places, is_check)
        result: Any = jaxlidar.build_map(scans, control=table, crs=surveying.CRS, keep_moving=True)
    said = {k: rmse(result.georeference.residuals(k))["rmse"] for k in ("check", "leave_one_out")}
    return {
        "recording": name,
        "at check points (m)": said["check"],
        "left out in turn (m)": said["leave_one_out"],
        **against(result, truth),
    }


def walk_rows() -> Iterator[common.Row]:
    """A kilometre of rough streets."""
    if common.QUICK.value:
        walk = sim.simulate("office", scans=40, step=0.5, seed=common.SEED.value)
    else:
        options: dict[str, Any] = {
            "step": 1.0,
            "roughness": 0.02,
            "noise": 0.02,
            "sweep_motion": True,
        }
        walk = sim.simulate("city", seed=common.SEED.value, **options)
    yield control_row("simulated walk", list(as_clouds(walk)), walk.poses)


def receiver_rows(data: Path) -> Iterator[common.Row]:
    """The recordings' own fixes."""
    mount = read_poses(data / "kitti_gnss" / "lidar_from_imu.txt").poses[0, :3, 3]
    for name, antenna in (("nclt", None), ("kitti_gnss", mount), ("kitti_gnss", None)):
        scans, fixes = cases.scans_folder(data, name), read_fixes(data / name / "gnss.csv")
        truth = cases.reference_poses(data, name)
        result: Any = jaxlidar.build_map(scans, gnss=fixes, antenna=antenna)
        report, row = result.georeference.fixes, {}
        if name == "kitti_gnss":
            to_utm = pyproj.Transformer.from_crs(4326, surveying.CRS, always_xy=True)
            apart = result.poses[:, :3] @ (*mount, 1) - np.column_stack(
                to_utm.transform(*fixes.places.T)
            )
            row["worst from the INS (m)"] = np.linalg.norm(apart, axis=1).max()
        yield {
            "recording": name,
            "antenna": "estimated" if antenna is None else "given",
            "ATE without (m)": ate(jaxlidar.build_map(scans).poses, truth),
            "ATE with (m)": ate(result.poses, truth),
            "worst residual (m)": np.linalg.norm(report.residuals, axis=1).max(),
            "median position_sigma (m)": np.median([scan.position_sigma for scan in result.scans]),
            "trusted": result.trusted,
            **row,
        }


def fix_rows(data: Path) -> Iterator[common.Row]:
    """Fixes that are simulated from the reference."""
    for name in ("kitti_drive", "orchard", "kitti_loops"):
        truth = cases.reference_poses(data, name)
        fixes = surveying.fixes(truth, _ANTENNA, common.SEED.value)
        for antenna in (_ANTENNA, None):
            result: Any = jaxlidar.build_map(
                cases.scans_folder(data, name), gnss=fixes, antenna=antenna
            )
            row = {"recording": name, "antenna": "estimated" if antenna is None else "given"}
            row |= against(result, truth, _REVISITS * (name == "kitti_loops"))
            if name == "kitti_loops":
                row["less the crossing (m)"] = against(result, truth, (*_REVISITS, _CROSSING))[
                    "error (m)"
                ]
            yield row | {
                "worst seam (m)": max((seam.shift for seam in result.accuracy.seams), default=None)
            }


def main(_: list[str]) -> None:
    report, data = common.Report("georeference"), common.real_data()
    if "walk" in PARTS.value:
        report.table("Six control points, simulated", list(walk_rows()))
    if data and "control" in PARTS.value:
        names = "nclt", "orchard", "kitti_drive"
        rows = [
            control_row(n, cases.scans_folder(data, n), cases.reference_poses(data, n))
            for n in names
        ]
        report.table("Six control points from the reference", rows)
    if data and "receivers" in PARTS.value:
        report.table("Real fixes", list(receiver_rows(data)))
    if data and "fixes" in PARTS.value:
        report.table("Real scans with simulated fixes", list(fix_rows(data)))


if __name__ == "__main__":
    app.run(main)
