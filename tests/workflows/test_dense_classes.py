"""The classes of the dense cloud's returns, and the rules of LAS 1.4 that its file keeps."""

import json
import shutil
import subprocess

import laspy
import numpy as np
import pyproj
import pytest
from laspy.header import GpsTimeType

import jaxlidar
from jaxlidar import Cloud, sim
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.simulation import as_clouds
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps.dense import write_dense
from jaxlidar.workflows.slam.maps.returns import Returns

CLASSES = np.uint8([1, 7, 18, 64, 65, 1])
POINTS = np.add((500_000.0, 5_800_000.0, 40.0), np.arange(18).reshape(6, 3))
STEPS = np.arange(6) / 100
UNIX, STANDARD = 1_700_000_000.0, 384_035_218.0  # 2023-11-14 22:13:20 UTC: week 2288, 252,818 s


def carried(step):
    """An office, with a post 0.6 m behind the sensor and two specks of dust; `truth` has their classes."""
    recording, clouds = sim.simulate("office", scans=8, step=step, noise=0.0, seed=2), []
    for index, cloud in enumerate(as_clouds(recording)):
        points, truth = cloud.points.copy(), np.ones(len(cloud), np.uint8)
        x, y, z = rays = points.T / cloud.distances
        is_post = (x < 0) & (np.abs(y) < 0.3)
        points[is_post], truth[is_post] = (rays[:, is_post] * (-0.6 / x[is_post])).T, 65
        for code, way in ((7, -1), (18, 1)) * (index == 3):
            row = np.argmax(x + way * z)
            points[row], truth[row] = 1.5 * rays[:, row], code
        clouds.append(Cloud(points, {"truth": truth}, shape=cloud.shape))
    return clouds, recording.poses


def written(path, fields=(), times=STEPS, clock=None, clean=False, **about):
    """The file of two equal scans, which came from LAS if they have a `clock`."""
    header = laspy.LasHeader()
    header.global_encoding.gps_time_type = clock or 0
    cloud = Cloud(POINTS, dict(fields), metadata={} if clock is None else {"las_header": header})
    poses = np.eye(4)[None].copy()
    poses[0, :3, 3] = POINTS[0]
    result = MapResult(poses, None, Cloud(POINTS, metadata=about), (), MapSettings())
    write_dense(
        path, [Returns(k, cloud, times, CLASSES, POINTS[0]) for k in (0, 1)], poses, result, clean
    )
    return laspy.read(path)


def test_the_carrier_and_dust_get_their_classes_and_are_no_obstacles(tmp_path):
    clouds, poses = carried(step=0.4)
    paths = {"dense": tmp_path / "a.las", "occupancy": tmp_path / "a.yaml"}
    result = jaxlidar.build_map(clouds, poses=poses, adjust=False, **paths)
    dense = laspy.read(paths["dense"])
    classes, truth = np.array(dense.classification), dense["truth"]
    assert np.mean(classes[truth == 65] == 65) > 0.99 and np.mean(classes[truth == 1] == 1) > 0.995
    assert classes[truth == 7].tolist() == [7] and classes[truth == 18].tolist() == [18]
    assert result.classes["carrier"] == np.sum(classes == 65) and result.classes["noise"] < 50
    grid = result.occupancy
    pixels = np.frombuffer((tmp_path / "a.pgm").read_bytes()[-np.prod(grid.size) :], np.uint8)
    columns, rows = ((dense.xyz[truth > 1, :2] - grid.origin) / grid.resolution).astype(int).T
    assert np.all(pixels.reshape(grid.size[::-1])[-1 - rows, columns] != 0) and grid.occupied > 500
    assert grid.sensor_height == pytest.approx(poses[0, 2, 3], abs=0.05)


def test_a_sensor_that_stands_still_keeps_its_surroundings(tmp_path):
    clouds, poses = carried(step=0.0)
    result = jaxlidar.build_map(clouds, poses=poses, adjust=False, dense=tmp_path / "a.las")
    assert result.classes["carrier"] == 0 and result.classes["moving"] < 100


def test_the_real_car_under_the_sensor_is_its_carrier(data, tmp_path):
    scans = list(jaxlidar.read_sequence(data / "nuscenes/scans").some(range(12)))
    poses = jaxlidar.io.read_poses(data / "nuscenes/poses.txt").poses[:12]
    jaxlidar.build_map(scans, poses=poses, adjust=False, dense=tmp_path / "a.las")
    dense = laspy.read(tmp_path / "a.las")
    ranges = np.linalg.norm(dense.xyz - poses[dense["scan"], :3, 3], axis=1)
    is_carrier = np.array(dense.classification) == 65
    assert is_carrier[ranges < 2].mean() > 0.95 and not is_carrier[ranges > 3].any()


