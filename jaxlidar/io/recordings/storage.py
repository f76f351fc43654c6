"""The containers of ROS messages: ROS 1 bags, SQLite databases, MCAP, and compressed ROS 2 bags."""

import contextlib
import os
import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jaxlidar.io.extras import require

NAV_SAT_FIX = "sensor_msgs/NavSatFix"


class Topic(NamedTuple):
    """A topic's message type, and whether it is serialized for ROS 1 rather than as CDR."""

    kind: str
    ros1: bool


class Storage(NamedTuple):
    """The topics that have messages; and a topic's, with the nanoseconds when they were logged."""

    topics: dict[str, Topic]
    read: Callable[[str], Iterator[tuple[int, bytes]]]


def topics_of_kind(topics: Mapping[str, Topic], kind: str) -> list[str]:
    """Those of one message type, as ROS 1 spells it."""
    return sorted(t for t, about in topics.items() if about.kind.replace("/msg", "") == kind)


def is_compressed(folder: Path) -> bool:
    """Whether a folder is a ROS 2 bag whose files or messages are compressed."""
    try:
        about = (folder / "metadata.yaml").read_bytes()
    except OSError:
        return False
    return bool(re.search(rb"(?i)compression_mode:\s*['\"]?(file|message)", about))


def open_storage(path: Path, stack: contextlib.ExitStack) -> Storage:
    """A `.bag`, `.db3` or `.mcap` file, or a compressed bag's folder; `stack` closes it."""
    ending = "" if path.is_dir() else path.suffix.lower()
    if ending in (".db3", ".mcap"):
        if not is_compressed(path.parent):
            return _database(path, stack) if ending == ".db3" else _mcap(path, stack)
        path = path.parent
    ros1 = ending == ".bag"
    library = require("rosbags.rosbag1" if ros1 else "rosbags.rosbag2", str(path))
    reader = stack.enter_context(library.Reader(path))

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        chosen = [connection for connection in reader.connections if connection.topic == topic]
        return ((logged, data) for _, logged, data in reader.messages(chosen))

    used = [connection for connection in reader.connections if connection.msgcount]
    return Storage({c.topic: Topic(c.msgtype, ros1) for c in used}, read)


def _database(path: Path, stack: contextlib.ExitStack) -> Storage:
    """Read directly: the rosbags that ouster-sdk pins needs a metadata.yaml from before Jazzy."""
    # A recorder that was killed leaves its last messages in a write-ahead log. Without locks and
    # in exclusive mode SQLite indexes that in memory, and so writes nothing beside the bag.
    log = Path(f"{path.resolve()}-wal")
    unlocked = "mode=ro&vfs=" + ("win32-none" if os.name == "nt" else "unix-none")
    access = unlocked if log.is_file() and log.stat().st_size else "immutable=1"
    address = f"{path.resolve().as_uri()}?{access}"
    database = sqlite3.connect(address, uri=True, check_same_thread=False)
    stack.callback(database.close)
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    used = "SELECT name, type FROM topics WHERE EXISTS (SELECT 1 FROM messages WHERE topic_id = topics.id)"
    query = "SELECT timestamp, data FROM messages WHERE topic_id IN (SELECT id FROM topics WHERE name = ?)"
    topics = {name: Topic(kind, False) for name, kind in database.execute(used)}
    return Storage(topics, lambda topic: database.execute(f"{query} ORDER BY id", (topic,)))


def _mcap(path: Path, stack: contextlib.ExitStack) -> Storage:
    """Each channel names its own encoding, so the file's profile does not matter."""
    file, library = stack.enter_context(path.open("rb")), require("mcap.reader", str(path))
    reader = library.make_reader(file)
    summary = reader.get_summary()
    counts = summary.statistics.channel_message_counts if summary and summary.statistics else {}
    if counts and counts.keys() <= summary.channels.keys() and summary.schemas:
        channels = [summary.channels[key] for key, count in counts.items() if count]
        used = [(summary.schemas.get(channel.schema_id), channel) for channel in channels]
        is_indexed = bool(summary.chunk_indexes)
    else:
        file.seek(0)
        found = library.NonSeekingReader(file).iter_messages(log_time_order=False)
        used, is_indexed = list({c.id: (schema, c) for schema, c, _ in found}.values()), False

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        file.seek(0)
        source = reader if is_indexed else library.NonSeekingReader(file)
        found = source.iter_messages([topic], log_time_order=False)
        return ((message.log_time, message.data) for _, _, message in found)

    topics = {}
    for schema, channel in used:
        kind, encoding = schema.name if schema else "no schema", channel.message_encoding
        kind += "" if encoding in ("ros1", "cdr") else f" as {encoding}"
        topics[channel.topic] = Topic(kind, encoding == "ros1")
    return Storage(topics, read)
