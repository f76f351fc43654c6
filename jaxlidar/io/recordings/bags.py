"""ROS 1 and ROS 2 bags, as streams of serialized messages."""

import contextlib
import functools
import re
import sqlite3
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings import messages
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.settings import ReadSettings

# Each topic's type, and a topic's messages with the nanoseconds at which they were logged.
Storage = tuple[dict[str, str], Callable[[str], Iterator[tuple[int, bytes]]]]

_REMEDIES = {".bag": "try 'rosbag reindex'", ".mcap": "try 'mcap recover'"}


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The scans on one topic of a `.bag`, `.db3` or `.mcap` file, or of a compressed ROS 2 bag."""
    name, ending = str(path), path.suffix.lower()
    require("rosbags", name)
    with (
        blamed(name, "bag", _REMEDIES.get(ending, "copy it again")),
        contextlib.ExitStack() as stack,
    ):
        kinds, read = _opened(path, stack)
        usable = [topic for topic, kind in kinds.items() if messages.holds_points(kind)]
        if not usable:
            found = ", ".join(f"{topic} ({kind})" for topic, kind in sorted(kinds.items()))
            raise InputError(
                name, f"has no {', '.join(messages.DECODERS)}; it has: {found or 'nothing'}"
            )
        topic = chosen_topic(usable, settings.topic, name)
        for logged, data in read(topic):
            decode = functools.partial(
                messages.decode, data, kinds[topic], ending == ".bag", settings
            )
            yield Frame(messages.header_time(data), decode, logged / 1e9)


def is_compressed(folder: Path) -> bool:
    """Whether a folder is a ROS 2 bag whose files or messages are compressed."""
    try:
        about = (folder / "metadata.yaml").read_bytes()
    except OSError:
        return False
    return bool(re.search(rb"(?i)compression_mode:\s*['\"]?(file|message)", about))


def _opened(path: Path, stack: contextlib.ExitStack) -> Storage:
    if not path.is_dir() and is_compressed(path.parent) and path.suffix.lower() != ".bag":
        path = path.parent
    if path.suffix.lower() == ".db3":
        return _database(path, stack)
    mcap = require("rosbags.rosbag2.storage_mcap", str(path))
    if path.suffix.lower() == ".mcap" and hasattr(mcap, "MCAPFile"):
        return _old_mcap(mcap.MCAPFile(path), stack)
    version = (
        "rosbags.rosbag1" if path.is_file() and path.suffix.lower() == ".bag" else "rosbags.rosbag2"
    )
    reader = stack.enter_context(require(version, str(path)).Reader(path))

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        chosen = [connection for connection in reader.connections if connection.topic == topic]
        return ((logged, data) for _, logged, data in reader.messages(chosen))

    return {c.topic: c.msgtype for c in reader.connections if c.msgcount}, read


def _database(path: Path, stack: contextlib.ExitStack) -> Storage:
    """Read directly: the rosbags that ouster-sdk pins needs a metadata.yaml from before Jazzy."""
    address = f"{path.resolve().as_uri()}?immutable=1"
    database = sqlite3.connect(address, uri=True, check_same_thread=False)
    stack.callback(database.close)
    used = "SELECT name, type FROM topics WHERE EXISTS (SELECT 1 FROM messages WHERE topic_id = topics.id)"
    query = "SELECT timestamp, data FROM messages WHERE topic_id IN (SELECT id FROM topics WHERE name = ?)"
    return dict(database.execute(used)), lambda topic: database.execute(query, (topic,))


def _old_mcap(file: Any, stack: contextlib.ExitStack) -> Storage:
    """For the rosbags that ouster-sdk pins, whose `Reader` takes no lone file."""
    stack.callback(lambda: file.bio and file.close())
    file.open()
    file.get_schema_definitions()  # finds the channels of a file that has no summary
    counted = {key for chunk in file.chunks for key, count in chunk.channel_count.items() if count}
    kinds = {c.topic: c.schema for key, c in file.channels.items() if key in counted or not counted}

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        chosen = [types.SimpleNamespace(topic=topic, msgtype=kinds[topic])]
        # By its index, or from time zero, it would skip a simulator's first chunk.
        return ((logged, data) for _, logged, data in file.messages_scan(chosen, start=-1))

    return kinds, read
