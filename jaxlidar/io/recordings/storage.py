"""A bag as its recorder left it: whole or cut short, compressed or not, in one file or in many."""

import contextlib
import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlidar.errors import InputError
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.containers import CONTAINERS, Storage, Topic, unpacked
from jaxlidar.io.recordings.frames import CutShort, opened_part

NAV_SAT_FIX = "sensor_msgs/NavSatFix"
_ZSTD = b"\x28\xb5\x2f\xfd"  # starts a compressed file or message, and no CDR


def topics_of_kind(topics: Mapping[str, Topic], kind: str) -> list[str]:
    """Those of one message type, as ROS 1 spells it."""
    return sorted(t for t, about in topics.items() if about.kind.replace("/msg", "") == kind)


def topics_in(paths: Sequence[Path]) -> dict[str, Topic]:
    """Those in any part of a bag."""
    return {t: about for path in paths for t, about in _outline(path, _version(path))[0].items()}


def open_parts(paths: Sequence[Path], stack: contextlib.ExitStack) -> Storage:
    """The files of a split bag as one, in the order of their messages, and open one at a time."""
    if len(paths) == 1:
        return open_storage(paths[0], stack)
    topics, outlines = topics_in(paths), {path: _outline(path, _version(path)) for path in paths}
    for path, (own, _, _) in outlines.items():
        if other := next((topic for topic in own if own[topic] != topics[topic]), None):
            raise InputError(path, f"has another type on {other} than the bag's other parts")

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        firsts = {path: own[topic] for path, (_, own, _) in outlines.items() if topic in own}
        for path in sorted(firsts, key=firsts.__getitem__):
            with blamed(str(path), "bag"), contextlib.ExitStack() as part:
                yield from open_storage(path, part).read(topic)

    return Storage(topics, read, sum((cut for _, _, cut in outlines.values()), ()))


def open_storage(path: Path, stack: contextlib.ExitStack) -> Storage:
    """One file, which `stack` closes. Of one that is cut short, the messages before the cut."""
    file = _unpacked_file(path) if _version(path)[0].startswith(_ZSTD) else path
    version = _version(file)
    if not (ways := [way for magic, way in CONTAINERS.items() if magic.startswith(version[0])]):
        raise InputError(path, "is not a ROS 1 bag, an SQLite database or an MCAP file")
    try:
        storage = ways[0][0](file, stack)
    except (InputError, MemoryError):
        raise
    except Exception:  # whatever a library raises for an index that is missing or damaged
        storage = _walked(ways[0][1], file, version, str(path))

    def read(topic: str) -> Iterator[tuple[int, bytes]]:
        for logged, data in storage.read(topic):
            is_packed = data[:4] == _ZSTD and not storage.topics[topic].ros1
            yield logged, unpacked(data, "zstd", str(path)) if is_packed else data

    return storage._replace(read=read)


def _version(path: Path) -> tuple[bytes, int, int]:
    """A file's first bytes, size and time of change, under which findings about it are kept."""
    with contextlib.suppress(CutShort), opened_part(path) as file:
        return file.read(8), path.stat().st_size, path.stat().st_mtime_ns
    return b"", 0, 0


@functools.lru_cache(4096)
def _outline(path: Path, _: tuple) -> tuple[dict[str, Topic], dict[str, int], tuple[str, ...]]:
    """A part's topics, when each was first logged, and its `cut`."""
    with blamed(str(path), "bag"), contextlib.ExitStack() as stack:
        topics, read, cut = open_storage(path, stack)
        return topics, {topic: next(read(topic))[0] for topic in topics}, cut


@functools.lru_cache(4096)
def _walked(walk: Callable[..., Any], file: Path, _: tuple, name: str) -> Storage:
    """One pass finds the topics, and how many messages can be read."""
    topics, count = dict[str, Topic](), 0

    def read(wanted: str) -> Iterator[tuple[int, bytes]]:
        return (found[2:] for found in itertools.islice(walk(file), count) if found[0] == wanted)

    try:
        for topic, about, *_message in walk(file):
            topics[topic], count = about, count + 1
    except (InputError, MemoryError):
        raise
    except Exception:
        return Storage(topics, read, (name,))
    return Storage(topics, read)


def _unpacked_file(path: Path) -> Path:
    """A temporary copy, made once for all passes, since SQLite and an index need to seek."""
    copies, key = _copies(path.resolve().parent), (path.name, _version(path))
    if key not in copies:
        try:
            copy = tempfile.NamedTemporaryFile(prefix="jaxlidar-")  # noqa: SIM115
            with path.open("rb") as file:
                require("zstandard", str(path)).ZstdDecompressor().copy_stream(file, copy)
            copy.flush()
        except OSError as error:
            cause = f"cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}"
            raise InputError(path, f"{cause}; name another folder in TMPDIR") from error
        copies[key] = copy
    return Path(copies[key].name)


@functools.lru_cache(4)
def _copies(folder: Path) -> dict[tuple, Any]:
    """Those of one bag's files. They are deleted when later bags displace it, or the program ends."""
    return {}