@pytest.mark.parametrize(
    ("own", "clock", "stamp", "expected", "flag"),
    [
        (None, None, UNIX, STANDARD, GpsTimeType.STANDARD),
        (None, None, 1_315_964_785.0, 0.0, GpsTimeType.STANDARD),  # GPS second 1e9, 15 s ahead
        (None, None, 12.0, 12.0, GpsTimeType.WEEK_TIME),
        (None, GpsTimeType.STANDARD, 12.0, 12.0, GpsTimeType.WEEK_TIME),
        (STANDARD, GpsTimeType.STANDARD, 0.0, STANDARD, GpsTimeType.STANDARD),
        (5000.0, GpsTimeType.STANDARD, 0.0, 5000.0, GpsTimeType.STANDARD),
        (5000.0, GpsTimeType.WEEK_TIME, 0.0, 5000.0, GpsTimeType.WEEK_TIME),
        (UNIX, GpsTimeType.WEEK_TIME, 0.0, STANDARD, GpsTimeType.STANDARD),
        (UNIX * 1e9, None, UNIX, STANDARD, GpsTimeType.STANDARD),
    ],
)
def test_times_are_on_the_clock_that_the_header_names(tmp_path, own, clock, stamp, expected, flag):
    fields = {} if own is None else {"gps_time": own + STEPS}
    dense = written(tmp_path / "a.laz", fields, stamp + STEPS, clock)
    np.testing.assert_allclose(dense.gps_time[:6], expected + STEPS, 0, 1e-6)
    assert dense.header.global_encoding.gps_time_type == flag


def test_no_false_range_is_declared_and_returns_count_from_one(tmp_path):
    zeros = np.zeros(6, np.uint8)
    fields = {"ring": np.arange(6), "return_number": zeros, "number_of_returns": zeros}
    dense = written(tmp_path / "a.laz", fields)
    assert np.all(dense.return_number == 1) and np.all(dense.number_of_returns == 1)
    jaxlidar.write(tmp_path / "b.las", Cloud(POINTS, fields))
    for file in (dense, laspy.read(tmp_path / "b.las")):
        for extra in file.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs:
            assert not extra.options & (extra.MIN_BIT_MASK | extra.MAX_BIT_MASK)


def test_the_scans_own_classes_stay(tmp_path):
    own = {"classification": np.uint8([2, 0, 1, 6, 0, 7])}
    assert list(written(tmp_path / "a.las", own).classification[:6]) == [2, 7, 18, 6, 65, 7]
    assert list(written(tmp_path / "b.las", own, clean=True).classification) == [2, 2]
    other = written(tmp_path / "c.las", {"classification": 300 + np.arange(6)})
    assert list(other.classification[:6]) == list(CLASSES) and other["classification_raw"][0] == 300


@pytest.mark.skipif(not shutil.which("pdal"), reason="needs PDAL's command")
@pytest.mark.parametrize(("code", "unit"), [(25832, 1.0), (2263, 1200 / 3937)])
def test_pdal_reads_the_system_the_times_and_the_classes(tmp_path, code, unit):
    path, about = tmp_path / "a.laz", {"crs": pyproj.CRS(code).to_wkt(), "units": (unit,) * 3}
    written(path, times=UNIX + STEPS, **about)

    def info(*flags):
        run = subprocess.run(["pdal", "info", path, *flags], capture_output=True, check=True)
        return json.loads(run.stdout)

    header = info("--metadata")["metadata"]
    assert pyproj.CRS(header["srs"]["wkt"]).to_epsg() == code
    assert header["minor_version"] == 4 and header["global_encoding"] == 0b10001  # WKT; standard
    text = tmp_path / "a.csv"
    subprocess.run(["pdal", "translate", path, text], capture_output=True, check=True)
    table = np.genfromtxt(text, delimiter=",", names=True)[6:]
    assert np.array_equal(table["Classification"], CLASSES) and np.all(table["scan"] == 1)
    np.testing.assert_allclose(table["GpsTime"], STANDARD + STEPS, 0, 1e-3)
    np.testing.assert_allclose(table["Y"] * unit, POINTS[:, 1], 0, 1e-3)
