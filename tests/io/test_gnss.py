import datetime
import functools
import operator

import numpy as np
import pyproj
import pytest

from jaxlidar import InputError
from jaxlidar.io import Fixes, read_fixes, read_poses
from jaxlidar.io.survey_tiles import chunks_of
from jaxlidar.settings import ReadSettings

# From Saturday 2024-05-18 23:59:40 UTC: the GPS week ends two seconds later, and the day after 20.
START, WEEK, OF_WEEK = 1716076780.0, 2314, 604798.0
STEPS = np.arange(0, 30, 5.0)
TIMES = START + STEPS
PLACES = np.array([-0.51234567, -33.98765432, 61.25]) + STEPS[:, None] * (1e-5, 2e-5, 0.1)
LON, LAT, HEIGHT = PLACES.T
NONE = np.nan


def dates(shift=0, form="%Y-%m-%dT%H:%M:%S.%fZ"):
    return [datetime.datetime.fromtimestamp(t + shift, datetime.UTC).strftime(form) for t in TIMES]


def saved(folder, content, name="gnss.txt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def table(header, *columns, separator=","):
    columns = [np.broadcast_to(column, len(TIMES)).tolist() for column in columns]
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def assert_is_the_track(fixes, heights, period=0, lower=0, rows=slice(None)):
    np.testing.assert_allclose(fixes.places[:, :2], PLACES[rows, :2], atol=1e-8, rtol=0)
    np.testing.assert_allclose(fixes.places[:, 2], HEIGHT[rows] - lower, atol=1e-3)
    whole = period and period * np.round((START - fixes.times[0]) / period)
    np.testing.assert_allclose(fixes.times + whole, TIMES[rows], atol=1e-5, rtol=0)
    assert (fixes.heights, fixes.period, fixes.is_geographic) == (heights, period, True)


@pytest.mark.parametrize(
    "header, columns, period",
    [
        ("time", [TIMES], 0),
        ("timestamp", [np.int64(TIMES) * 1000], 0),
        ("utime", [np.int64(TIMES) * 10**6], 0),
        ("Time [ns]", [TIMES * 1e9], 0),
        ("sec,nanosec", [TIMES - 1, 10**9], 0),
        ("%time,field.header.stamp", [TIMES * 1e9 + 5e8, TIMES * 1e9], 0),
        ("%time,field.header.stamp", [TIMES * 1e9, 0], 0),
        ("time (UTC)", [dates()], 0),
        ("datetime", [dates(7200, "%Y-%m-%d %H:%M:%S+02:00")], 0),
        ("date,time", [dates(0, "%Y/%m/%d,%H:%M:%S")], 0),
        ("utc", [dates(0, "%H:%M:%S.%f")], 86400),
        ("GPST", [dates(18, "%Y/%m/%d %H:%M:%S")], 0),
        ("gps_week,gps_seconds", [WEEK + (STEPS > 2), (OF_WEEK + STEPS) % 604800], 0),
        ("week,iTOW", [WEEK + (STEPS > 2), (OF_WEEK + STEPS) % 604800 * 1000], 0),
        ("tow", [(OF_WEEK + STEPS) % 604800], 604800),
        ("GPSTime", [(OF_WEEK + STEPS) % 604800], 604800),
        ("gps_time", [WEEK * 604800 + OF_WEEK + STEPS], 0),
        ("gps_time", [WEEK * 604800 + OF_WEEK + STEPS - 1e9], 0),
    ],
)
def test_every_clock_of_a_table_becomes_unix_time(tmp_path, header, columns, period):
    path = saved(tmp_path, table(f"{header},lat,lon,alt", *columns, LAT, LON, HEIGHT))
    assert_is_the_track(read_fixes(path), "", period)


def test_leap_seconds_are_those_of_the_date(tmp_path):
    rows = "2011-09-26 12:00:15,49,8,1\n2016-12-31 12:00:17,49,8,1\n2017-01-01 00:00:18,49,8,1"
    times = read_fixes(saved(tmp_path, f"GPST,lat,lon,h\n{rows}")).times
    expected = np.array(["2011-09-26T12", "2016-12-31T12", "2017-01-01T00"], "datetime64[s]")
    np.testing.assert_array_equal(times, expected.astype(float))


@pytest.mark.parametrize(
    "header, columns, heights",
    [
        ("Longitude,Latitude,Ellipsoidal height", (LON, LAT, HEIGHT), "ellipsoid"),
        ("lat_deg,lon_deg,hMSL,h_ell", (LAT, LON, 0, HEIGHT), "ellipsoid"),
        ("lat,lon,geoid_height,Height (m MSL)", (LAT, LON, 47, HEIGHT), "geoid"),
        ("lat,lon,orthometric_height [ft]", (LAT, LON, HEIGHT / 0.3048), "geoid"),
        ("lat (rad),lon (rad),z", (np.radians(LAT), np.radians(LON), HEIGHT), ""),
        ("lat,N/S,lon,E/W,height", (-LAT, "S", -LON, "W", HEIGHT), ""),
    ],
)
def test_a_header_names_the_coordinates_and_the_kind_of_height(tmp_path, header, columns, heights):
    path = saved(tmp_path, table(f"time,{header}", TIMES, *columns))
    assert_is_the_track(read_fixes(path), heights)


def test_a_european_spreadsheet_in_reverse_with_a_repeat_and_a_cut(tmp_path):
    header, *rows = table("t;lat;lon;h", TIMES, LAT, LON, HEIGHT, separator=";").split()
    content = "\r\n".join(["Drive 3", header, "s;deg;deg;m", *rows[::-1], rows[0], rows[1][:20]])
    fixes = read_fixes(saved(tmp_path, content.replace(".", ",").encode("utf-16")))
    assert_is_the_track(fixes, "")


def test_rows_with_no_fix_keep_their_place_in_a_grid_without_times(tmp_path):
    rows = "5400000.5 500000.25 9 4\n0 0 0 1\n5400001 500001 9 6\nnan nan nan 0\n5400002 500002 9 5"
    fixes = read_fixes(saved(tmp_path, f"# northing easting height quality\n{rows}"))
    expected = [[500000.25, 5400000.5, 9], *[[NONE] * 3] * 3, [500002, 5400002, 9]]
    np.testing.assert_array_equal(fixes.places, expected)
    np.testing.assert_array_equal(fixes.sigmas[[0, 4]], [[0.02, 0.04], [0.3, 0.6]])
    assert fixes.times is None and not fixes.is_geographic
    assert "3 of its 5 records are no fixes" in fixes.notices[-1]


ROS = "field.status.status," + ",".join(f"field.position_covariance{k}" for k in (0, 4, 8))


@pytest.mark.parametrize(
    "header, cells, sigmas",
    [
        (ROS, "0,1,7,9", (2, 3)),
        (ROS, "1,0,0,0", (1, 2)),
        (ROS, "0,0,0,0", None),
        ("sdn(m),sde(m),sdu(m),Q", "0.1,0.7,0.9,1", (0.5, 0.9)),
        ("sdn(m),sde(m),sdu(m),Q", "0,0,0,1", (0.02, 0.04)),
        ("hAcc [mm],vAcc [mm]", "14,30", (0.014, 0.03)),
        ("accuracy,fix_quality", "4,4", (4, 8)),
        ("Solution status", "RTK float", (0.3, 0.6)),
        ("status", "fix", None),
        ("status", "2", None),
    ],
)
def test_sigmas_are_stated_or_else_nominal(tmp_path, header, cells, sigmas):
    fixes = read_fixes(saved(tmp_path, table(f"lat,lon,alt,{header}", LAT, LON, HEIGHT, cells)))
    assert fixes.sigmas is None if sigmas is None else np.allclose(fixes.sigmas, sigmas)
    assert fixes.heights == "ellipsoid" * (header == ROS)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def nmea(has_dates=True, separations=("40.5",) * 6, qualities="444444"):
    lines = []
    for row, (clock, day) in enumerate(zip(dates(0, "%H%M%S.00"), dates(0, "%d%m%y"), strict=True)):
        lon, lat, height = np.abs(PLACES[row])
        at = f"{lat // 1:02.0f}{lat % 1 * 60:010.7f},S,{lon // 1:03.0f}{lon % 1 * 60:010.7f},W"
        about = f"{qualities[row]},12,0.8,{height - 40.5:.3f},M,{separations[row]},M,1.0,0000"
        lines += [f"GNGGA,{clock},{at},{about}", "GPGSV,1,1,01,05,40,083,46"]
        lines += [f"GPRMC,{clock},A,{at},0.1,10.0,{day},,,R"] * (has_dates and row in (1, 5))
        lines += [f"GNGST,{clock},1.2,0.8,0.1,12.0,0.1,0.7,0.9"] * (row == 2)
    return "".join(map(sentence, lines))


def test_nmea_through_midnight_with_and_without_dates(tmp_path):
    fixes = read_fixes(saved(tmp_path, nmea()))
    assert_is_the_track(fixes, "ellipsoid")
    np.testing.assert_allclose(fixes.sigmas[1:3], [[0.02, 0.04], [0.5, 0.9]])
    assert not fixes.notices
    assert_is_the_track(
        read_fixes(saved(tmp_path, nmea(False).encode("utf-16"))), "ellipsoid", 86400
    )


def test_nmea_heights_are_never_mixed(tmp_path):
    content = nmea(separations=["40.5"] * 5 + [""])
    assert_is_the_track(read_fixes(saved(tmp_path, content)), "geoid", lower=40.5)


def test_nmea_among_junk_and_rows_that_are_no_fixes(tmp_path):
    content = sentence("GPGGA,,,,,,0,00,99.99,,,,,,") + nmea(qualities="464744")
    content = content.replace("$GNGGA,000000.00,33", "$GNGGA,000000.00,34") + "$GNGGA,000010.00,33"
    fixes = read_fixes(
        saved(tmp_path, content.encode().replace(b"\n", b"\n\xb5b\x01\0$\xff"), "a.ubx")
    )
    assert_is_the_track(fixes, "ellipsoid", rows=[0, 2, 5])
    assert all(word in " ".join(fixes.notices) for word in ("2 sentences", "binary", "3 of its 6"))


def gpx(more="<geoidheight>40.5</geoidheight>"):
    points = "".join(
        f'<trkpt lon="{lon}" lat="{lat}">\n<ele>{height - 40.5}</ele><time>{date}</time>{more}'
        "<extensions><x:ele>0</x:ele></extensions></trkpt>\n"
        for (lon, lat, height), date in zip(PLACES, dates(), strict=True)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">'
        f'<wpt lat="1" lon="2"><ele>3</ele></wpt><trk><trkseg>{points}</trkseg></trk></gpx>'
    )


def test_gpx_whole_and_cut_short(tmp_path):
    assert_is_the_track(read_fixes(saved(tmp_path, gpx())), "ellipsoid")
    fixes = read_fixes(saved(tmp_path, gpx("<fix>dgps</fix>")[:-60]))
    assert_is_the_track(fixes, "geoid", lower=40.5, rows=slice(5))
    assert "cut short" in fixes.notices[0] and np.all(fixes.sigmas == (1, 2))


def pos(clock="GPST", form="deg", surface="ellipsoidal", separator="  "):
    when = dates({"GPST": 18, "UTC": 0, "JST": 9 * 3600}.get(clock, 0), "%Y/%m/%d %H:%M:%S.000")
    if clock == "week":
        clock, when = (
            "GPST",
            [f"{WEEK + (s > 2)}{separator}{(OF_WEEK + s) % 604800}" for s in STEPS],
        )
    names, place = ["latitude(deg)", "longitude(deg)", "height(m)"], [LAT, LON, HEIGHT]
    roots = [0.1, 0.7, 0.9, 0, 0, 0]
    if form == "dms":
        names[:2] = "latitude(d'\")", "longitude(d'\")"
        dms = [
            [f"-{a // 1:.0f} {a * 60 % 60 // 1:02.0f} {a * 3600 % 60:.5f}" for a in -x]
            for x in place[:2]
        ]
        place[:2] = dms
    elif form == "ecef":
        names = ["x-ecef(m)", "y-ecef(m)", "z-ecef(m)"]
        to_ecef = pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84").transform
        place = to_ecef(LON, LAT, HEIGHT)
        axes = np.array([to_ecef(*PLACES[0] + step) for step in np.diag([1e-6, 1e-6, 1])])
        axes -= to_ecef(*PLACES[0])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        cells = (axes.T @ np.diag([0.49, 0.01, 0.81]) @ axes)[
            [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
        ]
        roots = np.sign(cells) * np.sqrt(np.abs(cells))
    header = f"% program   : RTKPOST\n% (lat/lon/height=WGS84/{surface},Q=1:fix,2:float)\n%  "
    header += separator.join([f"{clock:20}", *names, "Q", "ns", "sdn(m)"])
    return table(header, when, *place, 1, 9, *roots, 1.0, 30.5, separator=separator)


@pytest.mark.parametrize(
    "arguments, heights",
    [
        ((), "ellipsoid"),
        (("UTC", "dms", "geodetic"), "geoid"),
        (("JST", "ecef"), "ellipsoid"),
        (("week", "deg", "ellipsoidal", ","), "ellipsoid"),
    ],
)
def test_rtklib_in_each_clock_and_form(tmp_path, arguments, heights):
    fixes = read_fixes(saved(tmp_path, pos(*arguments) + "2024/05/19 00:00:30.000 -33.9 -0.5 6"))
    assert_is_the_track(fixes, heights)
    np.testing.assert_allclose(fixes.sigmas, [[0.5, 0.9]] * 6, atol=1e-4)


def oxts():
    return [f"{lat} {lon} {h} {'0.1 ' * 20}0.25 0.02 4 10 5 5 6\n" for lon, lat, h in PLACES]


def test_oxts_by_any_of_its_folders_or_as_one_file(tmp_path):
    (data := tmp_path / "oxts/data").mkdir(parents=True)
    for row, line in enumerate(oxts()):
        saved(data, line, f"{row:010}.txt")
    saved(data.parent, "\n".join(dates(0, "%Y-%m-%d %H:%M:%S.000000000")), "timestamps.txt")
    for folder in (data, data.parent, tmp_path):
        assert_is_the_track(read_fixes(folder), "")
    fixes = read_fixes(saved(tmp_path, "".join(oxts())))
    np.testing.assert_array_equal(fixes.places, PLACES)
    assert fixes.times is None and np.all(fixes.sigmas == (0.25, 0.5))
    with pytest.raises(InputError, match="--gnss"):
        read_poses(data.parent)


@pytest.mark.parametrize(
    "content, cause",
    [
        (
            "1,49.1,8.2,116\n2,49.1,8.2,116",
            "add a first line such as time,latitude,longitude,height",
        ),
        ("time,lat,lon\n1,49,8", "has no heights"),
        ("time,lat,lon,alt\n1,49,8,\n2,49,8,", "has no heights"),
        ("time,lat,lon,alt\n1,0,0,0", "has no fix"),
        ("time,lat,lon,alt\n", "has no fix"),
        ("time,lat,lon,alt\n1,49,8,1\n2,4901.5,8,1", "line 3 has '4901.5' under 'lat'"),
        ("time,lat,lon,alt\n01/02/2024 10:00:00,49,8,1", "line 2 .* a date such as"),
        ("time,lat,lon,alt\n1,49,1,8,2,116", "line 2 has more cells"),
        (table("t,lat,lon,h", TIMES / 86400 + 25569, LAT, LON, 1), "count days"),
        (table("x,y,z", LON, LAT, HEIGHT), "seems to be in degrees"),
        (nmea(qualities="000000"), "has no fix"),
        (sentence("GPRMC,120000,A,4900.0,N,00800.0,E,0,0,010124,,"), "no whole GGA"),
        (gpx().replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx'), "entities"),
        (gpx().replace("ele>", "cmt>"), "has no heights"),
        (pos().replace("latitude(deg)", "e-baseline(m)"), "baselines"),
        (pos().split("\n", 3)[3], "needs one header .* GPST"),
        (pos() + pos(surface="geodetic"), "mixes"),
    ],
    ids=range(17),
)
def test_bad_files_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"gnss.txt.*{cause}"):
        read_fixes(saved(tmp_path, content))


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"times": TIMES[::-1]}, "must ascend"),
        ({"times": TIMES[1:]}, "shape"),
        ({"places": PLACES.T}, r"shape \(K, 3\)"),
        ({"places": PLACES * 1e4}, "in degrees"),
        ({"places": PLACES * NONE}, "no fix"),
        ({"sigmas": np.zeros((6, 2))}, "positive"),
        ({"heights": "msl"}, "'geoid'"),
    ],
)
def test_bad_arrays_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Fixes(**{"times": TIMES, "places": PLACES} | changes)


