import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxlidar import InputError, normals

every_method = pytest.mark.parametrize(
    "method", normals.GRID_METHODS.values(), ids=normals.GRID_METHODS
)
SHAPE = (12, 48)
ALL = np.ones(SHAPE, bool)


def rays(span=0.8):
    azimuth, elevation = np.meshgrid(
        (np.arange(SHAPE[1]) / SHAPE[1] - 0.5) * span, np.linspace(-0.3, 0.3, SHAPE[0])
    )
    return np.stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)], axis=-1)


def plane(normal, distance=4.0):
    return np.float32(rays() * (-distance / (rays() @ normal))[..., None])


@every_method
@pytest.mark.parametrize("normal", [(-1, 0, 0), (-0.8, 0.36, 0.48)])
def test_a_plane_is_exact_whichever_way_rows_and_columns_run(method, normal):
    for points in (plane(normal), plane(normal)[::-1], plane(normal)[:, ::-1]):
        found = method(points, ALL)
        assert found.valid.all()
        np.testing.assert_allclose(found.normals - np.array(normal), 0, atol=2e-4)


@every_method
def test_what_invalid_cells_hold_does_not_matter(method, rng):
    points, valid = plane((-1, 0, 0)) + rng.normal(0, 0.003, (*SHAPE, 3)), rng.random(SHAPE) < 0.9
    clean = method(np.where(valid[..., None], points, 0), valid)
    assert clean.valid.mean() > 0.7 and not np.any(clean.normals[~valid])
    for filler in (np.nan, np.inf, 5.0):
        found = method(np.where(valid[..., None], points, filler), valid)
        np.testing.assert_array_equal(found.normals, clean.normals)
    assert not method(points, ~ALL).valid.any()


@every_method
def test_vmap_and_gradients(method, rng):
    noisy = plane((-1, 0, 0)) + np.float32(rng.normal(0, 0.003, (*SHAPE, 3)))
    holes = rng.random(SHAPE) < 0.8
    points = np.stack(
        [noisy, plane((-1, 0, 0)), np.where(holes[..., None], noisy, np.nan), 0 * noisy]
    )
    valid = np.stack([ALL, ALL, holes, ALL])

    def tilt(points):
        found = jax.vmap(method)(points, valid).normals
        return jnp.sum(found[..., 1]), found

    gradient, found = jax.jit(jax.grad(tilt, has_aux=True))(points)
    np.testing.assert_allclose(found[0], method(noisy, ALL).normals, atol=1e-3)
    assert np.isfinite(gradient).all()
    # Turning a wall that faces -x about z tilts every normal towards -y at the same rate.
    rate = np.sum(gradient[1] * np.cross((0, 0, 1), points[1]))
    assert rate == pytest.approx(-ALL.size, rel=0.02)


def test_baseline_is_equation_1_with_its_missing_neighbour_rules(rng):
    points, valid = plane((-1, 0, 0)) + rng.normal(0, 0.02, (*SHAPE, 3)), rng.random(SHAPE) < 0.6
    found, known = jax.device_get(normals.baseline_normals(points, valid)), np.pad(valid, 1)
    for i, j in np.argwhere(valid):
        right, left, top, bottom = (
            points[i + a, j + b] if known[i + a + 1, j + b + 1] else points[i, j]
            for a, b in ((0, 1), (0, -1), (1, 0), (-1, 0))
        )
        normal = np.cross(right - left, top - bottom)
        assert found.valid[i, j] == normal.any()
        if normal.any():
            normal *= -np.sign(normal @ points[i, j]) / np.linalg.norm(normal)
            np.testing.assert_allclose(found.normals[i, j], normal, atol=1e-3)


@pytest.mark.parametrize("span, wraps", [(2 * np.pi, True), (np.pi, False), (0.1, False)])
def test_columns_wrap_only_in_a_full_turn(span, wraps):
    valid = ALL.copy()
    valid[:, 1] = False  # the first column's only neighbour along the row is now the last
    assert normals.baseline_normals(3 * rays(span), valid).valid[:, 0].tolist() == [wraps] * 12


def test_a_crease_stays_sharp_except_for_the_baseline():
    wall, floor = plane((-1, 0, 0)), rays() * (-0.6 / np.minimum(rays()[..., 2:], -1e-3))
    on_floor = (floor[..., 0] < 4)[..., None]
    points, truth = np.where(on_floor, floor, wall), np.where(on_floor, (0, 0, 1), (-1, 0, 0))
    worst = {}
    for name, method in normals.GRID_METHODS.items():
        found = method(points, ALL)
        assert found.valid.mean() > 0.95
        worst[name] = np.abs(found.normals - truth)[found.valid].max()
    assert worst["adaptive"] < 0.02 and worst["labeled"] < 0.15 and worst["baseline"] > 0.5


