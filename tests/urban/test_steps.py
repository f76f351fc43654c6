import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from skimage import measure, morphology

from jaxlidar import urban
from jaxlidar.urban.gravity import ground_aided_gravity

TILT = Rotation.from_rotvec([0.08, -0.05, 0])
DOWN = TILT.apply([0, 0, -1])


def wall_normals(rng, azimuths):
    angles = rng.choice(azimuths, 2000)
    normals = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) + rng.normal(
        0, 0.004, (2000, 3)
    )
    return TILT.apply(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def test_gravity_from_walls_among_clutter(rng):
    normals = wall_normals(rng, [0, np.pi, 1.2, 4.0])
    normals[:600] = Rotation.random(600, random_state=0).apply([1, 0, 0])
    found = urban.estimate_gravity(normals, np.zeros(2000), np.ones(2000, bool))
    assert found.found and np.linalg.norm(found.direction - DOWN) < np.radians(0.15)
    walls = urban.wall_points(
        normals, np.arange(2000) % 2 * 0.1, np.ones(2000, bool), found.direction
    )
    assert walls[600::2].mean() > 0.99 and not walls[1::2].any() and walls[:600].mean() < 0.03


def test_parallel_walls_leave_gravity_to_the_ground(rng):
    normals = wall_normals(rng, [0.3, 0.3 + np.pi])
    assert not urban.estimate_gravity(normals, np.zeros(2000), np.ones(2000, bool)).found
    found = ground_aided_gravity(np.vstack([normals, np.tile(-DOWN, (500, 1))]), np.radians(20))
    assert np.linalg.norm(found - DOWN) < np.radians(0.1)


def outlines(rng):
    starts, ways = rng.uniform(-35, 35, (14, 1, 2)), rng.normal(0, 9, (14, 1, 2))
    return (starts + ways * np.linspace(0, 1, 70)[:, None]).reshape(-1, 2)


def test_the_edge_map_agrees_with_scikit_image(rng):
    walls = np.vstack([outlines(rng), rng.uniform(-40, 40, (60, 2))])
    image = np.zeros((400, 400), bool)
    image[*(np.floor(walls * 3).astype(int) + 200).T] = True
    labels = measure.label(
        morphology.thin(morphology.dilation(image, morphology.disk(3))), connectivity=2
    )
    regions = measure.regionprops(labels)
    expected = np.vstack(
        [r.coords for r in regions if np.hypot(r.axis_major_length, 4 / 12**0.5) >= 6]
    )
    found = np.rint((urban.edge_map(walls + 4e5) - 4e5) * 3 + 199.5).astype(int)
    assert set(map(tuple, found)) == set(map(tuple, expected)) and len(expected) < np.sum(
        labels > 0
    )


def turned(points, angle):
    return points @ np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])


def test_icp2d_under_vmap_with_padding(rng):
    target, angles = outlines(rng), np.radians([3.5, -2])
    shifts = np.array([(2, -1.5), (-1, 2.5)])
    sources = np.stack(
        [turned(target - shift, -angle) for angle, shift in zip(angles, shifts, strict=True)]
    )
    valid = np.arange(len(target)) >= 100
    sources[:, ~valid] = np.nan
    found = jax.vmap(urban.icp2d, (0, None, None, None))(
        sources, valid, target, np.ones(len(target), bool)
    )
    np.testing.assert_allclose(found.shift, shifts, atol=0.15)
    np.testing.assert_allclose(found.angle, angles, atol=0.003)
    assert found.converged.all() and (found.inliers == valid.sum()).all()


@pytest.mark.parametrize("degrees", [2.3, -41.0, 160.0])
def test_empc_finds_any_turn_to_a_fraction_of_a_pixel(degrees, rng):
    source, shift, span = 2 * outlines(rng), np.array([4.4, -7.3]), [(-128, 128)] * 2
    images = (
        np.histogram2d(*p.T, 256, span)[0] > 0
        for p in (source, turned(source, np.radians(degrees)) + shift)
    )
    found = urban.empc(*images)
    assert np.degrees(found.angle) == pytest.approx(degrees, abs=0.25)
    np.testing.assert_allclose(found.shift, shift, atol=0.25)
