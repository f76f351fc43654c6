"""Checkpoints, the saved run, and `adjust`: links, joins and stations."""

import json
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import InputError, OutputError, sim
from jaxlidar.cli.common import console
from jaxlidar.host_poses import as_poses, moved
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate
from jaxlidar.workflows.saved_runs import checkpoints, snapshots
from jaxlidar.workflows.simulation import as_clouds, as_imu
from jaxlidar.workflows.slam import tracker
from jaxlidar.workflows.slam.maps import dense
from lib import robustness_cases as cases
from lib import surveying

COUNT = 60


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """A folder of scans, the scans, and their true poses."""
    folder, recording = (
        tmp_path_factory.mktemp("office"),
        sim.simulate("office", scans=COUNT, step=0.3),
    )
    scans = [sweep.points[sweep.valid] for sweep in recording]
    for index, scan in enumerate(scans):
        np.save(folder / f"{index:03d}.npy", scan)
    return folder, scans, recording.poses


@pytest.fixture(scope="module")
def whole(office, tmp_path_factory):
    run = tmp_path_factory.mktemp("whole") / "run"
    return run, jaxlidar.build_map(office[0], save=run)


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoints, "_SECONDS", 0.1)


class PowerCutError(Exception):
    pass


def cut_at(count):
    seen = []

    def progress(report):
        seen.append(report)
        if len(seen) == count:
            raise PowerCutError

    return progress


def added(monkeypatch):
    """The names of the scans that the tracker takes from now on."""
    names, add = [], tracker.Tracker.add
    monkeypatch.setattr(
        tracker.Tracker,
        "add",
        lambda own, scan, hint: (names.append(scan.name), add(own, scan, hint)),
    )
    return names


def test_a_resumed_run_skips_what_was_done_and_ends_where_the_whole_one_does(
    office, whole, tmp_path, monkeypatch
):
    for count in (35, 50):
        with pytest.raises(PowerCutError):
            jaxlidar.build_map(office[0], checkpoints=tmp_path / "c", progress=cut_at(count))
        with open(tmp_path / "c" / "scans.bin", "ab") as file:
            file.write(b"half a scan")
    with pytest.raises(InputError, match="its max_range differed"):
        jaxlidar.build_map(office[0], checkpoints=tmp_path / "c", resume=True, max_range=20)
    names = added(monkeypatch)
    result = jaxlidar.build_map(office[0], checkpoints=tmp_path / "c", resume=True)
    assert 0 < len(names) < 30 and result.scans == whole[1].scans and not (tmp_path / "c").exists()
    np.testing.assert_array_equal(result.cloud.points, whole[1].cloud.points)


def test_a_run_with_point_times_and_an_imu_is_resumed_exactly(tmp_path, monkeypatch):
    ride = sim.simulate("office", scans=70, motion="walk", imu=True)
    scans, options = (
        list(as_clouds(ride)),
        {"times": ride.times, "imu": as_imu(ride), "adjust": False},
    )
    expected = jaxlidar.build_map(scans, **options)
    with pytest.raises(PowerCutError):
        jaxlidar.build_map(scans, checkpoints=tmp_path / "c", progress=cut_at(62), **options)
    names = added(monkeypatch)
    result = jaxlidar.build_map(
        scans, checkpoints=tmp_path / "c", resume=True, save=tmp_path / "run", **options
    )
    assert len(names) < 30 and result.imu.scans == expected.imu.scans > 50
    np.testing.assert_array_equal(result.poses, expected.poses)
    again = jaxlidar.adjust_runs(tmp_path / "run", level=True)
    assert again.gravity_from == "imu" and ate(again.poses, ride.poses) < 0.01


def test_changed_scans_are_refused_and_a_damaged_checkpoint_starts_anew(office, whole, tmp_path):
    folder = shutil.copytree(office[0], tmp_path / "scans")
    with pytest.raises(PowerCutError):
        jaxlidar.build_map(folder, checkpoints=tmp_path / "c", progress=cut_at(30))
    (folder / "059.npy").rename(tmp_path / "last")
    with pytest.raises(InputError, match="its scans differed"):
        jaxlidar.build_map(folder, checkpoints=tmp_path / "c", resume=True)
    (tmp_path / "last").rename(folder / "059.npy")
    (tmp_path / "c" / "state.npz").write_bytes(b"PK")
    result = jaxlidar.build_map(folder, checkpoints=tmp_path / "c", resume=True)
    assert "started anew" in result.notices[-1] and np.array_equal(result.poses, whole[1].poses)


