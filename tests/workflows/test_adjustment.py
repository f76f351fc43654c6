"""What the default adjustment finds of the sensor and of gravity, and what it says of the map."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError, OutputError, sim
from jaxlidar.host_poses import as_poses, moved
from jaxlidar.metrics import ate
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route
from jaxlidar.workflows.adjust import rounds
from jaxlidar.workflows.slam.maps import store
from jaxlidar.workflows.slam.sweeps import sweeps_of
from lib import biased, levels, seams
from lib import robustness_cases as cases


def returns(recording):
    return [sweep.points[sweep.valid] for sweep in recording]


@pytest.fixture(scope="module")
def office():
    recording = sim.simulate("office", scans=20, step=0.4, roughness=0.01, seed=3)
    return returns(recording), recording.poses


@pytest.fixture(scope="module")
def skewed():
    recording = sim.simulate("office", scans=45, step=0.2, sweep_motion=True, seed=2)
    rays, phases = recording.sensor.rays[0], np.ravel(recording.sensor.phases)
    sense = np.sign(np.cross(rays[0], rays[1])[2] * (phases[1] - phases[0]))
    return returns(recording), recording.poses, np.arctan2(rays[0, 1], rays[0, 0]), sense


@pytest.mark.parametrize("has_stamps", [True, False])
def test_the_sweep_of_uneven_keyframes_is_found(skewed, has_stamps):
    (scans, truth, start, sense), rows = skewed, np.cumsum(np.resize([2, 1, 2, 3, 2], 21))
    mirror = np.diag([1, 1 if has_stamps else -1, 1])  # which turns the other way
    turn = as_poses(np.array([[0, 0, 0, 0, 0, 1.0]]))[0, :3, :3] @ mirror
    times = 0.1 * rows if has_stamps else None
    result = jaxlidar.build_map([scans[k] @ turn.T for k in rows], times=times)
    skew, places = result.sensor.skew, truth[rows, :3, 3] @ mirror
    assert result.deskewing.ran and skew.share == pytest.approx(0.5 * sense * mirror[1, 1], rel=0.2)
    assert abs(np.exp(1j * skew.start) - np.exp(1j * (start * mirror[1, 1] + 1))) < 0.06
    assert ate(result.poses, as_poses(np.pad(places, ((0, 0), (0, 3))))) < 0.01
    assert result.accuracy.wall_thickness < 0.05


@pytest.mark.parametrize("drift", [0.0, 0.03])
def test_a_sweep_that_starts_ahead_or_at_each_scans_first_return_is_found(drift):
    recording = sim.simulate("office", scans=16, step=0.3, seed=2)
    twists, scans = sweeps_of(recording.poses, np.arange(16))[:, 0], []
    for k, (points, twist) in enumerate(zip(returns(recording), twists, strict=True)):
        phases = (k * drift - np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi)) % 1
        moves = twist[:3] + np.cross(twist[3:], points)
        scans.append((points - (phases[:, None] - 0.5) * moves)[np.argsort(phases)])
    result = jaxlidar.build_map(scans)
    skew = result.sensor.skew
    assert skew.from_first_return == (drift > 0) and skew.share == pytest.approx(-1, rel=0.1)
    assert np.cos(skew.start) > 0.99 and ate(result.poses, recording.poses) < 0.005


def test_a_wrong_guess_by_azimuth_is_overruled(skewed):
    scans, truth = skewed[0][::3], skewed[1][::3]
    result = jaxlidar.build_map(scans, deskew="azimuth")
    assert abs(result.sensor.skew.share) == pytest.approx(1 / 3, rel=0.15)
    assert ate(result.poses, truth) < 0.01


def test_given_poses_stay_while_their_scans_are_deskewed(skewed, tmp_path):
    scans, truth = skewed[0][::2], skewed[1][::2]
    result = jaxlidar.build_map(scans, poses=truth, dense=tmp_path / "a.las")
    plain = jaxlidar.build_map(scans, poses=truth, adjust=False)
    assert np.array_equal(result.poses, truth) and result.scans[3].position_sigma is None
    assert result.accuracy.wall_thickness < 0.7 * plain.accuracy.wall_thickness
    dense = jaxlidar.read(tmp_path / "a.las").points
    skewed_dense = np.vstack([moved(pose, scan) for pose, scan in zip(truth, scans, strict=True)])
    filled = [jaxlidar.metrics.map_quality(p)["occupied_voxels"] for p in (dense, skewed_dense)]
    assert filled[0] < 0.95 * filled[1]


def test_calibration_does_not_take_the_skew_for_a_bias(skewed):
    scans, truth = skewed[0][::2], skewed[1][::2]
    result = jaxlidar.calibrate(scans, truth)
    assert result.trusted and result.model.is_zero and ate(result.poses, truth) < 0.005
    assert jaxlidar.metrics.map_quality(result.points())["wall_thickness"] < 0.05


def test_an_exact_sensor_stays_as_it_is_and_the_sigmas_cover_the_errors(office):
    scans, truth = office
    result = jaxlidar.build_map(scans)
    assert result.sensor.findings() == {"skew": None, "elevation_deg": None, "range": None}
    assert not result.deskewing.ran and "no skew" in result.deskewing.reason
    errors = np.linalg.norm((result.poses - np.linalg.inv(truth[0]) @ truth)[:, :3, 3], axis=1)
    sigmas = np.array([scan.position_sigma for scan in result.scans])
    assert sigmas[0] == 0 and np.all(errors <= 3 * sigmas) and np.median(errors - sigmas / 10) > 0


def test_common_offsets_are_found_and_taken_out(office):
    offsets = np.array([np.radians(0.4), 0.06])
    scans = [biased.with_beam_errors(scan, offsets) for scan in office[0]]
    result, plain = (jaxlidar.build_map(scans, adjust=adjust) for adjust in (True, False))
    assert np.all(
        np.abs(result.sensor.offsets - offsets) < np.minimum(result.sensor.bands, offsets / 4)
    )
    assert ate(result.poses, office[1]) < 0.5 * ate(plain.poses, office[1])
    assert not plain.sensor.offsets.any()


@pytest.mark.parametrize("name", ["kitti", "nuscenes"])
def test_real_scans_that_are_deskewed_already_come_out_so(data, name):
    result = jaxlidar.build_map(cases.scans_folder(data, name), keep_moving=True)
    assert result.sensor.skew is None and not result.deskewing.ran and result.trusted


def test_a_smeared_street_corner_is_not_trusted_and_the_default_mends_it(cli, data):
    scans, _, times = cases.load(data, "kitti_drive")
    Path("scans").mkdir()
    for row in range(250, 300):
        np.save(f"scans/{row}.npy", scans[row])
    np.savetxt("times.txt", times[250:300])
    code, _, err = cli("map", "scans", "--noadjust", "--out", "plain")
    assert (
        code == 3 and "smeared" in err and "smeared" in Path("plain/report.html").read_text("utf-8")
    )
    assert cli("map", "scans", "--out", "out")[0] == 0
    plain, found = (json.loads(Path(name, "result.json").read_text()) for name in ("plain", "out"))
    worst = [result["accuracy"]["worst_walls"]["thickness"] for result in (plain, found)]
    assert worst[1] < 0.5 * worst[0] and found["accuracy"]["fault"] is None
    skew, usual = found["sensor"]["skew"], np.median(np.diff(times[250:300]))
    assert skew["sense"] == "clockwise" and skew["start_deg"] == pytest.approx(180, abs=7)
    assert skew["share"] * usual == pytest.approx(0.1037, rel=0.1)
    assert -0.25 < found["sensor"]["elevation_deg"]["offset"] < -0.1
    page = Path("out/report.html").read_text("utf-8")
    assert "cm thick" in page and "degrees of elevation" in page and "off the vertical" in page


def test_real_passes_meet_and_an_open_seam_is_measured(data):
    scans, truth = (part[100:] for part in cases.load(data, "campus")[:2])
    result = jaxlidar.build_map(scans, keep_moving=True)
    found = seams.seams(scans, result.poses, seams.revisits(result.poses)[::4])
    assert len(found) > 1 and found.max() < 0.015 and result.accuracy.worst_seam.shift < 0.025
    drifted = as_poses(np.outer(np.arange(77).clip(20, 60) - 20, (0, 0, 0.002, 0, 0, 0))) @ truth
    apart = jaxlidar.build_map(scans, poses=drifted, keep_moving=True).accuracy
    assert apart.worst_seam.shift == pytest.approx(0.08, abs=0.02)
    assert (
        not apart.fault
        and "apart" in dataclasses.replace(apart, voxel_size=0.15, smears=0 * apart.smears).fault
    )


@pytest.mark.parametrize("turn", [levels.tilt(25, 60), levels.tilt(40, 200)])
def test_a_tilted_sensor_is_levelled_by_the_walls(office, turn):
    assert levels.error_deg(office[0], -office[1][0, 2, :3], turn) < 0.2


def test_a_real_street_is_levelled_also_from_upside_down(data):
    scans, down = cases.load(data, "kitti_gnss").scans, levels.true_gravity(data / "kitti_gnss")
    assert max(levels.error_deg(scans, down, levels.tilt(t, 30)) for t in (25, 170)) < 0.5


def test_level_changes_the_frame_alone(office):
    scans = [scan @ levels.tilt(18, 0).T for scan in office[0][:8]]
    plain, level = (jaxlidar.build_map(scans, level=level) for level in (False, True))
    assert np.array_equal(plain.poses[0], np.eye(4)) and plain.gravity_from == "walls"
    assert np.degrees(np.arccos(-plain.gravity[2])) == pytest.approx(18, abs=0.2)
    np.testing.assert_allclose(level.gravity, (0, 0, -1), atol=1e-9)
    np.testing.assert_allclose(level.poses, level.poses[0] @ plain.poses, atol=1e-9)
    floor = level.cloud.points[
        (level.cloud.normals[:, 2] > 0.99) & (level.cloud.points[:, 2] < -0.9)
    ]
    assert not level.poses[0, :3, 3].any() and np.ptp(np.percentile(floor[:, 2], (10, 90))) < 0.05


def test_without_walls_or_without_planes_levelling_says_so(rng):
    builder = sim.SceneBuilder()
    builder.block((-90, -90, -1), (90, 90, 0))
    recording = Recording(
        builder.build(), Route(((0, 0, 1.5), (3, 0, 1.5)), 0.5), SimulationSettings()
    )
    field = jaxlidar.build_map(returns(recording), poses=recording.poses, level=True)
    assert field.gravity_from == "ground" and "may slope" in field.notices[-1]
    fog = jaxlidar.build_map([rng.normal(0, 4, (5000, 3))] * 3, level=True)
    assert fog.gravity is None and "not levelled" in fog.notices[-1]
    assert np.array_equal(fog.poses[0], np.eye(4))


def test_flags_that_contradict_each_other_are_refused(office):
    with pytest.raises(InputError, match="--noadjust"):
        jaxlidar.build_map(office[0], refine=True, adjust=False)
    with pytest.raises(InputError, match="level already"):
        jaxlidar.build_map(office[0], level=True, to=office[0][0])


def test_ctrl_c_in_the_adjustment_keeps_the_odometrys_map(office, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(rounds, "adjusted", press)
    result = jaxlidar.build_map(office[0][:6], keep_partial=True)
    assert isinstance(result.stopped_by, KeyboardInterrupt) and len(result.cloud) > 1000
    assert ate(result.poses, office[1][:6]) < 0.01


def test_scans_that_go_to_disk_give_the_same_map_and_no_room_is_a_clear_error(
    office, monkeypatch, tmp_path
):
    expected = jaxlidar.build_map(office[0][:4])
    monkeypatch.setattr(store, "_IN_MEMORY", 500_000)
    assert np.array_equal(jaxlidar.build_map(office[0][:4]).cloud.points, expected.cloud.points)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(OutputError, match=r"gone: cannot keep the scans.*TMPDIR"):
        jaxlidar.build_map(office[0][:4])
