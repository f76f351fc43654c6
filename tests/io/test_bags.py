import bz2
import json
import shutil
import sqlite3
import struct
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.beams.times import point_times
from jaxlidar.io import read_fixes, read_imu, recover_grid
from jaxlidar.io.recordings import messages
from jaxlidar.settings import ReadSettings

zstandard = pytest.importorskip("zstandard")
rosbag1, rosbag2, typesys = (
    pytest.importorskip(f"rosbags.{m}") for m in ("rosbag1", "rosbag2", "typesys")
)

CLOUD = "sensor_msgs/msg/PointCloud2"
LIVOX = {
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
    "uint8 reflectivity\nuint8 tag\nuint8 line",
    "livox_ros_driver2/msg/CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\n"
    "uint8 lidar_id\nuint8[3] rsvd\nlivox_ros_driver2/CustomPoint[] points",
}
PACKETS = {
    "rslidar_msgs/msg/rslidarScan": "std_msgs/Header header\nuint8[] data",
    "pandar_msgs/msg/PandarScan": "std_msgs/Header header\nuint8[] data",
}
PADDED = np.dtype(
    {
        "names": [*"xyz", "t", "ring"],
        "formats": ["f4"] * 3 + ["u4", "u2"],
        "offsets": [0, 4, 8, 16, 20],
        "itemsize": 32,
    }
)


class Bag:
    """Messages, and the library's own way to write them."""

    def __init__(self, kind):
        self.kind, self.ros1, self.entries, self.start = kind, kind == "bag", [], 0
        stores = typesys.Stores
        self.store = typesys.get_typestore(stores.ROS1_NOETIC if self.ros1 else stores.ROS2_HUMBLE)
        for name, definition in (LIVOX | PACKETS).items():
            self.store.register(typesys.get_types_from_msg(definition, name))

    def add(self, topic, kind, seconds, *values, frame="lidar"):
        make = self.store.types
        stamp = make["builtin_interfaces/msg/Time"](int(seconds), round(seconds % 1 * 1e9))
        message = make[kind](make["std_msgs/msg/Header"](*[0] * self.ros1, stamp, frame), *values)
        serialize = self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr
        self.entries.append((topic, kind, bytes(serialize(message, kind))))

    def add_cloud(self, topic, seconds, points, ticks=0, frame="lidar"):
        rows = np.zeros(len(points), PADDED)
        rows["x"], rows["y"], rows["z"] = points.T
        rows["ring"], rows["t"] = 999, ticks
        field, kinds = self.store.types["sensor_msgs/msg/PointField"], {"t": 6, "ring": 4}
        fields = [field(k, PADDED.fields[k][1], kinds.get(k, 7), 1) for k in PADDED.names]
        values = 1, len(rows), fields, False, 32, 0, rows.view("u1"), False
        self.add(topic, CLOUD, seconds, *values, frame=frame)

    def write(self, path, compressed=False):
        kinds = {topic: kind for topic, kind, _ in self.entries}
        if self.kind == "mcap":
            return self.write_mcap(path.with_suffix(".mcap"))
        path = path.with_suffix(".bag") if self.ros1 else path
        new = hasattr(rosbag2, "StoragePlugin")
        writer = (
            rosbag1.Writer(path)
            if self.ros1
            else rosbag2.Writer(path, **{"version": 9} if new else {})
        )
        if compressed and self.ros1:
            writer.set_compression(writer.CompressionFormat[compressed])
        elif compressed:
            names = rosbag2 if new else writer
            writer.set_compression(names.CompressionMode.FILE, names.CompressionFormat.ZSTD)
        with writer:
            connections = {
                t: writer.add_connection(t, k, typestore=self.store) for t, k in kinds.items()
            }
            for logged, (topic, _, data) in enumerate(self.entries, self.start):
                writer.write(connections[topic], logged * 10**8, data)
        if self.kind == "db3":
            (path / "metadata.yaml").unlink()
            return next(path.iterdir())
        return path

    def write_mcap(self, path, profile="ros2", **options):
        with open(path, "wb") as file:
            writer = pytest.importorskip("mcap.writer").Writer(
                file, **{"chunk_size": 4096} | options
            )
            writer.start(profile)
            kinds = {topic: kind for topic, kind, _ in self.entries}
            channels = {
                topic: writer.register_channel(
                    topic,
                    "ros1" if self.ros1 else "cdr",
                    writer.register_schema(kind, "ros2msg", b""),
                )
                for topic, kind in kinds.items()
            }
            for logged, (topic, _, data) in enumerate(self.entries, self.start):
                writer.add_message(channels[topic], logged * 10**8, data, 0)
            writer.finish()
        return path


