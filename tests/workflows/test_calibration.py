import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlidar
from jaxlidar import DepthModel, InputError, depth, sim
from jaxlidar.depth.beams import Beams
from jaxlidar.host_poses import as_poses
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate, distance_to_reference, map_quality
from jaxlidar.settings import CalibrationSettings
from jaxlidar.workflows.depth import calibration
from jaxlidar.workflows.depth.scans import Fit
from lib import biased, planting
from lib import robustness_cases as cases


@pytest.fixture(scope="module")
def corridor():
    recording = sim.simulate("corridor", sensor="os0_64", scans=13, step=1.5, seed=5)
    *sweeps, unseen = recording
    return sweeps, unseen, recording.poses[:12]


@pytest.mark.parametrize("name", ["none", "Eq. 4", "Eq. 5", "Laconte"])
def test_a_planted_bias_is_removed_and_none_is_invented(corridor, name):
    (sweeps, unseen, truth), bias = corridor, biased.BIASES[name]
    start = biased.disturbed(truth, 0.02, 0.15, seed=1)
    start[:, :3, 3] += (4e5, 5.8e6, 0)
    result = jaxlidar.calibrate(biased.with_bias(sweeps, bias), start)
    before, after = np.abs(biased.bias_left(unseen, bias, result.model)).mean(axis=1)
    assert ate(result.poses, truth) < 0.005 and result.trusted
    assert result.supported == (name != "none") and after <= 0.25 * before + 1e-6
    np.testing.assert_array_equal(result.poses[0], start[0])


def test_every_pose_is_refined_though_only_key_scans_give_the_model(corridor, monkeypatch):
    (sweeps, unseen, truth), bias = corridor, biased.BIASES["Eq. 4"]
    monkeypatch.setattr("jaxlidar.workflows.adjust.sensor.KEY_SCANS", 8)
    start = biased.disturbed(truth, 0.02, 0.15, seed=1)
    result = jaxlidar.calibrate(biased.with_bias(sweeps, bias), start)
    before, after = np.abs(biased.bias_left(unseen, bias, result.model)).mean(axis=1)
    assert result.details["key_scans"] == 8 and ate(result.poses, truth) < 0.003
    assert after < 0.25 * before


@pytest.mark.parametrize("name", ["none", "Eq. 5", "Laconte"])
def test_a_model_is_kept_with_32_beams_and_true_poses(name):
    recording, bias = (
        sim.simulate("corridor", sensor="os0_32", scans=13, step=1.5),
        biased.BIASES[name],
    )
    *sweeps, unseen = recording
    result = jaxlidar.calibrate(biased.with_bias(sweeps, bias), recording.poses[:12])
    before, after = np.abs(biased.bias_left(unseen, bias, result.model)).mean(axis=1)
    assert result.supported == (name != "none") and after <= 0.25 * before + 1e-6


def test_poses_that_blur_the_map_are_withdrawn_and_the_model_stays(corridor, monkeypatch):
    sweeps, _, truth = corridor
    wrong = biased.disturbed(truth[:6], 0.02, 0.15, seed=1)
    fit = Fit(MODEL, wrong, supported=True, trusted=True, verdict="found", details={})
    monkeypatch.setattr(calibration, "fit_patches", lambda *_: (fit, None, None))
    result = jaxlidar.calibrate([sweep.points for sweep in sweeps[:6]], truth[:6])
    np.testing.assert_array_equal(result.poses, truth[:6])
    assert result.model is MODEL and "more voxels" in result.verdict


def test_each_beams_offsets_are_found_and_removed_from_an_unseen_scan(corridor):
    (sweeps, unseen, truth), offsets = corridor, biased.beam_offsets(64, seed=0)[:, None]
    scans = [biased.with_beam_errors(sweep.points, offsets) for sweep in (*sweeps, unseen)]
    result = jaxlidar.calibrate(scans[:12], truth)
    before, after = (
        np.linalg.norm(points - unseen.points, axis=-1)[unseen.valid].mean()
        for points in (scans[12], jaxlidar.correct(scans[12], result.model))
    )
    assert after < 0.3 * before and not np.any(result.model.weights)
    missed = np.abs(result.model.beams.offsets - offsets[:, 0])
    assert np.mean(missed < result.model.beams.bands) > 0.9
    assert np.median(missed[:, 2]) < 0.3 * np.median(np.abs(offsets[..., 2]))
    assert result.details["beams"]["unrevealed"] > 0 and "does not reveal" in result.verdict


