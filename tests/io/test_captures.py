import json
import shutil
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.beams.times import point_times
from jaxlidar.io import recover_grid

dpkt, decoder, _ = (
    pytest.importorskip(name) for name in ("dpkt", "velodyne_decoder", "ouster.sdk")
)


def test_a_velodyne_capture_equals_the_decoders_own_scan(data):
    scans = jaxlidar.read_sequence(data / "sensors/vlp16/capture.pcap")
    expected = jaxlidar.read(data / "sensors/vlp16/capture_scan1.npy")
    np.testing.assert_array_equal(scans[1].points, expected.points)
    np.testing.assert_array_equal(scans[1].fields["ring"], expected.fields["ring"])
    assert np.diff(scans.times) == pytest.approx(0.1, abs=0.02)


def test_pcapng_with_two_sensors_and_a_cut(data, tmp_path):
    source = data / "sensors/vlp16/capture.pcap"
    with open(source, "rb") as old, open(tmp_path / "a.pcapng", "wb") as new:
        writer = dpkt.pcapng.Writer(new)
        for stamp, frame in dpkt.pcap.Reader(old):
            for address in (b"\x0a\0\0\1", b"\x0a\0\0\2"):
                writer.writepkt(frame[:26] + address + frame[30:], stamp)
    with pytest.raises(InputError, match=r"--topic: 10\.0\.0\.1:2368, 10\.0\.0\.2:2368"):
        jaxlidar.read_sequence(tmp_path / "a.pcapng")
    found, expected = (
        jaxlidar.read_sequence(tmp_path / "a.pcapng", topic="10.0.0.2:2368"),
        jaxlidar.read_sequence(source),
    )
    np.testing.assert_array_equal(found[2].points, expected[2].points)
    np.testing.assert_allclose(found.times, expected.times, rtol=0, atol=1e-5)
    (tmp_path / "cut.pcap").write_bytes(source.read_bytes()[:-100])
    cut = jaxlidar.read_sequence(tmp_path / "cut.pcap")
    assert len(cut) == len(expected) and "cut.pcap: is cut short" in cut.notices[0]
    np.testing.assert_array_equal(cut[2].points, expected[2].points)


@pytest.mark.parametrize("name", ["vlp16/capture.pcap", "vlp16_dual/packets_bag"])
def test_map_runs_on_raw_packets_of_a_still_sensor(cli, data, name):
    assert cli("map", data / "sensors" / name, "--out", "out")[0] == 0
    assert all(
        scan["registered"] for scan in json.loads(Path("out/result.json").read_text())["scans"][1:]
    )
    poses = np.loadtxt("out/poses_kitti.txt")
    assert len(poses) == 4 and np.abs(poses - np.eye(4)[:3].ravel()).max() < 0.03


def test_correct_writes_a_captures_scans_with_their_times(cli, data):
    source = data / "sensors/vlp16/capture.pcap"
    jaxlidar.DepthModel(jaxlidar.depth.polynomial, np.zeros(2)).save("model.json")
    assert cli("correct", source, "--model", "model.json", "--out", "out")[0] == 0
    before, after = jaxlidar.read_sequence(source), jaxlidar.read_sequence("out")
    np.testing.assert_allclose(after.times, before.times, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(after[3].points, before[3].points)


@pytest.mark.parametrize("stem", ["OS-1-32-G_v2.1.1", "OS-0-32-U1_v2.2.0", "OS-0-128-U1_v2.3.0"])
def test_ouster_grids_equal_the_sdks(data, stem):
    path = data / f"sensors/ouster/{stem}_1024x10.pcap"
    cloud, expected = jaxlidar.read(path), np.load(path.with_suffix(".npy"))
    np.testing.assert_array_equal(np.float32(cloud.points).reshape(expected.shape), expected)
    assert recover_grid(cloud).shape == expected.shape[:2]
    # A row is shifted with its times, so the moment of a return still follows from its azimuth.
    lag = np.arctan2(*cloud.points[:, 1::-1].T) + 2 * np.pi * point_times(cloud) / 0.1
    lags = np.where(cloud.distances > 3, np.exp(1j * lag), 0).reshape(cloud.shape)
    assert np.abs(lags.sum(axis=1)).sum() > 0.995 * np.abs(lags).sum()


def test_an_ouster_capture_needs_its_own_metadata(data, tmp_path):
    folder = data / "sensors/ouster"
    path = shutil.copy(folder / "OS-1-32-G_v2.1.1_1024x10.pcap", tmp_path)
    for metadata in (None, folder / "OS-0-128-U1_v2.3.0_1024x10.json"):
        with pytest.raises(InputError, match="--metadata"):
            jaxlidar.read(path, metadata=metadata)
    assert jaxlidar.read(path, metadata=folder / "OS-1-32-G_v2.1.1_1024x10.json").shape == (
        32,
        1024,
    )


def test_register_urban_takes_each_scan_of_a_capture(cli, data, rng):
    jaxlidar.write("field.las", rng.uniform(0, (60, 60, 0.1), (20_000, 3)) + 1e5)
    assert (
        cli(
            "register-urban",
            data / "sensors/vlp16/capture.pcap",
            "--to",
            "field.las",
            "--out",
            "out",
        )[0]
        == 3
    )
    assert len(np.loadtxt("out/poses_kitti.txt")) == 4


def capture(path, packets):
    with open(path, "wb") as file:
        dpkt.pcap.Writer(file, snaplen=65535).writepkts(packets)
    return path


def datagram(payload, port=2368):
    udp = dpkt.udp.UDP(dport=port, ulen=8 + len(payload), data=payload)
    return bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, src=b"\x0a\0\0\1", data=udp)))


