import numpy as np
import pytest

import jaxlidar
from jaxlidar.host_poses import as_steps, motions
from jaxlidar.metrics import ate
from jaxlidar.workflows.slam.maps import earlier
from lib import robustness_cases as cases


def test_a_mapper_gives_each_pose_at_once_and_in_the_end_what_build_map_gives(data, monkeypatch):
    scans = [s.points[s.valid] for s in jaxlidar.read_sequence(data / "nclt/scans").some(range(20))]
    mapper, buffer, live = jaxlidar.Mapper(), np.zeros((max(map(len, scans)), 3)), []
    for index, scan in enumerate(scans):
        buffer[: len(scan)] = scan
        pose, report = mapper.add(buffer[: len(scan)])
        live.append(pose)
        assert report.registered == (index > 0)
        if index == 3:
            assert np.array_equal(mapper.result().poses, jaxlidar.build_map(scans[:4]).poses)
        if index == 13:  # which must leave no mark on the map
            assert len(mapper.result().poses) == 14
    reduced, averaged = [], earlier.averaged
    monkeypatch.setattr(earlier, "averaged", lambda *a: reduced.append(a[-1]) or averaged(*a))
    found, expected = mapper.result(), jaxlidar.build_map(scans)
    assert sorted(reduced) == [*range(14, 20)]
    assert np.array_equal(found.poses, expected.poses) and found.scans == expected.scans
    assert np.array_equal(found.cloud.points, expected.cloud.points)
    assert ate(np.array(live), cases.reference_poses(data, "nclt")[:20]) < 0.2


def test_live_poses_have_a_velocity_and_a_covariance_and_own_up_to_a_break(data):
    scans, truth, _ = cases.load(data, "nclt")
    mapper, rows = jaxlidar.Mapper(), [*range(512, 526), *range(570, 574)]
    live = [mapper.add(scans[row], 0.5 * k) for k, row in enumerate(rows)]
    expected = as_steps(motions(truth[512:526])) / 0.5
    np.testing.assert_allclose([one.velocity for one in live[1:14]], expected, atol=0.3)
    sigmas = np.sqrt([np.trace(one.covariance[:3, :3]) for one in live])
    error = live[13].pose - np.linalg.solve(truth[512], truth[525])
    assert sigmas[0] == 0 < sigmas[1] < sigmas[13] < 0.3 and sigmas[-1] > 100
    assert np.linalg.norm(error[:3, 3]) < 3 * sigmas[13]
    assert all(one.matched and not one.follows_break for one in live[1:14])
    assert any(one.follows_break for one in live[14:])


def test_a_scan_that_is_refused_leaves_the_mapper_as_it_was(rng):
    mapper, few = jaxlidar.Mapper(), rng.normal(size=(9, 3))
    with pytest.raises(jaxlidar.InputError, match="there are none"):
        mapper.result()
    mapper.add(few, 5.0)
    refused = {
        "not after the last": (few, 5.0),
        "finite number": (few, np.nan),
        "with every scan": (few, None),
        "sensor's frame": (rng.normal(1000, 9, (999, 3)), 9.0),
    }
    for cause, arguments in refused.items():
        with pytest.raises(jaxlidar.InputError, match=f"scan 1: .*{cause}"):
            mapper.add(*arguments)
    mapper.add(few, 5.1)
    result = mapper.result()
    assert result.times.tolist() == [5.0, 5.1] and not result.trusted


def test_imu_samples_must_be_whole_and_in_order():
    mapper = jaxlidar.Mapper()
    mapper.add_imu(1.0, (0, 0, 0), (0, 0, 9.8))
    with pytest.raises(jaxlidar.InputError, match="must increase"):
        mapper.add_imu(1.0, (0, 0, 0), (0, 0, 9.8))
    with pytest.raises(jaxlidar.InputError, match=r"shape \(N, 3\)"):
        mapper.add_imu([2.0, 3.0], (0, 0, 0), (0, 0, 9.8))


def test_transposed_arrays_and_a_file_for_a_mount_are_refused(rng):
    mapper, columns = jaxlidar.Mapper(), rng.normal(size=(3, 500))
    with pytest.raises(jaxlidar.InputError, match="transpose it"):
        mapper.add(columns)
    with pytest.raises(jaxlidar.InputError, match=r"shape \(N, 3\)"):
        mapper.add_imu(np.arange(500), columns, columns)
    with pytest.raises(jaxlidar.InputError, match="lidar_from_imu: must be a rigid"):
        jaxlidar.Mapper(lidar_from_imu="mount.txt")