@pytest.mark.parametrize(
    "name",
    ["os:system", "jaxlidar.__main__:main", "jaxlidar.cli.main:main", "jaxlidar.io.files:Path"],
)
def test_a_snapshot_names_only_our_classes(name):
    with pytest.raises(TypeError, match="cannot hold"):
        snapshots.Snapshot({}).thawed(["object", name, {}])


def test_poses_and_map_outlive_a_failure_in_the_dense_cloud(cli, office, tmp_path, monkeypatch):
    def full(path, *_):
        raise OutputError(path, "cannot be written: No space left on device")

    words = "map", office[0], "--range", "0:29", "--dense", "--out", "out"
    with monkeypatch.context() as patch:
        patch.setattr(dense, "write_dense", full)
        patch.setattr(console, "_LINE_SECONDS", 0)
        code, _, err = cli(*words)
    assert code == 2 and "out/dense.laz: cannot be written" in err and "20 of 30 scans done" in err
    assert json.loads((tmp_path / "out/result.json").read_text())["missing"] == ["dense.laz"]
    assert len(read_poses(tmp_path / "out/poses_kitti.txt").poses) == 30
    (tmp_path / "out/unfinished/.partial-left").mkdir()
    names = added(monkeypatch)
    assert cli(*words, "--resume")[0] == 0 and not names
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert not result["missing"] and result["classes"]["still"] and "dense.laz" in result["files"]
    assert not (tmp_path / "out/unfinished").exists()
    code, _, err = cli(*words, "--resume")
    assert code == 0 and "finished already" in err
    assert cli(*words, "--resume", "--level")[0] == 2


def test_adjust_places_a_run_whose_scans_have_gone_and_leaves_it_as_it_was(cli, office, tmp_path):
    folder = shutil.copytree(office[0], tmp_path / "scans")
    assert cli("map", "scans", "--out", "run")[0] == 0
    before = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}
    shutil.rmtree(folder)
    rows = np.array([2, 20, 40, 58])
    surveying.write_marks(
        tmp_path / "marks.csv", rows, surveying.in_utm(office[2][rows, :3, 3]), rows < 0
    )
    code, _, err = cli(
        "adjust",
        "run",
        "--control",
        "marks.csv",
        "--crs",
        surveying.CRS,
        "--dense",
        "--out",
        "placed",
    )
    assert code == 0 and "need the scans" in err and "has moved or gone" in err
    errors = read_poses(tmp_path / "placed/poses_kitti.txt").poses - surveying.poses_in_utm(
        office[2]
    )
    assert np.abs(errors[:, :3, 3]).max() < 0.01
    code, _, err = cli("adjust", "run", "--out", "run", "--overwrite")
    assert code == 2 and "is an input" in err
    assert before == {
        path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()
    }


def test_a_link_mends_a_break_and_is_kept_in_the_saved_run(office, whole, tmp_path):
    truth = office[2]
    cut = jaxlidar.adjust_runs(whole[0], unlink=[(29, 30)], save=tmp_path / "cut")
    assert cut.breaks == ((29, 30),) and not cut.trusted and cut.sides[0].scans == (29, 30)
    guess = np.linalg.solve(truth[27], truth[33]) @ as_poses(np.array([0.3, -0.2, 0, 0, 0, 0.07]))
    linked = jaxlidar.adjust_runs(
        tmp_path / "cut", link=[(27, 33, guess)], save=tmp_path / "linked"
    )
    assert (
        linked.trusted
        and linked.links[0].status == "confirmed"
        and ate(linked.poses, truth) < 0.003
    )
    assert jaxlidar.adjust_runs(tmp_path / "linked").trusted
    assert jaxlidar.adjust_runs(tmp_path / "linked", unlink=[(33, 27)], loops=False).breaks == (
        (29, 30),
    )


def test_a_wrong_link_is_never_called_confirmed(office, whole):
    wrong = as_poses(np.array([0.0, 0.0, 9.0, 0, 0, 1.0]))
    within = jaxlidar.adjust_runs(whole[0], link=[(5, 55, wrong)])
    assert within.links[0].status == "contradicted" and ate(within.poses, office[2]) < 0.003
    across = jaxlidar.adjust_runs(whole[0], unlink=[(29, 30)], link=[(29, 30, wrong)])
    assert across.links[0].status == "unconfirmed" and not across.trusted
    assert "29:30 rests on your word" in across.fault and across.breaks


