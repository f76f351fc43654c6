"""The scans of a recording in order, with only a few of them in memory."""

import contextlib
import importlib
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import units
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import RECORDINGS, opened
from jaxlidar.io.recordings import turns
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.io.recordings.storage import Topic
from jaxlidar.io.stamps import are_unset, order_of
from jaxlidar.settings import ReadSettings

_MOST_HELD = 32  # frames that came before their turn
_SAMPLED = 9  # messages that show what a topic holds
_MOST_SENSORS = 16  # more frame names than this only count the messages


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

    A frame's place is its number in the files. A scan is one frame, or the sectors of one turn.

    Attributes:
      names: of the scans, as the file's name and a number.
      times: their seconds, if the recording has any.
      notices: what its reader had to assume or mend.
      topics: all those of a bag, in any of its parts.
    """

    def __init__(self, paths: Sequence[Path], settings: ReadSettings) -> None:
        self._paths, self._settings = paths, settings
        self._unit: float | None = None  # of point times that count from each sector's own stamp
        self.topics: dict[str, Topic] = {}
        found, files, notices = [], [], dict[str, str]()
        for number, path in enumerate(paths):
            for frame in frames_of([path], settings):
                found.append((frame.stamp, frame.logged, frame.sensor))
                files.append(number)
                self.topics.update(frame.topics or {})
                notices.setdefault(frame.notice.replace(str(path), ""), frame.notice)
        if not found:
            raise InputError(paths[0], "holds no scans")
        self.notices = list(filter(None, notices.values()))
        self._stamps, logged, sensors = map(np.array, zip(*found, strict=True))
        self._scans: Sequence[np.ndarray] = list(np.arange(len(found))[:, None])
        stamps = self._stamps
        if np.isfinite(logged).all():  # a bag, whose messages need not be scans, nor in order
            places = np.argsort(logged[np.searchsorted(files, files)], kind="stable")
            self._scans = self._scans_among(places, sensors)
            firsts = [scan[0] for scan in self._scans]
            stamps = stamps[firsts]
            if are_unset(stamps):
                stamps = logged[firsts]
            order = order_of(stamps)
            self._scans, stamps = [self._scans[row] for row in order], stamps[order]
        self.times: np.ndarray | None = stamps if np.isfinite(stamps).all() else None
        self.names = [f"{paths[0]}, scan {index}" for index in range(len(stamps))]

    def some(self, rows: Iterable[int]) -> Iterator[Cloud]:
        """These scans, in one pass if they are nearly in the order of the file."""
        wanted = list(rows)
        with contextlib.closing(self._frames(p for r in wanted for p in self._scans[r])) as frames:
            for row in wanted:
                name, places = self.names[row], self._scans[row]
                parts = [frame.decode(name) for frame in itertools.islice(frames, len(places))]
                if len(parts) > 1:
                    parts = [turns.as_turn(parts, self._stamps[places], self._unit, name)]
                yield units.in_metres(parts[0], self._settings)

    def _scans_among(self, places: np.ndarray, sensors: np.ndarray) -> list[np.ndarray]:
        """One sensor's messages, as the places that make up each scan."""
        name, names = str(self._paths[0]), sensors[places]
        count, is_named = len(set(names)), ":" in (self._settings.topic or "")
        if 1 < count <= _MOST_SENSORS and (is_named or np.sum(names[1:] != names[:-1]) >= count):
            places, names = self._of_one_sensor(places, names), None
        sample = list(self._clouds(places[:_SAMPLED]))
        footprints, stamps = list(map(turns.footprint_of, sample)), self._stamps[places]
        if turns.are_sectors(footprints, stamps[:_SAMPLED]):
            self._unit = turns.own_offsets_unit(sample, stamps[:_SAMPLED])
            places = places[order_of(stamps)]
            centres = np.array([turns.footprint_of(c).centre for c in self._clouds(places)])
            scans = np.split(places, turns.turn_starts(centres, self._stamps[places]))
            self.notices.append(
                f"{name}: its {len(places)} messages are sectors, joined into {len(scans)} turns"
            )
            return scans
        if names is not None and turns.are_two_sensors(footprints):
            numbers = turns.sensor_numbers(list(map(turns.footprint_of, self._clouds(places))))
            places = self._of_one_sensor(places, np.array([f"{names[0]}/{k}" for k in numbers]))
        elif names is not None and is_named:
            places = self._of_one_sensor(places, names)
        return list(places[:, None])

    def _of_one_sensor(self, places: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The places of the sensor that `--topic` names after a colon; or all, if it says so."""
        wanted, every = self._settings.topic or "", names[0].partition(":")[0] + ":all"
        choices = {*map(str, names), every}
        chosen = chosen_topic(choices, wanted if ":" in wanted else None, str(self._paths[0]))
        return places if chosen == every else places[names == chosen]

    def _clouds(self, places: np.ndarray) -> Iterator[Cloud]:
        """A damaged message is empty here, and is refused when its scan is read."""
        for frame in self._frames(places):
            try:
                yield frame.decode(str(self._paths[0]))
            except InputError:
                yield Cloud(np.zeros((0, 3)))

    def _frames(self, places: Iterable[int]) -> Generator[Frame, None, None]:
        wanted, done = list(map(int, places)), 0
        ranks = {place: rank for rank, place in enumerate(wanted)}
        while done < len(wanted):
            held: dict[int, Frame] = {}
            before = done
            with contextlib.closing(frames_of(self._paths, self._settings)) as frames:
                for place, frame in enumerate(frames):
                    if place == wanted[done] or done < ranks.get(place, -1) < done + _MOST_HELD:
                        held[place] = frame
                    while done < len(wanted) and (ready := held.pop(wanted[done], None)):
                        yield ready
                        done += 1
                    if done == len(wanted):
                        return
            if done == before:
                raise InputError(self._paths[0], "changed while it was being read")
