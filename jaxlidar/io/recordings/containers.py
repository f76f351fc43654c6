"""The files that hold ROS messages: ROS 1 bags, SQLite databases and MCAP.

Each is read by its index. A recorder that was killed leaves none, so each can also be walked from
its start; a walk raises where the file is cut short or damaged.
"""

import bz2
import contextlib
import io
import os
import sqlite3
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxlidar.io.extras import require

_ROS1_MAGIC, _MCAP_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n"
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\2", b"\5", b"\7"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 2, 3, 4, 5, 6, 15  # MCAP's records
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # its channel, and when it was logged


class Topic(NamedTuple):
    """A topic's message type, and whether it is serialized for ROS 1 rather than as CDR."""

    kind: str
    ros1: bool


class Storage(NamedTuple):
    """The topics that have messages; a topic's, with their logged nanoseconds; files that end early."""

    topics: dict[str, Topic]
    read: Callable[[str], Iterator[tuple[int, bytes]]]
    cut: tuple[str, ...] = ()


def unpacked(data: bytes, compression: str, name: str) -> bytes:
    """Of data that is cut short, the blocks that are whole."""
    if compression == "zstd":
        return require("zstandard", name).ZstdDecompressor().decompressobj().decompress(data)
    if compression == "lz4":
        return require("lz4.frame", name).LZ4FrameDecompressor().decompress(data)
    return bz2.BZ2Decompressor().decompress(data) if compression else data


def _ros1(path: Path, stack: contextlib.ExitStack) -> Storage:
    reader = stack.enter_context(require("rosbags.rosbag1", str(path)).Reader(path))

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        chosen = [connection for connection in reader.connections if connection.topic == topic]
        return ((logged, data) for _, logged, data in reader.messages(chosen))

    used = [connection for connection in reader.connections if connection.msgcount]
    return Storage({c.topic: Topic(c.msgtype, True) for c in used}, read)


def _walk_ros1(path: Path) -> Iterator[tuple[str, Topic, int, bytes]]:
    connections = {}
    with path.open("rb") as file:
        file.seek(len(_ROS1_MAGIC))
        for header, data in _ros1_records(file, path.stat().st_size, str(path)):
            if header[b"op"] == _ROS1_CONNECTION:
                kind = _fields(data)[b"type"].decode().replace("/", "/msg/")
                connections[header[b"conn"]] = header[b"topic"].decode(), Topic(kind, True)
            elif header[b"op"] == _ROS1_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield *connections[header[b"conn"]], seconds * 10**9 + nanoseconds, data
    raise EOFError  # or it would have had an index


def _ros1_records(file: BinaryIO, end: int, name: str) -> Iterator[tuple[dict, bytes]]:
    """With each chunk's records in its place. A chunk that is still open has a size of zero."""
    while file.tell() < end:
        header = _fields(_up_to(file, struct.unpack("<I", file.read(4))[0], end))
        (size,) = struct.unpack("<I", file.read(4))
        if header[b"op"] != _ROS1_CHUNK:
            if len(data := _up_to(file, size, end)) < size:
                raise EOFError
            yield header, data
        elif (compression := header[b"compression"].decode()) != "none":
            data = unpacked(_up_to(file, size or end, end), compression, name)
            yield from _ros1_records(io.BytesIO(data), len(data), name)


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = dict[bytes, bytes](), 0
    while at < len(header):
        field, at = _sized(header, at)
        key, fields[key] = field.split(b"=", 1)
    return fields


def _database(path: Path, stack: contextlib.ExitStack) -> Storage:
    """Read directly: the rosbags that ouster-sdk pins needs a metadata.yaml from before Jazzy."""
    database = stack.enter_context(contextlib.closing(_connected(path)))
    if path.stat().st_size % 512:  # SQLite notices missing pages, but fills half a page with zeros
        raise EOFError
    used = "SELECT name, type FROM topics WHERE EXISTS (SELECT 1 FROM messages WHERE topic_id = topics.id)"
    query = "SELECT timestamp, data FROM messages WHERE topic_id IN (SELECT id FROM topics WHERE name = ?)"
    topics = {name: Topic(kind, False) for name, kind in database.execute(used)}
    return Storage(topics, lambda topic: database.execute(f"{query} ORDER BY id", (topic,)))


