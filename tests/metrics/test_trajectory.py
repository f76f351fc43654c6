import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxlidar.metrics import ate, normal_errors, trajectory_errors


def poses_at(positions):
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, 3] = positions
    return poses


def test_ate_agrees_with_scipys_alignment(rng):
    theirs = rng.normal(size=(30, 3)) * 5
    ours = Rotation.random(random_state=1).apply(theirs + rng.normal(0, 0.1, (30, 3))) + 5.8e6
    _, root = Rotation.align_vectors(theirs - theirs.mean(0), ours - ours.mean(0))
    assert ate(poses_at(ours), poses_at(theirs)) == pytest.approx(root / np.sqrt(30), rel=1e-5)


def test_a_scale_error_of_one_percent_on_a_straight_road():
    line = np.outer(np.arange(1001), (1, 0, 0))
    other_frame = poses_at([(3, 4, 5)])
    other_frame[0, :3, :3] = Rotation.from_rotvec([1, 0.3, 0.2]).as_matrix()
    errors = trajectory_errors(other_frame @ poses_at(1.01 * line), poses_at(line))
    assert errors["kitti_drift"]["translation_percent"] == pytest.approx(1, rel=0.01)
    assert errors["rpe"]["rmse"] == pytest.approx(0.01)
    assert errors["ape"]["max"] == pytest.approx(5)
    assert errors["ape_rotation_deg"]["max"] < 1e-3


def test_one_pose_has_no_relative_errors():
    errors = trajectory_errors(poses_at([(0, 0, 0)]), poses_at([(1, 0, 0)]))
    assert (errors["ate"], errors["rpe"], errors["kitti_drift"]) == (0, None, None)


def test_normal_errors_on_a_worked_example():
    up, east = (0, 0, 1), (1, 0, 0)
    errors = normal_errors([[(0, 0, 0), up, east, east, east]], [[up, up, up, east, east]])
    assert errors == pytest.approx((22.5, 45, 0.8, 1))
