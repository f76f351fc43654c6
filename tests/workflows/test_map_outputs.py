"""What a map holds besides its surfaces: intensity and colour, no trails, and the dense cloud."""

import dataclasses
import json
import tracemalloc

import laspy
import numpy as np
import pytest

import jaxlidar
from jaxlidar import Cloud, OutputError, sim
from jaxlidar.depth import polynomial
from jaxlidar.host_poses import make_pose, moved
from jaxlidar.io.formats import las_stream
from jaxlidar.io.poses.files import Trajectory
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.simulation import as_clouds
from jaxlidar.workflows.slam import fusion

UTM = make_pose(np.eye(3), (612_345.678, 5_812_345.678, 123.456))


def with_fields(cloud, **fields):
    return dataclasses.replace(cloud, fields=fields)


@pytest.fixture(scope="module")
def painted():
    """Scans whose intensity is the height of each return, and whose colour is red for x > 0."""
    recording = sim.simulate("office", scans=8, step=0.4, noise=0.0, seed=2)
    clouds = []
    for cloud, pose in zip(as_clouds(recording), recording.poses, strict=True):
        x, _, z = moved(pose, cloud.points).T
        rgb = np.where(x > 0, 0xC80A00, 0x0014FA).astype(np.uint32).view(np.float32)
        clouds.append(with_fields(cloud, intensity=np.float32(z / 10), rgb=rgb))
    return clouds, recording.poses


@pytest.fixture(scope="module")
def crowded():
    """Scans whose intensity is 2 on people, and else 1."""
    recording = sim.simulate("office", scans=60, people=6, noise=0.02)
    clouds = [with_fields(c, intensity=c.fields["moving"] + 1) for c in as_clouds(recording)]
    return clouds, recording.poses


@pytest.mark.parametrize("at_once", [10**7, 20_000])
def test_the_map_has_the_intensity_and_colour_of_its_surfaces(painted, monkeypatch, at_once):
    monkeypatch.setattr(fusion, "_MERGED_AT_ONCE", at_once)
    clouds, poses = painted
    black = np.zeros_like(clouds[0].fields["rgb"])
    black[::2] = clouds[3].fields["rgb"][::2]
    clouds = [*clouds[:3], with_fields(clouds[3], rgb=black), with_fields(clouds[4]), *clouds[5:]]
    cloud = jaxlidar.build_map(clouds, poses=poses).cloud
    (x, _, z), fields = cloud.points.T, cloud.fields
    is_known = fields["intensity"] != 0
    assert is_known.mean() > 0.6 and np.abs(fields["intensity"] - z / 10)[is_known].max() < 0.015
    colours = np.column_stack([fields[key] for key in ("red", "green", "blue")])
    assert colours.dtype == np.uint8 and colours.any(axis=1).mean() > 0.7
    assert np.all(colours[colours.any(axis=1) & (x > 0.2)] == (200, 10, 0))
    assert np.all(colours[colours.any(axis=1) & (x < -0.2)] == (0, 20, 250))


def test_scans_with_neither_give_a_map_with_neither(painted):
    clouds = [with_fields(cloud, intensity=np.zeros(len(cloud))) for cloud in painted[0][:3]]
    assert jaxlidar.build_map(clouds).cloud.fields.keys() == {"count", "rough"}


def test_trails_go_and_the_still_scene_stays(crowded, tmp_path):
    before = jaxlidar.build_map(crowded[0], keep_moving=True)
    after = jaxlidar.build_map(crowded[0], dense=tmp_path / "a.las", clean=True)
    assert np.array_equal(before.poses, after.poses)
    trails, left = (result.cloud.fields["intensity"] > 1.5 for result in (before, after))
    assert trails.mean() > 0.03 and left.sum() < 0.05 * trails.sum()
    assert np.sum(~left) > 0.99 * np.sum(~trails)
    given = sum(np.bincount(c.fields["intensity"][c.valid], minlength=3) for c in crowded[0])
    kept = np.bincount(laspy.read(tmp_path / "a.las").intensity, minlength=3)
    assert kept[2] < 0.05 * given[2] and kept[1] > 0.995 * given[1]
    assert after.classes["still"] == kept.sum() and sum(after.classes.values()) == given.sum()


def test_scans_across_a_break_do_not_erase_each_other(painted):
    clouds, poses = painted
    poses = np.concatenate([poses[:4], make_pose(np.eye(3), (1.0, 0.7, 0)) @ poses[4:]])
    before, after = (jaxlidar.build_map(clouds, poses=poses, keep_moving=k) for k in (True, False))
    assert after.breaks and len(after.cloud) > 0.995 * len(before.cloud)


def test_real_foliage_in_thin_scans_stays(data):
    scans = list(jaxlidar.read_sequence(data / "orchard/scans").some(range(60)))
    poses = jaxlidar.io.read_poses(data / "orchard/poses.txt").poses[:60]
    before, after = (jaxlidar.build_map(scans, poses=poses, keep_moving=k) for k in (True, False))
    assert len(after.cloud) > 0.99 * len(before.cloud)


