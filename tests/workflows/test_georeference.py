"""Fixes and control points as terms. Most runs here are paths with no scans, so only the steps hold them."""

import dataclasses
import itertools
import struct

import numpy as np
import pyproj
import pytest

from jaxlidar import Cloud, InputError
from jaxlidar.adjust.terms import pose_covariances
from jaxlidar.host_poses import as_poses, interpolated, motions, moved, planar_pose
from jaxlidar.io import Fixes, geodesy
from jaxlidar.metrics import ate
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.adjust.links import measured_poses
from jaxlidar.workflows.georeference import placing
from jaxlidar.workflows.georeference.sources import checked
from jaxlidar.workflows.inputs import Timing
from jaxlidar.workflows.slam.map_result import MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.maps.store import ScanStore
from lib import surveying

ANTENNA = (-0.6, 0.5, 0.6)
COUNT = 400
TIMES = 1.7e9 + 0.2 * np.arange(COUNT)
EVEN = np.linspace(5, COUNT - 5, 7).astype(int)


def chained(steps):
    return np.array(list(itertools.accumulate(steps, np.matmul, initial=np.eye(4))))


def path(bends=1.0, pace=1.5):
    """At an uneven speed, over hills."""
    k = np.arange(COUNT)
    headings = bends * (1.5 * np.sin(k / 45) + k / 150)
    speeds = pace * (1 + 0.3 * bends * np.sin(k / 17))
    places = np.cumsum(speeds * np.exp(1j * headings))
    level = np.array(
        [planar_pose(h, (p.real, p.imag)) for h, p in zip(headings, places, strict=True)]
    )
    level[:, 2, 3] = 3 * bends * np.sin(k / 60)
    return level @ as_poses(0.03 * bends * np.sin(np.outer(k, (0, 0, 0, 0.3, 0.11, 0))))


TRUTH = path()


def drafted(truth=TRUTH, drift=1.0, breaks=(), loops=()):
    """Its steps have the noise that their covariances say, and a bias that they do not."""
    errors = np.random.default_rng(0).normal(0, np.repeat([2e-3, 2e-5], 3), (len(truth) - 1, 6))
    errors += drift * np.array([1e-3, 0, 0, 0, 3e-5, 3e-5])
    for first, _ in breaks:
        errors[first] += (6, -3, 1, 0, 0, 0.9)
    poses = chained(motions(truth) @ as_poses(errors))
    result = MapResult(
        poses=poses,
        times=TIMES[: len(poses)],
        cloud=Cloud(np.zeros((0, 3))),
        scans=tuple(ScanReport(str(k), 1, True, 1.0, 0.0, ()) for k in range(len(poses))),
        settings=MapSettings(adjust=False, voxel_size=1.0, map_voxel_size=0.2),
        breaks=breaks,
        loops=loops,
    )
    covariances = pose_covariances(np.full(len(errors), 4e-3), 50)
    return Draft(result, PlacedScans(ScanStore(), Track.of(result), None), covariances)


def placed(draft, gnss=None, antenna=None, control=None, crs=surveying.CRS):
    timing = Timing(len(draft.poses), draft.result.times)
    sources = checked(timing, gnss, antenna, control, crs, has_poses=False, survey=None)
    about = placing.place(draft, sources)
    return placing.in_output_frame(draft.finished(), draft.problem.poses, sources, about)[0]


def fixes(truth=TRUTH, **options):
    return surveying.fixes(truth, ANTENNA, 1, **{"times": TIMES, "outage": 0.0} | options)


def errors_of(result, truth=TRUTH):
    return np.linalg.norm(result.poses[:, :3, 3] - surveying.in_utm(truth[:, :3, 3]), axis=1)


def sigmas_of(result):
    return np.array([scan.position_sigma for scan in result.scans])


def shifted(found, rows, metres):
    places = found.places.copy()
    places[rows, 2] += metres
    return dataclasses.replace(found, places=places)


def marks(tmp_path, scans=EVEN, checks=(), change=lambda places: places, truth=TRUTH):
    scans = np.append(scans, checks).astype(int)
    places = change(surveying.in_utm(truth[scans, :3, 3]))
    is_check = np.arange(len(scans)) >= len(scans) - len(checks)
    return surveying.write_marks(tmp_path / "marks.csv", scans, places, is_check)


def says(result, words):
    return any(words in notice for notice in result.notices)