def test_a_curve_of_the_wrong_shape_borrows_no_range_from_the_beams():
    (sweeps, truth), offsets = biased.office(25, 20, seed=0), biased.beam_offsets(32, seed=0)
    *scans, unseen = (
        biased.with_beam_errors(points, offsets[:, None])
        for points in biased.with_bias(sweeps, biased.BIASES["Laconte"])
    )
    model = jaxlidar.calibrate(scans, biased.disturbed(truth[:24], 0.02, 0.15, seed=0)).model
    before, after = (
        np.linalg.norm(points - sweeps[24].points, axis=-1)[sweeps[24].valid].mean()
        for points in (unseen, jaxlidar.correct(unseen, model))
    )
    assert after < 0.25 * before


def test_a_mounting_error_is_found_over_two_sequences():
    recording = sim.simulate("office", sensor="os0_64", scans=12, step=3.3)
    scans, error = (
        [s.points for s in recording],
        as_poses(np.array([[0.03, -0.02, 0, 0.005, -0.004, 0.01]])),
    )
    given = recording.poses @ error
    result = jaxlidar.calibrate([scans[:6], scans[6:]], [given[:6], given[6:]], pose_mode="common")
    found = np.concatenate([sequence.poses for sequence in result.sequences])
    np.testing.assert_allclose(found[:, :2], recording.poses[:, :2], atol=0.002)


def network(params, depths, angles):
    return jnp.tanh(angles[..., None] ** 2 * params["in"] - 1) @ params["out"] * angles**2


def test_a_large_nonlinear_model_is_fitted_on_patches(corridor):
    sweeps, _, truth = corridor
    scans = biased.with_bias(sweeps[:6], lambda depths, angles: -0.01 * angles**3)
    params = {"in": np.linspace(0.2, 1.5, 4), "out": np.zeros(4)}
    result = jaxlidar.calibrate(scans, truth[:6], model=network, params=params)
    angles = np.array([0.6, 1.0, 1.3])
    assert result.supported and result.settings.method == "auto"
    np.testing.assert_allclose(result.model.bias(5, angles), -0.01 * angles**3, atol=0.002)
    assert (result.model.band(5, angles) < 0.3 * 0.01 * angles**3 + 0.002).all()


ADAM = optax.adam(1e-3)


@pytest.mark.parametrize(
    "name, steps, verdict",
    [("none", 100, "support no bias"), ("Eq. 4", 100, "was found"), ("Eq. 4", 1, "more steps")],
)
def test_a_users_optimiser_faces_the_held_out_test(corridor, name, steps, verdict):
    scans, settings = biased.with_bias(corridor[0][:6], biased.BIASES[name]), CalibrationSettings()
    result = jaxlidar.calibrate(
        scans, corridor[2][:6], optimizer=ADAM, settings=settings, steps=steps
    )
    assert result.settings == CalibrationSettings(steps=steps) and verdict in result.verdict
    assert result.supported == (verdict == "was found") != result.model.is_zero
    if result.supported:
        assert result.model.bias(5, 1.2) == pytest.approx(biased.BIASES[name](5, 1.2), rel=0.15)


def test_the_false_bias_that_the_published_method_learns_is_not_supported(corridor):
    scans, settings = [s.points for s in corridor[0][:6]], CalibrationSettings(method="published")
    result = jaxlidar.calibrate(scans, corridor[2][:6], settings=settings, centres=3000, steps=30)
    assert result.details["best_step"] > 0 and result.details["candidate"]["rms_bias"] > 0.003
    assert result.trusted and not result.supported and result.model.is_zero


def test_the_published_method_and_its_cross_validation(corridor):
    sweeps, _, truth = corridor
    scans = biased.with_bias(sweeps, lambda depths, angles: -0.03 * angles**4)
    parts = [scans[k::3] for k in range(3)], [truth[k::3] for k in range(3)]
    fits = jaxlidar.cross_validate(*parts, folds=3, centres=3000, steps=40, pose_mode="none")
    for fit in fits:
        assert fit.details["loss_after"]["test"] < fit.details["loss_before"]["test"]
        # A bias that shifts a whole wall costs this loss nothing: only its growth with angle shows.
        growth = np.diff(fit.model.bias(5, np.array([1.0, 1.4]))) / (-0.03 * (1.4**4 - 1))
        assert 0.5 < growth < 1.5


def test_noise_with_no_planes_gets_advice(rng):
    scans, poses = list(rng.normal(0, 5, (3, 5000, 3))), as_poses(np.outer(range(3), np.eye(6)[0]))
    result = jaxlidar.calibrate(scans, poses)
    assert not result.trusted and "no planes" in result.verdict and result.model.is_zero


