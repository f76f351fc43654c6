import functools

import chex
import jax
import numpy as np
import optax
import pytest

from jaxlidar import InputError, depth
from jaxlidar.depth import losses, patches
from jaxlidar.depth.neighbourhoods import planar_normals, shadowed
from jaxlidar.depth.optimize import pose_groups
from jaxlidar.host_poses import as_poses

SIZE, GROUPS, MODEL = 1.0, np.array([-1, 0, 1]), depth.scaled_polynomial
entries_of = jax.jit(patches.scan_entries, static_argnums=(8, 9))


@functools.cache
def room(noise):
    """Three scans of a floor and two walls, as patches and as the same patches' points."""
    rng = np.random.default_rng(0)
    poses = as_poses(np.column_stack([rng.uniform(1.5, 3.5, (3, 3)), rng.normal(0, 0.5, (3, 3))]))
    normals = np.eye(3)[rng.integers(0, 3, (3, 500))]
    world = np.where(
        normals > 0,
        -0.5 + noise * rng.normal(size=(3, 500, 1)),
        rng.uniform(0.01, 2.99, (3, 500, 3)),
    )
    points = np.float32((world - poses[:, None, :3, 3]) @ poses[:, :3, :3])
    local, depths = np.float32(normals @ poses[:, :3, :3]), np.linalg.norm(points, axis=-1)
    found = [
        jax.device_get(entries_of(p, n, d > 0, d, pose, SIZE, np.zeros(2), np.eye(2), MODEL, 64))
        for p, n, d, pose in zip(points, local, depths, poses, strict=True)
    ]
    keys, moments = (np.vstack([f[k][: f.needed] for f in found]) for k in (0, 1))
    scans = np.repeat(np.arange(3), [f.needed for f in found])
    cells, owners = np.unique(keys[:, :3], axis=0, return_inverse=True)
    levers = keys[:, :3] + 0.5 - poses[scans, :3, 3]
    weights = np.full(len(cells), 1 / len(cells))
    by_moments = depth.Patches(moments, levers, scans, owners, weights, poses[:, :3, :3], GROUPS)
    _, owners = np.unique(np.floor(world).reshape(-1, 3), axis=0, return_inverse=True)
    flat = points.reshape(-1, 3), local.reshape(-1, 3), np.repeat(np.arange(3), 500)
    by_points = depth.Neighbourhoods(*flat, poses, GROUPS, cells + 0.5, np.arange(1500), owners)
    return by_moments, by_points


def in_float64(x, data, name):
    """Eqs. 1 to 14 in plain NumPy."""
    depths = np.linalg.norm(np.float64(data.points), axis=1)
    angles = np.arccos(np.abs(np.sum(data.points * data.normals, axis=1)) / depths)
    points = data.points * (1 - x[0] * angles**2 - x[1] * angles**4)[:, None]
    poses = (data.poses @ as_poses(np.append(np.zeros(6), x[2:]).reshape(3, 6)))[data.scans]
    world = np.einsum("nij,nj->ni", poses[:, :3, :3], points) + poses[:, :3, 3]
    values = np.linalg.eigvalsh(
        [np.cov(world[data.owners == k].T) for k in range(len(data.centres))]
    )
    least, trace = values[:, 0], values.sum(axis=1)
    return {"min_eigenvalue": least, "trace": trace, "normalized_eigenvalue": least / trace}[
        name
    ].mean()


def value_and_gradient(function, x, data):
    run = jax.value_and_grad(
        lambda x, data: function(depth.Params(x[:2], x[2:].reshape(2, 6)), data)
    )
    return jax.jit(run)(np.float32(x), data)


