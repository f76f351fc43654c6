import struct

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.io import Imu, read_imu
from jaxlidar.io.imu.interleaved import unit_numbers
from jaxlidar.io.imu.table import write_imu
from jaxlidar.io.recordings import captures

TIMES = np.arange(400) / 200
GYRO = np.sin(TIMES[:, None] * (1, 2, 3)) * (0.05, 0.05, 0.8)
ACCEL = np.cos(TIMES[:, None] * (3, 2, 1)) * 0.3 + (0, 0, 9.81)
G = 9.80665
EUROC = ",".join(
    ["#timestamp [ns]"]
    + [f"w_RS_S_{a} [rad s^-1]" for a in "xyz"]
    + [f"a_RS_S_{a} [m s^-2]" for a in "xyz"]
)
ROSTOPIC = "%time,field.header.stamp," + ",".join(
    f"field.{name}.{a}" for name in ("angular_velocity", "linear_acceleration") for a in "xyz"
)
PLOTJUGGLER = "__time,/fix/header/stamp," + ROSTOPIC[6:].replace("field", "/os/imu").replace(
    ".", "/"
)
PLAIN = "time,wx,wy,wz,ax,ay,az"


def table(folder, header, *columns, separator=","):
    path = folder / "imu.csv"
    np.savetxt(path, np.column_stack(columns), "%.9f", separator, header=header, comments="")
    return path


def assert_is_the_original(imu):
    np.testing.assert_allclose(imu.times, TIMES, atol=1e-6)
    np.testing.assert_allclose(imu.angular_velocity, GYRO, atol=1e-6)
    np.testing.assert_allclose(imu.acceleration, ACCEL, atol=1e-6)


@pytest.mark.parametrize(
    "header, columns",
    [
        (EUROC, (TIMES * 1e9, GYRO, ACCEL)),
        ("timestamp,omega_x,omega_y,omega_z,alpha_x,alpha_y,alpha_z", (TIMES * 1e9, GYRO, ACCEL)),
        (f"{PLAIN}\nms,deg/s,deg/s,deg/s,g,g,g", (TIMES * 1e3, np.degrees(GYRO), ACCEL / G)),
        (f"{PLAIN}\n[s]{',[rad/s]' * 3}{',[m/s^2]' * 3}", (TIMES, GYRO, ACCEL)),
        (PLOTJUGGLER + "\n0.01,7" + "," * 7, (TIMES + 0.02, TIMES + 9, TIMES, GYRO, ACCEL)),
        (ROSTOPIC, (TIMES * 1e9 + 5e7, TIMES * 1e9, GYRO, ACCEL)),
        ("t,AccX,AccY,AccZ,GyroX,GyroY,GyroZ", (TIMES * 1e3, ACCEL / G, np.degrees(GYRO))),
        ("sec,nanosec,gx,gy,gz,ax,ay,az", (TIMES // 1, TIMES % 1 * 1e9, GYRO, ACCEL)),
        (
            "time_us,gx_dps,gy_dps,gz_dps,Acc X (mg),Acc Y (mg),Acc Z (mg)",
            (TIMES * 1e6, np.degrees(GYRO), ACCEL / G * 1e3),
        ),
    ],
)
def test_columns_and_units_come_from_the_header_or_the_data(tmp_path, header, columns):
    assert_is_the_original(read_imu(table(tmp_path, header, *columns)))


def test_a_stated_unit_beats_the_data(tmp_path):
    header = "time,wx [rad/s],wy [rad/s],wz [rad/s],ax [m/s²],ay [m/s²],az [m/s²]"
    imu = read_imu(table(tmp_path, header, TIMES, 40 * GYRO, ACCEL / G))
    np.testing.assert_allclose(imu.angular_velocity, 40 * GYRO, atol=1e-6)
    np.testing.assert_allclose(imu.acceleration, ACCEL / G, atol=1e-6)


@pytest.mark.parametrize("scale", [1.0, 180 / np.pi])
def test_slow_degrees_are_told_by_the_tilt_of_gravity(tmp_path, scale):
    roll, zero = 0.05 * np.sin(2 * TIMES), np.zeros(400)
    gyro = np.column_stack([0.1 * np.cos(2 * TIMES), zero, zero])
    accel = G * np.column_stack([zero, np.sin(roll), np.cos(roll)])
    imu = read_imu(table(tmp_path, PLAIN, TIMES, gyro * scale, accel))
    np.testing.assert_allclose(imu.angular_velocity, gyro, atol=1e-6)


def test_late_repeated_and_missing_samples(tmp_path):
    rows = np.column_stack([TIMES, GYRO, ACCEL])
    mess = np.vstack([rows[:9], rows[10:300], rows[9:10], rows[280:], rows[5] * np.nan])
    assert_is_the_original(read_imu(table(tmp_path, PLAIN, mess)))


def test_a_clock_that_is_set_back_carries_on(tmp_path):
    stepped = TIMES - 1.2012 * (TIMES > 1.5)
    assert_is_the_original(read_imu(table(tmp_path, PLAIN, stepped, GYRO, ACCEL)))


def test_a_written_table_survives_a_european_spreadsheet(tmp_path):
    write_imu(path := tmp_path / "a.csv", Imu(TIMES, GYRO, ACCEL))
    assert_is_the_original(read_imu(path))
    saved = "Walk 3\r\n" + path.read_text().replace(",", ";").replace(".", ",") + "2,5;0,1"
    path.write_text(saved, "utf-16")
    assert_is_the_original(read_imu(path))


@pytest.mark.parametrize(
    "header, accel, cause",
    [
        ("", ACCEL, "no header"),
        ("time,wx,wy,wz,ax,ay,up", ACCEL, "no column for az"),
        ("time,wx [rpm],wy,wz,ax,ay,az", ACCEL, "unit is not known"),
        (PLAIN, ACCEL * 1670, "raw counts"),
        (PLAIN, ACCEL * np.nan, "0 usable"),
        (PLAIN + "\n0,0,0,oops,0,0,9", ACCEL, "line 2 has 'oops'"),
    ],
)
def test_bad_tables_are_refused(tmp_path, header, accel, cause):
    with pytest.raises(InputError, match=f"imu.csv.*{cause}"):
        read_imu(table(tmp_path, header, TIMES, GYRO, accel))


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((TIMES[::-1], GYRO, ACCEL), "must increase"),
        ((TIMES, GYRO.T, ACCEL), "shape"),
        ((TIMES, GYRO, ACCEL * np.inf), "finite"),
        ((TIMES, GYRO, ACCEL, np.diag([1, 1, -1, 1])), "rotation"),
    ],
)
def test_bad_arrays_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Imu(*arguments)


