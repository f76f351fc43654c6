import numpy as np
import pytest

import jaxlidar
from jaxlidar import sim
from jaxlidar.metrics import normal_errors


@pytest.mark.parametrize("sensor", ["vlp16", "os0_32", "os0_64", "os0_128"])
def test_accuracy_in_an_office(sensor):
    scans = list(
        sim.simulate(
            "office", sensor=sensor, scans=1 if sensor == "os0_128" else 2, step=13.0, seed=7
        )
    )

    def errors(method, **settings):
        found = [jaxlidar.estimate_normals(s.points, method, **settings).normals for s in scans]
        return normal_errors(np.stack(found), np.stack([s.true_normals for s in scans]))

    adaptive, pca = errors("adaptive"), min(errors("pca", neighbours=k).mean_deg for k in (30, 100))
    assert adaptive.mean_deg <= min(3, 0.6 * pca)
    assert adaptive.edge_deg <= 10 and adaptive.coverage >= 0.94
    if sensor in ("vlp16", "os0_32"):
        assert errors("labeled").edge_deg <= 0.55 * errors("baseline").edge_deg


@pytest.fixture(scope="module")
def scan():
    return sim.simulate("office", dropout=0.03)[0]


def test_each_normal_returns_to_its_own_row(scan, rng):
    order = rng.permutation(scan.valid.size)
    found = jaxlidar.estimate_normals(scan.points.reshape(-1, 3)[order], "labeled")
    expected = jaxlidar.estimate_normals(scan.points, "labeled").normals.reshape(-1, 3)[order]
    assert found.method == "labeled" and not found.notices
    assert np.mean(np.abs(found.normals - expected).max(axis=1) < 1e-3) > 0.999


def test_both_returns_of_a_pulse_get_their_own_normal(scan):
    behind = (
        scan.points / np.maximum(np.linalg.norm(scan.points, axis=-1, keepdims=True), 1e-9) * 30
    )
    found = jaxlidar.estimate_normals(np.stack([scan.points, behind], 2).reshape(-1, 3), "labeled")
    first, second = found.normals[0::2], found.normals[1::2]
    assert normal_errors(first.reshape(behind.shape), scan.true_normals).mean_deg < 20
    assert np.median(np.sum(second * behind.reshape(-1, 3), axis=1)) == pytest.approx(-30, rel=1e-3)


def test_map_coordinates_get_upward_pca_normals_and_a_notice(rng):
    ground = rng.uniform(0, 5, (2000, 2))
    points = np.column_stack([ground, 0.75 * ground[:, 1]]) + np.array([4e5, 5819822.652, 30])
    found = jaxlidar.estimate_normals(points)
    assert found.method == "pca" and "facing up" in found.notices[0]
    np.testing.assert_allclose(found.normals - np.array([0, -0.6, 0.8]), 0, atol=1e-4)


def test_normals_face_a_pcd_viewpoint(rng):
    floor = np.column_stack([rng.uniform(-1, 1, (500, 2)), np.ones(500)])
    cloud = jaxlidar.Cloud(floor, metadata={"viewpoint": (0, 0, 3, 0.6, 0.8, 0, 0)})
    np.testing.assert_allclose(jaxlidar.estimate_normals(cloud).normals[:, 2], 1, atol=1e-4)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_points_get_no_normal(count, rng):
    found = jaxlidar.estimate_normals(rng.normal(size=(count, 3)))
    assert found.normals.shape == (count, 3) and not found.valid.any()
