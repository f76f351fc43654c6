"""From a recording to a placed cloud and its accuracy statement, by the command."""

import json
import re

import laspy
import numpy as np
import pyproj
import pytest

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses, moved, scaled
from jaxlidar.io import read_poses
from jaxlidar.io.poses.files import write_poses
from lib import surveying
from tests.io.test_bags import Bag

ANTENNA = np.array([-0.3, 0.1, 0.2])


@pytest.fixture(scope="module")
def office():
    recording = sim.simulate("office", scans=24, step=1.0, noise=0.005)
    return [sweep.points[sweep.valid] for sweep in recording], recording.poses


@pytest.fixture
def bag(office, tmp_path):
    """With fixes, and beside it the scans' poses in a tilted frame."""
    (scans, poses), made = office, Bag("bag")
    status = made.store.types["sensor_msgs/msg/NavSatStatus"](2, 1)
    antennas = surveying.in_degrees(poses[:, :3, 3] + poses[:, :3, :3] @ ANTENNA)
    for index, (scan, (longitude, latitude, height)) in enumerate(
        zip(scans, antennas, strict=True)
    ):
        made.add_cloud("/points", 1.7e9 + index, scan)
        values = status, latitude, longitude, height, 1e-4 * np.eye(3).ravel(), 2
        made.add("/fix", "sensor_msgs/msg/NavSatFix", 1.7e9 + index, *values)
    write_poses(tmp_path, as_poses(np.array([3, 2, 1, 0.1, -0.15, 2.0])) @ poses)
    return made.write(tmp_path / "walk")


def found(folder):
    result = json.loads((folder / "result.json").read_text())
    page = re.sub(
        r"base64,[^\"]*|<script.*?</script>",
        "",
        (folder / "report.html").read_text("utf-8"),
        flags=re.S,
    )
    return result, read_poses(folder / "poses_kitti.txt").poses, page


def test_a_bags_fixes_place_the_dense_cloud(cli, office, bag, tmp_path):
    (scans, poses), flags = (
        office,
        ("--antenna", ",".join(map(str, ANTENNA)), "--dense", "--out", "placed"),
    )
    code, out, _ = cli(
        "map", bag, "--poses", tmp_path / "poses_kitti.txt", "--gnss", "/fix", *flags
    )
    result, written, page = found(tmp_path / "placed")
    assert code == 0 and "UTM zone 32N" in out and pyproj.CRS(result["crs"]).to_epsg() == 32632
    assert np.abs(written - surveying.poses_in_utm(poses))[:, :3, 3].max() < 0.02
    assert result["georeference"]["heights"] == "above the ellipsoid" and result["gravity"] == [
        0,
        0,
        -1,
    ]
    assert result["accuracy"]["fixes"]["used"] == 24 and result["accuracy"]["fixes"]["rmse"] < 0.02
    dense = laspy.read(tmp_path / "placed" / "dense.laz")
    own = dense.xyz[dense["scan"] == 20]
    assert dense.header.parse_crs().to_epsg() == 32632
    assert np.abs(own - surveying.in_utm(moved(poses[20], scans[20]))).max() < 0.06
    cloud = jaxlidar.read(tmp_path / "placed" / "map.ply").points
    assert (
        np.abs(np.quantile(cloud, [0, 1], axis=0) - np.quantile(dense.xyz, [0, 1], axis=0)).max()
        < 0.3
    )
    assert "no positional accuracy is claimed" in page and "2023-11-14" in page
    assert str(tmp_path) not in page and "walk.bag" in page and not re.search(r"\de\+\d", page)


def test_marks_that_were_picked_in_an_earlier_cloud_place_the_next(cli, office, bag, tmp_path):
    (scans, poses), given = office, ("--poses", tmp_path / "poses_kitti.txt")
    code, _, err = cli("map", bag, *given, "--level", "--out", "first")
    assert code == 0 and "--gnss /fix" in err
    earlier, rows = found(tmp_path / "first")[1], ["name;E;N;H;picked_x;picked_y;picked_z;role"]
    for index in range(0, 24, 2):
        point = scans[index][np.argmin(np.abs(np.linalg.norm(scans[index], axis=1) - 2.5))]
        place = surveying.in_utm(moved(poses[index], point[None]))[0] + np.array([0, 0.9, 0]) * (
            index == 6
        )
        numbers = ";".join(f"{x:.3f}" for x in (*place, *moved(earlier[index], point[None])[0]))
        rows.append(f"<b>{index};{numbers};{'check' if index % 8 == 4 else 'control'}")
    (tmp_path / "marks.csv").write_text("\n".join(rows))
    code, out, err = cli(
        "map", bag, *given, "--control", "marks.csv", "--crs", "EPSG:32632", "--out", "next"
    )
    result, written, page = found(tmp_path / "next")
    assert code == 0 and "control point <b>6 is left out" in err and "At 3 check points" in out
    assert np.abs(written - surveying.poses_in_utm(poses))[:, :3, 3].max() < 0.02
    assert (
        result["accuracy"]["check_points"]["rmse"]
        < 0.015
        > result["accuracy"]["leave_one_out"]["rmse"]
    )
    assert (
        "RMSE_H" in page and "not a full one" in page and "&lt;b&gt;6" in page and "<b>" not in page
    )


def test_a_system_labels_given_poses_in_its_units(cli, office, bag, tmp_path):
    (tmp_path / "feet").mkdir()
    in_feet = scaled(office[1], 1 / 0.3048)
    in_feet[:, :2, 3] += 1.33e7, 2.9e5
    write_poses(tmp_path / "feet", in_feet)
    path = tmp_path / "feet" / "poses_kitti.txt"
    code, *_ = cli(
        "map", bag, "--poses", path, "--reference", path, "--crs", "EPSG:2253", "--out", "out"
    )
    result, written, _ = found(tmp_path / "out")
    assert (
        code == 0 and result["units"] == ["ft"] * 3 and result["errors"]["unaligned"]["max"] < 1e-6
    )
    np.testing.assert_allclose(written, in_feet, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--crs EPSG:25832", "needs --gnss, --control"),
        ("--antenna 0,0,1", "there are no fixes"),
        ("--gnss /fix --antenna 0,1", "must be X,Y,Z"),
        ("--gnss /gps", "/fix"),
        ("--gnss /fix --crs EPSG:25832+7837", "de_bkg_gcg2016.tif"),
    ],
)
def test_what_cannot_place_a_map_is_refused_before_the_mapping(cli, bag, tmp_path, flags, message):
    code, _, err = cli("map", bag, *flags.split(), "--out", "out")
    assert code == 2 and message in err and not list(tmp_path.glob("out/*"))


def test_a_real_drive_lies_on_its_ins(data):
    folder = data / "kitti_gnss"
    antenna = read_poses(folder / "lidar_from_imu.txt").poses[0, :3, 3]
    result = jaxlidar.build_map(folder / "scans", gnss=folder / "gnss.csv", antenna=antenna)
    _, latitudes, longitudes, heights = np.loadtxt(folder / "gnss.csv", delimiter=",", skiprows=1).T
    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
    errors = result.poses[:, :3] @ (*antenna, 1) - np.column_stack(
        to_utm.transform(longitudes, latitudes, heights)
    )
    assert result.trusted and np.linalg.norm(errors, axis=1).max() < 0.15