def test_a_real_ouster_capture_matches_its_bytes(data):
    pytest.importorskip("ouster.sdk")
    path = data / "formats/users/ouster_starts_late.pcap"
    scans = jaxlidar.read_sequence(path)
    sent = (d.payload for d in captures.datagrams(path) if len(d.payload) == 48)
    fields, imu = np.array([struct.unpack("<3Q6f", payload) for payload in sent]), scans.imu()
    np.testing.assert_allclose(imu.acceleration, fields[:, 3:6] * G, rtol=1e-5)
    np.testing.assert_allclose(imu.angular_velocity, np.radians(fields[:, 6:]), rtol=1e-5)
    np.testing.assert_allclose(imu.lidar_from_imu[:3, 3], [6.253e-3, -11.775e-3, 7.645e-3])
    assert imu.times[0] < scans.times[-1] < imu.times[-1]


def test_real_bags_and_a_capture_without_an_imu(data):
    pytest.importorskip("ouster.sdk")
    packets = jaxlidar.read_sequence(data / "formats/users/ouster_packets.bag")
    assert packets.imu_topics == ("/os_node0/imu_packets",)
    assert 0 < packets.imu().times[0] - packets.times[0] < 0.1
    mount = read_imu(data / "formats/users/ros1_ouster_by_column.mcap").lidar_from_imu
    np.testing.assert_allclose(np.diag(mount), [-1, -1, 1, 1], atol=1e-6)  # Ouster's lidar frame
    assert jaxlidar.read_sequence(data / "sensors/vlp16/capture.pcap").imu() is None


def samples(rng, accel, first=0.0, count=3000, rate=200.0):
    times = np.arange(count) / rate
    motion = np.sin(times[:, None] * np.arange(1, 7)) * 0.5 + (0, 0, 0, *accel)
    return np.column_stack([times + first, motion + rng.normal(0, 0.01, motion.shape)])


@pytest.mark.parametrize(
    "others",
    [
        [((0, 0, -9.8), 0.0025, 0, 200)],
        [((0, 0, 9.8 + 0.1), 0.001, 0, 200)],
        [((0, 0, 9.8), 0.001, 731, 200)],
        [((0, 3, 9.3), 2.001, 0, 200.05)],
        [((0, 9.8, 0), 0.001, 0, 200), ((9.8, 0, 0), 0.004, 0, 200)],
    ],
    ids=["upside down", "only a bias", "another clock", "late and drifting", "three"],
)
def test_interleaved_units_are_told_apart_despite_lost_samples(others, rng):
    units = [((0, 0, 9.8), 0.0, 0, 200), *others]
    rows = np.vstack([samples(rng, up, first, rate=rate) for up, first, _, rate in units])
    order = np.argsort(rows[:, 0], kind="stable")[rng.random(len(rows)) > 0.001]
    rows[:, 0] += np.repeat([unit[2] for unit in units], 3000)
    counts = np.zeros((len(units),) * 2)
    np.add.at(counts, (unit_numbers(rows[order]), order // 3000), 1)
    assert counts.max(axis=1).min() > 2985 and len(order) - counts.max(axis=0).sum() <= 3


@pytest.mark.parametrize("hertz", [0, 50, 200 / 3, 83, 97])
@pytest.mark.parametrize("stamps", ["even", "jitter", "bursts"])
def test_one_vibrating_unit_is_not_split(hertz, stamps, rng):
    rows = samples(rng, (0, 0, 9.8))
    rows[:, 6] += 12 * np.sin(2 * np.pi * hertz * rows[:, 0] + 1)
    late = {"even": 0, "jitter": rng.uniform(0, 0.004, 3000), "bursts": -np.arange(3000) % 20 / 201}
    rows[:, 0] += 1.7e9 + late[stamps]
    assert not unit_numbers(rows).any()
