import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxlidar import InputError
from jaxlidar.host_poses import as_poses
from jaxlidar.io.poses.files import Trajectory, paired, poses_for, read_poses, write_poses


@pytest.fixture
def poses(rng):
    poses = np.tile(np.eye(4), (5, 1, 1))
    poses[:, :3, :3] = Rotation.random(5, random_state=0).as_matrix()
    poses[:, :3, 3] = rng.normal(size=(5, 3)) + 5819822.652
    return poses


def test_round_trip_at_full_precision(tmp_path, poses):
    times = 1.7e9 + 0.1 * np.arange(5)
    write_poses(tmp_path, poses, times)
    np.testing.assert_array_equal(read_poses(tmp_path / "poses_kitti.txt").poses, poses)
    tum = read_poses(tmp_path / "poses_tum.txt")
    np.testing.assert_allclose(tum.poses, poses, atol=1e-12, rtol=0)
    np.testing.assert_array_equal(tum.times, times)


@pytest.mark.parametrize(
    "respell, encoding",
    [
        (lambda text: "# time x y z\n" + text.replace("\n", "  \r\n"), "utf-8-sig"),
        (lambda text: "\n".join(text.splitlines()[::-1]), "utf-16"),
        (lambda text: "t,x,y,z,qx,qy,qz,qw\n" + text.replace(" ", ","), "ascii"),
        (lambda text: text.replace(" ", ";").replace(".", ","), "ascii"),
    ],
)
def test_tum_as_people_save_it(tmp_path, poses, respell, encoding):
    write_poses(tmp_path, poses)
    text = respell((tmp_path / "poses_tum.txt").read_text())
    (tmp_path / "other.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_poses(tmp_path / "other.txt").poses, poses, atol=1e-12, rtol=0)


@pytest.mark.parametrize("width", [4, 16])
def test_whole_matrices(tmp_path, poses, width):
    np.savetxt(tmp_path / "a.txt", poses.reshape(-1, width))
    np.testing.assert_array_equal(read_poses(tmp_path / "a.txt").poses, poses)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("0 0 0 0 0 0 0 1\n1 0 0 0 0", "line 2 has 5 numbers"),
        ("0 0 0 0 0 0 0 1\n1 0 x 0 0 0 0 1", "line 2 has 'x'"),
        ("0 nan 0 0 0 0 0 1", "line 1 has a NaN"),
        ("0 0 0 0 0 0 0 0", "unit quaternion"),
        ("1 2 3 4 5 6 7 8 9 10 11 12", "not a rigid pose"),
        ("1 2 3", "3 numbers a row"),
        ("# nothing", "no poses"),
    ],
)
def test_bad_files_name_the_line(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_poses(tmp_path / "a.txt")


def test_pairing(poses):
    ours, theirs = (
        Trajectory(poses[::2], np.array([0, 2.001, 4]), "a"),
        Trajectory(poses, np.arange(5.0), "b"),
    )
    np.testing.assert_array_equal(*paired(ours, theirs))
    np.testing.assert_array_equal(*paired(theirs, ours))
    with pytest.raises(InputError, match="a: has 3 poses, but b has 5"):
        paired(ours._replace(times=None), theirs)


def test_kittis_camera_poses_become_the_lidars(data):
    found = read_poses(data / "kitti/poses_cam0.txt", data / "kitti/calib.txt").poses
    expected = read_poses(data / "kitti/poses.txt").poses
    np.testing.assert_allclose(np.linalg.inv(found[0]) @ found, expected, atol=1e-4)


def test_fee_corridor_pairs_poses_with_scans_by_name(tmp_path, poses):
    names = [f"166900000{k}_{k}5" for k in range(5)]
    rows = [
        ", ".join([n, "1.5", *map(repr, p.ravel().tolist())])
        for n, p in zip(names, poses, strict=True)
    ]
    (tmp_path / "poses.csv").write_text("\n".join(["poses_id, timestamp, T00, T01", *rows[::-1]]))
    scans = [f"{name}.npz" for name in ("1_2", *names[1:])]
    rows, found = poses_for(read_poses(tmp_path / "poses.csv"), scans, None)
    assert rows.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(found, poses[1:])


def test_kitti_360_with_missing_frames(tmp_path, poses):
    lidar_from_camera = poses[0] * (1, 1, 1, 0) + np.outer((0.8, 0.3, -0.2, 1), (0, 0, 0, 1))
    path = tmp_path / "data_poses/drive/cam0_to_world.txt"
    path.parent.mkdir(parents=True)
    rows = np.column_stack([(1, 2, 4, 7, 8), (poses @ lidar_from_camera).reshape(5, 16)])
    np.savetxt(path, rows, ["%d"] + ["%.17g"] * 16)
    with pytest.raises(InputError, match="--calib"):
        read_poses(path)
    (tmp_path / "calibration").mkdir()
    np.savetxt(tmp_path / "calibration/calib_cam_to_velo.txt", lidar_from_camera[:3].reshape(1, 12))
    rows, found = poses_for(read_poses(path), [f"{k:010d}.bin" for k in range(6)], None)
    assert rows.tolist() == [1, 2, 4]
    np.testing.assert_allclose(found, poses[:3], atol=1e-6, rtol=0)


@given(seed=st.integers(0, 2**32 - 1), name=st.sampled_from(["poses_kitti.txt", "poses_tum.txt"]))
def test_any_poses_survive_their_file_and_any_damage_is_a_typed_error(tmp_path_factory, seed, name):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("poses")
    poses = as_poses(rng.normal(size=(3, 6)) * np.repeat([10.0 ** rng.integers(-3, 8), 1], 3))
    write_poses(folder, poses)
    np.testing.assert_allclose(read_poses(folder / name).poses, poses, rtol=0, atol=1e-12)
    whole = np.fromfile(folder / name, np.uint8)
    for _ in range(8):
        damaged = whole[: rng.integers(len(whole) // 2, len(whole) * 2)].copy()
        damaged[rng.integers(0, len(damaged), 2)] = rng.choice(list(b"09 \n-e,;.\0\xff"), 2)
        damaged.tofile(folder / name)
        with contextlib.suppress(InputError):
            assert np.isfinite(read_poses(folder / name).poses).all()
