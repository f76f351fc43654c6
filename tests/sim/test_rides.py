import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxlidar import InputError, sim
from jaxlidar.settings import SimulationSettings
from jaxlidar.sim import inertial
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route
from jaxlidar.workflows.simulation import as_clouds, as_imu


def in_a_box(**settings):
    """A bare hall with walls at ±6 m and one pillar."""
    builder = sim.SceneBuilder()
    builder.block((-6, -6, 0), (6, 6, 12))
    builder.block((1.5, 1.5, 0), (2, 2, 12))
    route = Route(((-4, 0, 1.2), (4, 0, 1.2)), step=0.1)
    settings = SimulationSettings(scans=3, noise=0.0, motion="swing", **settings)
    recording = Recording(builder.build(), route, settings)
    cloud = list(as_clouds(recording, with_truth=True))[1]
    poses = recording.trajectory(recording.times[1] + cloud.fields["time"].astype(float))
    world = np.einsum("nij,nj->ni", poses[:, :3, :3], cloud.points) + poses[:, :3, 3]
    off_walls = np.abs(np.abs(world - (0, 0, 6)).max(axis=1) - 6)
    off_pillar = np.abs(np.abs(world[:, :2] - 1.75).max(axis=1) - 0.25)
    return cloud, np.where(cloud.valid, np.minimum(off_walls, off_pillar), 0)


def test_each_point_is_cast_from_the_pose_at_its_own_time():
    cloud, gaps = in_a_box()
    assert cloud.valid.all() and gaps.max() < 1e-4


def test_exact_readings_integrate_to_the_imus_path():
    trajectory = sim.simulate("stairwell", motion="swing", scans=30).trajectory
    mount, step = inertial.MOUNTS["upside_down"], 1e-3
    readings = inertial.exact_readings(trajectory, mount, np.arange(0.5, 2000) * step)
    before, start, after, end = trajectory(np.array([-step, 0, step, 2.0])) @ mount
    rotation, position = start[:3, :3], start[:3, 3]
    velocity = (after - before)[:3, 3] / (2 * step)
    halves = Rotation.from_rotvec(readings.angular_velocity * step / 2).as_matrix()
    for half, force in zip(halves, readings.acceleration, strict=True):
        change = (rotation @ half @ force - (0, 0, 9.81)) * step
        position, velocity = position + (velocity + change / 2) * step, velocity + change
        rotation = rotation @ half @ half
    np.testing.assert_allclose(position, end[:3, 3], atol=1e-3)
    np.testing.assert_allclose(rotation, end[:3, :3], atol=1e-4)


def test_the_imu_has_bias_noise_and_a_clock_of_its_own():
    recording = sim.simulate("office", motion="swing", imu=True, imu_time_offset=0.3, scans=50)
    imu = as_imu(recording)
    exact = inertial.exact_readings(recording.trajectory, imu.lidar_from_imu, imu.times + 0.3)
    errors = imu.angular_velocity - exact.angular_velocity
    np.testing.assert_allclose(errors.std(axis=0), 2e-4 * 200**0.5, rtol=0.1)
    assert 1e-3 < np.linalg.norm(errors.mean(axis=0)) < 0.03


def test_rough_walls_have_bumps_of_the_given_height():
    cloud, gaps = in_a_box(roughness=0.01, intensity=True)
    assert np.sqrt(np.mean(gaps**2)) == pytest.approx(0.01, rel=0.15)
    assert cloud.fields["intensity"].std() > 20


def test_wide_beams_give_returns_between_surfaces_only_at_edges():
    cloud, gaps = in_a_box(divergence_deg=1.0)
    errors = np.abs(cloud.distances - cloud.fields["true_range"])
    assert np.median(errors) < 1e-3 and 0 < np.mean(errors > 0.1) < 0.02 and gaps.max() > 0.01


def test_moving_returns_are_those_off_the_static_scene():
    cloud, gaps = in_a_box(people=6)
    moving = cloud.fields["moving"] > 0
    assert moving.sum() > 100 and gaps[~moving].max() < 1e-4 and np.median(gaps[moving]) > 0.3
    with pytest.raises(InputError, match="lane"):
        in_a_box(vehicles=1)


def test_foliage_stops_some_rays_within_it_and_lets_others_through():
    builder = sim.SceneBuilder()
    builder.ellipsoid((3, 0, 0), (1, 1, 1))
    rays, depths = np.tile(np.float32([1, 0, 0]), (3, 1)), np.float32([0.1, 0.9, 1.1])
    found = sim.raycast.first_leaf(builder.build().ellipsoids, np.zeros(3), rays, depths)
    np.testing.assert_allclose(found, (2.6, 3.4, np.inf), atol=1e-4)
    assert np.mean(in_a_box(foliage=6)[1] > 0.1) > 0.01
