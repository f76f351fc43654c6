import itertools

import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import sim
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate
from jaxlidar.runtime import programs
from jaxlidar.workflows.depth.pose_solver import settled
from jaxlidar.workflows.depth.sequences import load_sequences


@pytest.mark.parametrize(
    "name, folder, kiss_icp",
    [
        ("kitti", "velodyne", 0.054),
        ("courtyard", "scans", 0.010),
        ("nuscenes", "scans", 0.61),
        ("hilti", "scans", 0.055),
    ],
)
def test_real_recordings_are_within_2_cm_of_kiss_icps_best(data, name, folder, kiss_icp):
    result = jaxlidar.build_map(data / name / folder)
    error = ate(result.poses, read_poses(data / name / "poses.txt").poses)
    assert error <= (kiss_icp / 2 if name == "nuscenes" else kiss_icp + 0.02)
    assert result.trusted and not any({"lost", "no_grid"} & set(s.flags) for s in result.scans)


@pytest.mark.parametrize("normals, every", [("pca", 1), ("adaptive", 2)])
def test_trees_carry_a_car_along_a_road_with_few_walls(data, normals, every):
    firings = (
        scan.points.reshape(-1, 32, 3) for scan in jaxlidar.read_sequence(data / "nuscenes/scans")
    )
    result = jaxlidar.build_map([f[:, ::every].reshape(-1, 3) for f in firings], normals=normals)
    assert ate(result.poses, read_poses(data / "nuscenes/poses.txt").poses) < 0.1


@pytest.mark.parametrize("kept", [(4, 5, 6, 7, 10, 11, 12), (20, 19, 18, 17, 16, 12, 11)])
def test_a_car_is_followed_over_dropped_scans_with_no_time_stamps(data, kept):
    scans = jaxlidar.read_sequence(data / "nuscenes/scans").paths
    result = jaxlidar.build_map([scans[k] for k in kept])
    assert ate(result.poses, read_poses(data / "nuscenes/poses.txt").poses[list(kept)]) < 0.1


def test_a_new_corridor_is_not_taken_for_the_last_corner():
    recording = sim.simulate("ring_corridor", scans=16, step=0.9, seed=2, noise=0.04)
    result = jaxlidar.build_map([s.points * (s.points[..., :1] > 0) for s in recording])
    assert ate(result.poses, recording.poses) < 0.1


@pytest.fixture(scope="module")
def office():
    recording = sim.simulate("office", scans=24, step=0.3, seed=3)
    return list(recording), np.linalg.inv(recording.poses[0]) @ recording.poses


def test_the_map_lies_on_the_true_surfaces_with_their_normals(office):
    scans, truth = office
    result = jaxlidar.build_map(scan.points for scan in scans)
    assert np.abs(result.poses - truth).max() < 0.005 and not result.notices
    pairs = list(zip(scans, truth, strict=True))
    points = np.vstack([s.true_points[s.valid] @ t[:3, :3].T + t[:3, 3] for s, t in pairs])
    normals = np.vstack([s.true_normals[s.valid] @ t[:3, :3].T for s, t in pairs])
    _, nearest = KDTree(points).query(result.cloud.points)
    off = np.sum((result.cloud.points - points[nearest]) * normals[nearest], axis=1)
    assert np.mean(np.abs(off)) < 0.006
    assert np.median(np.sum(result.cloud.normals * normals[nearest], axis=1)) > np.cos(
        np.radians(1)
    )
    np.testing.assert_allclose(np.linalg.norm(result.cloud.normals, axis=1), 1, atol=1e-5)


def test_the_normals_method_changes_the_result(office):
    scans, truth = office
    found = [
        jaxlidar.build_map([scan.points for scan in scans], normals=method).poses
        for method in ("adaptive", "labeled", "baseline", "pca")
    ]
    assert all(ate(poses, truth) < 0.02 for poses in found)
    assert all(np.abs(a - b).max() > 1e-4 for a, b in itertools.combinations(found, 2))


def test_bad_scans_are_flagged_and_keep_their_rows(office, rng):
    scans, truth = office
    points = [scan.points for scan in scans]
    points[5], points[9], points[13] = np.zeros((0, 3)), np.ones((1, 3)), np.full((10, 3), np.nan)
    points[16] = rng.normal(0, 30, (5000, 3))
    result = jaxlidar.build_map([np.zeros((0, 3)), *points])
    flagged = {i - 1: scan.flags[0] for i, scan in enumerate(result.scans) if scan.flags}
    assert flagged == {**dict.fromkeys((-1, 5, 9, 13), "too_few_points"), 16: "lost"}
    good = [i for i in range(len(truth)) if i not in flagged]
    assert ate(result.poses[1:][good], truth[good]) < 0.005 and result.trusted


def test_scans_of_different_sizes_share_compilations(office, rng, caplog, monkeypatch):
    monkeypatch.setattr(programs, "folder", lambda: None)  # a stored program is not even lowered
    scans = [s.points[s.valid][rng.random(s.valid.sum()) < rng.uniform(0.8, 1)] for s in office[0]]
    jax.clear_caches()
    jax.config.update("jax_log_compiles", True)  # the context manager reaches only this thread
    try:
        counts = []
        for keep_moving in (True, False):
            jaxlidar.build_map(scans, keep_moving=keep_moving)
            counts.append(sum(r.getMessage().startswith("Compiling") for r in caplog.records))
    finally:
        jax.config.update("jax_log_compiles", False)
    names = [m.split()[1] for m in caplog.messages if m.startswith("Compiling")]
    assert len(set(names)) == len(names), names
    assert 1 <= counts[0] <= 12 and counts[1] <= counts[0] + 2, names


def test_the_hot_loops_make_no_hidden_transfers(office):
    scans = [scan.points for scan in office[0][:6]]
    timed = [
        jaxlidar.Cloud(
            scan.reshape(-1, 3), {"t": np.arange(scan.size // 3) % 1800}, shape=(16, 1800)
        )
        for scan in scans
    ]
    model = jaxlidar.DepthModel(jaxlidar.depth.polynomial, np.array([0, 1e-4]))
    loaded = load_sequences([s.points for s in office[0][::4]], office[1][::4], lambda: None)[0][
        0
    ].scans
    jax.config.update(
        "jax_transfer_guard", "disallow"
    )  # the context manager reaches only this thread
    try:
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            jax.jit(abs)(np.ones(1))
        assert jaxlidar.build_map(timed, model=model).trusted
        assert jaxlidar.estimate_normals(scans[0]).valid.any()
        moved = settled(loaded, 1.0, "scan", lambda: None).poses - loaded.poses
        assert 0 < np.abs(moved).max() < 0.01
    finally:
        jax.config.update("jax_transfer_guard", None)


def test_scans_in_map_coordinates_are_refused(office):
    with pytest.raises(jaxlidar.InputError, match="scan 0: is not in the sensor's frame"):
        jaxlidar.build_map([scan.points[scan.valid] + 1000 for scan in office[0]])
