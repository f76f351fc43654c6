"""The sparse terms, against GTSAM and against planted errors."""

import dataclasses

import numpy as np
import pytest

from jaxlidar import adjust
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.solver import believed
from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.host_poses import as_poses, planar_pose
from jaxlidar.metrics import ate
from jaxlidar.workflows.adjust import gravity, links

SWAP = np.roll(np.eye(6), 3, axis=0)  # GTSAM's twists have the rotation first


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    places = 50 * np.sin(angles), -50 * np.cos(angles), np.sin(3 * angles)
    return as_poses(np.column_stack([*places, 0.1 * np.sin(angles), 0 * angles, angles]))


def chained(first, steps):
    poses = [first]
    for step in steps:
        poses.append(poses[-1] @ step)
    return np.array(poses)


def between(truth, pairs):
    first, second = np.transpose(pairs)
    return np.linalg.inv(truth[first]) @ truth[second]


def noisy(poses, covariances, rng):
    return poses @ as_poses(
        (np.linalg.cholesky(covariances) @ rng.normal(size=(len(poses), 6, 1)))[..., 0]
    )


@pytest.mark.parametrize("count, most", [(40, 0.002), (700, 0.02)])  # 700 are interpolated
@pytest.mark.parametrize("is_placed", [False, True])
def test_gtsam_finds_the_same_poses_and_marginals(rng, count, most, is_placed):
    gtsam = pytest.importorskip("gtsam")
    truth, last = circle(count), count - 1
    pairs = np.array([*zip(range(last), range(1, count), strict=True), (0, last), (2, count // 2)])
    mixing = rng.normal(size=(len(pairs), 6, 12)) * np.repeat([0.004, 0.0002], 3)[:, None]
    covariances = mixing @ mixing.mT
    measured = noisy(between(truth, pairs), covariances, rng)
    fixed = np.array([5, count // 3][: 2 * is_placed], int)
    certain = pose_covariances(np.full(len(fixed), 0.05), 20.0)
    placed = noisy(truth[fixed], certain, rng)
    seen_at, down = np.arange(3, count, 10), np.array([0.0, 0, -1])
    seen = down @ truth[seen_at, :3, :3] + rng.normal(0, 0.003, (len(seen_at), 3))
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)
    terms = (
        adjust.make_term(adjust.relative_pose, pairs, measured, covariances),
        adjust.make_term(adjust.absolute_pose, fixed, placed, certain),
        adjust.make_term(adjust.gravity_direction, seen_at, seen, 0.003**2 * np.eye(3)),
    )
    start = chained(truth[0], measured[:last])
    problem = adjust.make_problem(start, *terms, hold_first=not is_placed)
    ours = adjust.solve(dataclasses.replace(problem, shared=problem.shared | {"down": down}))

    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for (i, j), pose, covariance in zip(pairs, measured, SWAP @ covariances @ SWAP, strict=True):
        graph.add(
            gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(pose), noise.Gaussian.Covariance(covariance))
        )
    for k, pose, covariance in zip(fixed, placed, SWAP @ certain @ SWAP, strict=True):
        graph.add(
            gtsam.PriorFactorPose3(k, gtsam.Pose3(pose), noise.Gaussian.Covariance(covariance))
        )
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
    for k, own in zip(seen_at, seen, strict=True):
        graph.add(attitude(k, gtsam.Unit3(down), noise.Isotropic.Sigma(2, 0.003), gtsam.Unit3(own)))
    if not is_placed:
        graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(start[0]), noise.Isotropic.Sigma(6, 1e-7)))
    for k, pose in enumerate(start):
        values.insert(k, gtsam.Pose3(pose))
    theirs = gtsam.GaussNewtonOptimizer(graph, values).optimize()
    marginals = gtsam.Marginals(graph, theirs)

    assert np.abs(ours.poses - start).max() > 0.05
    expected = np.array([theirs.atPose3(k).matrix() for k in range(count)])
    np.testing.assert_allclose(ours.poses, expected, rtol=0, atol=5e-4)
    rows = np.arange(count // 8, count - count // 8, count // 40)
    expected = np.array([marginals.marginalCovariance(k)[3:, 3:] for k in rows])
    sizes = np.trace(expected, axis1=1, axis2=2)
    misses = np.abs(NormalEquations(ours).position_covariances()[rows] - expected).max(axis=(1, 2))
    assert np.max(misses / sizes) < 4 * most
    np.testing.assert_allclose(adjust.position_sigmas(ours)[rows], np.sqrt(sizes), rtol=2 * most)


TRUTH = circle(40)
PAIRS = np.column_stack([np.arange(39), np.arange(1, 40)])
LOOPS = [(0, 39), (1, 38), (0, 38)]


def closed(pairs, measured):
    steps = between(TRUTH, PAIRS) @ as_poses(np.array([[0.01, 0, 0.005, 0, 0, 0.001]]))
    odometry = adjust.make_term(adjust.relative_pose, PAIRS, steps, pose_covariances(0.01, 20))
    loops = links.measured_poses(np.array(pairs), measured, np.full(len(pairs), 0.01), 6.0, 0.7)
    start = chained(TRUTH[0], steps)
    solved = adjust.solve(adjust.make_problem(start, odometry, loops))
    return start, solved.poses, believed(solved, loops).tolist()


def test_a_loop_takes_out_the_drift():
    start, poses, held = closed(LOOPS, between(TRUTH, LOOPS))
    assert all(held) and ate(poses, TRUTH) < 0.15 * ate(start, TRUTH)
    np.testing.assert_array_equal(poses[0], TRUTH[0])


@pytest.mark.parametrize(
    "pair, false",
    [((5, 25), np.eye(4)), ((1, 39), between(TRUTH, [(1, 39)])[0] @ planar_pose(0, (2, 0)))],
)
def test_a_false_loop_does_not_bend_the_path(pair, false):
    _, poses, held = closed([*LOOPS, pair], np.array([*between(TRUTH, LOOPS), false]))
    assert held == [True, True, True, False]
    np.testing.assert_allclose(poses, closed(LOOPS, between(TRUTH, LOOPS))[1], atol=0.005)


def test_gravity_takes_a_drift_in_pitch_out_and_leaves_a_level_run_alone():
    def levelled(pitch):
        poses = chained(np.eye(4), as_poses(np.tile([1, 0, 0, 0, pitch, 0], (799, 1))))
        found = gravity.from_imu(poses, np.arange(800), np.tile([0, 0, -9.81], (800, 1)), 0.2)
        steps = links.steps(poses, 0.2, pose_covariances(np.full(799, 0.01), 10.0))
        return poses, adjust.solve(found.applied(adjust.make_problem(poses, steps))).poses

    straight, still = levelled(0.0)
    drifted, level = levelled(1e-4)
    assert ate(drifted, straight) > 2 and ate(level, straight) < 0.05
    np.testing.assert_allclose(still, straight, atol=1e-9)


def test_a_new_kind_of_term_is_one_function_and_may_bring_an_unknown():
    def antenna(poses, shared, fixes):
        return (poses[:, 0, :3, :3] * shared["lever"]).sum(axis=-1) + poses[:, 0, :3, 3] - fixes

    lever, far = np.array([0.4, -0.2, 1.0]), planar_pose(1.0, (6e5, 5.8e6))
    fixes = (far @ TRUTH @ np.append(lever, 1))[:, :3]
    terms = (
        adjust.make_term(adjust.relative_pose, PAIRS, between(TRUTH, PAIRS), 1e-8 * np.eye(6)),
        adjust.make_term(antenna, np.arange(40), fixes, 1e-4 * np.eye(3), shared=("lever",)),
    )
    problem = adjust.make_problem(far @ planar_pose(0.1, (3, 1)) @ TRUTH, *terms, hold_first=False)
    shared, priors = problem.shared | {"lever": np.zeros(3)}, {"lever": (0.0, 10.0)}
    solved = adjust.solve(dataclasses.replace(problem, shared=shared, priors=priors))
    np.testing.assert_allclose(solved.shared["lever"], lever, atol=1e-3)
    np.testing.assert_allclose(solved.poses, far @ TRUTH, rtol=0, atol=1e-3)
