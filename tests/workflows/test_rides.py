"""Motion within sweeps, and the IMU. All but the last test are simulated."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import slam
from jaxlidar.errors import InputError
from jaxlidar.io import Imu, read_poses
from jaxlidar.metrics import ate
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam import kernels, tracker
from jaxlidar.workflows.slam.imu import alignment
from jaxlidar.workflows.slam.imu.signals import Signals
from jaxlidar.workflows.slam.preparation import Preparer
from lib import rides


@pytest.fixture(scope="module")
def swing():
    return rides.ride("swing", scans=45)


def mapped(ride, imu, **keywords):
    result = jaxlidar.build_map(ride.clouds, times=ride.stamps, imu=imu, **keywords)
    return result, ate(result.poses, ride.world_from_sensor(result.times))


@pytest.fixture(scope="module")
def without_imu(swing):
    return mapped(swing, "off")


def degrees_between(first, second):
    return np.degrees(Rotation.from_matrix(first[:3, :3].T @ second[:3, :3]).magnitude())


def test_a_swung_sensor_is_followed_within_its_sweeps(swing, without_imu):
    result, error = without_imu
    assert result.trusted and result.imu is None and error < 0.006
    middle, end = (swing.world_from_sensor(result.times + late) for late in (0, 0.05))
    turns = Rotation.from_matrix((np.linalg.inv(middle) @ end)[:, :3, :3]).as_rotvec()
    found = 0.5 ** np.arange(1, 6) @ result.sweeps[:, :, 3:]
    assert np.median(np.linalg.norm(found - turns, axis=1)) < 0.004  # 0.03 at constant velocity


@pytest.mark.parametrize("late", [0.31, -37.0, 5000.0])
def test_an_imu_needs_neither_its_mount_nor_its_clock(swing, without_imu, late):
    result, error = mapped(swing, dataclasses.replace(swing.imu, times=swing.imu.times + late))
    assert result.trusted and not result.notices and error < 0.6 * without_imu[1]
    assert result.imu.time_offset == pytest.approx(-late, abs=1e-3)
    assert degrees_between(result.imu.lidar_from_imu, swing.lidar_from_imu) < 0.3
    np.testing.assert_allclose(result.imu.lidar_from_imu, swing.lidar_from_imu, atol=0.01)
    world_from_first = swing.world_from_sensor(result.times[:1])[0, :3, :3]
    np.testing.assert_allclose(world_from_first @ result.imu.gravity, (0, 0, -9.81), atol=0.1)


def test_a_mapper_takes_the_imu_as_it_comes(swing):
    mapper, imu, given = jaxlidar.Mapper(), swing.imu, 0
    for cloud, stamp in zip(swing.clouds, swing.stamps, strict=True):
        rows = slice(given, given := np.searchsorted(imu.times, stamp + 0.1))
        mapper.add_imu(imu.times[rows], imu.angular_velocity[rows], imu.acceleration[rows])
        mapper.add(cloud, stamp)
    found, expected = mapper.result(), mapped(swing, imu)[0]
    assert found.imu.scans == expected.imu.scans
    np.testing.assert_allclose(found.poses, expected.poses, atol=1e-3)


def some(imu, rows):
    return Imu(imu.times[rows], imu.angular_velocity[rows], imu.acceleration[rows])


FAULTS = {
    "gap": lambda imu, t: some(imu, (t < 2.6) | (t > 3.6)),
    "clock step": lambda imu, t: dataclasses.replace(imu, times=imu.times + 0.15 * (t > 3)),
    "saturation": lambda imu, _: dataclasses.replace(
        imu, angular_velocity=imu.angular_velocity.clip(-2, 2)
    ),
    "nonsense": lambda imu, _: dataclasses.replace(
        imu, angular_velocity=imu.angular_velocity[::-1]
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_imu_does_no_harm_and_is_named(swing, without_imu, fault):
    result, error = mapped(swing, FAULTS[fault](swing.imu, swing.imu.times - swing.imu.times[0]))
    assert result.trusted and error < 1.1 * without_imu[1]
    assert result.imu.trouble in result.notices and result.imu.scans < 40


def shaken(imu):
    shake = 12 * np.sin(2 * np.pi * 83 * imu.times[:, None] + (0, 1, 2))
    return imu.times, imu.acceleration + shake


def in_bursts(imu):
    return imu.times[(np.arange(len(imu)) // 20 * 20 + 19).clip(max=len(imu) - 1)], imu.acceleration


@pytest.mark.parametrize("habit", [shaken, in_bursts, lambda imu: (imu.times, -imu.acceleration)])
def test_an_odd_imu_is_used(swing, without_imu, tmp_path, habit):
    times, forces = habit(swing.imu)
    table = np.column_stack([times, swing.imu.angular_velocity, forces])
    np.savetxt(tmp_path / "imu.csv", table, delimiter=",", header="time,wx,wy,wz,ax,ay,az")
    result, error = mapped(swing, tmp_path / "imu.csv")
    assert result.trusted and result.imu.scans > 35 and error < without_imu[1]
    assert ("opposite sign" in result.imu.trouble) == (habit not in (shaken, in_bursts))
    assert (swing.world_from_sensor(result.times[:1])[0, :3, :3] @ result.gravity)[2] < -0.999


def test_a_lift_ride_is_a_break_with_the_imus_height():
    lift = rides.lift()
    result, error = mapped(lift, lift.imu)
    ((first, last),) = result.breaks
    assert first < 45 and last > 85 and "as in a lift" in result.remarks[0]
    assert not result.trusted and error < 0.15


def test_a_wrong_mount_is_overruled(swing):
    result, _ = mapped(swing, swing.imu, lidar_from_imu=np.eye(4))
    assert degrees_between(result.imu.lidar_from_imu, swing.lidar_from_imu) < 0.3
    assert "contradicts the mount" in result.imu.trouble and not result.imu.mount_was_given


def test_an_imu_joins_a_run_whose_opening_is_gone(swing, without_imu, monkeypatch):
    monkeypatch.setattr(tracker, "MOST_REPLAYED", 18)
    result, error = mapped(swing, swing.imu)
    assert 10 < result.imu.scans < 25 and error < without_imu[1]


def test_a_blind_tunnel_is_a_break_without_an_imu_and_is_crossed_with_one():
    tunnel = rides.ride("tunnel", scans=110)
    alone = mapped(tunnel, "off")[0]
    assert alone.breaks and not alone.loops  # its two ends look alike
    result, error = mapped(tunnel, tunnel.imu, lidar_from_imu=tunnel.lidar_from_imu)
    assert result.trusted and error < 0.1
    assert sum("unconstrained" in scan.flags for scan in result.scans) > 15


def test_the_pure_step_follows_the_swing_with_an_imu(swing):
    signals, truth = Signals(swing.imu), swing.world_from_sensor(swing.stamps[:15])
    known = alignment.Alignment(swing.lidar_from_imu, 0.0, 0.01, 0.001, is_given=True)
    first, _ = alignment.first_state(signals, known, swing.stamps[:15], truth, at_end=False)
    state, poses = slam.init(0.3, imu=first), [np.eye(4)]
    prepare = Preparer(MapSettings(), swing.stamps)
    for stamp, scan in zip(swing.stamps[:15], map(prepare, swing.clouds), strict=False):
        window = signals.window(stamp, 1.0, 0.5, 0.1)
        state, info = slam.step(
            state, *scan.sparse, phases=scan.phases[1], imu=window, jit=kernels.compiled
        )
        poses.append(poses[-1] @ info.motion)
    assert info.by_imu and ate(np.array(poses[1:]), truth) < 0.003


def test_an_imu_without_times_for_the_scans_is_refused(swing):
    with pytest.raises(InputError, match="--times"):
        jaxlidar.build_map(swing.clouds, imu=swing.imu)
    with pytest.raises(InputError, match="no IMU"):
        jaxlidar.build_map(swing.clouds, lidar_from_imu=np.eye(4))
    with pytest.raises(InputError, match="lidar_from_imu: must be a rigid"):
        jaxlidar.build_map(swing.clouds, times=swing.stamps, imu=swing.imu, lidar_from_imu="a.txt")
    with pytest.raises(InputError, match="one for each of 45 scans"):
        jaxlidar.build_map(swing.clouds, times=swing.stamps[1:])


def test_the_late_imu_of_a_real_drive_is_found(cli, data, tmp_path):
    folder = data / "kitti_drive"
    scans = jaxlidar.read_sequence(folder / "scans")
    np.savetxt("stamps.txt", scans.times[:120])
    words = "--times", "stamps.txt", "--imu", folder / "imu.csv", "--out", "map"
    assert cli("map", *scans.paths[:120], *words)[0] == 0
    found = json.loads((tmp_path / "map/result.json").read_text())["imu"]
    mount = read_poses(folder / "lidar_from_imu.txt").poses[0]
    assert found["time_offset"] == pytest.approx(-0.065, abs=0.02)
    assert degrees_between(np.array(found["lidar_from_imu"]), mount) < 3
    assert "The IMU gave the motion prior" in (tmp_path / "map/report.html").read_text("utf-8")