def test_good_fixes_take_out_drift_through_outliers_and_an_outage():
    draft = drafted()
    assert ate(draft.poses, TRUTH) > 0.2
    result = placed(draft, fixes(outage=60.0), ANTENNA)
    errors, report = errors_of(result), result.georeference.fixes
    assert errors.max() < 0.08 and np.mean(errors < 3 * sigmas_of(result)) > 0.9
    assert sigmas_of(result).max() > 0.08 > 2 * np.median(sigmas_of(result))  # in the outage
    assert 0.9 < report.used.mean() < 0.97 and np.abs(report.residuals[report.used]).max() < 0.3
    turns = np.linalg.solve(surveying.poses_in_utm(TRUTH), result.poses)[:, :3, :3]
    assert np.abs(turns - np.eye(3)).max() < 0.01  # the grid is turned by half a degree
    assert not result.fault and not result.notices and result.cloud.metadata["crs"]


def test_the_antenna_is_found_as_far_as_the_turns_show_it():
    result = placed(drafted(), fixes())
    report = result.georeference.fixes
    assert np.abs(report.antenna - ANTENNA)[:2].max() < 0.05 > report.antenna_sigma[:2].max()
    assert abs(report.antenna[2] - ANTENNA[2]) < 2 * report.antenna_sigma[2]
    assert says(result, "along its z") and np.all(errors_of(result) < 2 * sigmas_of(result))


@pytest.mark.parametrize("stated", [None, 0.02, 2.0])
def test_poor_fixes_place_the_map_and_do_not_bend_it_whatever_they_state(stated):
    draft, poor = drafted(drift=0.2), fixes(white=0.1, slow=1.5)
    before = ate(draft.poses, TRUTH)
    sigmas = None if stated is None else np.full((COUNT, 2), stated)
    result = placed(draft, dataclasses.replace(poor, sigmas=sigmas))
    assert ate(result.poses, surveying.poses_in_utm(TRUTH)) < 1.1 * before + 0.05
    assert sigmas_of(result).min() > 2 and np.all(errors_of(result) < sigmas_of(result))
    assert not result.fault


def test_fixes_count_by_the_grade_that_they_state():
    is_poor = np.arange(COUNT) % 200 > 60
    good, poor = fixes(), fixes(white=0.1, slow=1.0)
    places = np.where(is_poor[:, None], poor.places, good.places)
    sigmas = np.where(is_poor, 1.0, 0.02)[:, None] * (1, 2)
    result = placed(drafted(), Fixes(TIMES, places, sigmas), ANTENNA)
    assert errors_of(result)[~is_poor].max() < 0.1 and errors_of(result).max() < 0.7


def test_a_long_false_fix_is_left_out():
    result = placed(drafted(), shifted(fixes(), slice(100, 220), 1.2), ANTENNA)
    assert errors_of(result).max() < 0.2 and says(result, "the map contradicts")


def test_fixes_that_differ_between_two_tied_passes_do_not_tear_them_apart():
    angles = np.arange(COUNT) / 300 * 2 * np.pi
    truth = np.array([planar_pose(a + np.pi / 2, (70 * np.cos(a), 70 * np.sin(a))) for a in angles])
    draft = drafted(truth, drift=0.0, loops=((20, 320), (50, 350), (80, 380)))
    pairs, sigmas = np.array(draft.result.loops), np.full(3, 0.05)
    draft.tie(
        measured_poses(pairs, np.linalg.solve(*truth[pairs.T]), sigmas, sigmas, 1.0), draft.poses
    )
    drifting = shifted(fixes(truth), slice(None), np.clip(np.arange(COUNT) - 240, 0, 60) / 60)
    result = placed(draft, drifting, ANTENNA)
    assert np.abs(result.poses[300:, 2, 3] - result.poses[:100, 2, 3]).max() < 0.4
    assert sigmas_of(result)[350] > 0.4 < sigmas_of(result)[50]


@pytest.mark.parametrize(("late", "period"), [(18.0, 0), (0.13, 0), (18.0, 86400)])
def test_another_clock_is_found(late, period):
    instants = TIMES[0] + np.arange(0.05, 79, 0.5)
    times = (instants + late) % period if period else instants + late
    found = fixes(interpolated(TIMES, TRUTH, instants), times=times)
    result = placed(drafted(), dataclasses.replace(found, period=period), ANTENNA)
    assert result.georeference.fixes.time_offset == pytest.approx(-late, abs=0.01)
    assert errors_of(result).max() < 0.15 and says(result, "added to their times")


def test_a_straight_road_says_what_it_cannot_show():
    truth = path(bends=0.0)
    result = placed(drafted(truth, drift=0.0), fixes(truth))
    assert all(says(result, words) for words in ("the roll", "clock", "along its x, y, z"))
    assert np.all(errors_of(result, truth) < 2 * sigmas_of(result))
    assert np.abs(result.poses[:, 2, :3] - (0, 0, 1)).max() < 0.05


