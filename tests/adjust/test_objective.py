"""The whole objective, on points of a box whose true poses and sensor are known."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

from jaxlidar import adjust, depth
from jaxlidar.adjust.normal_equations import NormalEquations
from jaxlidar.adjust.solver import stepped
from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.host_poses import as_poses
from jaxlidar.workflows.adjust import links
from lib import biased

HALF = np.array([6.0, 4.0, 1.7])
OFFSETS, SHARE = np.array([0.004, 0.02]), -0.6


def scanned(count, rng):
    """Rays from a moving, tilting sensor to the walls of a box, and the problem at disturbed poses."""
    along = np.linspace(-1, 1, count)[:, None]
    truth = as_poses(
        along * [4, 1.5, 0.5, 0.3, 0.2, 1.2] + np.cos(4 * along) * [0, 1, 0, 0.1, 0.2, 0]
    )
    velocities = rng.normal(0, 1, (count, 6)) * np.repeat([0.2, 0.03], 3)
    scans = np.repeat(np.arange(count), 800)
    rays, phases = (
        rng.normal(size=(len(scans), 3)) * (1, 1, 0.4),
        rng.uniform(-0.5, 0.5, len(scans)),
    )
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    fired = truth[scans] @ as_poses(velocities[scans] * SHARE * phases[:, None])
    world = np.einsum("nij,nj->ni", fired[:, :3, :3], rays)
    reaches = (np.sign(world) * HALF - fired[:, :3, 3]) / world
    normals = -np.sign(world) * np.eye(3)[reaches.argmin(axis=1)]
    points = rays * (reaches.min(axis=1) + rng.normal(0, 0.003, len(scans)))[:, None]
    sample = adjust.Sample(
        points=biased.with_beam_errors(points, OFFSETS).T,
        normals=np.einsum("nji,nj->in", fired[:, :3, :3], normals),
        phases=phases,
        scans=scans,
    )
    start = truth @ as_poses(rng.normal(0, 1, (count, 6)) * np.repeat([0.01, 0.002], 3))
    start[0] = truth[0]
    ends, placed = np.array([[0, count - 1]]), np.array([count // 2])
    loop = links.measured_poses(
        ends, np.linalg.solve(truth[:1], truth[-1:]), np.array([0.02]), 0, 0.3
    )
    fix = adjust.make_term(adjust.absolute_pose, placed, truth[placed], pose_covariances(0.02, 10))
    problem = adjust.make_problem(start, links.steps(start, 1.0), loop, fix)
    priors = {"offsets": (0.0, np.array([0.01, 0.05])), "share": (0.0, 3.0)}
    return dataclasses.replace(problem, velocities=velocities, priors=priors), sample, truth


def with_patches(problem, sample, seed=0):
    return adjust.with_patches(problem, sample, 2.0, np.zeros(len(problem.poses), int), seed)


@pytest.mark.parametrize("count", [8, 60])  # 60 need the conjugate gradients
def test_the_poses_and_the_sensor_are_found(rng, count):
    problem, sample, truth = scanned(count, rng)
    for seed in range(3):
        problem = adjust.solve(with_patches(problem, sample, seed))
    np.testing.assert_allclose(problem.poses, truth, atol=0.003)
    np.testing.assert_allclose(problem.shared["offsets"], OFFSETS, rtol=0.1)
    assert problem.shared["share"] == pytest.approx(SHARE, rel=0.01)


def test_optax_reaches_the_minimum_of_the_default_solver(rng):
    problem, sample, _ = scanned(24, rng)
    problem = with_patches(problem, sample)
    optimizer = optax.lbfgs(memory_size=30)
    state = depth.init(adjust.no_changes(problem), optimizer)
    step = jax.jit(depth.step, static_argnums=(2, 3))
    for _ in range(400):
        state, _ = step(state, problem, adjust.objective, optimizer)
    changes, ours = jax.device_get(state.params), adjust.solve(problem)
    shared = [changes.shared[name] for name in problem.priors]
    theirs = stepped(problem, np.concatenate([changes.corrections.ravel(), *shared]))
    start, least, found = (
        float(jax.jit(adjust.objective)(adjust.no_changes(own), own))
        for own in (problem, ours, theirs)
    )
    assert least < 0.2 * start and abs(found - least) < 1e-4 * (start - least)
    np.testing.assert_allclose(theirs.poses, ours.poses, atol=5e-4)
    np.testing.assert_allclose(theirs.shared["offsets"], ours.shared["offsets"], atol=5e-4)
    np.testing.assert_allclose(theirs.shared["share"], ours.shared["share"], atol=2e-3)


def test_the_solvers_gradient_is_that_of_the_objective(rng):
    problem, sample, _ = scanned(8, rng)
    priors = problem.priors | {"shift_deviations": (0.0, 0.2), "turn_deviations": (0.0, 0.2)}
    problem = with_patches(dataclasses.replace(problem, priors=priors), sample)
    slopes = jax.jit(jax.grad(adjust.objective))(adjust.no_changes(problem), problem)
    expected = np.concatenate([slopes.corrections.ravel(), *map(slopes.shared.get, priors)])
    np.testing.assert_allclose(NormalEquations(problem).gradient, expected, rtol=5e-3, atol=0.1)


def test_scans_of_different_frames_share_no_patch(rng):
    problem, sample, _ = scanned(8, rng)
    frames = np.arange(8) // 4
    for patches in adjust.with_patches(problem, sample, 2.0, frames).patches:
        seen = np.bincount(patches.owners, frames[patches.scans]) / np.bincount(patches.owners)
        assert set(seen) == {0, 1}
