import jax
import numpy as np

from jaxlidar.slam import free_space, pyramid

add, around = jax.jit(pyramid.add), jax.jit(pyramid.around)


def test_a_window_has_the_trilinear_moments_of_its_points(rng):
    points, queries = rng.uniform(-2, 2, (2, 400, 3)).astype(np.float32)
    level, origin = np.full(400, 3), np.int32([10**8 + 3, -5, 0])
    mapped = add(pyramid.empty(1 << 18, 0.1)._replace(origin=origin), points, np.ones(400), level)
    found = around(mapped, queries, level)

    places, asked = ((p / 0.1 + origin % 8) / 8 for p in (points, queries))
    for k in range(20):
        weights = np.clip(1 - np.abs(np.floor(places) + 0.5 - asked[k]), 0, 1).prod(axis=1)
        mean = np.average(places, axis=0, weights=weights)
        np.testing.assert_allclose(found.counts[k], weights.sum(), rtol=1e-4)
        np.testing.assert_allclose(found.offsets[k], asked[k] - mean, atol=1e-4)
        covariance = np.cov(places.T, aweights=weights, bias=True)
        np.testing.assert_allclose(found.covariances[k], covariance, atol=1e-4)


def test_a_full_table_gives_way_to_new_voxels_and_never_mixes_two(rng):
    level, mapped = np.zeros(400, np.int32), pyramid.empty(256, 1.0)
    for batch in range(3):
        points = np.float32([[k, batch, 0] for k in range(400)]) + 0.5
        mapped = add(mapped, points, np.ones(400), level)
    counts = np.asarray(pyramid.counts(mapped, points, level))
    assert set(counts) == {0, 1} and counts.sum() > 150


def test_a_wall_is_in_free_space_only_when_it_is_put_too_near(rng):
    wall = np.column_stack([np.full(4000, 10.0), rng.uniform(-5, 5, (4000, 2))])
    valid = np.ones(4000, bool)
    free = free_space.free_ranges(wall, valid)
    shares = [free_space.conflict(free, wall - (x, 0, 0), valid, 0.2) for x in (0, -2, 2)]
    assert shares[0] == shares[1] == 0 and shares[2] > 0.9