def in_the_world(sweeps, poses):
    moved = [s.points @ p[:3, :3].T + p[:3, 3] for s, p in zip(sweeps, poses, strict=True)]
    return [m[s.points.any(axis=-1)] for m, s in zip(moved, sweeps, strict=True)]


@pytest.mark.parametrize(
    "fault, cause",
    [
        ("world", "world frame already"),
        ("turned", "turned by about 180 degrees"),
        ("shuffled", "belong to these scans"),
    ],
)
def test_poses_that_do_not_fit_the_scans_give_no_verdict_on_bias(corridor, rng, fault, cause):
    sweeps, poses = corridor[0][:8], corridor[2][:8]
    scans = in_the_world(sweeps, poses) if fault == "world" else [s.points for s in sweeps]
    wrong = {"turned": poses @ np.diag([-1, -1, 1, 1]), "shuffled": rng.permutation(poses)}
    result = jaxlidar.calibrate(scans, wrong.get(fault, poses))
    assert not result.trusted and not result.supported and result.model.is_zero
    assert "do not fit the scans" in result.verdict and cause in result.verdict
    np.testing.assert_array_equal(result.poses, wrong.get(fault, poses))


def real(data, name, folder="scans"):
    return list(jaxlidar.read_sequence(data / name / folder)), read_poses(
        data / name / "poses.txt"
    ).poses


def test_courtyard_returns_from_disturbed_poses_and_an_added_bias_is_found(data):
    scans, poses = real(data, "courtyard")
    first, second = (
        jaxlidar.calibrate(scans, p) for p in (poses, biased.disturbed(poses, 0.03, 0.2, 0))
    )
    assert np.abs(first.poses - second.poses).max() < 0.005
    adding = DepthModel(depth.scaled_polynomial, np.array([0, 0.005]))
    found = jaxlidar.calibrate([jaxlidar.correct(scan, adding) for scan in scans], poses).model
    assert found.bias(5, 1.3) == pytest.approx(-adding.bias(5, 1.3), rel=0.3)


def test_the_band_covers_a_bias_that_passes_for_a_range_offset(data):
    scans, poses = real(data, "courtyard")
    adding = DepthModel(depth.polynomial, np.array([0.01, 0.02]))
    found = jaxlidar.calibrate([jaxlidar.correct(scan, adding) for scan in scans], poses).model
    at = 5, np.array([0.8, 1.05, 1.3])
    assert np.all(np.abs(found.bias(*at) + adding.bias(*at)) < found.band(*at))


def test_a_model_does_not_bend_a_drive(data):
    scans, truth, stamps = (part[:160] for part in cases.load(data, "kitti_drive"))
    result = jaxlidar.calibrate(scans, jaxlidar.build_map(scans, times=stamps))
    ours, theirs = (np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (result.poses, truth))
    bend_deg = np.degrees(np.sum(ours[:, 0, 2] - theirs[:, 0, 2])) / theirs[:, 0, 3].sum() * 100
    assert result.supported and abs(bend_deg) < 0.4  # in 100 m; 0.8 if the patches alone decide


@pytest.mark.parametrize("name, count", [("nuscenes", 39), ("kitti_drive", 40), ("courtyard", 20)])
def test_a_common_error_that_is_planted_in_real_scans_is_found(data, name, count):
    """In `courtyard` it makes right poses seem to drift, until the scans are corrected."""
    scans, poses = (part[:count] for part in planting.recording(data, name))
    wrong = list(map(planting.errors(scans, seed=0)["common"], scans))
    own, found = jaxlidar.calibrate(scans, poses).model, jaxlidar.calibrate(wrong, poses)
    assert planting.judged(scans, wrong, own, found)["left (%)"] < 25


def test_hiltis_doubled_walls_merge(data):
    result = jaxlidar.calibrate(*real(data, "hilti"))
    before, after = (map_quality(result.points(corrected)) for corrected in (False, True))
    assert result.trusted and result.details["free_space"]["failed"] == 0
    assert after["wall_thickness"] < 0.5 * before["wall_thickness"]


def test_kittis_pose_errors_are_not_learned_as_bias(data):
    scans, poses = real(data, "kitti", "velodyne")
    moves = (
        jaxlidar.correct(scans[9], jaxlidar.calibrate(scans, poses).model).distances
        - scans[9].distances
    )
    assert np.percentile(np.abs(moves[scans[9].distances < 15]), 95) < 0.12