@pytest.mark.parametrize("name", losses.LOSSES)
def test_moments_and_points_agree_with_numpy_and_finite_differences(name, rng):
    (by_moments, by_points), loss = room(0.01), losses.LOSSES[name]
    x = rng.normal(0, 0.01, 14)
    steps = 1e-6 * np.eye(14)
    slopes = [
        (in_float64(x + h, by_points, name) - in_float64(x - h, by_points, name)) / 2e-6
        for h in steps
    ]
    for value, gradient in (
        value_and_gradient(lambda p, data: depth.patch_loss(p, data, loss), x, by_moments),
        value_and_gradient(
            lambda p, data: depth.neighbourhood_loss(p, data, MODEL, loss), x, by_points
        ),
    ):
        assert value == pytest.approx(in_float64(x, by_points, name), rel=1e-3)
        np.testing.assert_allclose(gradient, slopes, atol=1e-3 * np.abs(slopes).max())


def test_gradients_are_finite_on_perfect_planes_and_padding():
    by_moments, by_points = room(0.0)
    padded = by_moments._replace(weights=np.append(by_moments.weights, np.ones(3)))
    empty = by_points._replace(
        points=by_points.points * (np.arange(1500) > 9)[:, None],
        normals=by_points.normals * (np.arange(1500) > 9)[:, None],
        owners=np.where(np.arange(1500) > 9, by_points.owners, 99),
        centres=np.vstack([by_points.centres, np.zeros((2, 3))]),
    )
    for function, data in ((depth.patch_loss, padded), (depth.neighbourhood_loss, empty)):
        value, gradient = value_and_gradient(function, np.zeros(14), data)
        assert abs(value) < 1e-5 and np.isfinite(gradient).all()


def test_make_patches_gives_half_a_chi_squared_and_reports_overflow():
    _, data = room(0.002)
    scans = data.points.reshape(3, -1, 3), data.normals.reshape(3, -1, 3), np.ones((3, 500), bool)
    make = jax.jit(functools.partial(depth.make_patches, model=MODEL, capacity=64))
    found, needed = make(*scans, data.poses, SIZE, np.zeros(2))
    world = np.einsum("nij,nj->ni", data.poses[data.scans, :3, :3], data.points)
    world += data.poses[data.scans, :3, 3]
    least = np.array([np.linalg.eigvalsh(np.cov(world[data.owners == k].T))[0] for k in range(27)])
    ratios = least / (np.median(least) + 1e-6)
    expected = np.sum((np.bincount(data.owners) - 1) / 2 * ratios / (1 + ratios / 4) ** 2)
    ours = value_and_gradient(depth.patch_loss, np.zeros(14), found)[0]
    assert needed == 27 and ours == pytest.approx(expected, rel=0.02)
    assert make(*scans, data.poses, SIZE / 4, np.zeros(2))[1] > 64


@pytest.mark.parametrize("loss, kind", [(depth.patch_loss, 0), (depth.neighbourhood_loss, 1)])
def test_step_descends_both_public_losses_and_is_traced_once(loss, kind):
    chex.clear_trace_counter()
    adam, data, history = optax.adam(1e-3), room(0.01)[kind], []
    step = jax.jit(chex.assert_max_traces(lambda state: depth.step(state, data, loss, adam), n=1))
    state = depth.init(depth.Params(np.zeros(2), np.full((2, 6), 0.01)), adam)
    for _ in range(10):
        state, info = step(state)
        history.append(info.loss)
    assert history[-1] < 0.5 * history[0]


