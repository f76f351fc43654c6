import contextlib
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlidar
from jaxlidar import InputError

SAMPLES = {0: 100, 1: 100, 2: 96, 3: 96, 4: 48, 5: 48, 7: 30, 8: 30}


def package(code, stamp, returns, device=0, clock=0):
    """Version 1.1. Returns are (depth in mm, zenith, azimuth in centidegrees), those of a ray alike."""
    body, tag, each = b"", b"\0" * (code > 1), max(96 // SAMPLES[code], 1)
    for index, (depth, zenith, azimuth) in enumerate(returns):
        if code in (5, 8):
            body += struct.pack("<HH", zenith, azimuth) * (index % each == 0) + struct.pack(
                "<I", depth
            )
        elif code in (1, 3):
            body += struct.pack("<IHH", depth, zenith, azimuth)
        else:
            body += struct.pack(
                "<3i", *np.rint(1e3 * positions([(depth, zenith, azimuth)])[0]).astype(int)
            )
        body += b"\x2a" + tag
    return struct.pack("<5BI2BQ", device, 5, 1, 1, 0, 0, clock, code, stamp) + body


def positions(returns):
    depth, zenith, azimuth = np.transpose(returns) * np.array(
        [[1e-3], [np.pi / 18000], [np.pi / 18000]]
    )
    return (
        depth * [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    ).T


def lvx(frames, version=(1, 1)):
    data = struct.pack("<16s4BIIB", b"livox_tech", *version, 0, 0, 0xAC0EA767, 50, 1)
    data += bytes(59 if version[0] == 1 else 63)
    for index, frame in enumerate(frames):
        data += struct.pack("<3Q", len(data), len(data) + 24 + len(frame), index) + frame
    return data


@given(code=st.sampled_from(sorted(SAMPLES)), seed=st.integers(0, 99))
def test_every_kind_of_package_survives(tmp_path, code, seed):
    rng, each = np.random.default_rng(seed), max(96 // SAMPLES[code], 1)
    returns = np.repeat(
        rng.integers(1, (90_000, 18_000, 36_000), (2 * SAMPLES[code], 3)), each, axis=0
    )
    returns[:, 0] += np.arange(len(returns))
    imu = struct.pack("<5BI2BQ6f", 0, 5, 1, 1, 0, 0, 0, 6, 0, *range(6))
    halves = np.split(returns, 2)
    (tmp_path / "a.lvx").write_bytes(lvx(package(code, k * 10**6, halves[k]) + imu for k in (0, 1)))
    cloud = jaxlidar.read(tmp_path / "a.lvx")
    np.testing.assert_allclose(cloud.points, positions(returns), atol=5.1e-4)
    assert set(cloud.fields["reflectivity"]) == {42}


@pytest.mark.parametrize("clock", [0, 3, 4])
def test_a_stream_is_cut_into_scans_across_the_wrap_of_its_clock(tmp_path, clock):
    def stamp(milliseconds):
        since = 3_599_900 + milliseconds
        return {
            0: since * 10**6,
            3: (since % 3_600_000 * 1000) << 32 | 0x0C010118,
            4: since % 1000 * 10**6,
        }[clock]

    returns = [(5000, 9000, 0)] * 100
    packages = [
        package(1, stamp(k), returns, 0, clock) + package(1, 0, returns, 1) for k in range(250)
    ]
    (tmp_path / "a.lvx").write_bytes(lvx(b"".join(packages[k : k + 50]) for k in range(0, 250, 50)))
    with pytest.raises(InputError, match="--topic: 0, 1"):
        jaxlidar.read_sequence(tmp_path / "a.lvx")
    scans = jaxlidar.read_sequence(tmp_path / "a.lvx", topic="0")
    assert [len(scan) for scan in scans] == [10_000, 10_000, 5000]
    assert np.diff(scans.times) == pytest.approx(0.1) and set(
        np.diff(scans[1].fields["timestamp"])
    ) == {10_000}


def test_lvx2(tmp_path):
    points = {1: struct.pack("<3i2B", 1500, -2, 3, 9, 0), 2: struct.pack("<3h2B", 150, -2, 3, 9, 0)}
    frame = b"".join(
        struct.pack("<BIBBQHBIB4x", 0, 77, 8, 0, 5, 0, k, len(p), 0) + p for k, p in points.items()
    )
    (tmp_path / "a.lvx2").write_bytes(lvx([frame], (2, 0)))
    np.testing.assert_allclose(
        jaxlidar.read(tmp_path / "a.lvx2").points, [(1.5, -0.002, 0.003), (1.5, -0.02, 0.03)]
    )


@given(
    version=st.sampled_from([1, 2]),
    edits=st.lists(st.tuples(st.integers(0, 190), st.binary(min_size=1, max_size=8)), max_size=3),
    length=st.none() | st.integers(0, 3000),
)
def test_any_bytes_give_scans_or_a_typed_error_in_little_memory(tmp_path, version, edits, length):
    one = struct.pack("<BIBBQHBIB4x3i2B", 0, 77, 8, 0, 5, 0, 1, 14, 0, 1500, -2, 3, 9, 0)
    frame = package(2, 0, [(5000, 9000, 0)] * 96) if version == 1 else 3 * one
    data = bytearray(lvx([frame] * 2, (version, version % 2)))
    for at, new in edits:
        data[at : at + len(new)] = new
    (tmp_path / "a.lvx").write_bytes(data[:length])
    tracemalloc.start()
    try:
        with contextlib.suppress(InputError):
            scans = list(jaxlidar.read_sequence(tmp_path / "a.lvx"))
            assert all(np.isfinite(scan.points).all() for scan in scans)
            assert sum(map(len, scans)) < len(data) / 8
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_wild_stamps_do_not_make_a_scan_of_each_point(tmp_path):
    frame = b"".join(package(1, k << 50, [(5000, 9000, 0)] * 100) for k in range(5))
    (tmp_path / "a.lvx").write_bytes(lvx([frame]))
    assert len(jaxlidar.read_sequence(tmp_path / "a.lvx", scan_seconds=0.001)) <= 10


def test_a_sensor_that_starts_late_is_not_lost(tmp_path):
    frames = [package(1, k * 10**6, [(5000 + k, 9000, 0)] * 100, k // 2) for k in range(3)]
    (tmp_path / "a.lvx").write_bytes(lvx(frames))
    with pytest.raises(InputError, match="--topic: 0, 1"):
        jaxlidar.read(tmp_path / "a.lvx")
    assert jaxlidar.read(tmp_path / "a.lvx", topic="1").points[0, 0] == pytest.approx(5.002)


def test_a_real_csv_of_livox_viewer(data):
    scans = jaxlidar.read_sequence(data / "formats/users/livox_viewer.csv")
    assert [len(scan) for scan in scans] == [24_041, 151]


def test_a_viewers_csv_without_its_stamps(tmp_path):
    (tmp_path / "a.csv").write_text("Timestamp Type,X,Y,Z,Reflectivity\n0,1,2,3,4\n")
    with pytest.raises(InputError, match="no column of numbers named 'timestamp'"):
        jaxlidar.read_sequence(tmp_path / "a.csv")


def test_livox_viewers_csv_is_one_cloud_or_many_scans(tmp_path):
    head = "Version,Slot ID,LiDAR Index,Rsvd,Error Code,Timestamp Type,Data Type,Timestamp,"
    head += "X,Y,Z,Reflectivity,Tag,Ori_x,Ori_y,Ori_z"
    rows = [
        f"5,7,1,0,0x0000000{k % 2},0,2,{10**12 + k // 100 * 10**6},{k / 1000 + 1},2,3,9,0,1000,2000,3000"
        for k in range(1500)
    ]
    (tmp_path / "a.csv").write_text("\r\n".join([head, *rows]))
    np.testing.assert_allclose(
        jaxlidar.read(tmp_path / "a.csv").points[:, 0], np.arange(1500) / 1000 + 1
    )
    scans = jaxlidar.read_sequence(tmp_path / "a.csv", scan_seconds=0.01)
    assert [len(scan) for scan in scans] == [1000, 500] and scans[1].points[0, 0] == 2


def test_imu_samples_follow_the_points_clock_as_it_starts_again(tmp_path):
    def sample(stamp):
        return struct.pack("<5BI2BQ6f", 0, 5, 1, 1, 0, 0, 4, 6, stamp, 0.5, 0, 0, 0, 0, 1)

    points = package(2, 999_000_000, [(5000, 9000, 0)] * 96, clock=4)
    (tmp_path / "a.lvx").write_bytes(lvx([points + sample(10**6) + sample(6 * 10**6)]))
    scans = jaxlidar.read_sequence(tmp_path / "a.lvx")
    imu = scans.imu()
    np.testing.assert_allclose(imu.times - scans.times[0], (0.002, 0.007))
    np.testing.assert_allclose(imu.angular_velocity[0], (0.5, 0, 0))
    np.testing.assert_allclose(imu.acceleration[0], (0, 0, 9.80665))


def test_a_stream_that_is_split_and_cut_short_is_one_recording(tmp_path):
    frames = [package(1, k * 10**6, [(5000, 9000, 0)] * 100) for k in range(26)]
    (tmp_path / "a_0.lvx").write_bytes(lvx(frames[:15]))
    (tmp_path / "a_1.lvx").write_bytes(lvx(frames[15:])[:-9])
    scans = jaxlidar.read_sequence(tmp_path, scan_seconds=0.01)
    assert [len(scan) for scan in scans] == [1000, 1000, 500]
    assert "a_1.lvx: is cut short" in scans.notices[0]
    with pytest.raises(InputError, match="is cut short"):  # as one cloud, which has no notices
        jaxlidar.read(tmp_path / "a_1.lvx")


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize(
    "device", ["47MDL9T0020193,9,192.168.1.12,0,0,0", "SN47,1,0,0,0,0", "5,1,1"]
)
def test_a_viewers_csv_with_a_line_about_the_device(tmp_path, device, place):
    lines = ["Timestamp Type,Timestamp,X,Y,Z,Reflectivity", "0,5,1.5,2,3,9", "0,5,2.5,2,3,9"]
    lines.insert(place, device)
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert jaxlidar.read_sequence(tmp_path / "a.csv")[0].points[:, 0].tolist() == [1.5, 2.5]
