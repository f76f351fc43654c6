import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import Cloud, InputError, rosette, sim
from jaxlidar.host_poses import as_poses, rotation_angles
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate
from jaxlidar.sim import indoor
from lib import rosette_cases


def assert_mid70(fit, radius_deg=35.09):
    assert fit.prism_hz == pytest.approx((121.566, -77.734), abs=0.05)
    assert fit.fov_radius_deg == pytest.approx(radius_deg, abs=0.3) and fit.rms_deg < 0.1


@pytest.fixture(scope="module")
def saved():
    return rosette_cases.as_saved(seed=1)


def test_the_command_on_a_file_as_the_unit_saves_it(cli, saved):
    np.save("scan.npy", saved)
    assert cli("fit-rosette", "scan.npy", "--out", "fit")[0] == 0
    result = json.loads(Path("fit/result.json").read_text())
    assert (
        result["prism_hz"] == pytest.approx([121.566, -77.734], abs=0.05)
        and result["rms_deg"] < 0.1
    )
    assert result["amplitudes_deg"][:3] == pytest.approx([17.09, 16.36, 1.143], abs=0.02)
    assert result["paper_k"] == pytest.approx(100, abs=1)
    assert result["diameter_per_metre"] == pytest.approx(1.4, abs=0.02)
    assert (result["missing_samples"] - np.sum(~saved.any(axis=1))) % 96 == 0


def test_with_misses_removed_no_sky_and_a_turned_axis(saved):
    turn = Rotation.from_rotvec([0.4, 0.5, -1.0])
    fit = jaxlidar.fit_rosette(
        turn.apply(saved[saved.any(axis=1) & (saved[:, 2] < 0.2 * saved[:, 0])])
    )
    assert_mid70(fit)
    np.testing.assert_allclose(fit.axis, turn.apply([1, 0, 0]), atol=1e-3)


def test_times_make_up_for_a_lost_order(rng):
    order, rays = rng.permutation(90_000), np.asarray(sim.make_sensor("mid70", 3.0, 0.9).rays)
    assert_mid70(
        jaxlidar.fit_rosette(Cloud(rays[order], {"t": 1_700_000_000 * 10**9 + 10_000 * order}))
    )
    with pytest.raises(InputError, match="lost its firing order"):
        jaxlidar.fit_rosette(rays[order])


def test_a_spinning_sensor_is_no_rosette():
    with pytest.raises(InputError, match="is no rosette"):
        jaxlidar.fit_rosette(sim.simulate("room")[0].points)


def test_the_rose_is_two_equal_prisms():
    theta = np.linspace(0, 7, 50)
    expected = 0.35 * (np.exp(1j * 5.5 * theta) + np.exp(-1j * 3.5 * theta))
    np.testing.assert_allclose(
        np.asarray(rosette.rose(0.7, 4.5, theta)) @ (1, 1j), expected, atol=1e-5
    )


def test_pattern_tables_and_a_real_mid40(data):
    assert_mid70(jaxlidar.fit_rosette(data / "livox/mid70_pattern.npy"), 35.2)
    assert_mid70(jaxlidar.fit_rosette(data / "livox/mid40_pattern.npy"), 19.2)
    fit = jaxlidar.fit_rosette(data / "livox/mid40_scan.pcd")
    assert fit.petals_per_second == pytest.approx(200, abs=2) and fit.trusted
    assert fit.fov_radius_deg == pytest.approx(19.2, abs=0.3) and fit.rms_deg < 0.05


@pytest.mark.parametrize(
    "method, most_ate, most_error", [("pattern", 0.08, 0.018), ("auto", 0.01, 0.012)]
)
def test_the_room(method, most_ate, most_error):
    recording = rosette_cases.room(seed=2)
    sweeps = list(recording)
    result = jaxlidar.register_rosette([sweep.points for sweep in sweeps], method)
    assert result.trusted and ate(result.poses, recording.poses) <= most_ate
    assert rosette_cases.dimension_error(sweeps, recording.poses, result.poses) <= most_error


def scan_of(builder, pose, index):
    sensor = sim.make_sensor("mid70", 0.2 * index, 0.2)
    return np.asarray(
        sim.sweep(jax.random.key(index), builder.build(), sensor, pose, noise=0.02).points
    )


def test_pattern_says_which_assumption_failed():
    bare, ground = sim.SceneBuilder(), sim.SceneBuilder()
    bare.block((-3, -5, -1.2), (4, 7, 2))
    ground.block((-50, -50, -2), (50, 50, -1))
    ahead, left = as_poses(np.array([[0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, np.pi / 2]]))
    views = (bare, ahead), (bare, ahead), (bare, left), (ground, ahead)
    result = jaxlidar.register_rosette(
        [scan_of(*view, k) for k, view in enumerate(views)], "pattern"
    )
    assert [scan.flags for scan in result.scans] == [
        (),
        ("no_objects",),
        ("another_wall",),
        ("no_wall",),
    ]
    assert not result.trusted


def furnished():
    builder = sim.SceneBuilder()
    indoor.room(builder, np.random.default_rng(0))
    return builder


def test_auto_and_map_follow_a_turn_to_another_wall_with_roll():
    steps = np.arange(25)[:, None]
    truth = as_poses(
        np.array([-2, -1.5, 1.1, 0, 0, 0]) + steps * np.array([0.04, 0, 0, 0.01, 0, 0.06])
    )
    scans = [scan_of(furnished(), pose, k) for k, pose in enumerate(truth)]
    for result in (jaxlidar.register_rosette(scans), jaxlidar.build_map(scans)):
        errors = np.abs(truth[0] @ result.poses - truth).max(axis=(1, 2))
        is_degenerate = np.array(["unconstrained" in scan.flags for scan in result.scans])
        assert errors[~is_degenerate].max() < 0.02 and errors.max() < 0.05
        assert "unconstrained" in result.scans[-1].flags  # it sees a bare wall


def test_a_still_sensor_ignores_a_person_with_a_board():
    scans, pose = [], as_poses(np.array([[-2.5, 0, 1.1, 0, 0, 0]]))[0]
    for k, y in enumerate(np.linspace(-1.5, 1.5, 20)):
        builder = furnished()
        builder.cylinder((0.8, y, 0), 0.2, 1.75)
        builder.box((0.5, y, 1.1), (0.03, 1.0, 0.8))
        scans.append(scan_of(builder, pose, k))
    assert np.linalg.norm(jaxlidar.register_rosette(scans).poses[:, :3, 3], axis=1).max() < 0.02


def test_the_real_pair_from_no_guess(cli, data):
    assert cli("register-rosette", data / "livox/mid40_pair", "--out", "out")[0] == 0
    truth, found = (
        read_poses(p).poses for p in (data / "livox/mid40_pair_poses.txt", "out/poses_kitti.txt")
    )
    error = np.linalg.inv(truth[1]) @ truth[0] @ found[1]
    assert np.linalg.norm(error[:3, 3]) < 0.2 and np.degrees(rotation_angles(error)) < 0.3