class TestCorrection(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_point_at_45_degrees_moves_and_one_with_no_normal_stays(self):
        correct = self.variant(functools.partial(depth.corrected_points, MODEL))
        points, normals = np.float32([[3, 0, 3]] * 2), np.float32([[0, 0, -1], [0, 0, 0]])
        expected = points * [[1 - 0.1 * (np.pi / 4) ** 2], [1]]
        np.testing.assert_allclose(correct(np.array([0.1, 0]), points, normals), expected, 1e-6)


def test_wrong_shapes_are_named():
    (by_moments, by_points), flat = room(0.0), np.zeros((5, 3))
    three = depth.Params(np.zeros(3), np.zeros((2, 6)))
    for name, function, *arguments in [
        ("covariances", depth.trace_loss, flat),
        ("weights", depth.polynomial, np.zeros(3), 1.0, 1.0),
        ("normals", depth.incidence_angles, flat, flat.T),
        ("model", depth.patch_loss, three, by_moments),
        ("scans", depth.neighbourhood_loss, three, by_points._replace(scans=GROUPS)),
        ("viewpoints", depth.select_neighbourhoods, flat, flat[1:], 0.5),
        ("points", depth.make_patches, flat, flat, flat[:, 0], np.eye(4), 1.0, np.zeros(2)),
    ]:
        with pytest.raises(InputError, match=f"{name}: must have shape"):
            function(*arguments)


def test_only_points_on_a_plane_get_a_pca_normal(rng):
    floor = np.column_stack([rng.uniform(0, 0.3, (40, 2)), np.zeros(40)])
    normals = planar_normals(np.vstack([floor, rng.uniform(5, 5.2, (40, 3)), floor[:4] + 9]), 0.5)
    np.testing.assert_allclose(np.abs(normals), np.outer(np.arange(84) < 40, (0, 0, 1)), atol=1e-9)


def test_the_three_filters(rng):
    floor = np.column_stack([rng.uniform(0, 0.3, (40, 2)), np.zeros(40)])
    clusters = [floor, floor[:4], rng.uniform(0, 0.2, (40, 3)), floor * (1, 0.05, 0), floor]
    world = np.vstack([cluster + 10 * k for k, cluster in enumerate(clusters)])
    viewpoints = np.outer(np.arange(len(world)) % 2, (2.0, 0, 0))
    viewpoints[-40:] *= 0.5  # a spread of 0.26 square metres
    centres, members, owners = depth.select_neighbourhoods(world, viewpoints, 0.5)
    assert centres.tolist() == list(range(40)) == sorted(members[owners == 7])


def test_a_corner_passes_the_authors_flatness_but_not_a_strict_one(rng):
    floor = np.column_stack([rng.uniform(0, 0.3, (60, 2)), np.zeros(60)])
    world = np.vstack([floor, floor[:15, ::-1] * (1, 1, 0.3), floor + 10])
    viewpoints = np.outer(np.arange(len(world)) % 2, (2.0, 0, 0))
    assert len(depth.select_neighbourhoods(world, viewpoints, 0.5)[0]) == len(world)
    assert depth.select_neighbourhoods(world, viewpoints, 0.5, flatness=0.01)[0].min() == 75


def test_the_bound_on_the_least_eigenvalue_drops_a_thick_plane(rng):
    thin, thick = (rng.uniform(0, (0.3, 0.3, height), (60, 3)) for height in (0.003, 0.05))
    world, viewpoints = np.vstack([thick, thin + 10]), np.outer(np.arange(120) % 2, (2.0, 0, 0))
    assert len(depth.select_neighbourhoods(world, viewpoints, 0.5)[0]) == 120
    assert depth.select_neighbourhoods(world, viewpoints, 0.5, max_variance=1e-4)[0].min() == 60
    assert planar_normals(world, 0.5, max_variance=1e-4).any(axis=1).tolist() == [0] * 60 + [1] * 60


def test_the_shadow_filter_drops_only_what_lies_just_behind_an_edge():
    angles = np.radians(np.arange(20) * 0.6)
    points = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points *= np.repeat([4, 6, 9], (10, 1, 9))[:, None]  # a board, a mixed return, a wall
    assert np.flatnonzero(shadowed(points, np.radians(5))).tolist() == [10, 11]


def test_pose_modes():
    sequences = np.array([0, 0, 0, 1, 1])
    found = [
        pose_groups(sequences, mode).tolist() for mode in ("none", "common", "sequence", "scan")
    ]
    assert found == [[-1] * 5, [0] * 5, [0, 0, 0, 1, 1], [-1, 0, 1, -1, 2]]
