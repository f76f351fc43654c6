import ctypes

import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs import known

import jaxlidar
from jaxlidar import Cloud, InputError, Survey
from jaxlidar.workflows.urban.registration import placed

FOOT, US_FOOT = 0.3048, 1200 / 3937
NEW_YORK, UTM = (987000, 210000, 50), (512000, 5419000, 50)
# New York's Long Island zone, spelled out: a Lambert cone with two parallels on NAD83.
LAMBERT = {1024: 1, 2048: 4269, 3072: 32767, 3075: 8, 3078: 41 + 1 / 30, 3079: 40 + 2 / 3}
LAMBERT |= {3084: -74.0, 3085: 40 + 1 / 6, 3087: 0.0}


def tile(path, corner, system=None):
    """Writes a LAS file with laspy alone; `system` is a WKT, GeoTIFF keys, or both and the WKT bit."""
    header = laspy.LasHeader(point_format=1, version="1.2")
    header.scales, header.offsets = np.full(3, 0.001), np.array(corner, float)
    if isinstance(system, tuple):
        text, system, header.global_encoding.wkt = system
        header.vlrs.append(known.WktCoordinateSystemVlr(text))
    if isinstance(system, dict):
        directory, doubles = known.GeoKeyDirectoryVlr(), known.GeoDoubleParamsVlr()
        directory.geo_keys = []
        for key, value in system.items():
            where = (34736, 1, len(doubles.doubles)) if isinstance(value, float) else (0, 1, value)
            directory.geo_keys.append(known.GeoKeyEntryStruct(key, *where))
            doubles.doubles.append(ctypes.c_double(value))
        directory.geo_keys_header.number_of_keys = len(system)
        header.vlrs.extend([directory, doubles])
    elif system:
        header.vlrs.append(known.WktCoordinateSystemVlr(system))
    data = laspy.LasData(header)
    data.xyz = np.random.default_rng(0).uniform(0, 30, (200, 3)) + corner
    data.write(path)
    return laspy.read(path).xyz


def wkt(code, version="WKT1_GDAL"):
    return pyproj.CRS(code).to_wkt(version)


def solid(code):
    return pyproj.CRS(code).to_3d().to_wkt()


