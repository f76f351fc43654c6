import numpy as np

from jaxlidar.geometry.pose_graph import as_poses
from jaxlidar.host_poses import unbent


def path(pitch):
    step = as_poses(np.array([[1, 0, 0, 0, pitch, 0]]))[0]
    return np.array([np.linalg.matrix_power(step, k) for k in range(501)])


def test_a_bend_is_taken_out_and_local_corrections_stay():
    straight, bent = path(0), path(1e-5)
    bent[250, 1, 3] += 0.05
    errors = (unbent(bent, straight, 100) - straight)[:, :3, 3]
    assert abs(bent[-1, 2, 3]) > 1 and np.abs(errors[:, 2]).max() < 0.02
    assert abs(errors[250, 1] - 0.05) < 1e-3
    assert unbent(bent, straight, 300) is bent
