import jax
import numpy as np
import pytest

from jaxlidar import geometry, sim, slam
from jaxlidar.metrics import ate
from jaxlidar.sim.builder import within_reach

step = jax.jit(slam.step)
SENSOR = sim.make_sensor("vlp16")


def run(scene, truth, voxel_size, state=None):
    state, poses, infos = state or slam.init(voxel_size), [np.eye(4)], []
    for index, pose in enumerate(truth):
        near = within_reach(scene, pose[:3, 3], 100)
        scan = sim.sweep(jax.random.key(index), near, SENSOR, pose, noise=0.01)
        state, info = step(
            state, *(a[:, ::3] for a in (scan.points, scan.true_normals, scan.valid))
        )
        infos.append(jax.device_get(info))
        poses.append(poses[-1] @ infos[-1].motion)
    return np.array(poses[1:]), infos, state


def test_a_fast_start_and_a_sudden_turn_are_found():
    scene, route = sim.make_scene("city")
    truth = route.poses(4.5 * np.arange(8))
    truth[5:] = truth[5:] @ np.asarray(geometry.exp(np.array([0, 0, 0, 0, 0, 0.9])))
    poses, infos, _ = run(scene, truth, 0.8)
    assert ate(poses, truth) < 0.02 and infos[5].searched and not infos[3].searched


def test_memory_is_bounded_and_precision_holds_far_from_the_start():
    scene, route = sim.make_scene("city")
    state = slam.init(0.3)
    far = state.voxels._replace(origin=np.array([10**7, -(10**7), 0], np.int32))
    truth = route.poses(1.5 * np.arange(90))
    poses, _, state = run(scene, truth, 0.3, state._replace(voxels=far))
    assert ate(poses, truth) < 0.02
    assert not state.voxels.overflowed and state.seen[: state.voxels.needed].min() > 5
    assert np.abs(state.pose[:3, 3]).max() < 3


def test_a_tunnel_is_flagged_and_the_prediction_stands():
    builder = sim.SceneBuilder()
    builder.block((-500, -2, -1), (500, 2, 2))
    truth = np.array(geometry.exp(np.outer(np.arange(8), [0.3, 0.02, 0, 0, 0, 0])))
    poses, infos, _ = run(builder.build(), truth, 0.3)
    assert [int(info.unconstrained) for info in infos[1:]] == [1] * 7
    np.testing.assert_allclose(poses[:, :3, 3], truth[:, :3, 3] * (0, 1, 1), atol=0.01)


def test_a_small_capacity_is_refused():
    with pytest.raises(ValueError, match="capacity"):
        slam.init(0.5, capacity=100)
