import json
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest

import jaxlidar
from jaxlidar import Cloud, InputError, Survey
from lib import urban_cases


@pytest.fixture(scope="module")
def town():
    points, cases, _ = urban_cases.simulated(4, 4, seed=3)
    return points, Survey.prepare(points), cases


@pytest.mark.parametrize(
    "method, limits",
    [("auto", (0.05, 0.12)), ("icp2d", (0.4, 0.6)), ("empc", (0.57, 0.98)), ("icp3d", (0.4, 0.67))],
)
def test_each_method_refines_a_guess(town, method, limits):
    _, survey, cases = town
    found = [jaxlidar.register_urban(case.points, survey, case.guess, method) for case in cases]
    errors = [urban_cases.errors(f.pose, case.truth) for f, case in zip(found, cases, strict=True)]
    assert np.all(np.mean(errors, axis=0) <= limits) and all(f.trusted for f in found)


def test_a_scan_is_found_with_no_guess_and_a_twin_is_flagged(town):
    points, survey, (case, *_) = town
    found = jaxlidar.register_urban(case.points, survey)
    assert found.trusted and urban_cases.errors(found.pose, case.truth)[0] < 0.1
    assert found.runner_up_score < found.score - 0.2
    twice = jaxlidar.register_urban(case.points, [points, points + np.array([400.3, 0, 0])])
    assert twice.flags == ("ambiguous",)


def test_a_cloud_that_is_already_in_map_coordinates(town):
    _, survey, (case, *_) = town
    roughly = urban_cases.moved(case.truth, case.points) + np.array([2, -1, 0.5])
    pose = jaxlidar.register_urban(roughly, survey, np.eye(4)).pose
    assert np.abs(urban_cases.moved(pose, roughly) - roughly - (-2, 1, -0.5)).mean() < 0.05


def test_what_cannot_be_placed_says_why(town, rng):
    _, survey, (case, *_) = town
    ground = rng.uniform(-30, 30, (20000, 3)) * (1, 1, 0) - (0, 0, 2)
    wall = rng.uniform(0, 1, (20000, 3)) * (60, 0, 12) + (-30, 9, -2)
    elsewhere, along = case.guess.copy(), case.guess.copy()
    elsewhere[0, 3] += 5000
    along[:2, 3] += 30
    for flag, points, guess in (
        ("too_few_points", ground[:10], case.guess),
        ("no_walls", ground, case.guess),
        ("one_wall_direction", np.vstack([ground, wall]), case.guess),
        ("no_overlap", case.points, elsewhere),
        ("poor_fit", case.points, along),
    ):
        found = jaxlidar.register_urban(points, survey, guess)
        assert flag in found.flags and found.reason and not found.trusted


def test_parts_of_real_strips(data):
    for points, cases in urban_cases.delft(data, 4, seed=5):
        survey = Survey.prepare(points)
        for case in cases:
            found = jaxlidar.register_urban(case.points, survey, case.guess)
            assert urban_cases.errors(found.pose, case.truth)[0] < 0.25
            found = jaxlidar.register_urban(case.points, survey)
            assert not found.trusted or urban_cases.errors(found.pose, case.truth)[0] < 0.5


def test_a_real_forest_is_found_by_its_crowns_and_its_mirror_image_is_not_trusted(data):
    above, (case,) = urban_cases.forest(data, 1, seed=0)
    found = jaxlidar.register_urban(case.points, above)
    assert found.trusted and urban_cases.errors(found.pose, case.truth)[0] < 0.6
    assert 0.02 < found.uncertainty < 0.5
    mirrored = above * (-1, 1, 1) + (2 * case.truth[0, 3], 0, 0)
    found = jaxlidar.register_urban(case.points, mirrored, case.guess)
    assert found.score > 0.7 and "near_rival" in found.flags


def write_tile(path, points, epsg):
    jaxlidar.write(path, Cloud(points, metadata={"crs": pyproj.CRS(epsg).to_wkt() if epsg else ""}))


def test_the_command_with_tiles_and_then_their_index(cli, town):
    points, _, (case, *_) = town
    for k, half in enumerate(np.array_split(points, 2)):
        write_tile(f"tiles/{k}.las", half, 32633)
    labels = np.arange(len(case.points), dtype=np.int32)
    jaxlidar.write(
        "map.ply", Cloud(case.points, {"label": labels}, np.tile((1.0, 0, 0), (len(labels), 1)))
    )
    np.savetxt("guess.txt", case.guess)
    first = "register-urban", "map.ply", "--initial", "guess.txt", "--out"
    assert (
        cli(*first, "a", "--to", "tiles/0.las", "--to", "tiles/1.las", "--save-index", "i.npz")[0]
        == 0
    )
    assert cli(*first, "b", "--to", "i.npz")[0] == 0
    pose, again = (jaxlidar.io.read_poses(f"{out}/poses_kitti.txt").poses[0] for out in "ab")
    assert (
        urban_cases.errors(pose, case.truth)[0] < 0.1 and urban_cases.errors(pose, again)[0] < 0.01
    )
    moved = laspy.read("a/map.laz")
    assert moved.header.parse_crs().to_epsg() == 32633 and np.array_equal(moved["label"], labels)
    np.testing.assert_allclose(moved.xyz, urban_cases.moved(pose, case.points), atol=1e-3, rtol=0)
    np.testing.assert_allclose(moved["NormalY"], pose[1, 0], atol=1e-6)
    (report,) = json.loads(Path("b/result.json").read_text())["scans"]
    assert report["score"] > 0.9 and 0 < report["uncertainty"] < 0.1


def test_a_survey_in_feet_gives_the_same_place(town, tmp_path):
    points, _, (case, *_) = town
    foot = 1200 / 3937
    write_tile(tmp_path / "feet.las", points / foot, 2263)
    survey = Survey.prepare(tmp_path / "feet.las")
    found = jaxlidar.register_urban(case.points, survey, case.guess)
    assert found.trusted and urban_cases.errors(found.pose, case.truth)[0] < 0.1
    own = survey.pose_in_own_units(found.pose)
    np.testing.assert_allclose(own[:3, 3], case.truth[:3, 3] / foot, rtol=0, atol=0.3)


@pytest.mark.parametrize(
    "epsg, scale, cause",
    [
        (4326, 1e-5, "in degrees"),
        (None, 1e-5, "in degrees"),
        (2263, 1, "another reference"),
        (32632, 1, "another reference"),
    ],
)
def test_surveys_in_other_units_are_refused_by_name(tmp_path, rng, epsg, scale, cause):
    write_tile(tmp_path / "a.las", rng.uniform(1, 99, (500, 3)), 32633)
    write_tile(tmp_path / "b.las", rng.uniform(1, 99, (500, 3)) * (scale, scale, 1) + 4, epsg)
    with pytest.raises(InputError, match=f"b.las: .*{cause}"):
        Survey.prepare(tmp_path)


def test_index_versions(tmp_path, rng):
    content = {
        "origin": np.ones(3),
        "survey_points": np.float32(rng.uniform(0, 9, (50, 3))),
        "crs": "",
    }
    np.savez(tmp_path / "1.npz", format_version=1, **content)
    np.savez(tmp_path / "2.npz", format_version=3, **content)
    assert len(Survey.prepare(tmp_path / "1.npz").tiles.points) == 50
    with pytest.raises(InputError, match="upgrade jaxlidar"):
        Survey.prepare(tmp_path / "2.npz")
