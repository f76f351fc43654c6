import jax
import numpy as np
import pytest

from jaxlidar import sim
from jaxlidar.settings import SCENES, SENSORS


def test_rays_meet_each_shape_where_geometry_says():
    builder = sim.SceneBuilder()
    builder.box((5, 0, 0), (2, 20, 2), yaw=np.pi / 6)
    builder.cylinder((-0.6, 4, -1), 1, 2)
    builder.ellipsoid((0, 0, 7), (1, 1, 4))
    builder.cylinder((0.2, 0, -5), 1, 2)
    rays = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1), (-1, 0, 0)], float)
    hits = sim.cast_rays(builder.build(), np.zeros(3), rays)
    cosine = np.cos(np.pi / 6)
    np.testing.assert_allclose(hits.distances, [5 - 1 / cosine, 3.2, 5, 3, 0], atol=1e-5)
    expected = [(-cosine, -0.5, 0), (0.6, -0.8, 0), (0, 0, -1), (0, 0, 1), (0, 0, 0)]
    np.testing.assert_allclose(hits.normals, expected, atol=1e-5)
    assert hits.valid.tolist() == [True] * 4 + [False]


def test_noise_dropout_and_bias_are_what_was_asked_for():
    scan = sim.simulate("office", noise=0.02, dropout=0.1, bias=-0.05)[0]
    true, normals = scan.true_points[scan.valid], scan.true_normals[scan.valid]
    ranges = np.linalg.norm(true, axis=1)
    angles = np.degrees(np.arccos(np.clip(-np.sum(true * normals, axis=1) / ranges, -1, 1)))
    noise = np.linalg.norm(scan.points[scan.valid], axis=1) - ranges + 0.05 * (angles / 80) ** 4
    assert scan.valid.mean() == pytest.approx(0.9, abs=0.01)
    assert abs(noise.mean()) < 5e-4 and noise.std() == pytest.approx(0.02, rel=0.02)


def test_motion_during_the_sweep_bends_a_wall_by_the_distance_moved():
    builder = sim.SceneBuilder()
    builder.block((-5, -5, -5), (5, 5, 5))
    scene, sensor, forwards = builder.build(), sim.make_sensor("vlp16"), 0.5 * np.eye(6)[0]
    scan = sim.sweep(jax.random.key(0), scene, sensor, np.eye(4), twist=forwards)
    np.testing.assert_allclose(scan.points[8, [0, 900, -1], 0], [-4.75, 5, -5.25], atol=1e-3)


@pytest.mark.parametrize("scene", SCENES)
def test_routes_stay_clear_of_the_scene_and_repeat(scene):
    route = sim.make_scene(scene)[1]
    recording = sim.simulate(scene, scans=12, step=route.length / 12)
    for scan in recording:
        assert scan.valid.mean() > 0.5
        reach = np.percentile(np.linalg.norm(scan.points[scan.valid], axis=1), 90)
        assert reach > (1.5 if scene == "stairwell" else 2.5)
    np.testing.assert_array_equal(recording[3].points, recording[3].points)


def test_sensors_have_their_beams():
    assert [len(sim.make_sensor(name).rays) for name in SENSORS] == [
        16,
        32,
        64,
        128,
        64,
        10_000,
        10_000,
    ]
