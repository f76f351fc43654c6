"""The scans of a recording in order, with only a few of them in memory."""

import contextlib
import functools
import importlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import units
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import RECORDINGS, opened
from jaxlidar.io.recordings import turns
from jaxlidar.io.recordings.frames import CutShort, Frame, chosen_topic
from jaxlidar.io.stamps import are_unset, order_of
from jaxlidar.settings import ReadSettings

_MOST_HELD = 32  # frames that came before their turn
_SAMPLED = 9  # messages that show what a topic holds
_MOST_SENSORS = 16  # more frame names than this only count the messages
_SPLIT = ("bags", "captures", "lvx")  # recorders split these anywhere, so their files are chained


def frames_of(
    paths: Iterable[Path], settings: ReadSettings, cuts: list[CutShort]
) -> Generator[Frame, None, None]:
    """The frames of a recording's files. Those that end early are added to `cuts`."""
    for module, group in itertools.groupby(paths, lambda p: RECORDINGS.get(p.suffix.lower())):
        reader = importlib.import_module(f"jaxlidar.io.recordings.{module or 'livox'}")
        if module in _SPLIT:
            yield from reader.frames(list(group), settings, cuts)
            continue
        for path in group:
            with opened(path):
                pass
            yield from reader.frames(path, settings)


class Stream:
    """One pass finds the scans' times; each later pass decodes the scans that are asked for.

    A frame's place is its number in the files. A scan is one frame, or the sectors of one turn.

    Attributes:
      names: of the scans, as the file's name and a number.
      times: their seconds, if the recording has any.
      notices: what its reader had to assume or mend.
    """

    def __init__(self, paths: Sequence[Path], settings: ReadSettings) -> None:
        self._paths, self._settings = paths, settings
        self._unit: float | None = None  # of point times that count from each sector's own stamp
        found, notices, cuts = [], dict[str, None](), list[CutShort]()
        for frame in frames_of(paths, settings, cuts):
            found.append((frame.stamp, frame.logged, frame.sensor))
            notices[frame.notice] = None
        if not found:
            raise cuts[0] if cuts else InputError(paths[0], "holds no scans")
        self.notices = [*filter(None, notices), *(f"{cut}; it is read up to there" for cut in cuts)]
        self._stamps, logged, sensors = map(np.array, zip(*found, strict=True))
        self._scans: Sequence[np.ndarray] = list(np.arange(len(found))[:, None])
        stamps = self._stamps
        if np.isfinite(logged).all():  # a bag, whose messages need not be scans, nor in order
            self._scans = self._scans_among(np.arange(len(found)), sensors)
            firsts = [scan[0] for scan in self._scans]
            stamps = stamps[firsts]
            if are_unset(stamps):
                stamps = logged[firsts]
            order = order_of(stamps)
            self._scans, stamps = [self._scans[row] for row in order], stamps[order]
        self.times: np.ndarray | None = stamps if np.isfinite(stamps).all() else None
        self.names = [f"{paths[0]}, scan {index}" for index in range(len(stamps))]

    def some(self, rows: Iterable[int]) -> Iterator[Callable[[], Cloud]]:
        """What decodes each of these scans, in one pass if they are nearly in the order of the file."""
        wanted = list(rows)
        with contextlib.closing(self._frames(p for r in wanted for p in self._scans[r])) as frames:
            for row in wanted:
                own = list(itertools.islice(frames, len(self._scans[row])))
                yield functools.partial(self._scan, own, self._scans[row], self.names[row])

    def _scan(self, frames: list[Frame], places: np.ndarray, name: str) -> Cloud:
        parts = [frame.decode(name) for frame in frames]
        if len(parts) > 1:
            parts = [turns.as_turn(parts, self._stamps[places], self._unit, name)]
        return units.in_metres(parts[0], self._settings)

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
            with contextlib.closing(frames_of(self._paths, self._settings, [])) as frames:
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