def velodyne_packets(block_microseconds, ending, dual=False, banks=1):
    """A tenth of a turn at 10 Hz, with every return at 2500 units."""
    for packet in range(20):
        firings = (12 * packet + np.arange(12)) // (banks * (1 + dual)) * block_microseconds
        blocks = (
            struct.pack("<2BH", 0xFF, 0xEE - 0x11 * (k % banks), round(firing * 0.36))
            + struct.pack("<HB", 2500, 9) * 32
            for k, firing in enumerate(firings)
        )
        payload = b"".join(blocks) + struct.pack("<I", round(firings[0])) + ending
        yield 1e9 + firings[0] / 1e6, datagram(payload)


def elevation_limits(cloud):
    degrees = np.degrees(np.arcsin(cloud.points[:, 2] / cloud.distances))
    return round(degrees.min()), round(degrees.max())


def test_a_real_vlp16_with_the_product_byte_of_an_hdl32(data):
    path = data / "formats/users/vlp16_wrong_product_byte.pcap"
    scans = jaxlidar.read_sequence(path)
    assert sum(map(len, scans)) == 19_579 and "VLP16" in scans.notices[0]
    assert elevation_limits(scans[0]) == (-15, 15) and scans[0].fields["ring"].max() == 15
    assert elevation_limits(jaxlidar.read(path, sensor_model="hdl-32e")) == (-31, 11)
    with pytest.raises(InputError, match=r"--sensor-model: must be one of VLP16, .*'VLP17'"):
        jaxlidar.read(path, sensor_model="VLP17")


@pytest.mark.parametrize("kept", [1, 2])
@pytest.mark.parametrize(
    ("microseconds", "ending", "dual", "limits", "notices"),
    [
        (110.592, b"\x37\x24", False, (-10, 10), 0),
        (110.592, b"\x39\x28", True, (-15, 15), 1),
        (55.296, b"\x37\x22", False, (-25, 15), 1),
        (46.08, b"\0\0", False, (-31, 11), 1),
    ],
)
def test_timing_outranks_the_product_byte(
    tmp_path, microseconds, ending, dual, limits, notices, kept
):
    packets = list(velodyne_packets(microseconds, ending, dual))[::kept]
    scans = jaxlidar.read_sequence(capture(tmp_path / "a.pcap", packets))
    assert (elevation_limits(scans[0]), len(scans.notices)) == (limits, notices)


def test_an_hdl64_needs_its_calibration(tmp_path):
    path = capture(tmp_path / "a.pcap", velodyne_packets(57.6, b"H\0", banks=2))
    with pytest.raises(InputError, match=r"HDL-64E.*--metadata"):
        jaxlidar.read(path)
    bundled = Path(decoder.__file__).parent / "calibrations/HDL-64E_S3-VeloView.yml"
    assert jaxlidar.read(path, metadata=str(bundled)).fields["ring"].max() == 63


@pytest.mark.parametrize(
    ("port", "names"), [(2368, ("2368/VLP16", "2368/HDL32E")), (2369, ("2368", "2369"))]
)
def test_two_models_in_one_capture(tmp_path, port, names):
    other = [(t, datagram(p[42:], port)) for t, p in velodyne_packets(46.08, b"\x37\x21")]
    path = capture(tmp_path / "a.pcap", sorted([*velodyne_packets(110.592, b"\x37\x22"), *other]))
    topics = [f"10.0.0.1:{name}" for name in names]
    with pytest.raises(InputError, match=", ".join(sorted(topics))):
        jaxlidar.read(path)
    found = [elevation_limits(jaxlidar.read(path, topic=topic)) for topic in topics]
    assert found == [(-15, 15), (-31, 11)]


def test_point_times_count_from_the_stamp_of_a_message_of_packets(data):
    times = jaxlidar.read(data / "sensors/vlp16_dual/packets_bag").fields["time"]
    assert (times.min(), times.max()) == pytest.approx((0, 0.1), abs=1e-3)