@pytest.mark.parametrize("name", ["nclt", "kitti_gnss"])
def test_real_tables(data, name):
    path = data / name / "gnss.csv"
    fixes, rows = read_fixes(path), np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(
        np.column_stack([fixes.times, fixes.places]), rows[:, [0, 2, 1, 3]]
    )


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.nmea", nmea()),
        ("a.gpx", gpx()),
        ("a.pos", pos("week")),
        ("a.txt", "".join(oxts())),
        ("a.csv", table("time,lat,lon,alt", TIMES, LAT, LON, HEIGHT)),
        ("a.csv", table("lat,lon,alt", LAT, LON, HEIGHT)),
        ("a.csv", table("time,easting,northing,height", TIMES, 5e5 + STEPS, 54e5, HEIGHT)),
        ("a.csv", table("t,x,y,z,sde,sdn,sdu,status", TIMES, STEPS, 5, HEIGHT, "0.01,0.01,0.02,1")),
        ("a.csv", "".join(f"{1.7e9 + k},49.00000{k},8.40000{k},110.5\n" for k in range(6))),
    ],
    ids=range(9),
)
def test_fixes_given_as_poses_or_as_a_survey_point_to_their_flag(tmp_path, name, content):
    with pytest.raises(InputError, match="--gnss"):
        read_poses(saved(tmp_path, content, name))
    with pytest.raises(InputError, match="--gnss"):
        list(chunks_of([tmp_path / name], ReadSettings()))


def test_poses_beside_degrees_and_surveys_with_times_still_read(tmp_path):
    header = "time,lat,lon,x,y,z,qx,qy,qz,qw,status"
    path = saved(tmp_path, table(header, TIMES, LAT, LON, STEPS, "0,0,0,0,0,1,4"))
    np.testing.assert_array_equal(read_poses(path).poses[:, 0, 3], STEPS)
    for remark in ("# origin lat 49.0 lon 8.4 alt 100 m", "# from lat and lon"):
        assert len(read_poses(saved(tmp_path, table(remark, TIMES, "1,0,0,0,0,0,1"))).poses) == 6
    path = saved(tmp_path, table("x,y,z,gps_time", STEPS, 5, HEIGHT, 4e5 + STEPS * 1e-5))
    assert len(next(chunks_of([path], ReadSettings())).points) == 6
