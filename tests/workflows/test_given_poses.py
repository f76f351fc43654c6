import dataclasses
import json

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import InputError, sim
from jaxlidar.host_poses import make_pose, moved, planar_pose
from jaxlidar.io.poses.files import Trajectory, read_poses, write_poses
from jaxlidar.metrics import ate
from jaxlidar.workflows.simulation import as_clouds
from lib import given_cases
from lib.robustness_cases import Case

UTM = make_pose(np.eye(3), (612_345.678, 5_812_345.678, 123.456))


@pytest.fixture(scope="module")
def still():
    recording = sim.simulate("office", scans=12, step=0.4, noise=0.005, seed=2)
    return list(as_clouds(recording)), recording.poses


@pytest.fixture(scope="module")
def swung():
    """Scans that are stamped at their first points, and the true path."""
    recording = sim.simulate("office", scans=10, step=0.3, motion="walk", noise=0.0, seed=2)
    clouds = []
    for cloud in as_clouds(recording):
        times = cloud.fields["time"] - cloud.fields["time"].min()
        clouds.append(dataclasses.replace(cloud, fields={**cloud.fields, "time": times}))
    return clouds, recording.times - 0.05, recording.trajectory


def gaps(cloud, other):
    """Of one map's flat points from the other's planes."""
    points = cloud.points[cloud.fields["rough"] == 0]
    rows = KDTree(other.points).query(points)[1]
    return np.abs(np.sum((points - other.points[rows]) * other.normals[rows], axis=1))


def test_projected_coordinates_keep_their_millimetres(still, cli, tmp_path):
    clouds, truth = still
    for index, cloud in enumerate(clouds):
        jaxlidar.write(tmp_path / "scans" / f"{index}.pcd", cloud)
    write_poses(tmp_path / "given", UTM @ truth)
    assert cli("map", "scans", "--poses", "given/poses_kitti.txt", "--out", "out")[0] == 0
    for name in ("poses_kitti.txt", "poses_tum.txt"):
        assert np.abs(read_poses(tmp_path / "out" / name).poses - UTM @ truth).max() < 1e-8
    far = jaxlidar.read(tmp_path / "out/map.ply")
    near = jaxlidar.build_map(clouds, poses=truth).cloud
    back = dataclasses.replace(far, points=moved(np.linalg.inv(UTM), far.points))
    assert np.median(gaps(back, near)) < 1e-4 and np.percentile(gaps(back, near), 90) < 2e-3
    floor = back.points[(back.normals[:, 2] > 0.99) & (back.points[:, 2] < 0.1), 2]
    assert abs(np.median(floor)) < 1e-3
    assert json.loads((tmp_path / "out/result.json").read_text())["trusted"]


def test_one_wrong_pose_is_a_break(still):
    clouds, truth = still
    poses = truth.copy()
    poses[6, :3, 3] += (0.2, 0.1, 0)
    result = jaxlidar.build_map(clouds, poses=poses)
    assert not result.trusted and result.breaks == ((5, 7),)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (np.linalg.inv, "invert them"),
        (lambda poses: poses @ planar_pose(np.pi / 2, (0, 0)), "turned by about 90"),
        (lambda poses: make_pose(poses[:, :3, :3], 1000 * poses[:, :3, 3]), "in metres"),
        (lambda poses: poses[[0] * len(poses)], "do not fit"),
    ],
)
def test_the_usual_mistakes_are_not_trusted(still, spoil, cause):
    clouds, truth = still
    result = jaxlidar.build_map(clouds, poses=spoil(planar_pose(1.0, (3, 2)) @ truth))
    assert not result.trusted and cause in result.advice


def test_refining_mends_rough_poses_in_their_frame(still, rng):
    clouds, truth = still
    turns = Rotation.from_rotvec(rng.normal(0, 0.004, (len(truth), 3))).as_matrix()
    errors = make_pose(turns, rng.normal(0, 0.03, (len(truth), 3)))
    result = jaxlidar.build_map(clouds, poses=UTM @ truth @ errors, refine=True)
    assert result.trusted and ate(result.poses, UTM @ truth) < 0.005
    assert np.abs(result.poses - UTM @ truth).max() < 0.1