def _walk_database(path: Path) -> Iterator[tuple[str, Topic, int, bytes]]:
    """Without the last message that can be read, whose end may be such zeros."""
    after = "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? ORDER BY id LIMIT 1"
    with contextlib.closing(_connected(path)) as database:
        database.execute("PRAGMA writable_schema = ON")  # which also lets pages be missing
        found = database.execute("SELECT id, name, type FROM topics")
        topics = {key: (name, Topic(kind, False)) for key, name, kind in found}
        row = database.execute(after, (-1,)).fetchone()
        while row and (following := database.execute(after, row[:1]).fetchone()):
            yield *topics[row[1]], row[2], row[3]
            row = following
    raise EOFError


def _connected(path: Path) -> sqlite3.Connection:
    # A recorder that was killed leaves its last messages in a write-ahead log. Without locks and
    # in exclusive mode SQLite indexes that in memory, and so writes nothing beside the bag.
    log = Path(f"{path.resolve()}-wal")
    unlocked = "mode=ro&vfs=" + ("win32-none" if os.name == "nt" else "unix-none")
    access = unlocked if log.is_file() and log.stat().st_size else "immutable=1"
    address = f"{path.resolve().as_uri()}?{access}"
    database = sqlite3.connect(address, uri=True, check_same_thread=False)
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    return database


def _mcap(path: Path, stack: contextlib.ExitStack) -> Storage:
    """One chunk at a time in the file's order; the library's reader sorts by time or holds all."""
    with path.open("rb") as file:
        summary = require("mcap.reader", str(path)).make_reader(file).get_summary()
    counts, chunks = summary.statistics.channel_message_counts, summary.chunk_indexes
    if not (counts and chunks):
        raise LookupError("no index")
    used = [summary.channels[key] for key, count in counts.items() if count]
    kinds = {0: ""} | {key: schema.name for key, schema in summary.schemas.items()}

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        own = {channel.id for channel in used if channel.topic == topic}
        with path.open("rb") as file:
            for chunk in (c for c in chunks if own.intersection(c.message_index_offsets or own)):
                end = file.seek(chunk.chunk_start_offset) + chunk.chunk_length
                for code, body in _mcap_records(file, end, str(path)):
                    if code == _MESSAGE and (head := _MESSAGE_HEAD.unpack_from(body))[0] in own:
                        yield head[1], body[_MESSAGE_HEAD.size :]

    return Storage({c.topic: _topic(kinds[c.schema_id], c.message_encoding) for c in used}, read)


def _walk_mcap(path: Path) -> Iterator[tuple[str, Topic, int, bytes]]:
    kinds, channels = {bytes(2): ""}, dict[int, tuple[str, Topic]]()
    with path.open("rb") as file:
        file.seek(len(_MCAP_MAGIC))
        for code, body in _mcap_records(file, path.stat().st_size, str(path)):
            if code == _MESSAGE:
                channel, logged = _MESSAGE_HEAD.unpack_from(body)
                yield *channels[channel], logged, body[_MESSAGE_HEAD.size :]
            elif code == _SCHEMA:
                kinds[body[:2]] = _sized(body, 2)[0].decode()
            elif code == _CHANNEL:
                topic, at = _sized(body, 4)
                about = _topic(kinds[body[2:4]], _sized(body, at)[0].decode())
                channels[int.from_bytes(body[:2], "little")] = topic.decode(), about
            elif code in (_DATA_END, _FOOTER):
                return
    raise EOFError


def _mcap_records(file: BinaryIO, end: int, name: str) -> Iterator[tuple[int, bytes]]:
    """With each chunk's records before it."""
    while file.tell() < end:
        code, size = struct.unpack("<BQ", file.read(9))
        body = _up_to(file, size, end)
        if code == _CHUNK:
            compression, at = _sized(body, 28)  # after two times, a size and a checksum
            data = unpacked(body[at + 8 :], compression.decode(), name)
            yield from _mcap_records(io.BytesIO(data), len(data), name)
        if not code or len(body) < size:
            raise EOFError
        yield code, body


def _topic(kind: str, encoding: str) -> Topic:
    """Each channel of an MCAP names its own encoding, so the file's profile does not matter."""
    other = "" if encoding in ("ros1", "cdr") else f" as {encoding}"
    return Topic((kind or "no schema") + other, encoding == "ros1")


def _sized(data: bytes, at: int) -> tuple[bytes, int]:
    """The bytes that follow their count, and where they end."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    return data[at + 4 : end], end


def _up_to(file: BinaryIO, size: int, end: int) -> bytes:
    return file.read(min(size, end - file.tell(), 1 << 30))  # a damaged size may claim anything


# How a file starts -> its reader by the index, and its walk.
CONTAINERS = {
    _ROS1_MAGIC: (_ros1, _walk_ros1),
    b"SQLite format 3\0": (_database, _walk_database),
    _MCAP_MAGIC: (_mcap, _walk_mcap),
}
