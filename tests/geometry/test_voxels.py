import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxlidar import geometry
from jaxlidar.geometry import voxel_hash, voxel_map

insert, find, add = map(jax.jit, (voxel_hash.insert, voxel_hash.find, geometry.add_points))


@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 5, 2**31 - 1]))
def test_the_hash_numbers_keys_as_a_dict_does(seed, extent):
    rng, table, known = np.random.default_rng(seed), voxel_hash.empty(256), {}
    for _ in range(3):
        keys, valid = rng.integers(-extent, extent, (64, 4), np.int32), rng.random(64) < 0.8
        np.testing.assert_array_equal(find(table, keys), [known.get(tuple(k), 256) for k in keys])
        table, rows = insert(table, keys, valid)
        pairs = zip(map(tuple, keys), valid, strict=True)
        expected = [known.setdefault(key, len(known)) if ok else 256 for key, ok in pairs]
        np.testing.assert_array_equal(rows, expected)
    assert table.size == len(known)
    np.testing.assert_array_equal(table.keys[: len(known)], list(known))


def test_moments_match_numpy_far_from_the_origin(rng):
    points = np.float32(rng.uniform(0, 2, (500, 3)) + np.array([900, -700, 40]))
    voxels, rows = add(geometry.empty_voxel_map(64, 1.0), points, np.ones(500, bool))
    found = geometry.voxel_moments(voxels)
    assert voxels.needed == 8
    for row in range(8):
        own = np.float64(points[np.asarray(rows) == row])
        assert found.weights[row] == len(own)
        np.testing.assert_allclose(found.means[row], own.mean(axis=0), atol=1e-4)
        np.testing.assert_allclose(found.covariances[row], np.cov(own.T, bias=True), atol=1e-6)


def test_no_aliasing_at_any_spacing():
    steps = np.stack(np.meshgrid(*[np.arange(-4, 4)] * 3), -1).reshape(-1, 3)
    for spacing in (100.0, 0.03 * 1024, 0.03 * 65536):
        points = steps * spacing + 0.015
        voxels, _ = add(geometry.empty_voxel_map(512, 0.03), points, np.ones(512, bool))
        assert voxels.needed == 512 and not voxels.overflowed


def test_overflow_reports_a_capacity_that_suffices(rng):
    points, valid = rng.uniform(-50, 50, (500, 3)), np.ones(500, bool)
    voxels, rows = add(geometry.empty_voxel_map(64, 0.1), points, valid)
    assert voxels.overflowed and np.sum(rows < 64) == 64 == voxels.sums[:, 0].sum()
    again, _ = add(geometry.empty_voxel_map(int(voxels.needed), 0.1), points, valid)
    assert not again.overflowed and again.sums[:, 0].sum() == 500


def test_normals_are_averaged_and_surfaces_stay_apart():
    points = np.array([[0.5, 0.5, 0.5]] * 4 + [[np.nan] * 3])
    normals = np.array([[0.28, 0, 0.96], [-0.28, 0, 0.96], [1, 0, 0], [-1, 0, 0], [np.nan] * 3])
    voxels, rows = add(geometry.empty_voxel_map(8, 1.0), points, np.ones(5, bool), normals)
    np.testing.assert_array_equal(rows, [0, 0, 1, 2, 8])
    np.testing.assert_allclose(geometry.voxel_moments(voxels).normals[0], [0, 0, 1], atol=1e-6)
    kept, _ = jax.jit(voxel_map.retain)(voxels, np.arange(8) > 1)
    assert kept.needed == 1
    np.testing.assert_allclose(geometry.voxel_moments(kept).normals[0], [-1, 0, 0], atol=1e-6)