def hesai_packet(number, step=180, rpm=0):
    azimuths = ((8 * number + np.arange(8)) * step - (step < 0)) % 36000
    blocks = b"".join(struct.pack("<H", a) + struct.pack("<HH", 1250, 7) * 32 for a in azimuths)
    seconds, microseconds = divmod(3599_950_000 + 4000 * number, 10**6)
    tail = struct.pack("<11xH4x2BI", rpm, seconds // 60 % 60, seconds % 60, microseconds)
    return b"\xee\xff\6\1\0\0\x20\x08\0\4\1\1" + blocks + tail + bytes(5)


@pytest.mark.parametrize("way", [1, -1])
def test_a_hesai_turns_either_way_while_its_lasers_fire(tmp_path, way):
    packets = [(1e9 + k / 2500, datagram(hesai_packet(k, 18 * way, 600))) for k in range(750)]
    scans = jaxlidar.read_sequence(capture(tmp_path / "a.pcap", packets))
    assert [len(scan) for scan in scans] == [64_000] * 3
    azimuths = np.degrees(np.arctan2(*scans[1].points[:32, :2].T))
    np.testing.assert_allclose(
        azimuths - azimuths[0], way * 3600 * 1.512e-6 * np.arange(32), atol=1e-4
    )


def test_a_hesai_capture_is_cut_into_turns(tmp_path):
    packets = [(1e9 + k / 250, datagram(hesai_packet(k))) for k in range(50)]
    scans = jaxlidar.read_sequence(capture(tmp_path / "a.pcap", packets))
    assert [len(scan) for scan in scans] == [6400, 6400]
    assert np.diff(scans.times) == pytest.approx(0.1, abs=1e-4)
    level = scans[0].points[scans[0].fields["ring"] == 15]
    np.testing.assert_allclose(level[[0, 50]], [(0, 5, 0), (5, 0, 0)], atol=1e-5)
    assert scans[0].fields["time"].max() == pytest.approx(0.096, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"\x55\xaa\x05\x0a\x5a\xa5\x50\xa0", "RoboSense.*rslidar_sdk"),
        (b"\x55\xaa\x05\x5a", "RoboSense.*rslidar_sdk"),
        (b"\xee\xff\x01\x04", "Hesai.*Nebula"),
    ],
)
def test_packets_that_are_not_decoded_are_named(tmp_path, start, words):
    with pytest.raises(InputError, match=words):
        jaxlidar.read(capture(tmp_path / "a.pcap", [(1e9, datagram(start.ljust(1248, b"\0")))]))


def test_an_osf_file_equals_a_capture_of_the_same_frames(data, tmp_path):
    path = data / "formats/users/ouster.osf"
    scans = jaxlidar.read_sequence(path)
    expected = jaxlidar.read(data / "formats/users/ouster_starts_late.pcap", 1)
    assert len(scans) == 3
    np.testing.assert_allclose(scans[1].points, expected.points, atol=1e-6)
    (tmp_path / "cut.osf").write_bytes(path.read_bytes()[:500_000])
    with pytest.raises(InputError, match=r"cut\.osf"):
        jaxlidar.read_sequence(tmp_path / "cut.osf")


def test_a_bag_of_ouster_packets_with_its_metadata_topic(data):
    path = data / "formats/users/ouster_packets.bag"
    (cloud,) = jaxlidar.read_sequence(path)
    assert (cloud.shape, cloud.valid.sum()) == ((128, 512), 28_751)
    with pytest.raises(InputError, match="--metadata"):
        jaxlidar.read(path, metadata=str(data / "formats/users/ouster_starts_late.json"))


@pytest.mark.parametrize("name", ["sensors/vlp16/capture", "formats/users/ouster_starts_late"])
def test_a_capture_split_inside_a_turn_and_cut_short_is_one_recording(data, tmp_path, name):
    with open(source := data / f"{name}.pcap", "rb") as file:
        packets = list(dpkt.pcap.Reader(file))
    capture(tmp_path / "b_1.pcap", packets[: len(packets) // 2])
    last = capture(tmp_path / "a_2.pcap", [*packets[len(packets) // 2 :], packets[-1]])
    last.write_bytes(last.read_bytes()[:-20])
    metadata = str(source.with_suffix(".json")) if "ouster" in name else None
    split, whole = (jaxlidar.read_sequence(p, metadata=metadata) for p in (tmp_path, source))
    assert len(split.notices) == 1 and "a_2.pcap: is cut short" in split.notices[0]
    for found, expected in zip(split, whole, strict=True):
        np.testing.assert_array_equal(found.points, expected.points)
    if metadata:
        np.testing.assert_array_equal(split.imu().times, whole.imu().times)


def test_a_capture_of_ten_times_the_turns_takes_no_more_memory(tmp_path):
    turn, peaks = [datagram(hesai_packet(k)) for k in range(25)], []
    for count in (6, 6, 60):
        path = capture(
            tmp_path / "a.pcap", [(1e9 + k / 250, p) for k, p in enumerate(turn * count)]
        )
        tracemalloc.start()
        try:
            assert sum(map(len, jaxlidar.read_sequence(path))) == count * 6400
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] - peaks[1] < path.stat().st_size / 4