@pytest.mark.parametrize("kind", ["bag", "folder", "zstd", "db3", "mcap"])
def test_padded_clouds_come_by_header_time_and_topics_are_listed(tmp_path, kind, rng):
    bag, scans, order = Bag(kind), np.float32(rng.normal(size=(50, 30, 3))), [49, *range(1, 49), 0]
    for index in order:
        bag.add_cloud("/front/points", 1.7e9 + index / 4, scans[index])
        bag.add_cloud("/rear/points", 5, scans[index, :0])
        bag.add("/temperature", "sensor_msgs/msg/Temperature", 5, 20.0, 0.0)
    path = bag.write(tmp_path / "run", compressed=kind == "zstd")
    with pytest.raises(InputError, match=r"--topic: /front/points, /rear/points$"):
        jaxlidar.read_sequence(path)
    found = jaxlidar.read_sequence(path, topic="front/points")
    np.testing.assert_array_equal([cloud.points for cloud in found], scans)
    np.testing.assert_array_equal(found.times, 1.7e9 + np.arange(50) / 4)
    assert set(jaxlidar.read(path, 7, topic="/front/points").fields["ring"]) == {999}
    in_mm = jaxlidar.read(path, 7, topic="/front/points", unit="mm")
    np.testing.assert_allclose(in_mm.points, scans[7] / 1000, rtol=1e-6)
    unstamped = jaxlidar.read_sequence(path, topic="/rear/points")
    assert len(unstamped[-1]) == 0 and np.diff(unstamped.times) == pytest.approx(0.3)


@pytest.mark.parametrize("step", [0.15, 0.25, 0.3, 37])
def test_a_clock_that_steps_back_leaves_the_recorded_order(tmp_path, step, rng):
    bag, scans = Bag("db3"), np.float32(rng.normal(size=(12, 30, 3)))
    for index, points in enumerate(scans):
        bag.add_cloud("/points", 1000 + index / 10 - step * (index >= 7), points)
    found = jaxlidar.read_sequence(bag.write(tmp_path / "run"))
    np.testing.assert_array_equal([cloud.points for cloud in found], scans)
    np.testing.assert_allclose(found.times, 1000 + np.arange(12) / 10, rtol=0, atol=1e-6)
    assert f"steps back by {step} s at scan 7;" in found.notices[0]


