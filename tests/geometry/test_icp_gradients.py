"""Implicit derivatives against finite differences, in scenes where a small step changes no match."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlidar import geometry, urban
from jaxlidar.settings import IcpSettings

COUNT = 600
ALL = np.ones(COUNT, bool)
TIGHT = IcpSettings(tolerance=1e-9, max_iterations=20)


def patches(rng, axes):
    """Noisy points on a box's walls, well inside voxels of 1 m; a tenth stand out."""
    axis = rng.choice(axes, 20).repeat(COUNT // 20)
    centres = (rng.integers(-3, 3, (20, 3)) + 0.5).repeat(COUNT // 20, axis=0)
    normals = np.eye(3)[axis]
    target = np.where(normals > 0, 4.5, centres + rng.uniform(-0.3, 0.3, (COUNT, 3)))
    noise = rng.normal(0, 0.02, COUNT) + 0.08 * (rng.random(COUNT) < 0.1)
    return np.float32(target + normals * noise[:, None] + 0.03), np.float32(target)


@jax.jit
def by_icp(points, weights, target, along):
    def twist(points, weights, target):
        voxels, _ = geometry.add_points(geometry.empty_voxel_map(COUNT, 1.0), target, ALL)
        found = geometry.icp(points, ALL, voxels, jnp.eye(4), weights=weights, settings=TIGHT)
        return geometry.log(found.pose) @ along

    return jax.value_and_grad(twist, (0, 1, 2))(points, weights, target)


@jax.jit
def by_icp2d(points, weights, target, along):
    def motion(points, weights, target):
        found = urban.icp2d(points[:, :2], ALL, target[:, :2], ALL, weights=weights)
        return jnp.append(found.shift, found.angle) @ along[:3]

    return jax.value_and_grad(motion, (0, 1, 2))(points, weights, target)


def lattice(rng):
    target = np.float32(np.argwhere(np.ones((30, 20, 1))) - (15, 10, 0))
    return np.float32(target + rng.normal(0.1, 0.05, target.shape)), target


@pytest.mark.parametrize("solve", [by_icp, by_icp2d])
@pytest.mark.parametrize("which, step", [(0, 2e-3), (1, 0.1), (2, 2e-3)])
def test_gradients_agree_with_finite_differences(solve, which, step, rng):
    points, target = patches(rng, (0, 1, 2)) if solve is by_icp else lattice(rng)
    given, along = [points, np.float32(rng.uniform(0.5, 1.5, COUNT)), target], rng.normal(size=6)
    slope = np.asarray(solve(*given, along)[1][which])
    direction = slope / np.abs(slope).max() + rng.normal(0, 0.2, slope.shape)

    def value(change):
        changed = [*given[:which], np.float32(given[which] + change), *given[which + 1 :]]
        return float(solve(*changed, along)[0])

    ahead, behind = value(step * direction), value(-step * direction)
    assert np.sum(slope * direction) == pytest.approx((ahead - behind) / (2 * step), rel=0.01)


@pytest.mark.parametrize("solve", [by_icp, by_icp2d])
def test_gradients_are_finite_in_degenerate_scenes(solve, rng):
    (floor, its_target), ones = patches(rng, (2,)), np.ones(COUNT, np.float32)
    for points, weights, target in (
        (floor, ones, its_target),
        (its_target, ones, its_target),
        (floor + 100, ones, its_target),
        (floor, 0 * ones, its_target),
        (0 * floor + 0.5, ones, 0 * floor + 0.5),
    ):
        slopes = solve(points, weights, target, np.ones(6))[1]
        assert all(np.abs(slope).max() < 10 for slope in slopes)


def test_a_floor_moves_the_pose_only_across_itself(rng):
    (points, target), ones = patches(rng, (2,)), np.ones(COUNT, np.float32)
    along_x, along_z = (
        by_icp(points, ones, target, np.eye(6)[k])[1][0].sum(axis=0) for k in (0, 2)
    )
    np.testing.assert_allclose([along_x, along_z], [(0, 0, 0), (0, 0, -1)], atol=0.01)
