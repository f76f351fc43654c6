import gc
import threading
import time
import types

import numpy as np
import pytest

import jaxlidar
from jaxlidar.host_poses import moved, planar_pose
from jaxlidar.workflows.localization import matcher
from jaxlidar.workflows.slam import mapper, tracker
from lib import rides
from lib import robustness_cases as cases

UTM = planar_pose(2.0, (412_345.0, 5_819_822.0))


@pytest.fixture(scope="module")
def nclt(data):
    """The scans, their poses, and a map of a part of the way out."""
    scans, truth, _ = cases.load(data, "nclt")
    points = np.vstack([moved(UTM @ truth[row], scans[row]) for row in range(270, 390, 2)])
    return scans, UTM @ truth, points


def assert_honest(found, truth):
    for one, pose in zip(found, truth, strict=True):
        error, sigma = np.linalg.norm((one.pose - pose)[:3, 3]), np.trace(one.covariance[:3, :3])
        assert error < 4 * np.sqrt(sigma) and one.matched != ("bridged" in one.report.flags)
        assert not one.matched or (error < 0.15 and sigma < 0.15**2)


def test_a_kidnapped_sensor_is_lost_and_then_found_again(nclt):
    scans, truth, points = nclt
    rows = [*range(512, 526), *range(570, 610)]
    localizer = jaxlidar.Localizer(points, truth[512], wait=True)
    found = [localizer.add(scans[row]) for row in rows]
    assert_honest(found, truth[rows])
    assert all(one.matched for one in found[:14] + found[-3:])
    assert any(one.follows_break for one in found[14:18]) and not found[18].matched
    pose, report = found[0]
    assert pose.shape == (4, 4) and report.name == "scan 0"


def test_a_start_outside_the_map_is_matched_once_it_is_inside(nclt):
    scans, truth, _ = nclt
    points = np.vstack([moved(truth[row], scans[row]) for row in range(280, 330, 2)])
    localizer = jaxlidar.Localizer(points, wait=True)
    found = [localizer.add(scans[row]) for row in range(505, 580)]
    assert_honest(found, truth[505:580])
    assert np.isinf(found[10].covariance[0, 0]) and found[-1].matched


def test_a_guess_at_a_place_that_only_looks_alike_is_no_match(nclt):
    scans, truth, points = nclt
    assert jaxlidar.Localizer(points, truth[533], voxel_size=0.8).add(scans[533]).matched
    assert not jaxlidar.Localizer(points, truth[519], voxel_size=0.8).add(scans[533]).matched


def test_one_search_is_not_believed_unless_the_next_agrees(nclt, monkeypatch):
    scans, truth, points = nclt
    answers = [truth[560], truth[560] @ planar_pose(0, (9, 0)), truth[560], truth[560]]
    monkeypatch.setattr(matcher.Matcher, "_found", lambda *_: answers.pop(0))
    localizer = jaxlidar.Localizer(points, wait=True)
    for row in range(560, 582):
        found = localizer.add(scans[row])
        assert not (found.matched and answers)
    assert found.matched


def test_neither_a_search_nor_a_load_holds_up_a_scan(nclt, monkeypatch):
    scans, truth, points = nclt
    go_on, waiting = threading.Event(), set()

    def held(work):
        def call(*args, **keywords):
            waiting.add(work.__name__)
            assert threading.current_thread() is not threading.main_thread() and go_on.wait(60)
            return work(*args, **keywords)

        return call

    localizer = jaxlidar.Localizer(points, truth[560] @ planar_pose(0.1, (2, 2)))
    localizer.add(scans[560])
    monkeypatch.setattr(matcher, "register_to", held(matcher.register_to))
    monkeypatch.setattr(matcher.FixedMap, "load", held(matcher.FixedMap.load))
    assert not any(localizer.add(scans[row]).matched for row in range(561, 570))
    go_on.set()
    deadline = time.monotonic() + 300
    while not (found := localizer.add(scans[569])).matched and time.monotonic() < deadline:
        time.sleep(0.05)
    assert_honest([found], truth[569:570])
    assert found.matched and waiting == {"register_to", "load"}


def held_bytes(root):
    """Of the lists and arrays that can be reached from an object, through no code."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.FunctionType):
            seen.add(id(item))
            total += item.nbytes if isinstance(item, np.ndarray) else 0
            total += 8 * len(item) if isinstance(item, list) else 0
            waiting += gc.get_referents(item)
    return total


def test_a_swung_sensor_is_matched_by_a_localizer_that_forgets(monkeypatch):
    monkeypatch.setattr(tracker, "MOST_REPLAYED", 25)
    monkeypatch.setattr(mapper, "MOST_REPLAYED", 25)
    ride, given, found, sizes = rides.ride("swing", scans=60), 0, [], []
    mapped, imu = jaxlidar.build_map(ride.clouds[:45], times=ride.stamps[:45]), ride.imu
    truth = ride.world_from_sensor(ride.stamps + mapped.times[0] - ride.stamps[0])
    localizer = jaxlidar.Localizer(moved(truth[0], mapped.cloud.points), truth[0], wait=True)
    for cloud, stamp in zip(ride.clouds, ride.stamps, strict=True):
        rows = slice(given, given := np.searchsorted(imu.times, stamp + 0.1))
        localizer.add_imu(imu.times[rows], imu.angular_velocity[rows], imu.acceleration[rows])
        found.append(localizer.add(cloud, stamp))
        sizes.append(held_bytes(localizer))
    assert all(one.matched for one in found[30:]) and localizer._tracker.odometer.imu.led == []
    assert np.abs([one.pose for one in found[30:]] - truth[30:]).max() < 0.02
    assert sizes[-1] - sizes[-10] < 200
    with pytest.raises(jaxlidar.InputError, match="keeps no scans"):
        localizer.result()
