"""What every recording's reader yields."""

from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import opened


class Frame(NamedTuple):
    """A scan that is decoded only if it is wanted.

    Attributes:
      stamp: its time in seconds, by the sensor or its driver; NaN if it has none.
      decode: makes the cloud, given a name for it.
      logged: when it was recorded, where that is known apart from `stamp`.
      sensor: in a bag, the topic, a colon, and what the message calls its sensor.
      notice: what its reader had to assume, if anything.
    """

    stamp: float
    decode: Callable[[str], Cloud]
    logged: float = float("nan")
    sensor: str = ""
    notice: str = ""


class CutShort(InputError):
    """A file of a recording ends early, or cannot be followed to its end."""


def opened_part(path: Path) -> Any:
    """As `opened`; but a recorder that is killed as it begins a file leaves that empty."""
    if path.is_file() and not path.stat().st_size:
        raise CutShort(path, "is empty")
    return opened(path)


def until_cut(parts: Iterable[Iterable[Any]], cuts: list[CutShort]) -> Iterator[Any]:
    """What each file holds, up to any cut, which is added to `cuts`."""
    for part in parts:
        try:
            yield from part
        except CutShort as cut:
            cuts.append(cut)


def chosen_topic(topics: Collection[str], wanted: str | None, name: str) -> str:
    """The one source of points in a file, or the one that `--topic` names."""
    matches = [topic for topic in topics if wanted is None or topic.strip("/") == wanted.strip("/")]
    if len(matches) == 1:
        return matches[0]
    trouble = "has several sources of points" if wanted is None else f"has no points on {wanted!r}"
    raise InputError(name, f"{trouble}; choose one with --topic: {', '.join(sorted(topics))}")


def chosen_sensor(
    topics: Collection[str], wanted: str | None, name: str, sensor: str, flag: str
) -> str | None:
    """The only topic of some other sensor, or the one named; None if there is none and none is named."""
    matches = [t for t in topics if wanted is None or t.strip("/") == wanted.strip("/")]
    if wanted is None and not matches:
        return None
    if len(matches) != 1:
        trouble = f"has several {sensor}s" if matches else f"has no {sensor} on {wanted!r}"
        choice = f"choose one with {flag}: {', '.join(topics)}" if topics else "it has none at all"
        raise InputError(name, f"{trouble}; {choice}")
    return matches[0]
