"""The stretches of the long real recordings where the odometry once lost track, and runs that must fail."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import moved
from jaxlidar.metrics import ate
from jaxlidar.sim.builder import within_reach
from jaxlidar.workflows.slam import breaks
from lib import robustness_cases as cases


def stretch(data, name, rows):
    scans = jaxlidar.read_sequence(cases.scans_folder(data, name))
    points = [scan.points[scan.valid] for scan in scans.some(rows)]
    return points, cases.reference_poses(data, name)[list(rows)]


@pytest.mark.parametrize(
    "name, rows, most",
    [("arcade", range(150, 200), 0.1), ("orchard", range(60), 0.15), ("nclt", range(40), 0.3)],
)
def test_thin_clouds_are_followed(data, name, rows, most):
    scans, truth = stretch(data, name, rows)
    result = jaxlidar.build_map(scans)
    assert ate(result.poses, truth) < most and result.trusted


def test_a_first_scan_cut_to_a_wedge_sets_neither_the_sizes_nor_the_path(data):
    scans, truth = stretch(data, "kitti", range(12))
    whole = jaxlidar.build_map(scans[:5]).settings.voxel_size
    scans[0] = scans[0][np.abs(np.arctan2(scans[0][:, 1], scans[0][:, 0]) - 1.2) < np.pi / 10]
    result = jaxlidar.build_map(scans)
    assert ate(result.poses, truth) < 0.1 and abs(result.settings.voxel_size - whole) < 0.03


@pytest.mark.parametrize("start", [20.0, 200.0])  # from 200 m, the first pair alone is 1 m off
def test_a_rosette_that_looks_down_from_a_drone_does_not_stand_still(start):
    scene, route = sim.make_scene("city")
    truth = np.tile([[0.0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 35], [0, 0, 0, 1]], (16, 1, 1))
    truth[:, :2, 3] = route.poses(np.array([start]))[0, :2, 3] + np.outer(range(16), (0.3, 0))
    near = within_reach(scene, truth[8, :3, 3], 100)
    scans = [
        sim.sweep(jax.random.key(k), near, sim.make_sensor("mid70", k / 10, 0.1), pose, noise=0.02)
        for k, pose in enumerate(truth)
    ]
    assert ate(jaxlidar.build_map([scan.points for scan in scans]).poses, truth) < 0.1


@pytest.mark.parametrize("name, jump", [("nclt", 200), ("orchard", 30), ("arcade", 250)])
def test_a_jump_to_another_place_is_a_break(data, name, jump):
    scans, _ = stretch(data, name, [*range(110, 122), *range(122 + jump, 132 + jump)])
    result = jaxlidar.build_map(scans)
    assert not result.trusted and any(first <= 12 <= last for first, last in result.breaks)
    assert not any(old < 12 <= new for old, new in result.loops)
    assert np.linalg.norm(np.diff(result.poses[:, :3, 3], axis=0), axis=1).max() < 20


@pytest.mark.parametrize("first, missing", [(337, 28), (260, 78), (266, 8)])
def test_a_jump_to_another_tree_is_a_break(data, first, missing):
    rows = [*range(first, first + 28), *range(first + 28 + missing, first + 38 + missing)]
    result = jaxlidar.build_map(stretch(data, "orchard", rows)[0], keep_moving=True)
    assert not result.trusted and any(first < 28 <= last for first, last in result.breaks)


def test_a_jump_in_the_opening_does_not_excuse_itself(data):
    scans, truth, times = cases.make(data, cases.Case("arcade", "dropped", 0, held_out=False))
    result = jaxlidar.build_map(scans[:20], times=times[:20], keep_moving=True)
    assert result.breaks or not cases.has_failed(result.poses, truth[:20])


def test_a_start_that_locks_onto_standing_still_is_not_trusted(data):
    recording = cases.make(data, cases.Case("orchard", "third", 1, held_out=False))
    result = jaxlidar.build_map(recording.scans[:8])
    assert result.breaks == ((0, 7),) or not cases.has_failed(result.poses, recording.poses[:8])


@pytest.mark.parametrize("rows", [range(100, 160, 3), range(400, 340, -3)])
def test_a_flying_start_among_trees_finds_its_speed(data, rows):
    scans, truth = stretch(data, "orchard", rows)
    assert cases.step_errors(jaxlidar.build_map(scans).poses, truth).max() < 0.3


def test_a_stamped_gap_is_bridged_or_a_break_in_every_file(cli, data):
    rows = [*range(90, 100), *range(120, 128)]  # 4 s at 9 m/s
    scans, truth = stretch(data, "kitti_drive", rows)
    Path("scans").mkdir()
    for index, scan in enumerate(scans):
        np.save(f"scans/{index}.npy", scan)
    np.savetxt("times.txt", np.loadtxt(data / "kitti_drive/times.txt")[rows])
    code, _, err = cli("map", "scans", "--out", "out")
    result = json.loads(Path("out/result.json").read_text())
    assert code == 3 and not result["trusted"] and result["breaks"][0][0] == 9
    assert "scans 9 to" in err and "scans 9 to" in Path("out/report.html").read_text("utf-8")
    poses = jaxlidar.io.read_poses("out/poses_kitti.txt").poses
    assert ate(poses[:10], truth[:10]) < 0.1 and Path("out/map.ply").exists()


def test_a_calibration_across_a_break_is_not_trusted(data):
    scans, truth = stretch(data, "nclt", [*range(110, 116), *range(322, 328)])
    result = jaxlidar.calibrate(scans)
    assert not result.trusted and "scans 5 to" in result.verdict
    assert "calibrated apart" in result.verdict
    assert all(ate(result.poses[rows], truth[rows]) < 0.1 for rows in (slice(6), slice(7, None)))


def test_doubtful_steps_that_are_close_make_one_break():
    assert breaks.stretches([30, 1, 2, 6, 12]) == ((0, 6), (11, 12), (29, 30))


@pytest.mark.parametrize("name", ["campus", "arcade", "kitti_drive"])
def test_scans_in_the_world_frame_are_named(data, name):
    scans, poses, _ = cases.load(data, name)
    rows, poses = range(40), np.linalg.solve(poses[0], poses)
    result = jaxlidar.build_map([moved(poses[k], scans[k]) for k in rows], adjust=False)
    assert not result.trusted and "world frame" in result.fault and "FAST-LIO" in result.advice


def test_a_cars_imu_is_no_sign_of_a_lift(data):
    scans, _, times = cases.load(data, "kitti_drive")
    imu = data / "kitti_drive/imu.csv"
    result = jaxlidar.build_map(scans[110:210], times=times[110:210], imu=imu, keep_moving=True)
    assert result.trusted and not result.remarks