def test_scans_with_no_pose_keep_their_rows_and_stay_out_of_the_map(still):
    clouds, truth = still
    rows, stamps = np.r_[0:4, 6:12], 0.1 * np.arange(12)
    given = Trajectory(truth[rows], stamps[rows], "some")
    result = jaxlidar.build_map(clouds, poses=given, times=stamps)
    assert [k for k, scan in enumerate(result.scans) if "no_pose" in scan.flags] == [4, 5]
    assert result.trusted and np.abs(result.poses - truth).max() < 0.3
    only = jaxlidar.build_map([clouds[k] for k in rows], poses=truth[rows])
    assert result.cloud.fields["count"].sum() == pytest.approx(
        only.cloud.fields["count"].sum(), 0.02
    )


def test_sweeps_are_deskewed_along_the_given_poses(swung):
    clouds, stamps, path = swung
    fast = np.arange(stamps[0], stamps[-1] + 0.11, 0.005)
    ins = jaxlidar.build_map(clouds, poses=Trajectory(path(fast), fast, "ins"), times=stamps)
    assert ins.trusted and np.abs(ins.poses - path(ins.times)).max() < 1e-3
    floor = ins.cloud.points[(ins.cloud.normals[:, 2] > 0.9) & (ins.cloud.points[:, 2] < 0.2), 2]
    assert np.percentile(np.abs(floor), 90) < 0.002

    def blur(poses, **keywords):
        result = jaxlidar.build_map(clouds, poses=poses, times=stamps, **keywords)
        assert np.array_equal(result.poses, getattr(poses, "poses", poses))
        return np.mean(gaps(result.cloud, ins.cloud))

    skewed = blur(path(stamps + 0.05), deskew="off")
    assert blur(path(stamps + 0.05)) < skewed / 2
    assert blur(Trajectory(path(stamps), stamps, "at the stamps")) < skewed / 2


def test_scans_that_are_deskewed_already_are_left_so(swung):
    clouds, stamps, path = swung
    poses, straight = path(stamps + 0.05), []
    for cloud, stamp, pose in zip(clouds, stamps, poses, strict=True):
        times, rows = np.unique(cloud.fields["time"], return_inverse=True)
        moves = np.linalg.solve(pose, path(stamp + times.astype(float)))[rows]
        points = np.einsum("nij,nj->ni", moves[:, :3, :3], cloud.points) + moves[:, :3, 3]
        straight.append(dataclasses.replace(cloud, points=points * cloud.valid[:, None]))
    result = jaxlidar.build_map(straight, poses=poses, times=stamps)
    assert result.trusted and "deskewed already" in result.deskewing.reason


def test_bad_poses_are_refused(still):
    clouds, truth = still
    with pytest.raises(InputError, match=r"\(12, 4, 4\)"):
        jaxlidar.build_map(clouds, poses=truth[1:])
    with pytest.raises(InputError, match="pose 0 is not rigid"):
        jaxlidar.build_map(clouds, poses=truth * 2)
    late = Trajectory(truth[[0] * 99], 500 + 0.01 * np.arange(99), "late.txt")
    with pytest.raises(InputError, match=r"has poses from 500\.0"):
        jaxlidar.build_map(clouds, poses=late, times=0.1 * np.arange(12))


def with_given(data, name, change):
    given = given_cases.make(data, Case(name, change, int(change == "ours"), held_out=False))
    return jaxlidar.build_map(given.scans, poses=given.poses, times=given.times, keep_moving=True)


@pytest.mark.parametrize(
    "name, change", [("nclt", "ours"), ("nclt", "reference"), ("arcade", "ours")]
)
def test_right_poses_of_thin_scans_are_trusted(data, name, change):
    assert with_given(data, name, change).trusted


@pytest.mark.parametrize("change", ["long", "delay", "turned", "mirrored", "inverse", "world"])
def test_the_mistake_in_wrong_poses_is_named(data, change):
    result = with_given(data, "campus", change)
    assert not result.trusted and given_cases.WRONG[change] in result.pose_fault


def test_mirrored_scans_of_a_straight_road_are_not_trusted(data):
    assert not with_given(data, "kitti", "mirrored").trusted
