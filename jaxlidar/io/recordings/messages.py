"""The ROS messages that hold points. Their definitions are known, so a bag need not carry them."""

import functools
import re
import struct
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import limits
from jaxlidar.io.cloud import Cloud, from_columns, unused_name
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.packets import velodyne
from jaxlidar.settings import ReadSettings

_POINT_FIELD_TYPES = dict(
    enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1)
)
_LIVOX_POINT = [("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
_LIVOX_POINT += [("reflectivity", "u1"), ("tag", "u1"), ("line", "u1")]
_DEFINITIONS = {
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    "velodyne_msgs/msg/VelodyneScan": "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
}


def short(kind: str) -> str:
    """A message type without its package, which differs from driver to driver."""
    return kind.rpartition("/")[2]


def header_time(data: bytes) -> float:
    """Seconds. They follow ROS 1's sequence number, or CDR's four bytes of encapsulation."""
    seconds, nanoseconds = struct.unpack_from("<II", data, 4)
    return seconds + nanoseconds / 1e9


def sensor_of(data: bytes, kind: str, ros1: bool) -> str:
    """The header's frame name, and a Livox's `lidar_id`."""
    end, is_livox = _header_end(data), short(kind) == "CustomMsg"
    frame = re.sub(r"[^\w/.-]", "", bytes(data[16 : min(end, 144)]).decode(errors="ignore"))
    number = data[(at := after_header(data, ros1) + 12) : at + 1] if is_livox else b""
    return "/".join([frame.strip("/") or "unnamed", *map(str, number)])


def frame_of(data: bytes) -> str:
    """The header's frame, as TF names it."""
    return bytes(data[16 : _header_end(data)]).decode(errors="replace").strip("\0/")


def transforms(data: bytes, ros1: bool, name: str) -> list[Any]:
    """Those of a `TFMessage`."""
    return list(_deserialized(data, "tf2_msgs/msg/TFMessage", ros1, name).transforms)


def nav_sat_fix(data: bytes, ros1: bool) -> tuple[float, ...]:
    """Its status, latitude, longitude and altitude, and the nine values of its covariance."""
    status = _header_end(data)
    start = status + 3  # after the status and the 16 bits of the service, which CDR aligns
    if not ros1:
        start += (status + 1) % 2
        start += (4 - start) % 8
    return *struct.unpack_from("b", data, status), *struct.unpack_from("<12d", data, start)


def odometry_pose(data: bytes, ros1: bool) -> tuple[float, ...]:
    """The position and the quaternion, with w last. They follow the name of the child frame."""
    start = _header_end(data)
    start += 0 if ros1 else -start % 4
    start += 4 + struct.unpack_from("<I", data, start)[0]
    return struct.unpack_from("<7d", data, start if ros1 else start + (4 - start) % 8)


def array_in(data: bytes, ros1: bool) -> bytes:
    """The bytes of a message that is only an array of them, or only a string."""
    start = 4 if ros1 else 8
    return bytes(data[start : start + struct.unpack_from("<I", data, start - 4)[0]])


def velodyne_packets(data: bytes, ros1: bool, name: str) -> list[velodyne.Packet]:
    """Those of a `VelodyneScan`."""
    packets = _deserialized(data, "velodyne_msgs/msg/VelodyneScan", ros1, name).packets
    return [(p.stamp.sec + p.stamp.nanosec / 1e9, p.data.tobytes()) for p in packets]


def decode(data: bytes, kind: str, ros1: bool, settings: ReadSettings, name: str) -> Cloud:
    """The cloud in a serialized message."""
    kind = short(kind)
    with blamed(name, f"{kind} message"):
        cloud: Cloud = DECODERS[kind](data, ros1, settings, name)
    return cloud


def _point_cloud2(data: bytes, ros1: bool, settings: ReadSettings, name: str) -> Cloud:
    message = _deserialized(data, "sensor_msgs/msg/PointCloud2", ros1, name)
    height, width, step = message.height, message.width, message.point_step
    if height * width * step > len(message.data) or (height * width and not step):
        raise limits.cut_short(name, height * width, len(message.data) // max(step, 1))
    limits.check_points(height * width, name, settings)
    if not height * width:
        return Cloud(np.zeros((0, 3)), name=name)
    # Drivers often leave row_step at zero, or at what it was before they dropped points.
    fits = width * step <= message.row_step <= len(message.data) // height
    row_step, columns = message.row_step if fits else width * step, dict[str, np.ndarray]()
    for field in message.fields:
        if field.name in ("", "_"):
            continue
        dtype = np.dtype("<>"[message.is_bigendian] + _POINT_FIELD_TYPES[field.datatype])
        count = max(field.count, 1)
        if field.offset + count * dtype.itemsize > step:
            raise InputError(name, f"has the field {field.name!r} beyond its point_step")
        strides = row_step, step, dtype.itemsize
        values = np.ndarray((height, width, count), dtype, message.data, field.offset, strides)
        values = values.astype(dtype.newbyteorder("=")).reshape(-1, count)
        columns[unused_name(field.name, columns)] = values[:, 0] if count == 1 else values
    return from_columns(columns, name, (height, width))


def _livox(data: bytes, ros1: bool, settings: ReadSettings, name: str) -> Cloud:
    """Viewed in place, where rosbags would make a Python object of every point."""
    end = after_header(data, ros1)
    (count,) = struct.unpack_from("<I", data, end + 16)
    limits.check_points(count, name, settings)
    points = np.ndarray(count, _LIVOX_POINT, data, end + 20, (19 if ros1 else 20,))
    return from_columns({key: points[key].copy() for key, _ in _LIVOX_POINT}, name)


def _header_end(data: bytes) -> int:
    return 16 + int.from_bytes(data[12:16], "little")


def after_header(data: bytes, ros1: bool) -> int:
    """Where a 64-bit value follows the header, which CDR aligns."""
    end = _header_end(data)
    return end if ros1 else end + (4 - end) % 8


def _velodyne_scan(data: bytes, ros1: bool, settings: ReadSettings, name: str) -> Cloud:
    return velodyne.scan_of(velodyne_packets(data, ros1, name), header_time(data), settings, name)


def _deserialized(data: bytes, kind: str, ros1: bool, name: str) -> Any:
    store = _store(require("rosbags.typesys", name), ros1)
    return (store.deserialize_ros1 if ros1 else store.deserialize_cdr)(data, kind)


@functools.cache
def _store(typesys: Any, ros1: bool) -> Any:
    store = typesys.get_typestore(
        typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE
    )
    for kind, definition in _DEFINITIONS.items():
        store.register(typesys.get_types_from_msg(definition, kind))
    return store


DECODERS = {"PointCloud2": _point_cloud2, "CustomMsg": _livox, "VelodyneScan": _velodyne_scan}
