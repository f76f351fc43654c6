"""Commands write back in the units and reference system that they were given."""

import csv
import json
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest

import jaxlidar
from jaxlidar import DepthModel, depth, sim
from jaxlidar.io.cloud import Cloud, Station
from lib import urban_cases

FOOT = 1200 / 3937
MODEL = DepthModel(depth.polynomial, np.array([0.0, -0.02]))


def write_in_feet(path, metres):
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.add_crs(pyproj.CRS("EPSG:2263+6360"))
    header.offsets, header.scales = np.round(metres[0] / FOOT), np.full(3, 1e-4)
    data = laspy.LasData(header)
    data.xyz = metres / FOOT
    data.write(path)


def codes(data):
    return [part.to_epsg() for part in data.header.parse_crs().sub_crs_list]


@pytest.fixture(scope="module")
def scan():
    points = next(iter(sim.simulate("room", scans=1))).points
    return points[points.any(axis=-1)].astype(float)


def test_a_survey_that_names_no_unit_is_given_one(cli, rng):
    jaxlidar.write("survey.las", rng.uniform(0, 100, (500, 3)))
    jaxlidar.write("few.pcd", rng.uniform(1, 9, (50, 3)))
    words = "register-urban few.pcd --to survey.las --survey-unit ft --save-index i.npz --out out"
    assert cli(*words.split())[0] == 3
    assert json.loads(Path("out/result.json").read_text())["units"] == ["ft"] * 3
    extent = np.ptp(jaxlidar.Survey.load("i.npz").tiles.points, axis=0)
    np.testing.assert_allclose(extent, 30.48, atol=1)


def test_register_urban_takes_and_gives_a_surveys_feet(cli):
    points, (case, *_), _ = urban_cases.simulated(4, 3, seed=3)
    write_in_feet("survey.las", points)
    jaxlidar.write("street.pcd", case.points)
    np.savetxt("guess.txt", np.column_stack([case.guess[:3, :3], case.guess[:3, 3] / FOOT]))
    words = "register-urban street.pcd --to survey.las --initial guess.txt --out out"
    assert cli(*words.split())[0] == 0
    pose, result = (
        np.loadtxt("out/poses_kitti.txt"),
        json.loads(Path("out/result.json").read_text()),
    )
    np.testing.assert_allclose(pose[3::4], case.truth[:3, 3] / FOOT, rtol=0, atol=0.4)
    assert result["units"] == ["us-ft"] * 3 and result["scans"][0]["pose"][0][3] == pose[3]
    moved = laspy.read("out/street.laz")
    expected = case.points / FOOT @ pose.reshape(3, 4)[:, :3].T + pose[3::4]
    np.testing.assert_allclose(moved.xyz, expected, rtol=0, atol=0.01)
    assert codes(moved) == [2263, 6360]


def test_correct_applies_a_model_in_metres_to_a_scan_in_feet(cli, scan):
    write_in_feet("a.las", scan)
    MODEL.save("model.json")
    assert cli("correct", "a.las", "--model", "model.json", "--out", "out")[0] == 0
    found, expected = laspy.read("out/a.las"), jaxlidar.correct(scan, MODEL)
    assert np.abs(expected - scan).mean() > 2e-3 > 10 * np.abs(found.xyz * FOOT - expected).mean()
    assert codes(found) == [2263, 6360]


def test_each_station_of_a_joined_cloud_is_corrected_from_its_own_place(scan):
    shifts = np.array([[0.0, 0, 0], [30, 5, 0]])
    stations = [Station(rows=len(scan), shape=None, viewpoint=(*s, 1, 0, 0, 0)) for s in shifts]
    cloud = Cloud(np.vstack(scan + shifts[:, None]), metadata={"stations": tuple(stations)})
    expected = np.vstack(jaxlidar.correct(scan, MODEL) + shifts[:, None])
    assert np.abs(jaxlidar.correct(cloud, MODEL).points - expected).mean() < 1e-4


def test_a_name_that_looks_like_a_formula_stays_text(cli, scan):
    table = np.zeros(len(scan), [(name, "f4") for name in ("x", "y", "z", "\t=1+1")])
    table["x"], table["y"], table["z"] = scan.T
    np.save("a.npy", table)
    assert cli("normals", "a.npy", "--out", "a.csv")[0] == 0
    assert "'\t=1+1" in next(csv.reader(Path("a.csv").read_text().splitlines()))
