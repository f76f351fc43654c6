import json
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.io import recover_grid
from jaxlidar.io.recordings import messages
from jaxlidar.io.times import point_times
from jaxlidar.settings import ReadSettings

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
PADDED = np.dtype(
    {
        "names": [*"xyz", "ring"],
        "formats": ["f4"] * 3 + ["u2"],
        "offsets": [0, 4, 8, 20],
        "itemsize": 32,
    }
)


class Bag:
    """Messages, and the library's own way to write them."""

    def __init__(self, kind):
        self.kind, self.ros1, self.entries = kind, kind == "bag", []
        stores = typesys.Stores
        self.store = typesys.get_typestore(stores.ROS1_NOETIC if self.ros1 else stores.ROS2_HUMBLE)
        for name, definition in LIVOX.items():
            self.store.register(typesys.get_types_from_msg(definition, name))

    def add(self, topic, kind, seconds, *values, frame="lidar"):
        make = self.store.types
        stamp = make["builtin_interfaces/msg/Time"](int(seconds), round(seconds % 1 * 1e9))
        message = make[kind](make["std_msgs/msg/Header"](*[0] * self.ros1, stamp, frame), *values)
        serialize = self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr
        self.entries.append((topic, kind, bytes(serialize(message, kind))))

    def add_cloud(self, topic, seconds, points):
        rows = np.zeros(len(points), PADDED)
        rows["x"], rows["y"], rows["z"] = points.T
        rows["ring"] = 999
        field = self.store.types["sensor_msgs/msg/PointField"]
        fields = [field(k, PADDED.fields[k][1], 4 if k == "ring" else 7, 1) for k in PADDED.names]
        self.add(topic, CLOUD, seconds, 1, len(rows), fields, False, 32, 0, rows.view("u1"), False)

    def write(self, path, compressed=False):
        kinds = {topic: kind for topic, kind, _ in self.entries}
        if self.kind == "mcap":
            return self._write_mcap(path.with_suffix(".mcap"), kinds)
        path = path.with_suffix(".bag") if self.ros1 else path
        new = hasattr(rosbag2, "StoragePlugin")
        writer = (
            rosbag1.Writer(path)
            if self.ros1
            else rosbag2.Writer(path, **{"version": 9} if new else {})
        )
        if compressed:
            names = rosbag2 if new else writer
            writer.set_compression(names.CompressionMode.FILE, names.CompressionFormat.ZSTD)
        with writer:
            connections = {
                t: writer.add_connection(t, k, typestore=self.store) for t, k in kinds.items()
            }
            for logged, (topic, _, data) in enumerate(self.entries):
                writer.write(connections[topic], logged * 10**8, data)
        if self.kind == "db3":
            (path / "metadata.yaml").unlink()
            return next(path.iterdir())
        return path

    def _write_mcap(self, path, kinds):
        with open(path, "wb") as file:
            writer = pytest.importorskip("mcap.writer").Writer(file, chunk_size=4096)
            writer.start("ros2")
            channels = {
                topic: writer.register_channel(
                    topic, "cdr", writer.register_schema(kind, "ros2msg", b"")
                )
                for topic, kind in kinds.items()
            }
            for logged, (topic, _, data) in enumerate(self.entries):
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
