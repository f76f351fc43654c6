import functools

import jax
import numpy as np
import pytest

from jaxlidar import geometry
from jaxlidar.settings import IcpSettings

COUNT = 6000
ALL = np.ones(COUNT, bool)
TRUTH = np.float64(geometry.exp(np.array([0.1, -0.08, 0.05, 0.01, -0.02, 0.02])))


def walls(rng, axes=(0, 1, 2)):
    """Points on the inside of some of a box's walls, with their normals."""
    points, axis = rng.uniform(-3.1, 3.1, (COUNT, 3)), rng.choice(axes, COUNT)
    normals = np.eye(3)[axis] * rng.choice([-1, 1], (COUNT, 1))
    return np.where(normals != 0, -3.2 * normals, points), normals


@functools.partial(jax.jit, static_argnames="metric")
def align(source, target, own=None, theirs=None, valid=ALL, size=1.0, metric="plane"):
    voxels, _ = geometry.add_points(geometry.empty_voxel_map(COUNT, size), target, ALL, theirs)
    back = geometry.invert(TRUTH)
    own = None if own is None else geometry.rotate(back, own)
    source, settings = geometry.transform(back, source), IcpSettings(metric=metric)
    return geometry.icp(source, valid, voxels, np.eye(4), normals=own, settings=settings)


def test_a_loop_at_constant_velocity_keeps_its_rotations_orthonormal(rng):
    points, step = (
        np.float32(walls(rng)[0]),
        np.asarray(geometry.exp(np.float32([0, 0, 0, 0, 0, 0.05]))),
    )
    voxels, _ = geometry.add_points(geometry.empty_voxel_map(COUNT, 1.0), points, ALL)

    @jax.jit
    def follow(last, pose, truth):
        guess = geometry.compose(pose, geometry.compose(geometry.invert(last), pose))
        return pose, geometry.icp(
            geometry.transform(geometry.invert(truth), points), ALL, voxels, guess
        ).pose

    truth, (last, pose) = np.eye(4), np.float32([np.eye(4)] * 2)
    for _ in range(60):
        truth = truth @ step
        last, pose = follow(last, pose, truth)
    np.testing.assert_allclose(pose, truth, atol=2e-3)


@pytest.mark.parametrize("with_normals", [True, False])
def test_point_to_plane_finds_the_pose_despite_outliers(with_normals, rng):
    (source, own), (target, theirs) = walls(rng), walls(rng)
    source += rng.normal(0, 0.005, source.shape)
    source[:1500] += own[:1500] * rng.uniform(0.1, 0.4, (1500, 1))
    result = align(source, target, *((own, theirs) if with_normals else ()))
    np.testing.assert_allclose(result.pose, TRUTH, atol=2e-3)
    assert result.converged and not result.unconstrained.any()
    assert 2000 < result.inliers < 4600
    assert result.rms == pytest.approx(0.005, rel=0.5)


def test_point_to_point_finds_the_pose(rng):
    points = np.stack(np.meshgrid(*map(np.arange, (20, 20, 15))), -1).reshape(-1, 3) - 9.0
    points += rng.uniform(-0.1, 0.1, points.shape)
    result = align(points, points, size=0.4, metric="point")
    np.testing.assert_allclose(result.pose, TRUTH, atol=1e-4)
    assert result.converged and result.inliers == COUNT


def test_a_tunnel_leaves_its_axis_open_even_with_noisy_normals(rng):
    (source, own), (target, theirs) = walls(rng, (1, 2)), walls(rng, (1, 2))
    own, theirs = (n + rng.normal(0, 0.05, n.shape) for n in (own, theirs))
    result = align(source, target, own, theirs)
    assert result.unconstrained.tolist() == [True] + [False] * 5
    assert abs(result.directions[0, 0]) > 0.999
    assert abs(result.pose[0, 3]) < 0.01  # the guess, where the truth is 0.1
    np.testing.assert_allclose(result.pose[1:3, 3], TRUTH[1:3, 3], atol=5e-3)


def test_a_floor_leaves_three_directions_open(rng):
    (source, own), (target, theirs) = walls(rng, (2,)), walls(rng, (2,))
    assert align(source, target, own, theirs).unconstrained.sum() == 3


def test_nothing_to_match_is_reported(rng):
    points, normals = walls(rng)
    for result in (
        align(points + 100, points, normals, normals),
        align(points * np.nan, points, normals, normals, valid=~ALL),
    ):
        assert not result.converged and result.inliers == 0 and result.unconstrained.all()
        np.testing.assert_array_equal(result.pose, np.eye(4))
