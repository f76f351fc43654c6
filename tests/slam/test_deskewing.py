import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxlidar import geometry, slam
from jaxlidar.slam.continuous import deskewing
from jaxlidar.workflows.slam.sweeps import sweeps_of

SWEEP = np.zeros((deskewing.DEGREE, 6), np.float32)
SWEEP[:2] = (0.3, -0.1, 0.05, 0.15, -0.1, 0.3), (0.02, 0.01, 0, 0.04, 0.03, -0.06)


def at(phases):
    places = np.asarray(phases)[:, None] ** np.arange(1, 6) @ SWEEP
    return Rotation.from_rotvec(places[:, 3:]), places[:, :3]


def test_a_constant_twist_moves_each_point_by_its_exponential(rng):
    points, phases = rng.normal(0, 10, (50, 3)), rng.uniform(-0.5, 0.5, 50)
    found, _ = jax.jit(slam.deskew)(points, points, phases, geometry.exp(SWEEP[0]))
    exact = geometry.transform(geometry.exp(phases[:, None] * SWEEP[0]), points)
    np.testing.assert_allclose(found, exact, atol=2e-5)


def test_normals_from_a_moving_grid_lose_their_shear():
    normal, distance = np.array([0.8, 0.36, 0.48]), 4.0
    azimuth, elevation = np.meshgrid(np.linspace(-0.6, 0.6, 61), [-0.01, 0, 0.01])
    rays = Rotation.from_euler("yz", np.stack([-elevation, azimuth], -1).reshape(-1, 2))
    rays, phases = rays.apply([1, 0, 0]), azimuth.ravel() / (2 * np.pi)
    turns, shifts = at(phases)
    ranges = (distance - shifts @ normal) / (turns.apply(rays) @ normal)
    grid = (rays * ranges[:, None]).reshape(3, 61, 3)
    seen = np.cross(grid[1, 2:] - grid[1, :-2], grid[2, 1:-1] - grid[0, 1:-1])
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)
    points, phases = grid[1, 1:-1], phases[1:60]

    def worst_degrees(normals):
        turned = deskewing.deskewed(points, normals, phases, SWEEP)[1]
        return np.degrees(np.linalg.norm(turned - normal, axis=1)).max()

    true = jax.jit(deskewing.unsheared)(points, seen, phases, np.ones(59, bool), SWEEP)
    assert worst_degrees(seen) > 1.5 and worst_degrees(true) < 0.2


def test_sweeps_follow_from_unevenly_timed_poses():
    instants = np.array([-1.0, 0, 2])
    turns, shifts = at(instants)
    poses = np.tile(np.eye(4), (3, 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = turns.as_matrix(), shifts
    np.testing.assert_allclose(sweeps_of(poses, instants)[1], SWEEP, atol=1e-6)