@pytest.mark.parametrize("kind", ["bag", "mcap"])
@pytest.mark.parametrize("frame", ["", "livox_frame", "abcde"])
def test_livox_messages(tmp_path, kind, frame):
    bag = Bag(kind)
    point, message = LIVOX
    points = [bag.store.types[point](5000 * k, k + 1.5, 2, 3, 7, 0, k) for k in range(3)]
    bag.add("/livox/lidar", message, 9.5, 1, 3, 0, np.zeros(3, "u1"), points, frame=frame)
    cloud = jaxlidar.read(bag.write(tmp_path / "run"))
    assert cloud.points.tolist() == [[1.5, 2, 3], [2.5, 2, 3], [3.5, 2, 3]]
    assert cloud.fields["offset_time"].tolist() == [0, 5000, 10000] and cloud.fields["line"][2] == 2


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_a_cut_bag_and_one_with_no_points_say_so(tmp_path, kind):
    bag = Bag(kind)
    bag.add("/temperature", "sensor_msgs/msg/Temperature", 5, 20.0, 0.0)
    path = bag.write(tmp_path / "run")
    with pytest.raises(InputError, match=r"has no PointCloud2.*/temperature"):
        jaxlidar.read(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(InputError, match=f"{path.name}: is not a whole bag"):
        jaxlidar.read(path)


def test_the_parts_of_a_split_recording_are_one_and_memory_does_not_grow(tmp_path, rng):
    for part, count in enumerate((5, 50)):
        bag = Bag("bag")
        for index in range(count):
            bag.add_cloud("/points", 1 + 5 * part + index, rng.normal(size=(20_000, 3)))
        bag.write(tmp_path / f"run_{part}")

    def peak(name, count, hold=iter):
        tracemalloc.start()
        try:
            assert sum(map(len, hold(jaxlidar.read_sequence(tmp_path / name)))) == count * 20_000
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The least of three, since imports and the interpreter's own tables take megabytes now and then.
    short, long = (min(peak(*run) for _ in range(3)) for run in (("run_0.bag", 5), ("", 55)))
    assert long < 2 * short < peak("", 55, hold=list)


def test_a_real_message_equals_the_librarys_reading(data):
    raw = (data / "sensors/pointcloud2/message.cdr").read_bytes()
    cloud = messages.decode(raw, CLOUD, False, ReadSettings(), "message")
    rows = Bag("db3").store.deserialize_cdr(raw, CLOUD).data.reshape(-1, 26)
    np.testing.assert_array_equal(cloud.points, rows[:, :12].copy().view("f4"))
    assert recover_grid(cloud).shape[0] == 32 and point_times(cloud).max() == pytest.approx(
        0.05, rel=0.1
    )


def test_a_bag_of_kitti_scans_gives_the_folders_poses(cli, data):
    bag, paths = Bag("folder"), sorted((data / "kitti/velodyne").iterdir())[:10]
    Path("scans").mkdir()
    for index, path in enumerate(paths):
        bag.add_cloud(
            "/velodyne_points", 1.7e9 + index / 10, jaxlidar.read(shutil.copy(path, "scans")).points
        )
    assert (
        cli("map", bag.write(Path("run")), "--out", "a")[0]
        == cli("map", "scans", "--out", "b")[0]
        == 0
    )
    assert Path("a/poses_kitti.txt").read_text() == Path("b/poses_kitti.txt").read_text()
    assert np.loadtxt("a/poses_tum.txt")[3, 0] == pytest.approx(1.7e9 + 0.3, abs=1e-6)
    assert json.loads(cli("info", "run")[1])["scans"] == 10


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    Path("a.bag").write_bytes(b"#ROSBAG V2.0\n")
    monkeypatch.setitem(sys.modules, "rosbags", None)
    code, _, err = cli("map", "a.bag")
    assert code == 2 and "a.bag" in err and "pip install rosbags" in err


@pytest.mark.parametrize(("kind", "profile"), [("bag", "ros1"), ("bag", ""), ("mcap", "")])
@pytest.mark.parametrize(
    "options", [{}, {"use_chunking": False}, {"use_statistics": False}, {"repeat_channels": False}]
)
def test_an_mcap_of_any_profile_and_with_any_index(tmp_path, kind, profile, options, rng):
    bag, scans = Bag(kind), np.float32(rng.normal(size=(3, 200, 3)))
    for index, points in enumerate(scans):
        bag.add_cloud("/points", 5 + index, points)
    found = jaxlidar.read_sequence(bag.write_mcap(tmp_path / "a.mcap", profile, **options))
    np.testing.assert_array_equal([cloud.points for cloud in found], scans)


def test_a_real_mcap_from_ros_1_whose_shape_is_wrong(data):
    scans = jaxlidar.read_sequence(data / "formats/users/ros1_ouster_by_column.mcap")
    first = scans[0]
    assert (len(scans), len(first), first.valid.sum()) == (2, 131_072, 45_716)
    for cloud in (first, jaxlidar.Cloud(first.points, shape=first.shape)):
        grid = recover_grid(cloud)
        rows = grid.cells[first.valid] // grid.shape[1]
        np.testing.assert_array_equal(rows, 63 - first.fields["ring"][first.valid])


def test_messages_in_a_write_ahead_log_are_read_and_nothing_is_written(tmp_path, rng):
    bag = Bag("db3")
    bag.add_cloud("/points", 5, rng.normal(size=(30, 3)))
    path = bag.write(tmp_path / "run")
    bag.add_cloud("/points", 6, rng.normal(size=(40, 3)))
    recorder = sqlite3.connect(path, isolation_level=None)
    recorder.execute("PRAGMA journal_mode = WAL")
    recorder.execute("INSERT INTO messages VALUES (2, 1, 9, ?)", (bag.entries[1][2],))
    killed = shutil.copytree(path.parent, tmp_path / "a", ignore=shutil.ignore_patterns("*-shm"))
    recorder.close()
    before = {file: file.read_bytes() for file in killed.iterdir()}
    assert [len(scan) for scan in jaxlidar.read_sequence(killed)] == [30, 40]
    assert {file: file.read_bytes() for file in killed.iterdir()} == before


def ring(rng, count=720, radius=5.0):
    """A clockwise turn, and its nanoseconds."""
    shares = np.arange(count) / count
    flat = rng.normal(radius, 0.01, count) * np.exp(-2j * np.pi * shares)
    x, y = flat.real, flat.imag
    return np.float32(np.column_stack([x, y, x / 9])), np.rint(shares * 1e8)


@pytest.mark.parametrize("parts", [2, 4, 30])
@pytest.mark.parametrize("stamped", ["each, own offsets", "each", "by the turn"])
def test_sectors_are_joined_into_turns(tmp_path, parts, stamped, rng):
    bag, turns = Bag("mcap"), [ring(rng) for _ in range(6)]
    for turn, (points, ticks) in enumerate(turns):
        for part, rows in enumerate(np.split(np.arange(720), parts)):
            delay = part / parts / 10 * (stamped != "by the turn")
            own = ticks[rows] - ticks[rows[0]] * (stamped == "each, own offsets")
            if (turn, part) != (4, 1):
                bag.add_cloud("/points", 9 + turn / 10 + delay, points[rows], own)
    found = jaxlidar.read_sequence(bag.write(tmp_path / "run"))
    assert found.times == pytest.approx(9 + np.arange(6) / 10) and "joined" in found.notices[0]
    for row, cloud in zip((0, 3, 5), found.some((0, 3, 5)), strict=True):
        np.testing.assert_array_equal(cloud.points, turns[row][0])
        np.testing.assert_allclose(cloud.fields["t"], turns[row][1], atol=10)


@pytest.mark.parametrize("starts", [range(9), (*range(8), 0), (*range(8, 0, -1), 30)])
def test_a_narrow_view_is_no_sector(tmp_path, starts, rng):
    bag = Bag("mcap")
    for index, start in enumerate(starts):
        bag.add_cloud("/points", 9 + index / 10, ring(rng)[0][start:140])
    assert len(jaxlidar.read_sequence(bag.write(tmp_path / "run"))) == 9


@pytest.mark.parametrize(
    ("frames", "names"), [(("left", "/right"), ("left", "right")), (("a", "a"), ("a/0", "a/1"))]
)
def test_two_sensors_on_one_topic_are_listed(tmp_path, frames, names, rng):
    bag = Bag("mcap")
    for index in (*range(12), 13):
        points = ring(rng, radius=5 + 3 * (index % 2))[0]
        bag.add_cloud("/points", 9 + index / 20, points, frame=frames[index % 2])
    path = bag.write(tmp_path / "run")
    for topic in (None, "/points", "/points:other"):
        with pytest.raises(InputError, match="--topic: ") as error:
            jaxlidar.read_sequence(path, topic=topic)
        assert all(f"/points:{name}" in str(error.value) for name in (*names, "all"))
    second = jaxlidar.read_sequence(path, topic=f"/points:{names[1]}")
    assert [round(cloud.points[0, 0]) for cloud in second] == [8] * 7
    assert len(jaxlidar.read_sequence(path, topic="/points:all")) == 13


@pytest.mark.parametrize("kind", ["bag", "mcap"])
def test_two_livox_on_one_topic_are_told_by_their_number(tmp_path, kind):
    bag, (point, message) = Bag(kind), LIVOX
    for k in range(6):
        points = [bag.store.types[point](0, k + 1, 2, 3, 7, 0, 0)]
        bag.add("/livox", message, 9 + k // 2, 1, 1, 3 + k % 2, np.zeros(3, "u1"), points)
    path = bag.write(tmp_path / "run")
    with pytest.raises(InputError, match="/livox:lidar/3, /livox:lidar/4"):
        jaxlidar.read_sequence(path)
    found = jaxlidar.read_sequence(path, topic="/livox:lidar/4")
    assert [cloud.points[0, 0] for cloud in found] == [2, 4, 6]


@pytest.mark.parametrize(
    ("kind", "words"), list(zip(PACKETS, ("RoboSense.*rslidar_sdk", "Hesai.*Nebula"), strict=True))
)
def test_packets_that_are_not_decoded_are_named(tmp_path, kind, words):
    bag = Bag("mcap")
    bag.add("/packets", kind, 5, np.zeros(1248, "u1"))
    with pytest.raises(InputError, match=words):
        jaxlidar.read(bag.write(tmp_path / "run"))


def test_a_real_bag_of_hesai_packets(data, tmp_path):
    path = data / "formats/users/hesai_xt32"
    scans = jaxlidar.read_sequence(path)
    cloud = scans[1]
    assert len(scans) == 4 and "--metadata" in scans.notices[0]
    assert recover_grid(cloud).shape == (32, 2000)
    assert point_times(cloud).max() == pytest.approx(0.1, abs=1e-3)
    rows = (f"{k + 1},{15.5 - k},0.1\r\n" for k in range(32))
    (tmp_path / "unit.csv").write_text("Channel,Elevation,Azimuth\r\n" + "".join(rows))
    own = jaxlidar.read(path, 1, metadata=str(tmp_path / "unit.csv"))
    for scan, highest in ((cloud, 15), (own, 15.5)):
        elevations = np.degrees(np.arcsin(scan.points[:, 2] / scan.distances))
        np.testing.assert_allclose(elevations + scan.fields["ring"], highest, atol=1e-3)


def add_imu(bag, topic, seconds, accel, frame="imu", covariance=0.0):
    make, unknown = bag.store.types, np.full(9, covariance)
    vector, level = make["geometry_msgs/msg/Vector3"], make["geometry_msgs/msg/Quaternion"]
    values = level(0, 0, 0, 1), unknown, vector(0.1, 0.2, 0.3), unknown, vector(*accel), unknown
    bag.add(topic, "sensor_msgs/msg/Imu", seconds, *values, frame=frame)


def add_links(bag, *links):
    kind, make = "tf2_msgs/msg/TFMessage", bag.store.types
    if kind not in make:
        definition = "geometry_msgs/TransformStamped[] transforms"
        bag.store.register(typesys.get_types_from_msg(definition, kind))
    vector, turn, pose, stamped = (
        make[f"geometry_msgs/msg/{name}"]
        for name in ("Vector3", "Quaternion", "Transform", "TransformStamped")
    )
    header, zero = make["std_msgs/msg/Header"], make["builtin_interfaces/msg/Time"](0, 0)
    found = [
        stamped(header(*[0] * bag.ros1, zero, parent), child, pose(vector(*t), turn(*q)))
        for parent, child, t, q in links
    ]
    serialize = bag.store.serialize_ros1 if bag.ros1 else bag.store.serialize_cdr
    bag.entries.append(("/tf_static", kind, bytes(serialize(make[kind](found), kind))))


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_imus_come_with_their_mount_in_si_units_on_the_scans_clock(tmp_path, kind):
    bag, half = Bag(kind), 0.5**0.5
    add_links(bag, ("base", "/lidar", (1, 0, 0), (0, 0, half, half)))
    add_links(
        bag, ("base", "arm", (1, 2, 0), (0, 0, 0, 1)), ("arm", "imu", (0, 0, 3), (1, 0, 0, 0))
    )
    for step in range(3):
        bag.add_cloud("/points", 50 + step / 10, np.eye(3))
        add_imu(bag, "/imu", 50 + step / 10, (0, 0, 9.8))
        add_imu(bag, "/livox/imu", 9000 + step / 10, (0, 0, 1))
    scans = jaxlidar.read_sequence(bag.write(tmp_path / "ride"))
    assert scans.imu_topics == ("/imu", "/livox/imu")
    imu, livox = scans.imu("imu"), scans.imu("/livox/imu")
    np.testing.assert_allclose(imu.times, scans.times, atol=1e-6)
    np.testing.assert_allclose(imu.angular_velocity[1], (0.1, 0.2, 0.3))
    expected = [[0, -1, 0, 2], [-1, 0, 0, 0], [0, 0, -1, 3], [0, 0, 0, 1]]
    np.testing.assert_allclose(imu.lidar_from_imu, expected, atol=1e-9)
    np.testing.assert_allclose(livox.times, scans.times + 0.2, atol=1e-6)  # logged so much later
    np.testing.assert_allclose(livox.acceleration[0], (0, 0, 9.80665))
    for topic in (None, "/absent"):
        with pytest.raises(InputError, match="/imu, /livox/imu"):
            scans.imu(topic)


def add_fix(bag, topic, seconds, status=0, variances=(0, 0, 0), frame="gps"):
    state = bag.store.types["sensor_msgs/msg/NavSatStatus"](status, 1)
    values = state, 49.5, -8.25, 116.0, np.diag(np.float64(variances)).ravel(), 2
    bag.add(topic, "sensor_msgs/msg/NavSatFix", seconds, *values, frame=frame)


@pytest.mark.parametrize("kind", ["bag", "folder", "db3", "mcap"])
def test_fixes_come_on_the_scans_clock(tmp_path, kind):
    bag = Bag(kind)
    for step in range(9):  # the frames' names give every alignment
        bag.add_cloud("/points", 50 + step * 0.4, np.ones((5, 3)))
        variances = (1, 7, 9) if step > 3 else (0, 0, 0)
        add_fix(bag, "/fix", 50 + step * 0.4, step % 4 - 1, variances, "g" * step)
        add_fix(bag, "/other", 9000 + step * 0.4)
        add_fix(bag, "/unset", 0)
    scans = jaxlidar.read_sequence(path := bag.write(tmp_path / "run"))
    assert scans.gnss_topics == ("/fix", "/other", "/unset")
    fixes, kept = scans.fixes("fix"), [1, 2, 3, 5, 6, 7]
    np.testing.assert_allclose(fixes.times, scans.times[kept])
    np.testing.assert_array_equal(fixes.places, [[-8.25, 49.5, 116]] * 6)
    np.testing.assert_array_equal(fixes.sigmas[:4], [[np.nan] * 2, [1, 2], [0.3, 0.6], [2, 3]])
    assert fixes.heights == "ellipsoid"
    for topic, late in (("/other", 0.2), ("/unset", 0.3)):
        np.testing.assert_allclose(read_fixes(path, topic).times, scans.times + late)
    for topic in (None, "/gps"):
        with pytest.raises(InputError, match="--gnss: /fix, /other, /unset"):
            scans.fixes(topic)


def test_fixes_that_start_in_a_later_part_follow_a_file_of_times(tmp_path):
    paths = []
    for part in range(3):
        bag = Bag("bag")
        for step in range(3 * part, 3 * part + 3):
            bag.add_cloud("/points", 50 + step / 5, np.ones((5, 3)))
            if part:
                add_fix(bag, "/fix", 50 + step / 5)
        paths.append(bag.write(tmp_path / f"run_{part}"))
    np.savetxt(tmp_path / "stamps", 700 + np.arange(9) / 5)
    scans = jaxlidar.read_sequence(paths, times=str(tmp_path / "stamps"))
    assert scans.gnss_topics == ("/fix",)
    np.testing.assert_allclose(scans.fixes().times, scans.times[3:])
    np.testing.assert_allclose(read_fixes(tmp_path).times, 50 + np.arange(3, 9) / 5)
    with pytest.raises(InputError, match="has no NavSatFix"):
        read_fixes(paths[0])


def clouds(kind, scans, first=0):
    bag = Bag(kind)
    bag.start = first
    for index, points in enumerate(scans, first):
        bag.add_cloud("/points", 50 + index / 10, points)
    return bag


def packed(path):
    target = path.with_name(f"{path.name}.zstd")
    target.write_bytes(zstandard.compress(path.read_bytes(), 1))
    path.unlink()
    return target


def cut(path, share=0.75):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size) + 1])
    return path