def test_the_dense_cloud_has_every_return_in_its_place(tmp_path):
    recording = sim.simulate("office", scans=10, step=0.3, motion="walk", noise=0.0, seed=2)
    clouds = [
        with_fields(
            c, **c.fields, ring=np.arange(len(c)) % 16, intensity=np.full(len(c), 0.5, "f4")
        )
        for c in as_clouds(recording)
    ]
    epoch, fast = 1.7e9, np.arange(-0.1, 1.1, 0.005)
    given = Trajectory(UTM @ recording.trajectory(fast), epoch + fast, "ins")
    jaxlidar.build_map(clouds, poses=given, times=epoch + recording.times, dense=tmp_path / "a.laz")
    dense = laspy.read(tmp_path / "a.laz")
    assert dense.header.are_points_compressed
    assert np.array_equal(np.bincount(dense["scan"]), [cloud.valid.sum() for cloud in clouds])
    for key, own in (("ring", "ring"), ("time", "time"), ("intensity_raw", "intensity")):
        assert np.array_equal(dense[key], np.concatenate([c.fields[own][c.valid] for c in clouds]))
    assert np.all(dense.intensity == 32768)
    seconds = recording.times[dense["scan"]] + dense["time"]
    standard = epoch - 315_964_800 + 18 - 1e9  # GPS time was 18 s ahead of UTC in 2023
    assert np.abs(dense.gps_time - standard - seconds).max() < 1e-5
    assert dense.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
    fired = UTM @ recording.trajectory(seconds[::97])
    local = np.concatenate([cloud.points[cloud.valid] for cloud in clouds])[::97]
    truth = np.einsum("nij,nj->ni", fired[:, :3, :3], local) + fired[:, :3, 3]
    assert np.percentile(np.linalg.norm(dense.xyz[::97] - truth, axis=1), 95) < 0.002


def test_the_dense_cloud_is_corrected_and_coloured(painted, tmp_path):
    clouds, poses = painted[0][:2], painted[1][:2]
    model = DepthModel(polynomial, np.float32([0.02, 0.01]))
    jaxlidar.build_map(iter(clouds), poses=poses, model=model, dense=tmp_path / "a.las")
    dense, valid = laspy.read(tmp_path / "a.las"), clouds[0].valid
    corrected = moved(poses[0], jaxlidar.correct(clouds[0], model).points[valid])
    assert np.abs(dense.xyz[: valid.sum()] - corrected).max() < 1e-4
    assert set(np.array(dense.red) >> 8) == {0, 200}
    for name, cause in (("a.las", "exists already"), ("a.ply", "must end in")):
        with pytest.raises(OutputError, match=cause):
            jaxlidar.build_map(clouds, dense=tmp_path / name)
    with pytest.raises(jaxlidar.InputError, match="name of a new"):
        jaxlidar.build_map(clouds, dense=True)


def test_the_dense_cloud_follows_the_overwrite_rule(painted, cli, tmp_path):
    for index, cloud in enumerate(painted[0][:3]):
        jaxlidar.write(tmp_path / "scans" / f"{index}.laz", cloud)
    words, dense = ("map", "scans", "--out", "out", "--overwrite"), tmp_path / "out/dense.laz"
    assert cli(*words, "--dense", "--clean", "--occupancy", "--occupancy-band", "0.2,1")[0] == 0
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert result["classes"]["still"] == len(jaxlidar.read(dense))
    assert result["occupancy"]["band"] == [0.2, 1] and result["occupancy"]["free"] > 10_000
    assert "intensity_raw" in jaxlidar.read(dense).fields
    assert jaxlidar.read(tmp_path / "out/map.ply").fields["intensity"].max() < 1
    assert cli(*words)[0] == 0 and not dense.exists() and not any(dense.parent.glob("occupancy*"))
    for flags, cause in (
        (["--clean"], "needs --dense"),
        (["--occupancy-band", "0,1"], "needs --occupancy"),
        (["--occupancy", "--occupancy-band", "1,0"], "the lower first"),
        (["--occupancy", "--occupancy-band", "low"], "LOW,HIGH"),
        (["--occupancy", "--occupancy-resolution", "0"], "must be from"),
    ):
        code, _, error = cli(*words, *flags)
        assert code == 2 and cause in error
    dense.write_text("the user's")
    assert cli(*words, "--dense")[0] == 2 and dense.read_text() == "the user's"


def test_streaming_holds_one_cloud_at_a_time(tmp_path, rng):
    clouds = (Cloud(rng.normal(size=(20_000, 3)), {"scan": np.full(20_000, k)}) for k in range(50))
    tracemalloc.start()
    with open(tmp_path / "a.laz", "w+b") as file:
        las_stream.write(file, clouds, np.array([[-9.0] * 3, [9.0] * 3]), "a.laz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 and laspy.read(tmp_path / "a.laz").header.point_count == 10**6
