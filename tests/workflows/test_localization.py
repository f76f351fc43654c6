import json
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import jaxlidar
from jaxlidar.host_poses import as_poses, moved, planar_pose
from jaxlidar.io import read_poses
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.localization import runs
from jaxlidar.workflows.localization.anchoring import Fix, SubmapPath
from jaxlidar.workflows.localization.in_map import read_map
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.maps.store import ScanStore
from lib import drifting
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


def test_one_scan_is_found_even_upside_down(nclt):
    roll = np.diag([1.0, -1, -1, 1])
    result = jaxlidar.localize([moved(roll, nclt[0][570])], map_of(nclt, range(290, 350, 2)))
    np.testing.assert_allclose(result.poses[0], nclt[1][570] @ roll, 0, atol=0.1)
    assert "bridged" not in result.scans[0].flags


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
