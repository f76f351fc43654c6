import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.io import recover_grid
from jaxlidar.io.times import point_times

dpkt, _, _ = (pytest.importorskip(name) for name in ("dpkt", "velodyne_decoder", "ouster.sdk"))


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
    with pytest.raises(InputError, match=r"cut\.pcap: is cut short.*pcapfix"):
        jaxlidar.read_sequence(tmp_path / "cut.pcap")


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
