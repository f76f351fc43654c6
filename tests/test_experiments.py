import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import counts
from jaxlidar import InputError, sim
from jaxlidar.host_poses import as_poses
from lib import ablations, depth_datasets

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


# Each script's flags; and in its first table, what some rows hold, a column, and the limits of that.
QUICK_RUNS = {
    "urban_registration": ([], {"auto", "icp3d"}, "mean (m)", 0, 0.1),
    "pair_registration": ([], {"jaxlidar"}, "within 0.3 m and 1 deg", 1, 2),
    "rosette_registration": ([], {"auto", "pattern"}, "ATE (m)", 0, 0.05),
    "moving_objects": ([], {"jaxlidar"}, "trails gone (%)", 80, 100),
    "adjustment": (["--parts=sigma"], None, "median error / sigma", 0.1, 3),
    "georeference": (["--parts=walk"], None, "error (m)", 0, 0.02),
    "saved_runs": (["--parts=parts"], None, "ATE (m)", 0, 0.01),
    "rigs": (["--parts=real"], None, "error (deg)", 0, 0.3),
    "verdicts": (["--parts=register"], None, "right and trusted", 1, 2),
    "slam_loops": ([], {"jaxlidar"}, "ATE (m)", 0, 0.01),
    "robustness": (["--parts=cases"], {"hilti-dropped-0"}, "ATE (m)", 0, 0.1),
    "slam_ablation": ([], None, "adaptive", 0, 5),
    "depth_correction": ([], None, "mean left (mm)", -1e-9, 1),
    "beam_calibration": ([], {"beams"}, "mean left (mm)", 0, 3),
    "localization": (["--parts=survey"], {"map --to, no guess"}, "worst (m)", 0, 0.15),
    "rides": (["--parts=rides", "--methods=lidar,imu"], None, "ATE (mm)", 0, 6),
    "normals": ([], {"adaptive"}, "at edges (deg)", 0, 8),
    "benchmark": (["--parts=pair"], {"jaxlidar"}, "error (m)", 0, 0.1),
}


@pytest.mark.parametrize("name", QUICK_RUNS)
def test_a_quick_run_gives_the_figures_that_it_should(request, tmp_path, name):
    if name in ("robustness", "rigs", "verdicts"):
        request.getfixturevalue("data")
    if name.endswith(("_registration", "_loops")):
        pytest.importorskip(
            "open3d", reason="Open3D needs libusb, libGL and libEGL", exc_type=ImportError
        )
    script, (flags, labels, column, low, high) = EXPERIMENTS / f"{name}.py", QUICK_RUNS[name]
    (tmp_path / "flags").write_text("\n".join(["--quick", "--seed=1", *flags]))
    subprocess.run(
        [sys.executable, script, f"--flagfile={tmp_path / 'flags'}", f"--out={tmp_path}"],
        check=True,
    )
    first_table = next(iter(json.loads((tmp_path / "tables.json").read_text()).values()))
    rows = [row for row in first_table if labels is None or labels & set(row.values())]
    assert len(rows) >= len(labels or [0])
    assert all(low < float(row[column]) <= high for row in rows), rows


def test_every_experiment_has_a_quick_run_and_each_ablation_changes_a_constant():
    assert {script.stem for script in EXPERIMENTS.glob("*.py")} == {
        *QUICK_RUNS,
        "odometry_ablation",
    }
    for name, variant in (ablations.OF_THE_ODOMETRY | ablations.OF_THE_VERDICT).items():
        assert all(ablations.value_of(key) != value for key, value in variant.items()), name


def test_operations_and_nested_loops_are_counted():
    def nested(x):
        inner = jax.jit(lambda y: jax.lax.scan(lambda z, _: (z * z, None), y, length=3)[0])
        return -jax.lax.scan(lambda y, _: (inner(inner(y)), None), x, length=2)[0]

    found = counts.counts_of(jax.make_jaxpr(nested)(1.0).jaxpr)
    assert found == counts.Counts(operations=3, loops=3, depth=2)


def test_a_scan_makes_few_calls_and_transfers(data):
    (row,) = counts.traffic_rows({"hilti": (data / "hilti/scans", None)}, 1)
    assert 1 <= row["programs"] <= 6 and row["to the device"] <= 3 and row["to the host"] <= 2


def as_fee_corridor(folder, sweeps, poses):
    root = folder / "sequences/seq1"
    for name in ("static_ouster_points", "poses"):
        (root / name).mkdir(parents=True)
    rows = [", ".join(["poseId", "timestamp", *(f"T{k // 4}{k % 4}" for k in range(16))])]
    for index, (sweep, pose) in enumerate(zip(sweeps, poses, strict=True)):
        cloud = np.array(sweep.points).view([(axis, "f4") for axis in "xyz"])[..., 0]
        np.savez(root / f"static_ouster_points/{1669300000 + index}_000000000.npz", cloud=cloud)
        numbers = map(str, (1669300000.0 + index, *pose.ravel()))
        rows.append(", ".join([f"{1669300000 + index}_000000000", *numbers]))
    (root / "poses/static_poses.csv").write_text("\n".join(rows))


def test_the_papers_tables_are_made_from_a_folder_of_fee_corridor(tmp_path):
    recording = sim.simulate("corridor", sensor="os0_32", scans=16, step=1.0, bias=-0.1)
    as_fee_corridor(tmp_path, recording, recording.poses)
    flags = "--models=polynomial", "--losses=min_eigenvalue", "--centres=2000", "--steps=10"
    script = EXPERIMENTS / "depth_correction.py"
    subprocess.run(
        [sys.executable, script, f"--dataset={tmp_path}", f"--out={tmp_path}", *flags], check=True
    )
    (losses,), errors = json.loads((tmp_path / "tables.json").read_text()).values()
    assert losses["test loss after / before"] < 1
    assert len(errors) == 3 and all(0 < row["translation (m)"] < 0.3 for row in errors)


def test_kitti_360_is_cut_as_in_the_paper(tmp_path, rng):
    drive, frames = "2013_05_28_drive_0003_sync", np.delete(np.arange(1, 162), 50)
    scans = tmp_path / "data_3d_raw" / drive / "velodyne_points/data"
    for folder in (scans, tmp_path / "data_poses" / drive, tmp_path / "calibration"):
        folder.mkdir(parents=True)
    for frame in range(165):
        rng.normal(0, 9, (50, 4)).astype(np.float32).tofile(scans / f"{frame:010}.bin")
    lidar_from_camera = as_poses(np.array([[0.8, 0.3, -0.2, -1.2, 1.2, -1.2]]))[0]
    np.savetxt(tmp_path / "calibration/calib_cam_to_velo.txt", lidar_from_camera[:3].reshape(1, 12))
    poses = as_poses(np.outer(frames, (0.5, 0, 0, 0, 0, 0.01)))
    rows = np.column_stack([frames, (poses @ lidar_from_camera).reshape(-1, 16)])
    np.savetxt(tmp_path / "data_poses" / drive / "cam0_to_world.txt", rows, ["%d"] + ["%.12g"] * 16)
    (training,), (mapped,) = depth_datasets.read(tmp_path)
    assert [int(path.stem) for path in training.scans] == list(range(104, 154, 5))
    np.testing.assert_allclose(training.poses, poses[102:152:5], atol=1e-6)
    assert len(mapped.scans) == len(mapped.poses) == 159
    with pytest.raises(InputError, match="neither FEE Corridor"):
        depth_datasets.read(scans)
