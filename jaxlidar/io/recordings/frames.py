"""What every recording's reader yields."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud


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


def chosen_topic(topics: Collection[str], wanted: str | None, name: str) -> str:
    """The one source of points in a file, or the one that `--topic` names."""
    matches = [topic for topic in topics if wanted is None or topic.strip("/") == wanted.strip("/")]
    if len(matches) == 1:
        return matches[0]
    trouble = "has several sources of points" if wanted is None else f"has no points on {wanted!r}"
    raise InputError(name, f"{trouble}; choose one with --topic: {', '.join(sorted(topics))}")