def as_mcap(compression="ZSTD", **options):
    def write(bag, path):
        kind = pytest.importorskip("mcap.writer").CompressionType[compression]
        return bag.write_mcap(path.with_suffix(".mcap"), compression=kind, **options)

    return "mcap", write


CONTAINERS = {
    "bag": ("bag", Bag.write),
    "bag, lz4": ("bag", lambda bag, path: bag.write(path, "LZ4")),
    "db3": ("db3", Bag.write),
    "db3.zstd": ("db3", lambda bag, path: packed(bag.write(path))),
    "mcap": as_mcap(),
    "mcap, lz4": as_mcap("LZ4"),
    "mcap, one chunk": as_mcap("NONE", chunk_size=1 << 20),
    "mcap, no chunks": as_mcap(use_chunking=False),
    "mcap.zstd": ("mcap", lambda bag, path: packed(as_mcap("NONE")[1](bag, path))),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_bag_cut_at_three_quarters_gives_the_scans_before_the_cut(tmp_path, container, rng):
    (kind, write), scans = CONTAINERS[container], np.float32(rng.normal(size=(40, 4000, 3)))
    found = jaxlidar.read_sequence(path := cut(write(clouds(kind, scans), tmp_path / "run")))
    assert 26 <= len(found) <= 30
    assert found.notices == (f"{path}: is cut short or damaged; it is read up to there",)
    np.testing.assert_array_equal([cloud.points for cloud in found], scans[: len(found)])


@pytest.mark.parametrize("lost", [1, 700, 4096, 5000])
def test_a_database_cut_inside_a_page_gives_no_scan_with_zeros(tmp_path, lost, rng):
    scans = np.float32(rng.normal(size=(5, 1000, 3)))
    path = clouds("db3", scans).write(tmp_path / "run")
    path.write_bytes(path.read_bytes()[:-lost])
    found = jaxlidar.read_sequence(path)
    assert len(found) >= 3 and found.notices
    np.testing.assert_array_equal([cloud.points for cloud in found], scans[: len(found)])


@pytest.mark.parametrize("compression", [None, "BZ2"])
def test_the_open_chunk_of_a_killed_ros_1_recorder_is_read(tmp_path, compression, rng):
    scans = np.float32(rng.normal(size=(6, 30, 3)))
    clouds("bag", scans[:3]).write(tmp_path / "run_0")
    whole = (
        path := clouds("bag", scans[3:], 3).write(tmp_path / "run_1", compression)
    ).read_bytes()
    chunk = whole.index(b"op=\5") - 8
    at = chunk + 4 + struct.unpack_from("<I", whole, chunk)[0]
    data = whole[at + 4 :][: struct.unpack_from("<I", whole, at)[0]]
    assert (bz2.decompress(data) if compression else data).count(b"op=\2") == 3
    path.rename(tmp_path / "run_1.bag.active").write_bytes(whole[:at] + bytes(4) + data)
    found = jaxlidar.read_sequence(tmp_path)
    np.testing.assert_array_equal([cloud.points for cloud in found], scans)
    assert "run_1.bag.active: is cut short" in found.notices[0]


@pytest.mark.parametrize("container", [*CONTAINERS, "cut bag", "cut db3", "cut mcap"])
def test_ten_times_the_scans_take_no_more_memory(tmp_path, container, rng):
    kind, write = CONTAINERS[container.removeprefix("cut ")]
    bag, peaks = clouds(kind, rng.normal(size=(15, 3000, 3))), []
    for name in ("short", "long"):
        path = write(bag, tmp_path / name)
        path = cut(path, 0.95) if container.startswith("cut") else path
        jaxlidar.read(path)
        tracemalloc.start()
        try:
            assert sum(map(len, jaxlidar.read_sequence(path))) > 0.7 * 3000 * len(bag.entries)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        bag.entries *= 10
    assert peaks[1] - peaks[0] < 3.5e6  # the long one holds 14 MB, and a chunk 1 MB


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_parts_in_any_order_with_any_topics_are_one_recording(tmp_path, kind, rng):
    scans, still, folder = np.float32(rng.normal(size=(6, 30, 3))), Bag(kind), tmp_path / "run"
    add_links(still, ("lidar", "imu", (1, 2, 3), (0, 0, 0, 1)))
    parts = {"a_0": still, "c_1": clouds(kind, scans[:3]), "b_2": clouds(kind, scans[3:], 3)}
    for step in range(3):
        add_imu(parts["b_2"], "/imu", 50.3 + step / 10, (0, 0, 9.8))
    folder.mkdir()
    for name, bag in parts.items():
        bag.write(tmp_path / name).rename(folder / f"{name}.{kind}")
    (folder / f"d_3.{kind}").touch()
    found = jaxlidar.read_sequence(folder)
    np.testing.assert_array_equal([cloud.points for cloud in found], scans)
    assert len(found.notices) == 1 and f"d_3.{kind}: is cut short" in found.notices[0]
    assert found.imu().lidar_from_imu[:3, 3].tolist() == [1, 2, 3]


def test_an_ousters_turn_across_two_parts_is_one_scan(data, tmp_path):
    pytest.importorskip("ouster.sdk")
    source, parts = data / "formats/users/ouster_packets.bag", {}
    with rosbag1.Reader(source) as reader:
        found = list(reader.messages())
        for name, own in (
            ("12-00-00", found[: len(found) // 2]),
            ("12-00-05", found[len(found) // 2 :]),
        ):
            with rosbag1.Writer(tmp_path / f"2024-05-17-{name}.bag") as writer:
                for c, logged, message in own:
                    if (name, c.id) not in parts:
                        definition = getattr(c.msgdef, "data", c.msgdef)
                        parts[name, c.id] = writer.add_connection(
                            c.topic, c.msgtype, msgdef=definition, md5sum=c.digest
                        )
                    writer.write(parts[name, c.id], logged, message)
    split, whole = jaxlidar.read_sequence(tmp_path), jaxlidar.read_sequence(source)
    assert len(split) == 1
    np.testing.assert_array_equal(split[0].points, whole[0].points)
    np.testing.assert_array_equal(split.imu().times, whole.imu().times)


@pytest.mark.parametrize("kind", ["db3", "mcap"])
@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_a_compressed_bag_of_jazzy_is_unpacked_once(tmp_path, kind, mode, rng, monkeypatch):
    scans, copies, make = np.float32(rng.normal(size=(4, 30, 3))), [], tempfile.NamedTemporaryFile
    monkeypatch.setattr(tempfile, "NamedTemporaryFile", lambda **k: copies.append(k) or make(**k))
    (folder := tmp_path / "run").mkdir()
    for part in range(2):
        bag = clouds(kind, scans[2 * part :][:2], 2 * part)
        add_imu(bag, "/imu", 50 + part / 5, (0, 0, 9.8))
        if mode == "MESSAGE":
            bag.entries = [(*entry[:2], zstandard.compress(entry[2])) for entry in bag.entries]
        path = bag.write(tmp_path / f"run_{part}").rename(folder / f"run_{part}.{kind}")
        if mode == "FILE":
            packed(path)
    about = f"rosbag2_bagfile_information:\n  version: 9\n  compression_mode: {mode}\n"
    (folder / "metadata.yaml").write_text(about)
    for found in (jaxlidar.read_sequence(folder), jaxlidar.read_sequence([folder])):
        np.testing.assert_array_equal([cloud.points for cloud in found], scans)
        assert len(found.imu()) == 2 and not found.gnss_topics and not found.notices
    assert len(copies) == 2 * (mode == "FILE")


def test_a_part_that_ros_has_unpacked_counts_once(tmp_path, rng):
    path = clouds("mcap", rng.normal(size=(3, 30, 3))).write(tmp_path / "run_0")
    (tmp_path / "run_0.mcap.zstd").write_bytes(zstandard.compress(path.read_bytes()))
    assert len(jaxlidar.read_sequence(tmp_path)) == 3


def test_a_damaged_message_can_be_skipped(tmp_path, rng):
    bag = clouds("mcap", rng.normal(size=(3, 30, 3)))
    bag.entries[1] = (*bag.entries[1][:2], bag.entries[1][2][:200])
    path = bag.write(tmp_path / "run")
    with pytest.raises(InputError, match=r"scan 1: .*--skip-damaged"):
        list(jaxlidar.read_sequence(path))
    assert list(map(len, jaxlidar.read_sequence(path, skip_damaged=True))) == [30, 0, 30]


@pytest.mark.parametrize("kind", ["LaserScan", "MultiEchoLaserScan"])
def test_a_2d_scanner_is_refused_by_name(tmp_path, kind):
    bag, none = Bag("mcap"), np.zeros(0, "f4") if kind == "LaserScan" else []
    bag.add("/scan", f"sensor_msgs/msg/{kind}", 5, *[0.0] * 7, none, none)
    with pytest.raises(InputError, match=f"a.mcap: has a 2D scanner's {kind} on /scan"):
        jaxlidar.read_sequence(bag.write(tmp_path / "a"))
    bag.add_cloud("/points", 5, np.eye(3))
    path = bag.write(tmp_path / "b")
    assert len(jaxlidar.read_sequence(path)) == 1
    with pytest.raises(InputError, match=r"2D scanner.*--topic: /points"):
        jaxlidar.read_sequence(path, topic="scan")


@pytest.mark.parametrize(
    "frames, names", [(("livox_frame",) * 2, "01"), (("front", "rear"), ("front", "rear"))]
)
def test_two_imus_on_one_topic_are_told_apart(tmp_path, frames, names):
    bag, ups = Bag("mcap"), ((0, 0, 1), (0, 1, 0))
    for step in range(60):
        for unit in range(2):
            add_imu(bag, "/livox/imu", 50 + step / 200, ups[unit], frames[unit])
    with pytest.raises(InputError, match=f"--imu: /livox/imu:{names[0]}, /livox/imu:{names[1]}, "):
        read_imu(path := bag.write(tmp_path / "run"))
    for name, up in zip(names, ups, strict=True):
        imu = read_imu(path, f"/livox/imu:{name}")
        np.testing.assert_allclose(imu.acceleration, np.tile(up, (60, 1)) * 9.80665)
        np.testing.assert_allclose(imu.times, 50 + np.arange(60) / 200)


def test_readings_that_a_covariance_marks_as_absent_are_dropped(tmp_path):
    bag = Bag("mcap")
    for step in range(12):
        is_absent = step % 4 > 0
        add_imu(
            bag, "/imu", 50 + step, (0, 0, 0 if is_absent else 9.8), covariance=-1.0 * is_absent
        )
        add_imu(bag, "/attitude", 50 + step, (0, 0, 9.8), covariance=-1.0)
    path = bag.write(tmp_path / "run")
    assert read_imu(path, "/imu").times.tolist() == [50, 54, 58]
    with pytest.raises(InputError, match="no readings on /attitude"):
        read_imu(path, "/attitude")


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
@pytest.mark.parametrize("child", ["base", "base_link", ""])
def test_a_rig_has_its_mounts_and_its_odometry(tmp_path, kind, child):
    bag, half = Bag(kind), 0.5**0.5
    add_links(
        bag,
        ("base", "top", (1, 0, 2), (0, 0, half, half)),
        ("base", "rear", (0, 0, 0), (0, 0, 0, 1)),
    )

    def make(name, *values):
        return bag.store.types[f"geometry_msgs/msg/{name}"](*values)

    for step, w in enumerate((1, 0, 1)):
        bag.add_cloud("/top", 50 + step / 10, np.eye(3), frame="top")
        bag.add_cloud("/rear", 50 + step / 10, np.eye(3), frame="rear")
        pose = make("Pose", make("Point", step, 2, 0), make("Quaternion", 0, 0, w * half, w * half))
        twist = make("Twist", *[make("Vector3", 0, 0, 0)] * 2)
        parts = (
            make("PoseWithCovariance", pose, np.zeros(36)),
            make("TwistWithCovariance", twist, np.zeros(36)),
        )
        bag.add("/odom", "nav_msgs/msg/Odometry", 50 + step / 10, child, *parts, frame="odom")
    path = bag.write(tmp_path / "run")
    top, rear = (jaxlidar.read_sequence(path, topic=topic) for topic in ("/top", "/rear"))
    turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    np.testing.assert_allclose(rear.mount_of(top)[:3], np.c_[turn, [1, 0, 2]], atol=1e-9)
    found = top.odometry("odom")
    np.testing.assert_allclose(found.times, [50, 50.2])
    np.testing.assert_allclose(found.poses[1, :3], np.c_[turn, [2, 2, 0]], atol=1e-9)
    with pytest.raises(
        InputError, match="no odometry on '/wheels'; choose one with --odometry: /odom"
    ):
        jaxlidar.build_map(top, odometry="/wheels")
    with pytest.raises(InputError, match="is the first LiDAR itself"):
        jaxlidar.build_map(top, with_="/top")