@pytest.mark.parametrize(
    "system, corner, across, up, expected",
    [
        (wkt(2263), NEW_YORK, US_FOOT, US_FOOT, 2263),
        (wkt("EPSG:2263+5703"), NEW_YORK, US_FOOT, 1, "EPSG:2263+5703"),
        (wkt("EPSG:26918+6360", "WKT1_ESRI"), UTM, 1, US_FOOT, "EPSG:26918+6360"),
        (wkt(2154), (0, 0, 0), 1, 1, 2154),
        ({3072: 2994}, (636000, 849000, 400), FOOT, FOOT, 2994),
        ({3072: 32118, 3076: 9003}, NEW_YORK, US_FOOT, US_FOOT, 2263),
        ({3072: 26918, 4096: 6360}, UTM, 1, US_FOOT, "EPSG:26918+6360"),
        ({3072: 26918, 4096: 5703, 4099: 9003}, UTM, 1, US_FOOT, "EPSG:26918+6360"),
        ({3072: 26918, 4096: 5103}, UTM, 1, 1, "EPSG:26918+5703"),
        ({3072: 2263, 4096: 5103}, NEW_YORK, US_FOOT, US_FOOT, "EPSG:2263+6360"),
        ({3072: 32118, 3076: 9003, 4098: 5103}, NEW_YORK, US_FOOT, US_FOOT, "EPSG:2263+6360"),
        ({3072: 2263, 4096: 5103, 4099: 9001}, NEW_YORK, US_FOOT, 1, "EPSG:2263+5703"),
        ((wkt(32118), {3072: 2263}, False), NEW_YORK, US_FOOT, US_FOOT, 2263),
        ((wkt(26917), {3072: 26918}, False), UTM, 1, 1, 26918),
        ((wkt(32118), {3072: 32767, 3076: 9003}, False), NEW_YORK, US_FOOT, US_FOOT, None),
        ((wkt("EPSG:26918+6360"), {3072: 26918}, False), UTM, 1, US_FOOT, "EPSG:26918+6360"),
        ((wkt(26918), {3072: 2263}, True), UTM, 1, 1, 26918),
        ({3072: 28992, 4096: 5709}, (85000, 447000, 0), 1, 1, 7415),
        ({1024: 1, 2048: 4269, 3072: 32767, 3074: 16018, 3076: 9001}, UTM, 1, 1, 26918),
        (LAMBERT | {3076: 9001, 3086: 3e5}, (3e5, 6e4, 0), 1, 1, 32118),
        (LAMBERT | {3076: 9003, 3086: 984250.0}, NEW_YORK, US_FOOT, US_FOOT, 2263),
        ({1024: 1, 2048: 4269, 3072: 32767, 3076: 9001}, UTM, 1, 1, None),
        ({1024: 1, 3072: 32767, 3076: 9002, 4099: 9001}, UTM, FOOT, 1, None),
        ('PROJCS["cut short",UNIT["Foot_US",0.30480061]', UTM, US_FOOT, US_FOOT, None),
        (solid(25832), UTM, 1, 1, solid(25832)),
        (solid(28992), (85000, 447000, 0), 1, 1, solid(28992)),
        (wkt(5516, "WKT2_2019"), (-5740000, -6040000, 200), 1, 1, 5516),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_system_is_converted_and_kept(tmp_path, system, corner, across, up, expected):
    stored, units = tile(tmp_path / "a.las", corner, system), (across, across, up)
    cloud = jaxlidar.read(tmp_path / "a.las")
    np.testing.assert_allclose(cloud.points, stored * units, rtol=1e-12)
    jaxlidar.write(tmp_path / "b.las", cloud)
    np.testing.assert_array_equal(laspy.read(tmp_path / "b.las").xyz, stored)

    Survey.prepare(tmp_path / "a.las").save(tmp_path / "index.npz")
    survey = Survey.load(tmp_path / "index.npz")
    assert survey.units == units and np.abs(survey.origin - cloud.points[0]).max() < 31
    jaxlidar.write(tmp_path / "c.las", placed(Cloud(cloud.points), np.eye(4), survey.crs))
    moved = laspy.read(tmp_path / "c.las")
    np.testing.assert_allclose(moved.xyz, stored, rtol=0, atol=1e-4)
    np.testing.assert_allclose(jaxlidar.read(tmp_path / "c.las").points, cloud.points, atol=1e-4)
    if expected:
        assert moved.header.parse_crs().equals(pyproj.CRS(expected), ignore_axis_order=True)


@pytest.mark.parametrize(
    "system, corner, cause",
    [
        (wkt(3857), (485000, 6800000, 0), "Web Mercator.*measures 1.62"),
        ({3072: 3857}, (485000, 1000, 0), "Web Mercator"),
        (wkt(3395), (485000, 6800000, 0), "World Mercator.*measures 1.6"),
        (wkt(3034), (4e6, 2.6e6, 0), "LCC Europe.*measures 0.97"),
        ({3072: 3979}, (0, 1.5e6, 0), "Canada Atlas.*measures 0.97"),
        (wkt(3031), (1e5, 1e5, 0), "Antarctic.*measures 0.97"),
        (wkt(3413), (2e5, -1e6, 0), "NSIDC.*measures 0.98"),
        ({1024: 2}, (4, 52, 0), "in degrees"),
        (wkt(4978), (3924000, 301000, 5002000), "earth-centred"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_coordinates_that_are_no_lengths_are_named(tmp_path, system, corner, cause):
    tile(tmp_path / "a.las", corner, system)
    with pytest.raises(InputError, match=f"a.las: .*{cause}.*reproject"):
        Survey.prepare(tmp_path / "a.las")


def test_a_unit_given_by_hand_and_poses_in_it(tmp_path):
    stored = tile(tmp_path / "a.las", NEW_YORK)
    survey = Survey.prepare(tmp_path / "a.las", unit="us-ft")
    pose = np.eye(4)
    pose[:3, 3] = stored[0] * US_FOOT
    np.testing.assert_allclose(survey.pose_in_own_units(pose)[:3], np.c_[np.eye(3), stored[0]])
    np.testing.assert_allclose(survey.pose_in_metres(survey.pose_in_own_units(pose)), pose)
    tile(tmp_path / "b.las", NEW_YORK, wkt(2263))
    with pytest.raises(InputError, match=r"b\.las: .*some name no reference system"):
        Survey.prepare(tmp_path)


@pytest.mark.parametrize("ending", ["las", "ply", "pcd", "csv", "xyz", "npy"])
def test_every_format_is_written_in_the_unit_that_was_read(tmp_path, ending):
    (tmp_path / "in.csv").write_text("X (US ft),Y (US ft),Z (m)\n987000.123,210000.7,5.1\n")
    cloud = jaxlidar.read(tmp_path / "in.csv")
    np.testing.assert_allclose(cloud.points, [[987000.123 * US_FOOT, 210000.7 * US_FOOT, 5.1]])
    jaxlidar.write(tmp_path / f"a.{ending}", cloud)
    stored = jaxlidar.read(tmp_path / f"a.{ending}", unit="m").points
    np.testing.assert_allclose(stored, [[987000.123, 210000.7, 5.1]], rtol=0, atol=1e-9)
    if ending != "npy":  # which has no place for a unit
        np.testing.assert_allclose(jaxlidar.read(tmp_path / f"a.{ending}").points, cloud.points)


def test_real_files_in_feet_and_with_their_own_projection(data):
    for name, unit in ("autzen.las", FOOT), ("test1_4.las", US_FOOT), ("plane.laz", 1):
        path = data / "formats/laspy" / name
        np.testing.assert_allclose(jaxlidar.read(path).points, laspy.read(path).xyz * unit)
    assert "Lambert Conic" in Survey.prepare(data / "formats/laspy/plane.laz").crs


def test_unix_times_become_the_standard_time_of_las(tmp_path):
    jaxlidar.write(tmp_path / "a.las", jaxlidar.Cloud(np.eye(3), {"gps_time": np.full(3, 1.7e9)}))
    stored = laspy.read(tmp_path / "a.las")
    assert stored.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
    assert stored.gps_time[0] == 1.7e9 - 315964800 + 18 - 1e9


@pytest.mark.parametrize("row", ["mm;mm;mm;-", "[mm];[mm];[mm]"])
def test_a_row_of_units_under_a_clouds_header(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"x;y;z;class\n{row}\n1500,5;2;3;1\n")
    np.testing.assert_allclose(jaxlidar.read(tmp_path / "a.csv").points, [[1.5005, 0.002, 0.003]])