def test_runs_of_two_mounts_are_joined_and_another_place_is_left_apart(cli, office, tmp_path):
    _, scans, truth = office
    mount = as_poses(np.array([0, 0, 0, 0.5, -0.3, 2.5]))
    room = sim.simulate("room", scans=12)
    sets = {
        "room": [s.points[s.valid] for s in room],
        "a": scans[:40],
        "b": [moved(mount.T, s) for s in scans[:24:-1]],
    }
    for name, own in sets.items():
        (tmp_path / name).mkdir()
        for index, scan in enumerate(own):
            np.save(tmp_path / name / f"{index:03d}.npy", scan)
        assert cli("map", name, "--out", f"{name}_run")[0] == 0
    code, _, err = cli("adjust", "room_run", "a_run", "b_run", "--dense", "--out", "all")
    result = json.loads((tmp_path / "all/result.json").read_text())
    assert code == 3 and "no overlap was found for room_run" in err and not result["breaks"]
    assert [run["joined"] for run in result["runs"]] == [False, True, True]
    poses = np.concatenate(
        [read_poses(tmp_path / f"all/run_{k}/poses_kitti.txt").poses for k in (1, 2)]
    )
    expected = np.linalg.solve(truth[0], np.concatenate([truth[:40], truth[:24:-1] @ mount]))
    assert np.abs(poses - expected).max() < 0.01
    written = laspy.read(tmp_path / "all/dense.laz")
    assert np.array_equal(np.unique(written["scan"]), np.arange(12, 87))
    assert np.abs(written.xyz[written["scan"] == 86] - moved(expected[25], scans[25])).max() < 0.05


def test_a_courtyard_is_not_joined_to_its_mirror_image(data, tmp_path):
    """Its walls and ground fit, so only free space tells the two apart."""
    scans, _, times = cases.load(data, "campus")
    for name, first, signs in (("here", 34, 1), ("mirrored", 65, (1, -1, 1))):
        rows = first + np.arange(0, 60, 2)
        own = [scans[row] * signs for row in rows]
        jaxlidar.build_map(own, times=times[rows], save=tmp_path / name, keep_moving=True)
    result = jaxlidar.adjust_runs([tmp_path / "here", tmp_path / "mirrored"], keep_moving=True)
    assert [run.joined for run in result.runs] == [True, False] and not result.trusted


def test_shuffled_stations_are_registered(office):
    rows = [30, 0, 50, 20, 40, 10]
    result = jaxlidar.adjust_runs([office[0] / f"{row:03d}.npy" for row in rows])
    assert result.trusted and len(result.runs) == 6
    assert np.abs(result.poses - np.linalg.solve(office[2][30], office[2][rows])).max() < 0.01


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: (run / "run.json").write_text('{"format_version": 2}'), "format_version 2"),
        (lambda run: (run / "run.json").write_text("[]"), "is damaged"),
        (lambda run: (run / "part_0.npz").write_bytes(b""), "is damaged"),
        (lambda run: (run / "part_0.bin").write_bytes(b"0"), "part_0.bin: is missing or cut short"),
        (
            lambda run: (file := run / "part_0.bin").write_bytes(file.read_bytes()[::-1]),
            "damaged or cut short at scan",
        ),
    ],
)
def test_a_damaged_run_is_named(whole, tmp_path, damage, message):
    damage(run := shutil.copytree(whole[0], tmp_path / "run"))
    with pytest.raises(InputError, match=message):
        jaxlidar.adjust_runs(run)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--link 3", "two scans' numbers"),
        ("--link 3:60", "from 0 to 59"),
        ("--unlink 3:50", "is no loop or link"),
        ("--voxel-size 0.5", "belongs to the odometry"),
    ],
)
def test_bad_requests_are_refused(cli, whole, words, message):
    code, _, err = cli("adjust", whole[0], *words.split())
    assert code == 2 and message in err


def test_a_stored_run_of_format_version_1_opens():
    """It holds every 70th return of these scans, with their poses."""
    room = sim.simulate("room", scans=3, step=0.3, seed=4)
    result = jaxlidar.adjust_runs(Path(__file__).parent / "saved_run_v1")
    returns = np.vstack(
        [moved(p, s.points[s.valid][::70]) for p, s in zip(room.poses, room, strict=True)]
    )
    assert np.abs(result.poses - room.poses).max() < 1e-6 and len(result.cloud) > len(returns) / 2
    assert np.median(KDTree(returns).query(result.cloud.points)[0]) < 0.05
