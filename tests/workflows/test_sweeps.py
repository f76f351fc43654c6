import numpy as np
import pytest

import jaxlidar
from jaxlidar import Cloud, InputError
from jaxlidar.beams.times import point_times
from jaxlidar.workflows.slam.sweeps import SweepClock

SHARES = np.linspace(0, 1, 2001)
SECONDS, PHASES = 0.1 * SHARES, SHARES - 0.5
POINTS = 5 * np.column_stack([np.cos(6.27 * SHARES), np.sin(6.27 * SHARES), 0 * SHARES])
STAMPS = 1_699_999_199.65 + 0.1 * np.arange(10)  # the hour ends in the fourth sweep


def followed(clouds, stamps=None, primed=True, mode="times", share=1.0):
    clock = SweepClock(mode, stamps)
    scans = clock.primed(clouds) if primed else clouds
    found = [(clock.phases(cloud, share), clock.middle) for cloud in scans if len(cloud)]
    return [phases for phases, _ in found], [middle for _, middle in found], clock.reason


def sec_and_nsec(stamp):
    seconds, fraction = np.divmod(stamp + SECONDS, 1)
    return {"time_sec": np.uint32(seconds), "time_nsec": np.uint32(fraction * 1e9)}


@pytest.mark.parametrize("primed", [True, False])
@pytest.mark.parametrize(
    ("fields", "middle"),
    [
        (lambda _: {"t": np.uint32(SECONDS * 1e9)}, 0.05),
        (lambda _: {"time": np.float32(SECONDS - 0.1)}, -0.05),
        (lambda _: {"scalar_Time": 100 * PHASES}, 0.0),
        (lambda stamp: {"timestamp": stamp + SECONDS}, 0.05),
        (lambda stamp: {"timestamp": np.uint64((stamp + SECONDS - 0.1) * 1e9)}, -0.05),
        (lambda stamp: {"time": (stamp + SECONDS - 0.1) % 3600}, -0.05),
        (lambda stamp: {"time": np.uint32((stamp + SECONDS) % 3600 * 1e6)}, 0.05),
        (lambda stamp: {"t": np.int64((stamp - STAMPS[0] + SECONDS + 3.5) * 1e9) % 2**32}, 0.05),
        (sec_and_nsec, 0.05),
    ],
)
def test_every_clock_gives_the_same_phases_and_its_own_middle(fields, middle, primed):
    clouds = [Cloud(POINTS, fields(stamp)) for stamp in STAMPS]
    clouds[5] = Cloud(np.zeros((0, 3)))
    phases, middles, _ = followed(clouds, STAMPS, primed)
    np.testing.assert_allclose(phases, [PHASES] * 9, atol=1e-3)
    np.testing.assert_allclose(middles, middle, atol=1e-4)


@pytest.mark.parametrize("primed", [True, False])
@pytest.mark.parametrize("stamps", [None, STAMPS])
@pytest.mark.parametrize("wrong", [3.6, 0.3, -3600, np.nan, np.inf, 1e30])
@pytest.mark.parametrize("row", [0, 8])
def test_outliers_take_their_neighbours_times(row, wrong, stamps, primed):
    clouds = [Cloud(POINTS, {"time": SECONDS.copy()}) for _ in STAMPS]
    clouds[row].fields["time"][700:716] = wrong
    phases, middles, _ = followed(clouds, stamps, primed)
    np.testing.assert_allclose(phases, [PHASES] * 10, atol=0.005)
    np.testing.assert_allclose(middles, 0.05, atol=1e-4)
    np.testing.assert_allclose(point_times(clouds[row]), SECONDS, atol=5e-4)


@pytest.mark.parametrize("stamps", [None, STAMPS])
@pytest.mark.parametrize("rows", [240, 20])
def test_a_short_first_scan_settles_nothing(rows, stamps):
    ticks = np.uint32(SECONDS * 1e9)
    clouds = [Cloud(POINTS[:rows], {"t": ticks[:rows]}), *[Cloud(POINTS, {"t": ticks})] * 9]
    for primed in (False, True):
        phases, _, _ = followed(clouds, stamps, primed)
        np.testing.assert_allclose(phases[1:], [PHASES] * 9, atol=1e-3)
    np.testing.assert_allclose(phases[0], PHASES[:rows], atol=1e-3)


def test_a_real_capture_that_starts_late(data):
    pytest.importorskip("ouster.sdk")
    scans = jaxlidar.read_sequence(data / "formats/users/ouster_starts_late.pcap")
    clouds = list(scans)
    assert point_times(clouds[0]).max() == pytest.approx(0.0124, abs=1e-4)
    phases, _, _ = followed(clouds)
    spans = [np.ptp(some[cloud.valid]) for some, cloud in zip(phases, clouds, strict=True)]
    assert spans == pytest.approx([0.124, 1, 1], abs=0.005)


@pytest.mark.parametrize("mode", ["times", "azimuth"])
@pytest.mark.parametrize("steps", [[2, 3, 2, 4, 2], [50, 41, 50, 75, 50]])
def test_a_keyframes_sweep_is_a_part_of_the_interval(steps, mode):
    clouds = [Cloud(POINTS, {"time": SECONDS})] * 6
    phases, middles, _ = followed(clouds, 0.1 * np.cumsum([0, *steps]), mode=mode)
    np.testing.assert_allclose(np.multiply(phases, steps[0]), [PHASES] * 6, atol=3e-3)
    np.testing.assert_allclose(middles, 0.05)


def test_without_stamps_the_interval_is_a_turn_or_what_absolute_times_show():
    half = [Cloud(POINTS[:1001], {"time": SECONDS[:1001]})] * 3
    assert np.ptp(followed(half, share=0.5)[0]) == pytest.approx(0.5, abs=0.01)
    seen = np.abs(PHASES) > 0.25
    gap = [Cloud(POINTS[seen], {"time": SECONDS[seen]})] * 3
    assert np.ptp(followed(gap, share=0.5)[0]) == pytest.approx(1, abs=0.01)
    keyframes = [Cloud(POINTS, {"time": 1.7e9 + k / 2 + SECONDS}) for k in range(4)]
    assert np.ptp(followed(keyframes)[0]) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("fields", "mode", "reason"),
    [
        ({}, "times", "no times"),
        ({"time": 0 * SECONDS}, "times", "equal"),
        ({"time": np.float32(1.7e9 + 63.95 + SECONDS)}, "times", "equal"),
        ({"time": SECONDS % 0.0013}, "times", "start again"),
        ({"time": SECONDS}, "off", "switched off"),
    ],
)
def test_the_reason_for_no_phases(fields, mode, reason):
    phases, middles, found = followed([Cloud(POINTS, fields)] * 3, STAMPS, mode=mode)
    assert phases == [None] * 3 and middles == [0] * 3 and reason in found


def test_the_scans_before_a_bad_file_still_come():
    def clouds():
        yield from [Cloud(POINTS, {"time": SECONDS})] * 2
        raise InputError("2.pcd", "is cut short")

    scans = SweepClock("times", None).primed(clouds())
    assert len(next(scans)) and len(next(scans))
    with pytest.raises(InputError):
        next(scans)