def test_good_fixes_join_a_break_and_poor_ones_do_not():
    good, poor = (
        placed(drafted(breaks=((200, 204),)), own, ANTENNA) for own in (fixes(), fixes(slow=1.5))
    )
    assert not good.breaks and np.all(errors_of(good) < 3 * sigmas_of(good))
    assert np.delete(errors_of(good), [201, 202, 203]).max() < 0.1
    assert [k for k, scan in enumerate(good.scans) if scan.flags] == [201, 202, 203]
    assert poor.breaks == ((200, 204),) and errors_of(poor).max() < 8


def test_a_stretch_with_no_fixes_keeps_its_break():
    result = placed(
        drafted(breaks=((300, 301),)), shifted(fixes(), slice(290, None), np.nan), ANTENNA
    )
    assert result.breaks == ((300, 301),) and errors_of(result)[:290].max() < 0.1


@pytest.mark.parametrize("kind", ["another path", "in feet", "standing"])
def test_fixes_that_cannot_place_the_map_are_a_fault(kind):
    truth = path(pace=0.005) if kind == "standing" else TRUTH
    other = {"another path": path(bends=-0.4), "in feet": path(pace=1.5 / 0.3048)}.get(kind, truth)
    draft = drafted(truth, drift=0.0)
    before = draft.poses
    result = placed(draft, fixes(other, slow=1.0))
    assert result.georeference.fault and result.fault == result.georeference.fault
    assert kind == "standing" or (np.array_equal(result.poses, before) and not result.is_placed)


def test_control_takes_out_drift_and_check_points_only_measure(tmp_path):
    checks = np.arange(20, COUNT, 40)
    result = placed(drafted(), control=marks(tmp_path, checks=checks))
    assert errors_of(result).max() < 0.06 and not result.fault
    np.testing.assert_allclose(
        np.linalg.norm(result.georeference.residuals("check"), axis=1),
        errors_of(result)[checks],
        atol=1e-3,
    )
    assert np.abs(placed(drafted(), control=marks(tmp_path)).poses - result.poses).max() < 1e-3


def test_a_leave_one_out_residual_is_that_of_a_run_without_the_point(tmp_path):
    whole = placed(drafted(), control=marks(tmp_path)).georeference
    without = placed(drafted(), control=marks(tmp_path, EVEN[:-1], EVEN[-1:])).georeference
    expected = without.points[-1].residual
    assert np.linalg.norm(expected) > 0.05 > np.linalg.norm(whole.points[-1].residual)
    assert np.linalg.norm(whole.points[-1].leave_one_out - expected) < 0.3 * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("typo", [(0, 0.9, 0), (0, 0, 1.8), (-9000, 0, 0)])
@pytest.mark.parametrize("row", [3, 9])
def test_a_mistyped_point_is_named_and_left_out(tmp_path, typo, row):
    def mistyped(places):
        places[row] += typo
        return places

    result = placed(drafted(), control=marks(tmp_path, checks=[40, 90, 170, 300], change=mistyped))
    assert [point.name for point in result.georeference.points if not point.used] == [f"P{row + 1}"]
    assert says(result, f"P{row + 1} is left out") and errors_of(result).max() < 0.25
    assert not result.fault


def test_one_mistyped_point_of_three_is_a_fault_and_does_not_bend_the_map(tmp_path):
    table = marks(
        tmp_path, EVEN[::3], change=lambda places: places + np.outer([0, 1, 0], [5, 5, 0])
    )
    assert "do not fit" in placed(drafted(), control=table).fault


@pytest.mark.parametrize("given", [(0.6, -0.5, 0.6), (-0.6, 0.2, 0.6)])
def test_a_wrong_antenna_is_named_and_estimated(given):
    result = placed(drafted(), fixes(), given)
    assert (
        says(result, "contradict the given antenna") and not result.georeference.fixes.time_offset
    )
    assert np.abs(result.georeference.fixes.antenna - ANTENNA)[:2].max() < 0.05


def test_check_points_that_are_off_together_are_a_fault(tmp_path):
    table = marks(tmp_path, [], [40, 90, 170, 300], lambda places: places - (0, 0, 47))
    assert "4 of 4 check points are off, by 4" in placed(drafted(), fixes(), ANTENNA, table).fault


def test_control_sets_the_datum_of_the_fixes_and_shows_the_antenna(tmp_path):
    shift = np.array([0.6, -0.5, -47.0])
    table = marks(tmp_path, [50, 300], [170], lambda places: places + shift)
    result = placed(drafted(), fixes(), control=table)
    result.poses[:, :3, 3] -= shift
    assert errors_of(result).max() < 0.1 and says(result, "move the fixes") and not result.fault


