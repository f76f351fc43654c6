"""Each layout is written here by hand from one known trajectory."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxlidar import InputError
from jaxlidar.io.poses.files import poses_for, read_poses, write_poses

STEPS = np.arange(12)
ANGLES = np.column_stack([0.02 * np.sin(STEPS), 0.03 * np.cos(STEPS), 0.4 + 0.15 * STEPS])
POSES = np.tile(np.eye(4), (12, 1, 1))
POSES[:, :3, :3] = Rotation.from_euler("xyz", ANGLES).as_matrix()
POSES[:, :3, 3] = np.outer(STEPS, (1.5, -0.25, 0.01)) + np.array([353050.1, 4026791.2, 19.3])
NANOS = 1_600_000_000_050_000_000 + 100_000_000 * STEPS
TIMES = NANOS / 1e9
STAMPED = POSES.copy()
STAMPED[:, 3, 3] = TIMES
QUATERNIONS = Rotation.from_matrix(POSES[:, :3, :3]).as_quat()
PARTS = {
    "t": TIMES,
    "ns": NANOS,
    "us": NANOS // 1000,
    "sec": NANOS // 10**9,
    "nsec": NANOS % 10**9,
    "count": STEPS,
    "word": np.full(12, "map"),
    "p": POSES[:, :3, 3],
    "mm": 1e3 * POSES[:, :3, 3],
    "xyzw": QUATERNIONS,
    "wxyz": QUATERNIONS[:, [3, 0, 1, 2]],
    "rad": ANGLES,
    "deg": np.degrees(ANGLES),
    "3x3": POSES[:, :3, :3],
    "3x4": POSES[:, :3],
    "4x4": POSES,
    "transposed": POSES.transpose(0, 2, 1),
    "stamped": STAMPED,
    "rest": np.full((12, 9), 0.01),
}
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
ROS = "%time,field.header.stamp,field.header.frame_id," + ",".join(
    [f"field.pose.position.{a}" for a in "xyz"] + [f"field.pose.orientation.{a}" for a in "xyzw"]
)
LAYOUTS = [
    ("# timestamp tx ty tz qw qx qy qz", "t p wxyz", " "),
    ("# Format: time x y z qw qx qy qz\n# made by a rig", "t p wxyz", " "),
    ("# each row is t x y z qw qx qy qz", "t p wxyz", " "),
    ("QW;QX;QY;QZ;X (mm);Y (mm);Z (mm);Time [us]", "wxyz mm us", ";"),
    (",time,x,y,z,w,x,y,z", "count t p wxyz", ","),
    ("t,px,py,pz,q0,q1,q2,q3", "t p wxyz", ","),
    (EUROC + ", v_RS_R_x [m s^-1]" * 9, "ns p wxyz rest", ","),
    (EUROC, "ns p wxyz rest", ","),
    ("", "ns p wxyz rest", ","),
    (ROS, "count ns word p xyzw", ","),
    ("#sec,nsec,x,y,z,qx,qy,qz,qw", "sec nsec p xyzw", ","),
    ("", "sec nsec p xyzw", ","),
    ("", "ns 3x4", ","),
    ("", "t 4x4", " "),
    ("", "count t p wxyz", " "),
    ("", "ns p xyzw", " "),
    ("", "p xyzw", " "),
    ("", "p wxyz", " "),
    ("", "wxyz p", " "),
    ("", "stamped", ","),
    ("", "transposed", " "),
    ("r11 r12 r13 r21 r22 r23 r31 r32 r33 tx ty tz", "3x3 p", " "),
    ("x y z roll_rad pitch_rad yaw_rad", "p rad", " "),
    ("x,y,z,roll,pitch,yaw", "p deg", ","),
]


def text_of(header, parts, separator=" ", rows=slice(None)):
    blocks = [PARTS[part].reshape(12, -1).tolist() for part in parts.split()]
    lines = [
        separator.join(str(v) for block in row for v in block) for row in zip(*blocks, strict=True)
    ]
    return "\n".join([header, *lines[rows]]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "poses.txt").write_text(text)
        return read_poses(tmp_path / "poses.txt", **options)

    return read


@pytest.mark.parametrize("header, parts, separator", LAYOUTS)
def test_every_layout_gives_the_same_poses_and_times(read, header, parts, separator):
    found = read(text_of(header, parts, separator))
    np.testing.assert_allclose(found.poses, POSES, rtol=0, atol=1e-8)
    if {"t", "ns", "us", "sec", "stamped"} & set(parts.split()):
        np.testing.assert_allclose(found.times, TIMES, rtol=0, atol=1e-6)
    else:
        assert found.times is None


@pytest.mark.parametrize("part", ["3x4", "stamped"])
def test_matrices_of_four_numbers_a_line(read, part):
    lines = (",".join(map(str, row)) + "," for row in PARTS[part].reshape(-1, 4).tolist())
    np.testing.assert_array_equal(read("\n".join(lines)).poses, POSES)


@pytest.mark.parametrize(
    "parts, rows, readings, columns",
    [
        ("p wxyz", 2, "x,y,z,qx,qy,qz,qw or x,y,z,qw,qx,qy,qz", "x,y,z,qw,qx,qy,qz"),
        ("t p wxyz", 12, "qx,qy,qz,qw or time,x,y,z,qw", "t x y z qw qx qy qz"),
        ("count 4x4", 12, "KITTI-360's camera poses .* or a LiDAR's", "scan,4x4"),
        ("count 3x4", 12, "KITTI-360's IMU poses .* or a LiDAR's", "scan,3x4"),
        ("t p rad", 12, "no unit quaternion", "t,x,y,z,roll_rad,pitch_rad,yaw_rad"),
    ],
)
def test_an_open_reading_is_named_with_the_flag_that_settles_it(
    cli, parts, rows, readings, columns
):
    Path("a.txt").write_text(text_of("", parts, rows=slice(rows)))
    write_poses(Path(), POSES[:rows])
    for words, flag in [
        (("a.txt", "--reference", "poses_kitti.txt"), "--pose-columns"),
        (("poses_kitti.txt", "--reference", "a.txt"), "--reference-columns"),
    ]:
        code, _, err = cli("evaluate", *words)
        assert code == 2 and re.search(f"a.txt: .*{readings}.*{flag}", err)
        assert cli("evaluate", *words, flag, columns)[::2] == (0, "")
    np.testing.assert_allclose(read_poses("a.txt", columns=columns).poses, POSES[:rows], atol=1e-8)


@pytest.mark.parametrize(
    "row",
    [
        '"353,050.1","4,026,791.2",19.3,1,0,0,0',
        "353 050,1;4 026 791,2;19,3;1;0;0;0",
        "353.050,1\t4.026.791,2\t19,3\t1\t0\t0\t0",
    ],
)
def test_digit_groups_are_no_columns(read, row):
    assert read(f"x y z qw qx qy qz\n{row}").poses[0, :3, 3].tolist() == POSES[0, :3, 3].tolist()


@pytest.mark.parametrize(
    "row, cause",
    [("#DIV/0!,0,0,1,0,0,0", "'#DIV/0!'"), ("353,050.1,0,0,1,0,0,0\n" * 2, "7 names over 8")],
)
def test_a_spreadsheets_damage_is_not_read_past(read, row, cause):
    with pytest.raises(InputError, match=cause):
        read(f"x,y,z,qw,qx,qy,qz\n{row}")


def test_small_angles_need_their_unit(read):
    with pytest.raises(InputError, match="degrees or radians"):
        read(text_of("x y z roll pitch yaw", "p rad"))


def test_kitti_360_is_rectified_and_its_imu_poses_agree(read, tmp_path):
    lidar_from_camera, rectified_from_camera, imu_from_camera = np.tile(np.eye(4), (3, 1, 1))
    lidar_from_camera[:3] = np.column_stack([POSES[3, :3, :3], (0.8, 0.3, -0.2)])
    imu_from_camera[:3] = np.column_stack([POSES[9, :3, :3], (1.6, 0.1, 1.3)])
    rectified_from_camera[:3, :3] = Rotation.from_euler("z", 0.45, degrees=True).as_matrix()

    def rows(keys, matrices):
        pairs = zip(keys, matrices, strict=True)
        return "".join(f"{key} {' '.join(map(str, m.ravel().tolist()))}\n" for key, m in pairs)

    (tmp_path / "calib_cam_to_velo.txt").write_text(rows([""], [lidar_from_camera[:3]]))
    (tmp_path / "calib_cam_to_pose.txt").write_text(rows(["image_00:"], [imu_from_camera[:3]]))
    cameras = rows(2 * STEPS, POSES @ lidar_from_camera @ np.linalg.inv(rectified_from_camera))
    imus = rows(2 * STEPS, (POSES @ lidar_from_camera @ np.linalg.inv(imu_from_camera))[:, :3])
    assert "perspective.txt is missing" in read(cameras).notices[0]
    (tmp_path / "perspective.txt").write_text(
        "calib_time: 09-Jan-2012 14:00:15\n" + rows(["R_rect_00:"], [rectified_from_camera[:3, :3]])
    )
    for found in map(read, (cameras, imus)):
        np.testing.assert_allclose(found.poses, POSES, rtol=0, atol=1e-7)
        assert found.ids[-1] == "22" and not found.notices


def test_poses_follow_their_scans_when_the_clock_steps_back(tmp_path):
    times = TIMES - 0.25 * (STEPS > 5)
    write_poses(tmp_path, POSES, times)
    _, found = poses_for(read_poses(tmp_path / "poses_tum.txt"), list("abcdefghijkl"), times)
    np.testing.assert_allclose(found, POSES, rtol=0, atol=1e-8)


def damaged(rng):
    """One of the layouts, with some of its words swapped for others or for any bytes."""
    header, parts, separator = LAYOUTS[rng.integers(len(LAYOUTS))]
    text = text_of(header, parts, separator, slice(rng.integers(1, 7)))
    words = re.split(rb"([ ,;\n])", text.encode())
    odd = [
        b"",
        b"nan",
        b"inf",
        b"1e308",
        b"-1e29",
        b"0",
        b"1",
        b"4x4",
        b"r99",
        b'"',
        b"[",
        b"#",
        b"\n",
    ]
    for place in rng.integers(len(words), size=rng.integers(1, 4)):
        choices = [*odd, rng.bytes(3), words[rng.integers(len(words))]]
        words[place] = choices[rng.integers(len(choices))]
    return b"".join(words)


@pytest.mark.filterwarnings("error")
@given(seed=st.integers(0, 2**32 - 1))
def test_any_bytes_give_rigid_poses_or_an_input_error(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for data in (rng.bytes(99), *(damaged(rng) for _ in range(8))):
        (tmp_path / "a.txt").write_bytes(data)
        with contextlib.suppress(InputError):
            found = read_poses(tmp_path / "a.txt")
            np.testing.assert_allclose(np.linalg.det(found.poses), 1, atol=0.1)
            assert found.times is None or np.isfinite(found.times).all()


@pytest.mark.parametrize(
    "content",
    [
        "time;x;y;z;roll;pitch;yaw\nms;mm;mm;mm;deg;deg;deg\n500;1500,0;0;0;0;0;1,0\n",
        "__time,/odom/header/stamp,"
        + ",".join(f"/odom/pose/pose/orientation/{k}" for k in "wxyz")
        + "".join(f",/odom/pose/pose/position/{k}" for k in "xyz")
        + "\n0.6,0.5,0.99996192,0,0,0.00872654,1.5,0,0\n0.7,,,,,,,,\n",
    ],
    ids=["units and decimal commas", "PlotJuggler"],
)
def test_exported_tables(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    found = read_poses(tmp_path / "a.csv")
    assert (found.times.tolist(), found.poses[0, 0, 3]) == ([0.5], 1.5)
    assert np.degrees(np.arcsin(found.poses[0, 1, 0])) == pytest.approx(1, abs=1e-4)
