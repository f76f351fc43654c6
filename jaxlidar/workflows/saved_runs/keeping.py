"""What a run of `build_map` leaves on the disk: checkpoints while it goes, and then its saved run."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlidar.errors import OutputError
from jaxlidar.io import Imu
from jaxlidar.io.files import PathLike
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.saved_runs import checkpoints
from jaxlidar.workflows.slam.map_result import MapResult

if TYPE_CHECKING:
    from jaxlidar.workflows.slam.maps.draft import Draft


@dataclasses.dataclass(frozen=True)
class Keeper:
    """Either of the two may not be wanted."""

    folder: Path | None
    checkpoints: checkpoints.Checkpoints | None
    clouds: Clouds

    def save(self, draft: "Draft") -> tuple[str, ...]:
        """Writes the saved run, unless this one was stopped. Returns what a user should know."""
        checkpoints.offer_poses(draft)
        if self.folder and not draft.result.stopped_by:
            from jaxlidar.workflows.saved_runs import saved  # SciPy would delay the start

            if self.checkpoints:
                self.checkpoints.keep(draft.scans.store)
            saved.write(self.folder, saved.of_draft(draft, self.clouds))
        return tuple(self.checkpoints.notices) if self.checkpoints else ()

    def end(self, result: MapResult) -> None:
        """Once all is written."""
        if self.checkpoints:
            self.checkpoints.is_done = result.stopped_by is None


@contextlib.contextmanager
def keeping(
    save: PathLike | None,
    folder: PathLike | None,
    resume: bool | None,
    clouds: Clouds,
    settings: MapSettings,
    given: Mapping[str, Any],
) -> Iterator[Keeper]:
    """It starts with `build_map`'s `save`, `checkpoints` and `resume`; `given` are its other inputs."""
    place = None if save is None else new_folder(save)
    if folder is None:
        yield Keeper(place, None, clouds)
        return
    request = {name: _content(value) for name, value in given.items()} | dataclasses.asdict(
        settings
    )
    request["scans"], request["times"] = len(clouds), clouds.times
    if (sequence := clouds.sequence) is not None:
        request["scans"] = [len(clouds), sequence.first, *map(_content, sequence.paths)]
        request |= {
            name: _content(value)
            for name, value in vars(sequence.settings).items()
            if name != "times"
        }
    with checkpoints.opened(Path(folder), request, resume, place) as opened:
        yield Keeper(place, opened, clouds)


def new_folder(save: PathLike) -> Path:
    """A user's place for a saved run."""
    if os.path.lexists(save):
        raise OutputError(save, "exists already; choose another name")
    return Path(save)


def _content(value: Any) -> Any:
    """What tells one input from another: a file's size and time, or the arrays."""
    if isinstance(value, str | os.PathLike) and os.path.exists(value):
        files = sorted(Path(value).iterdir()) if os.path.isdir(value) else [Path(value)]
        return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    if isinstance(value, Imu):
        return vars(value)
    return getattr(value, "__qualname__", value)
