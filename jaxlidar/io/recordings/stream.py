"""The scans of a recording in order of time, with only a few of them in memory."""

import contextlib
import importlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import RECORDINGS, opened
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.io.stamps import order_of
from jaxlidar.settings import ReadSettings

_MOST_HELD = 32  # scans that came before their turn


def frames_of(paths: Iterable[Path], settings: ReadSettings) -> Generator[Frame, None, None]:
    """The frames of each file in turn; a folder is a ROS 2 bag."""
    for path in paths:
        module = "bags" if path.is_dir() else RECORDINGS.get(path.suffix.lower(), "livox")
        if not path.is_dir():
            with opened(path):
                pass
        yield from importlib.import_module(f"jaxlidar.io.recordings.{module}").frames(
            path, settings
        )


class Stream:
    """One pass finds the scans' times; each later pass decodes the scans that are asked for.

    Attributes:
      names: of the scans, as the file's name and a number.
      times: their seconds, if the recording has any.
    """

    def __init__(self, paths: Sequence[Path], settings: ReadSettings) -> None:
        self._paths, self._settings = paths, settings
        found = [(frame.stamp, frame.logged) for frame in frames_of(paths, settings)]
        if not found:
            raise InputError(paths[0], "holds no scans")
        stamps, logged = np.array(found).T
        is_bag = np.isfinite(logged).all()
        # A driver that stamps nothing leaves zeros, or one time throughout.
        if is_bag and (2 * len(np.unique(stamps)) <= len(stamps) or np.sum(stamps == 0) > 1):
            stamps = logged
        # Only a bag can hold scans out of order; elsewhere a step back is a clock that was set.
        self._places = order_of(stamps) if is_bag else np.arange(len(stamps))
        self.times = stamps[self._places] if np.isfinite(stamps).all() else None
        self.notices: list[str] = []
        self.names = [f"{paths[0]}, scan {index}" for index in range(len(stamps))]

    def some(self, rows: Iterable[int]) -> Iterator[Cloud]:
        """These scans, in one pass if they are nearly in the order of the file."""
        wanted, turn = list(rows), 0
        turns = {int(self._places[row]): k for k, row in enumerate(wanted)}
        while turn < len(wanted):
            held: dict[int, Frame] = {}
            before = turn
            with contextlib.closing(frames_of(self._paths, self._settings)) as frames:
                for place, frame in enumerate(frames):
                    if (
                        place == self._places[wanted[turn]]
                        or turn < turns.get(place, -1) < turn + _MOST_HELD
                    ):
                        held[place] = frame
                    while turn < len(wanted) and (
                        ready := held.pop(self._places[wanted[turn]], None)
                    ):
                        yield ready.decode(self.names[wanted[turn]])
                        turn += 1
                    if turn == len(wanted):
                        return
            if turn == before:
                raise InputError(self._paths[0], "changed while it was being read")