def test_mirrored_control_does_not_turn_the_map_over(tmp_path):
    table = marks(tmp_path, change=lambda places: places[:, [1, 0, 2]])
    result = placed(drafted(), control=table, crs=None)
    assert "upside down" in result.fault and "swapped" in result.advice and not result.is_placed
    with pytest.raises(InputError, match=r"marks.csv.*swapped"):
        placed(drafted(), control=table)


def test_control_joins_a_break(tmp_path):
    result = placed(drafted(breaks=((220, 221),)), control=marks(tmp_path))
    assert not result.breaks and errors_of(result).max() < 0.3


@pytest.mark.parametrize(
    ("scans", "checks", "bends", "message"),
    [
        ([5, 300], [100, 200], 1.0, "too few control points: 2.*check points do not count"),
        ([5, 100, 300], [], 0.0, "in a line"),
    ],
)
def test_control_that_cannot_place_a_map_is_refused(tmp_path, scans, checks, bends, message):
    with pytest.raises(InputError, match=message):
        placed(drafted(), control=marks(tmp_path, scans, checks, truth=path(bends)))


def test_fixes_of_another_time_are_refused():
    with pytest.raises(InputError, match=r"has fixes from 1700003600 .* for scans from 1700000000"):
        placed(drafted(), fixes(times=TIMES + 3600))


@pytest.mark.parametrize(
    ("crs", "foot"), [("EPSG:32631", 1.0), ("+proj=utm +zone=32 +datum=WGS84 +units=ft", 0.3048)]
)
def test_the_projection_comes_after_the_solve(crs, foot):
    """Five degrees from its meridian, a zone stretches the path by a part in a thousand."""
    result = placed(drafted(drift=0.0), fixes(white=0.003, outliers=0.0), ANTENNA, crs=crs)
    degrees = surveying.in_degrees(TRUTH[:, :3, 3])
    expected = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*degrees[:, :2].T)
    assert np.abs(result.poses[:, :2, 3] - foot * np.transpose(expected)).max() < 0.02
    assert np.abs(result.poses[:, 2, 3] - degrees[:, 2]).max() < 0.02
    assert result.cloud.metadata["units"] == (foot,) * 3


def test_a_track_across_a_zones_edge_stays_in_one_zone():
    found = fixes()
    places = np.add(found.places, (6 - np.median(found.places[:, 0]) + 1e-5, 0, 0))
    result = placed(drafted(), dataclasses.replace(found, places=places), ANTENNA, crs=None)
    assert "zone 32N" in result.georeference.system and ate(result.poses, TRUTH) < 0.15


def test_heights_go_through_a_geoid_grid_or_are_refused(tmp_path):
    places = np.array([[8.4, 49.0, 150.0]])
    grid = tmp_path / "geoid.gtx"
    grid.write_bytes(struct.pack(">4d2i4f", 48, 8, 2, 2, 2, 2, *[47.5] * 4))
    wkt = geodesy.named_system(f"+proj=utm +zone=32 +datum=WGS84 +geoidgrids={grid} +vunits=m")
    assert geodesy.projected(places, "ellipsoid", wkt, "f").places[0, 2] == pytest.approx(102.5)
    assert geodesy.projected(places, "geoid", wkt, "f").places[0, 2] == 150
    with pytest.raises(InputError, match="does not say what its heights are"):
        geodesy.projected(places, "", wkt, "f")
    grid.unlink()
    wkt = geodesy.named_system("+proj=utm +zone=32 +datum=WGS84 +geoidgrids=absent.gtx +vunits=m")
    with pytest.raises(InputError, match=r"no geoid grid.*absent.gtx"):
        geodesy.projected(places, "ellipsoid", wkt, "f")


def test_a_scans_affine_is_the_projection_nearby():
    frame = geodesy.LocalFrame(
        geodesy.named_system("EPSG:32631"), np.array([9e5, 5.44e6, 800]), "f"
    )
    pose, points = planar_pose(1.0, (3000, -2000)), 100 * np.eye(3)
    exact = frame.to_output(moved(pose, points))
    assert np.abs(moved(frame.affines(pose[None])[0], points) - exact).max() < 2e-3


@pytest.mark.parametrize(
    ("crs", "message"),
    [
        ("EPSG:4326", "no projected"),
        ("UTM", "not known"),
        ("EPSG:3857", "a metre measures 1.5"),
        ("EPSG:32617", "outside"),
    ],
)
def test_a_system_that_cannot_hold_the_map_is_refused(crs, message):
    with pytest.raises(InputError, match=message):
        placed(drafted(), fixes(), crs=crs)
