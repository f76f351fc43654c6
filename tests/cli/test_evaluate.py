import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxlidar.io.poses.files import read_poses, write_poses
from jaxlidar.metrics.frames import frame_hints

CAMERA = np.array([[0, -1, 0, 0], [0, 0, -1, -0.08], [1, 0, 0, -0.27], [0, 0, 0, 1]])


def drive(turn, count=60):
    step = np.eye(4)
    step[:3, :3], step[0, 3] = Rotation.from_euler("z", turn).as_matrix(), 1
    return np.array([np.linalg.matrix_power(step, k) for k in range(count)])


def in_feet(poses):
    return poses * np.where(np.arange(16).reshape(4, 4) % 4 == 3, [[3.281]] * 3 + [[1]], 1)


@pytest.mark.parametrize(
    "turn, changed, hint",
    [
        (0.0, lambda p: CAMERA @ p @ np.linalg.inv(CAMERA), "a camera's poses"),
        (0.03, lambda p: CAMERA @ p @ np.linalg.inv(CAMERA), "a camera's poses"),
        (0.03, lambda p: p @ np.diag([-1, -1, 1, 1]), "turned by 180 degrees"),
        (0.03, lambda p: np.linalg.inv(CAMERA @ p), "inverted"),
        (0.03, in_feet, "3.28 times"),
        (0.03, lambda p: CAMERA @ p, None),  # another world frame is no fault
        (0.03, lambda p: p[np.random.default_rng(0).permutation(len(p))], None),
    ],
)
def test_a_reference_in_another_convention_gets_a_hint(cli, turn, changed, hint):
    write_poses(Path("a"), drive(turn))
    write_poses(Path("b"), changed(drive(turn)))
    code, out, err = cli("evaluate", "a/poses_kitti.txt", "--reference", "b/poses_kitti.txt")
    assert code == 0 and len(json.loads(out)["notices"]) == bool(hint)
    assert hint in err if hint else not err


def test_kittis_own_poses_get_a_hint_only_without_their_calibration(data):
    ours, camera = read_poses(data / "kitti/poses.txt").poses, data / "kitti/poses_cam0.txt"
    assert "calib.txt with --calib" in frame_hints(ours, read_poses(camera).poses)[0]
    assert not frame_hints(ours, read_poses(camera, data / "kitti/calib.txt").poses)
    assert not frame_hints(ours[:1], ours[:1])


@pytest.mark.parametrize(
    "first, lag, way, count",
    [
        (20, 2.0, "by time", 40),
        (45, 4.5, "by time", 15),
        (-1, -0.1, "by time", 59),
        (0, 2.0, "in order", 60),  # the same instants, by another clock
        (0, 1.7e9, "in order", 60),
        (0, 0.05, None, 60),  # the middles of the sweeps against their starts
    ],
)
def test_files_of_one_length_are_paired_by_time_if_that_fits(cli, first, lag, way, count):
    path, times = drive(0.03, 900)[np.arange(110) ** 2 // 20 + np.arange(110)], np.arange(60) / 10
    write_poses(Path("a"), path[1:][:60], times)
    write_poses(Path("b"), path[1 + first :][:60], times + lag)
    code, out, err = cli("evaluate", "a/poses_tum.txt", "--reference", "b/poses_tum.txt")
    found = json.loads(out)
    assert code == 0 and found["ate"] < 1e-6 and found["poses"] == count
    assert f"paired {way}" in err and found["notices"] if way else not err