def test_labeled_marks_a_lone_point_and_gives_it_no_normal():
    points = plane((-1, 0, 0))
    points[6] *= 0.5
    found = normals.labeled_normals(points, ALL)
    assert found.high_curvature[6].all() and found.high_curvature.sum() == SHAPE[1]
    np.testing.assert_array_equal(found.valid, ~found.high_curvature)


def test_a_wrong_shape_is_refused():
    with pytest.raises(InputError, match="H, W, 3"):
        normals.adaptive_normals(np.zeros((5, 3)), np.ones(5, bool))


def test_pca_matches_numpy_and_has_finite_gradients_on_a_perfect_plane(rng):
    flat = plane((-1, 0, 0)).reshape(-1, 3)
    points, valid = flat + rng.normal(0, 0.01, flat.shape), np.arange(len(flat)) > 0
    neighbours = normals.nearest_neighbours(points, valid, 20)
    both = np.stack([points, flat])
    run = jax.vmap(lambda p: normals.pca_normals(p, valid, neighbours).normals)
    found = np.asarray(run(both))
    for row in range(1, len(flat), 37):
        expected = np.linalg.eigh(np.cov(points[neighbours[row]].T))[1][:, 0]
        np.testing.assert_allclose(found[0, row], -np.sign(expected[0]) * expected, atol=1e-3)
    assert not found[:, 0].any()
    values = np.linalg.eigvalsh(np.cov(points[neighbours[5]].T))
    variation = normals.surface_variation(both[0], valid, neighbours)[5]
    assert variation == pytest.approx(values[0] / values.sum(), rel=0.02)
    assert np.isfinite(jax.jit(jax.grad(lambda p: run(p).sum()))(both)).all()


def test_voxel_normals_find_a_tilted_plane(rng):
    turn = Rotation.from_rotvec([0.3, 0.5, 0.1]).as_matrix()
    points = np.column_stack([rng.uniform(-2, 2, (3000, 2)), np.full(3000, -2)]) @ turn.T
    found = normals.voxel_normals(points, np.ones(3000, bool), 0.2)
    assert found.valid.mean() > 0.95
    np.testing.assert_allclose(found.normals[found.valid] - turn[:, 2], 0, atol=1e-3)


def test_voxel_normals_are_not_turned_by_range_noise_nor_fitted_to_one_scan_line(rng):
    wall = np.column_stack([np.full(6000, 2.1), rng.uniform(1, 3, 6000), rng.uniform(-1, 1, 6000)])
    wall *= 1 + rng.normal(0, 0.02, (6000, 1)) / np.linalg.norm(wall, axis=1, keepdims=True)
    along = np.linspace(-0.25, 0.25, 100)
    line = np.column_stack([abs(along) - 4.1, along + 0.3, 0 * along])  # over a corner
    found = normals.voxel_normals(np.vstack([wall, line]), np.ones(6100, bool), 0.15).normals
    np.testing.assert_allclose(found[:6000].mean(axis=0), (-1, 0, 0), atol=0.02)
    assert not found[6000:].any()


def test_labeled_is_equation_1_on_the_nearest_returns_with_the_points_label(rng):
    steps = rng.normal(size=(24, 3))[np.cumsum(rng.random((24, 40)) < 0.3, axis=0)]
    points = np.float32(np.cumsum(steps + rng.normal(0, 0.05, steps.shape), axis=0))
    valid = rng.random((24, 40)) > 0.2
    found = jax.device_get(normals.labeled_normals(points, valid, 0.4))
    for column in range(1, 39):
        rows = np.flatnonzero(valid[:, column])
        parts = jax.device_get(normals.label_components(points[:, column], valid[:, column], 0.4))
        for k, row in enumerate(rows):
            near = [r for r in rows[max(k - 1, 0) : k + 2] if parts.labels[r] == parts.labels[row]]
            sides = [c for c in (column - 1, column, column + 1) if valid[row, c]]
            normal = np.cross(
                points[row, sides[-1]] - points[row, sides[0]],
                points[near[-1], column] - points[near[0], column],
            )
            assert found.valid[row, column] == (normal.any() and not parts.high_curvature[row])
            if found.valid[row, column]:
                assert abs(found.normals[row, column] @ normal) == pytest.approx(
                    np.linalg.norm(normal), rel=1e-4
                )
