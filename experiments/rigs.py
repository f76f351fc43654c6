"""Measures the mounts that `map --with` finds, and what `map --odometry` gains."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import moved
from jaxlidar.metrics import ate
from jaxlidar.metrics.maps import distinct, voxel_codes
from jaxlidar.workflows.simulation import as_clouds
from lib import common, rigs

PARTS = flags.DEFINE_list(
    "parts", ["real", "backward", "wheeled", "tunnel"], "Which tables to make."
)


def mount_rows(name: str, rig: rigs.Rig, offset: float = 0.0, **given: Any) -> Iterator[common.Row]:
    result: Any = jaxlidar.build_map(rig.first, with_=rig.others, **given)
    for found, true in zip(result.mounts, rig.mounts, strict=True):
        row = {"rig": name, "trusted": result.trusted}
        if found.first_from_this is not None:
            metres, degrees = rigs.mount_error(found.first_from_this, true)
            row |= {
                "error (cm)": 100 * metres,
                "sigma (cm)": 100 * np.linalg.norm(found.sigmas[:3]),
            }
            row |= {"error (deg)": degrees, "open": " ".join(found.open)}
            row |= {"clock error (ms)": 1e3 * ((found.time_offset or 0) - offset)}
            if name == "two_lidars":
                ours, theirs = (voxels(rig, result.poses, m) for m in (found.first_from_this, true))
                row["voxels / the published mount's"] = ours / theirs
        yield row | {"walls (cm)": 100 * result.accuracy.wall_thickness}


def voxels(rig: rigs.Rig, poses: np.ndarray, mount: np.ndarray) -> int:
    """Those of 0.1 m that both LiDARs' returns occupy."""
    parts = [
        voxel_codes(moved(pose @ own, scan.points[scan.valid]))
        for scans, own in ((rig.first, np.eye(4)), (rig.others[0], mount))
        for scan, pose in zip(jaxlidar.read_sequence(scans), poses, strict=True)
    ]
    return distinct(np.concatenate(parts))


def real_rows(data: Path) -> Iterator[common.Row]:
    for name in ["three_lidars", "two_lidars"][: 1 if common.QUICK.value else None]:
        yield from mount_rows(name, rigs.real_rig(data, name))


def backward_rows() -> Iterator[common.Row]:
    cases = [("office", "carry", 0.08), ("hangar", "walk", -0.08), ("corridor", "carry", 37.0)]
    cases += [("city", "surge", 0.08), ("ring_corridor", "steady", 0.08)]
    for scene, motion, offset in cases[: 1 if common.QUICK.value else None]:
        scans = 30 if common.QUICK.value else 80
        rig = rigs.backward_rig(scene, offset, motion=motion, scans=scans, seed=common.SEED.value)
        yield from mount_rows(f"{scene}, {motion}, {offset:g} s", rig, offset)


def wheeled_rows(data: Path) -> Iterator[common.Row]:
    own = jaxlidar.io.read_poses(data / "wheeled/odometry.txt").poses
    other = jaxlidar.io.read_poses(data / "nclt/poses.txt").poses[: len(own)]
    cases = {
        "none": None,
        "its own": own,
        "upside down": own @ rigs.LIDAR_FROM_WHEELS,
        "nclt's": other,
    }
    for name, odometry in cases.items():
        result: Any = jaxlidar.build_map(data / "wheeled/scans", odometry=odometry)
        seams = 100 * np.array([seam.shift for seam in result.accuracy.seams] or [np.nan])
        yield {
            "odometry": name,
            "breaks": len(result.breaks),
            "loops": len(result.loops),
            "median seam (cm)": np.median(seams),
            "worst seam (cm)": seams.max(),
            "scale": result.odometry and result.odometry.scale,
        }


def tunnel_rows() -> Iterator[common.Row]:
    seed = common.SEED.value
    elsewhere = sim.simulate("office", scans=137).poses
    for motion in (None, "surge"):
        recording = sim.simulate("tunnel", seed=seed, motion=motion, sensor="vlp16", max_range=10.0)
        clouds, poses = list(as_clouds(recording)), recording.poses
        cases = {
            "none": None,
            "3% too long": rigs.wheel_poses(poses, seed=seed),
            "and slipping": rigs.wheel_poses(poses, slip=slice(8, 12), seed=seed),
            "the office's": np.resize(elsewhere, poses.shape),
        }
        for name, odometry in cases.items():
            result = jaxlidar.build_map(clouds, times=recording.times, odometry=odometry)
            yield {
                "odometry": name,
                "speed": motion or "steady",
                "ATE (m)": ate(result.poses, poses),
                "trusted": result.trusted,
                "scale": result.odometry and result.odometry.scale,
            }


def main(_: list[str]) -> None:
    report, data = common.Report("rigs"), common.real_data()
    tables = {
        "backward": ("A Mid-70 that faces backward (simulated)", backward_rows()),
        "tunnel": ("Wheels in a bare tunnel (simulated)", tunnel_rows()),
    }
    if data:
        tables["real"] = "Real rigs, with no guess", real_rows(data)
        tables["wheeled"] = "wheeled", wheeled_rows(data)
    for title, rows in (tables[part] for part in PARTS.value if part in tables):
        report.table(title, list(rows))


if __name__ == "__main__":
    app.run(main)
