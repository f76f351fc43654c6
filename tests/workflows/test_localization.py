import json
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses, make_pose, moved, planar_pose
from jaxlidar.io import read_poses
from jaxlidar.settings import MapSettings, SimulationSettings
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route
from jaxlidar.workflows.localization import runs
from jaxlidar.workflows.localization.anchoring import Fix, SubmapPath
from jaxlidar.workflows.localization.in_map import read_map
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.maps.store import ScanStore
from lib import drifting, place_cases
from lib import robustness_cases as cases

UTM = planar_pose(2.0, (412_345.0, 5_819_822.0))


def line(count, scale=1.0, bend=0.0):
    step = as_poses(np.array([[scale, 0, 0, 0, 0, bend]]))[0]
    return np.array([np.linalg.matrix_power(step, k) for k in range(count)])


def anchored(poses, truth, breaks=(), is_known=lambda key: True, wrong=()):
    """Each submap is its key's number, which a placer that knows the truth looks up."""

    def place(key, guess):
        if key in wrong:
            return Fix(truth[key] @ planar_pose(0, (0, 1.0 if guess is not None else 50.0)), 0.03)
        return Fix(truth[key], 0.03) if is_known(key) else None

    reports = (ScanReport("", 0, True, 1.0, 0.0, ()),) * len(poses)
    nothing, settings = jaxlidar.Cloud(np.zeros((0, 3))), MapSettings(voxel_size=1.0)
    result = MapResult(poses, None, nothing, reports, settings, breaks=breaks)
    draft = Draft(result, PlacedScans(ScanStore(), Track.of(result), None))
    with mock.patch.object(SubmapPath, "submaps", lambda path, _: path.keys.tolist()):
        path, is_placed = runs.anchor(draft, place, None)
    runs.conclude(draft, path, is_placed, "map")
    found = SimpleNamespace(breaks=draft.result.breaks, is_placed=is_placed)
    return found, np.linalg.norm((draft.finished().poses - truth)[:, :3, 3], axis=1)


def test_drift_is_taken_out_and_a_short_gap_is_bridged():
    found, errors = anchored(
        line(300, 1.01, 1e-4), UTM @ line(300), is_known=lambda k: not 90 < k < 150
    )
    assert errors.max() < 0.1 and not found.breaks and not found.is_placed[100:140].any()


def test_what_lies_far_from_any_placement_is_a_break():
    found, errors = anchored(line(300), UTM @ line(300), is_known=lambda key: key > 200)
    ((first, last),) = found.breaks
    assert first == 0 and 135 < last < 160 and errors.max() < 1e-3


def test_a_search_that_no_neighbour_bears_out_is_not_believed():
    found, errors = anchored(line(100), UTM @ line(100), wrong=range(6))
    assert errors.max() < 0.01 and not found.is_placed[0]


def test_each_side_of_a_break_is_placed_by_itself():
    poses = line(100)
    poses[50:] = planar_pose(1.0, (9, 9)) @ poses[50:]
    found, errors = anchored(poses, UTM @ line(100), ((49, 50),))
    assert errors.max() < 1e-3 and not found.breaks
    assert anchored(poses, UTM @ line(100), ((47, 50),))[0].breaks == ((47, 50),)
    assert anchored(poses, UTM @ line(100), ((49, 50),), lambda k: k < 50)[0].breaks == ((49, 99),)


@pytest.fixture(scope="module")
def nclt(data):
    scans, truth, _ = cases.load(data, "nclt")
    return scans, UTM @ truth


def map_of(nclt, rows):
    return np.vstack([moved(nclt[1][row], nclt[0][row]) for row in rows])


def test_the_way_back_is_found_in_a_map_in_feet(cli, nclt):
    Path("back").mkdir()
    for row in range(560, 580):
        np.save(f"back/{row}.npy", nclt[0][row])
    feet = {"units": (0.3048,) * 3}
    jaxlidar.write("old.ply", jaxlidar.Cloud(map_of(nclt, range(290, 350, 2)), metadata=feet))
    assert cli("localize", "back", "--map", "old.ply", "--out", "out")[0] == 0
    found = read_poses("out/poses_kitti.txt").poses[:, :3, 3] * 0.3048
    assert np.linalg.norm(found - nclt[1][560:580, :3, 3], axis=1).max() < 0.15
    assert json.loads(Path("out/result.json").read_text())["units"] == ["ft"] * 3
    assert not Path("out/map.ply").exists()


def test_a_map_of_another_place_is_not_trusted(nclt):
    result = jaxlidar.localize(nclt[0][560:570], map_of(nclt, range(0, 40, 2)))
    assert result.breaks == ((0, 9),) and all("bridged" in scan.flags for scan in result.scans)


@pytest.mark.parametrize("degrees", [180, 100])
def test_one_scan_is_found_on_any_mount(nclt, degrees):
    roll = make_pose(Rotation.from_euler("x", degrees, degrees=True).as_matrix(), 0)
    result = jaxlidar.localize([moved(roll, nclt[0][570])], map_of(nclt, range(290, 350, 2)))
    np.testing.assert_allclose(result.poses[0], nclt[1][570] @ roll.T, 0, atol=0.1)
    assert "bridged" not in result.scans[0].flags


def errors_of(result, truth):
    return np.linalg.norm((result.poses - truth)[:, :3, 3], axis=1)


