"""Loops in a simulated ring corridor and city, beside KISS-ICP and KISS-SLAM; and deskewing."""

from collections.abc import Iterator, Sequence

import numpy as np
from absl import app

import jaxlidar
from jaxlidar import sim
from jaxlidar.metrics import ate
from jaxlidar.workflows.simulation import as_clouds
from lib import common, peers


def loop_rows(
    scene: str, voxel_sizes: Sequence[float], submap_metres: float
) -> Iterator[common.Row]:
    """One lap of 16 beams with 2 cm of noise. KISS-SLAM gets the voxel size that is best for KISS-ICP."""
    recording = sim.simulate(
        scene, noise=0.02, seed=common.SEED.value, scans=30 if common.QUICK.value else None
    )
    clouds, truth = list(as_clouds(recording)), recording.poses
    for name, loops in (("jaxlidar", True), ("jaxlidar --noloops", False)):
        result = jaxlidar.build_map(clouds, loops=loops)
        yield {"method": name, "ATE (m)": ate(result.poses, truth), "loops": result.loop_closures}
    scans = [np.ascontiguousarray(cloud.points[cloud.valid]) for cloud in clouds]
    errors = {size: ate(peers.kiss_icp(scans, size), truth) for size in voxel_sizes}
    yield from (
        {"method": f"KISS-ICP, voxel {size:g}", "ATE (m)": error} for size, error in errors.items()
    )
    best = min(errors, key=errors.__getitem__)
    poses, count = peers.kiss_slam(scans, best, submap_metres)
    yield {"method": f"KISS-SLAM, voxel {best:g}", "ATE (m)": ate(poses, truth), "loops": count}


def deskew_rows() -> Iterator[common.Row]:
    """A VLP-16 that moves during its sweeps."""
    for scene in ("office", "city"):
        recording = sim.simulate(
            scene, scans=150, noise=0.02, sweep_motion=True, seed=common.SEED.value
        )
        clouds = list(as_clouds(recording))
        errors = {
            mode: ate(jaxlidar.build_map(clouds, deskew=mode).poses, recording.poses)
            for mode in ("off", "times")
        }
        yield {"scene": scene, "ATE without (m)": errors["off"], "ATE with (m)": errors["times"]}


def main(_: list[str]) -> None:
    report, quick = common.Report("slam_loops"), common.QUICK.value
    report.table(
        "Simulated ring corridor",
        list(loop_rows("ring_corridor", (0.5,) if quick else (1.0, 0.5, 0.3, 0.15), 10)),
    )
    if not quick:
        report.table("Simulated deskewing", list(deskew_rows()))
        report.table("Simulated city loop", list(loop_rows("city", (1.0, 0.5, 0.3), 100)))


if __name__ == "__main__":
    app.run(main)
