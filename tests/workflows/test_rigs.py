"""Further LiDARs on a rig, and wheel odometry."""

import json
from pathlib import Path

import laspy
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import InputError, sim
from jaxlidar.metrics import ate
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.simulation import as_clouds
from lib import rigs


def stored(name, scans):
    Path(name).mkdir()
    for index, scan in enumerate(scans):
        jaxlidar.write(f"{name}/{index:03d}.pcd", scan)
    np.savetxt(f"{name}/times.txt", scans.times)


def test_a_backward_lidar_on_its_own_clock_is_found_saved_and_written(cli):
    rig = rigs.backward_rig("office", 0.08, scans=45)
    stored("front", rig.first)
    stored("back", rig.others[0])
    code, out, _ = cli("map", "front", "--with", "back", "--out", "rig")
    (found,) = json.loads(Path("rig/result.json").read_text())["mounts"]
    metres, degrees = rigs.mount_error(np.array(found["first_from_this"]), rig.mounts[0])
    assert code == 0 and "back is at (-0.3" in out and found["source"] == "found"
    assert metres < 0.01 and degrees < 0.1 and found["time_offset"] == pytest.approx(0.08, abs=3e-3)
    assert "LiDAR 1 on the rig" in Path("rig/report.html").read_text("utf-8")

    assert cli("adjust", "rig", "--dense", "--out", "again")[0] == 0
    assert json.loads(Path("again/result.json").read_text())["mounts"] == [found]
    before, after = (jaxlidar.read(f"{name}/map.ply").points for name in ("rig", "again"))
    assert len(after) == pytest.approx(len(before), rel=0.01)
    dense = laspy.read("again/dense.laz")
    theirs, times = dense.xyz[dense.sensor == 1][::50], np.asarray(dense.gps_time)
    assert np.percentile(KDTree(after).query(theirs)[0], 95) < 0.1
    assert np.mean(dense.classification[dense.sensor == 1] == 1) > 0.99
    assert np.median(times[dense.sensor == 1]) == pytest.approx(np.median(times), abs=0.1)


def test_a_rig_that_stands_still_is_calibrated_from_one_moment(cli, data):
    rig = rigs.real_rig(data, "three_lidars")
    assert cli("calibrate", rig.first, "--with", *rig.others, "--out", "rig")[0] == 0
    for number, true in enumerate(rig.mounts, 1):
        (found,) = jaxlidar.io.read_poses(f"rig/mount_{number}.txt").poses
        assert np.all(np.array(rigs.mount_error(found, true)) < (0.05, 0.5))
        assert DepthModel.load(f"rig/model_{number}.json").is_zero


def test_a_wrong_mount_is_overruled_and_a_stranger_is_left_out(data):
    rig = rigs.real_rig(data, "three_lidars")
    stranger = sorted((data / "kitti/velodyne").iterdir())[0]
    result = jaxlidar.build_map(
        rig.first, with_=[rig.others[0], stranger], mount=[rig.mounts[1], None]
    )
    overruled, left_out = result.mounts
    assert rigs.mount_error(overruled.first_from_this, rig.mounts[0])[0] < 0.05
    assert overruled.trouble in result.notices and "contradicts its mount" in overruled.trouble
    assert left_out.first_from_this is None and not result.trusted and stranger.name in result.fault


def test_bad_rigs_are_refused_before_the_work(rng):
    scans = list(rng.normal(size=(3, 500, 3)))
    for cause, given in {
        "mount: is given 2 times for 1": {"with_": [scans], "mount": [np.eye(4)] * 2},
        "mount: must be a rigid": {"with_": [scans], "mount": np.zeros((4, 4))},
        "has 2 scans and the first LiDAR 3": {"with_": [scans[:2]]},
        "a list of recordings": {"with_": scans},
        "odometry: must be finite and": {"odometry": np.zeros((2, 4, 4))},
        "--odometry cannot be used": {"odometry": [np.eye(4)] * 3, "poses": [np.eye(4)] * 3},
    }.items():
        with pytest.raises(InputError, match=cause):
            jaxlidar.build_map(scans, **given)


@pytest.fixture(scope="module")
def tunnel():
    recording = sim.simulate("tunnel", sensor="vlp16", max_range=10.0, motion="surge")
    return list(as_clouds(recording)), recording.times, recording.poses


def test_wheels_that_slip_and_count_too_much_cross_a_bare_tunnel(tunnel):
    clouds, times, truth = tunnel
    wheels = rigs.wheel_poses(truth, slip=slice(8, 12))
    result = jaxlidar.build_map(clouds, times=times, odometry=wheels)
    assert result.trusted and ate(result.poses, truth) < 0.1
    assert result.odometry.scale == pytest.approx(1 / 1.03, abs=0.005)
    assert result.odometry.slips == ((8, 12),)


def test_the_odometry_of_another_recording_is_left_out(tunnel):
    clouds, times, truth = tunnel
    elsewhere = np.resize(sim.simulate("office", scans=137).poses, truth.shape)
    result = jaxlidar.build_map(clouds, times=times, odometry=elsewhere)
    assert result.breaks and result.odometry.scale is None
    assert any("the odometry is left out" in notice for notice in result.notices)


def test_a_real_robot_holds_track_with_its_wheels_and_so_does_a_mapper(data):
    scans = jaxlidar.read_sequence(data / "wheeled/scans").part(0, 59)
    wheels = jaxlidar.io.read_poses(data / "wheeled/odometry.txt").poses[:60]
    assert jaxlidar.build_map(scans, adjust=False).breaks
    result, mapper = jaxlidar.build_map(scans, odometry=wheels), jaxlidar.Mapper()
    for scan, pose in zip(scans, wheels, strict=True):
        mapper.add(scan, odometry=pose)
    assert result.trusted and ate(mapper.result().poses, result.poses) < 0.01