def test_a_guess_is_followed_where_nothing_matches_and_is_named_where_it_is_wrong(nclt):
    scans, truth = nclt[0][566:572], nclt[1][566:572]
    result = jaxlidar.localize(scans, map_of(nclt, range(0, 40, 4)), truth[0])
    assert not result.trusted and errors_of(result, truth).max() < 0.2
    assert "from the guess" in result.remarks[-1] and "--initial" not in " ".join(result.notices)
    wrong = truth[0] @ planar_pose(0, (0, 30))
    result = jaxlidar.localize(scans, map_of(nclt, range(290, 350, 2)), wrong)
    assert result.trusted and "30.0 m and 0 degrees from the guess" in result.remarks[-1]


def test_an_orchard_is_tracked_from_a_guess_but_not_from_the_next_tree(data):
    scans, truth, times = cases.load(data, "orchard")
    points, rows = map_of((scans, truth), [*range(460, 500), *range(512, 552)]), slice(500, 512)
    for ahead in 0, 6:
        guess = truth[500] @ make_pose(np.eye(3), (ahead, 0, 0))
        result = jaxlidar.localize(scans[rows], points, guess, times=times[rows])
        assert result.trusted == (errors_of(result, truth[rows]).max() < 0.15)
        assert result.trusted or ahead


def test_a_like_part_of_a_building_is_not_taken_for_the_place(data):
    every = place_cases.hard_cases(data, 2, seed=0)
    case = next(own for own in every if own.name == "arcade-elsewhere-1")
    assert not jaxlidar.localize(case.scans, case.map, times=case.times).trusted


def walk(scene, route, rows):
    recording = Recording(scene, route, SimulationSettings())
    return [recording[k].points[recording[k].valid] for k in rows], recording.poses[rows]


def test_storeys_with_one_plan_are_rivals_and_a_guess_picks_one():
    storeys = []
    for level, seed in enumerate((1, 2, 3)):
        scans, poses = walk(*sim.make_scene("office", seed), range(0, 150, 10))
        storeys.append(map_of((scans, poses), range(15)) + np.array([0, 0, 3.3 * level]))
    scans, truth = walk(*sim.make_scene("office", 1), range(20, 24))  # the ground floor's furniture
    result = jaxlidar.localize(scans, np.vstack(storeys))
    assert not result.trusted
    assert all(f", {height}) heading" in " ".join(result.remarks) for height in (1.3, 4.6, 7.9))
    scans, truth = walk(*sim.make_scene("office", 4), range(20, 24))
    truth[:, 2, 3] += 6.6
    result = jaxlidar.localize(scans, np.vstack(storeys), truth[0])
    assert result.trusted and errors_of(result, truth).max() < 0.05


def car_park(seed):
    builder, rng = sim.SceneBuilder(), np.random.default_rng(seed)
    builder.block((-60, -17, 0), (60, 17, 2.8))
    for x in np.arange(-55, 56, 2.5):
        for y in (-10.5, -5.5, 5.5, 10.5):
            if x % 7.5 == 0 and abs(y) < 6:
                builder.box((x + 1.25, y / 1.7, 1.4), (0.4, 0.4, 2.8))
            if rng.random() < 0.5:
                builder.box((x + rng.normal(0, 0.2), y + rng.normal(0, 0.3), 0.75), (1.8, 4.4, 1.5))
    return builder.build(), Route(((-15, 0, 1.8), (15, 0.5, 1.8)), 0.4)


def test_a_guess_is_tracked_in_a_car_park_whose_cars_have_changed():
    points = map_of(walk(*car_park(0), range(0, 75, 5)), range(15))
    scans, truth = walk(*car_park(1), range(30, 42))
    result = jaxlidar.localize(scans, points, truth[0])
    assert result.trusted and errors_of(result, truth).max() < 0.1


def test_a_folder_of_tiles_is_one_map_if_they_share_their_units(tmp_path, rng):
    points, feet = rng.uniform(0, 90, (600, 3)), {"units": (0.3048,) * 3}
    for name, part in zip(("1", "2", "north"), np.split(points, 3), strict=True):
        jaxlidar.write(tmp_path / f"{name}.ply", jaxlidar.Cloud(part, metadata=feet))
    cloud = read_map(tmp_path)
    np.testing.assert_allclose(cloud.points, points, atol=1e-3)
    assert cloud.metadata["units"] == pytest.approx(feet["units"])
    jaxlidar.write(tmp_path / "3.ply", points)
    with pytest.raises(jaxlidar.InputError, match=r"3\.ply.*tiles before it"):
        read_map(tmp_path)


def test_a_drifting_drive_is_placed_in_a_survey(tmp_path):
    drive = drifting.drive(40.0, seed=0)
    result = jaxlidar.build_map(
        drive.scans,
        poses=drive.drifted,
        to=drive.survey,
        initial=drive.truth[0],
        dense=tmp_path / "a.laz",
    )
    assert np.linalg.norm((result.poses - drive.truth)[:, :3, 3], axis=1).max() < 0.1
    assert result.trusted and result.cloud.points[:, 1].min() > 5e6
    dense = jaxlidar.read(tmp_path / "a.laz").points
    np.testing.assert_allclose(dense.min(axis=0), result.cloud.points.min(axis=0), 0, atol=2)