MODEL = DepthModel(
    depth.scaled_polynomial, np.array([0.001, -0.002]), (1, 20), (0, 1.4), np.eye(2) * 1e-8
)


def test_correct_leaves_points_with_no_normal_alone(corridor):
    points = np.dstack([corridor[1].points, np.ones((64, 1024), np.float32)])
    points[5, 5, :3], points[30, 100, :3] = np.nan, 0.5 * points[30, 100, :3]
    corrected, known = jaxlidar.correct(points, MODEL), jaxlidar.estimate_normals(points).valid
    assert corrected.dtype == points.dtype and not known[30, 100] and (corrected[..., 3] == 1).all()
    np.testing.assert_array_equal(corrected[~known], points[~known])
    assert np.mean(np.any(corrected != points, axis=-1)[known]) > 0.95


def test_a_model_is_flat_beyond_its_ranges_and_survives_its_file(tmp_path):
    MODEL.save(tmp_path / "model.json")
    model = DepthModel.load(tmp_path / "model.json")
    assert model.bias(500, 1.57) == pytest.approx(20 * (0.001 * 1.4**2 - 0.002 * 1.4**4))
    assert model.band(10, 1.0) == pytest.approx(2.36 * 10 * 1e-4 * np.sqrt(2))


BEAMS = Beams(
    elevations=np.array([-0.2, 0.0, 0.2]),
    heights=np.zeros(3),
    offsets=np.array([[0.002, 0.01], [0.0, -0.02], [-0.003, 0.0]]),
    bands=np.full((3, 2), 1e-3),
)


def test_only_beams_and_splines_need_format_2_and_they_survive_it(tmp_path):
    spline = DepthModel(depth.models.spline, np.linspace(0, 0.01, 16))
    models = MODEL, spline, DepthModel(depth.polynomial, np.zeros(2), beams=BEAMS)
    paths = [tmp_path / f"{k}.json" for k in range(3)]
    for model, path in zip(models, paths, strict=True):
        model.save(path)
    assert [json.loads(path.read_text())["format_version"] for path in paths] == [1, 2, 2]
    assert DepthModel.load(paths[1]).bias(5, 1.2) == pytest.approx(spline.bias(5, 1.2))
    on_cones = 8 * np.column_stack(
        [np.cos(BEAMS.elevations), np.zeros(3), np.sin(BEAMS.elevations)]
    )
    expected = biased.with_beam_errors(on_cones, -BEAMS.offsets)
    np.testing.assert_allclose(jaxlidar.correct(on_cones, paths[2]), expected, atol=1e-4)


def test_a_version_1_file_opens(tmp_path):
    text = '{"format_version": 1, "model": "polynomial", "weights": [0, -0.01], "depth_range": [1, 9], '
    (tmp_path / "m.json").write_text(
        text + '"angle_range": [0, 1.5], "covariance": null}', "utf-16"
    )
    assert DepthModel.load(tmp_path / "m.json").bias(3, 1) == pytest.approx(-0.01)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"format_version": 4}, "upgrade jaxlidar"),
        ({"model": ["x"]}, "'model' must be"),
        ({"weights": [1, "2"]}, "'weights' must be"),
        ({"weights": [float("nan"), 0]}, "'weights' must be"),
        ({"weights": [50, 0]}, "many metres"),
        ({"depth_range": [9, 1]}, "no range"),
        ({"beams": []}, "'beams' must have"),
        ({"beams": {"elevations": [0, 0.1]}}, "'heights' must be"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, change, cause):
    path = tmp_path / "model.json"
    MODEL.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        DepthModel.load(path)


def test_map_metrics_on_a_wall_of_known_noise(rng):
    wall = np.column_stack([rng.normal(0, 0.01, 20000), rng.uniform(0, 6, (20000, 2))])
    found = map_quality(wall)
    assert found["wall_thickness"] == pytest.approx(0.04, rel=0.05)
    assert found["occupied_voxels"] == len(np.unique(np.floor(wall / 0.1), axis=0))
    assert found["mean_plane_variance"] == pytest.approx(1e-4, rel=0.05)
    assert found["mean_map_entropy"] == pytest.approx(
        np.log((2 * np.pi * np.e) ** 3 * 1e-4 * 0.15**4) / 2, abs=0.1
    )
    assert distance_to_reference(wall * (0, 1, 1) + (0.5, 0, 0), wall * (0, 1, 1))[
        "mean"
    ] == pytest.approx(0.5)
