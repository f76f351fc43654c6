"""The odometry's state on disk, from which a run that was cut off goes on."""

import contextlib
import contextvars
import hashlib
import json
import os
import shutil
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlidar.errors import InputError, OutputError
from jaxlidar.io.outputs import atomic
from jaxlidar.runtime.programs import source_digest
from jaxlidar.workflows.saved_runs.snapshots import Snapshot
from jaxlidar.workflows.slam.maps.store import ScanStore
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.tracker import Tracker

_SECONDS = 15.0  # between two
_REQUEST, _STATE, _SCANS = "request.json", "state.npz", "scans.bin"

Frozen = tuple[Any, dict[str, np.ndarray]]

# Is handed a function that gives a run's poses so far and their times, from any thread.
on_poses = contextvars.ContextVar[Any]("on_poses", default=lambda _: None)


def offer_poses(draft: Any) -> None:
    """Hands `on_poses` those of a draft as they are now, unless they are the user's own."""
    if not draft.result.poses_given:
        found = draft.poses, draft.result.times
        on_poses.get()(lambda: found)


class Checkpoints:
    """Those of one run, in a folder that `opened` has claimed.

    Attributes:
      notices: what became of an earlier run there.
      is_done: the run is finished, and needs them no more.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._last = folder, time.monotonic()
        self.notices: list[str] = []
        self.is_done = False

    def if_due(self, prepare: Preparer, is_last: bool) -> Frozen | None:
        """The preparer as it is now, if its last scan should get a checkpoint. It runs ahead."""
        if not is_last and time.monotonic() < self._last + _SECONDS:
            return None
        self._last, snapshot = time.monotonic(), Snapshot(prepare.given)
        return snapshot.frozen(prepare), snapshot.arrays

    def save(self, prepared: Frozen, prepare: Preparer, tracker: Tracker) -> None:
        """After that scan, unless the tracker may still start again."""
        if not tracker.has_started:
            return
        tracker.odometer.wait_for_result()
        store = tracker.odometer.store
        self.keep(store)
        snapshot = Snapshot({**prepare.given, **tracker.given, "store": store}, prepared[1])
        content = json.dumps([prepared[0], snapshot.frozen(tracker)]).encode()
        with atomic.new_file(self._folder / _STATE, overwrite=True, is_synced=True) as file:
            arrays: Any = snapshot.arrays | {"content": np.frombuffer(content, np.uint8)}
            np.savez(file, records=store.flushed(), **arrays)

    def keep(self, store: ScanStore) -> None:
        """Has the scans written to the folder."""
        store.keep_in(self._folder / _SCANS)

    def restore(self, prepare: Preparer, tracker: Tracker) -> None:
        """Brings two new ones to the last checkpoint, if there is one."""
        on_poses.get()(lambda: (np.array(tracker.odometer.poses), tracker.odometer.times))
        if not (path := self._folder / _STATE).exists():
            return
        try:
            with np.load(path) as file:
                arrays = dict(file)
            store = ScanStore(self._folder / _SCANS, arrays["records"])
            for index in arrays["records"]["scan"][-1:].tolist():
                store.get(index)
            snapshot = Snapshot({**prepare.given, **tracker.given, "store": store}, arrays)
            found = list(map(snapshot.thawed, json.loads(arrays["content"].tobytes())))
        except (
            OSError,
            EOFError,
            ValueError,
            LookupError,
            TypeError,
            zipfile.BadZipFile,
            InputError,
        ):
            self.notices.append(f"{path} is damaged, so the run started anew")
            return
        for own, earlier in zip((prepare, tracker), found, strict=True):
            vars(own).update(vars(earlier))


@contextlib.contextmanager
def opened(
    folder: Path, request: Mapping[str, Any], resume: bool | None, in_use: Path | None
) -> Iterator[Checkpoints]:
    """Claims the folder for the run that `request` describes, and clears it once that `is_done`.

    An earlier run there goes on if it is the same, and `resume` is not False. Scratch folders that it left
    are removed, but for that which holds `in_use`.

    Raises:
      InputError: `resume` is True, and the earlier run is another.
    """
    wanted = {key: _digest(value) for key, value in request.items()} | {"program": source_digest()}
    found = Checkpoints(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / _REQUEST).exists() and any(
            (folder / n).exists() for n in (_STATE, _SCANS)
        ):
            raise OutputError(folder, "holds files that are not jaxlidar's; move it away")
        with open(folder / _REQUEST, "a+") as file:
            _lock(file, folder)
            file.seek(0)
            earlier = _request_in(file.read(), folder)
            changed = [key for key in wanted if earlier and earlier.get(key) != wanted[key]]
            if changed and resume:
                cause = f"is of another run: its {', '.join(changed)} differed"
                raise InputError(folder, f"{cause}; leave out --resume to start anew")
            if changed and resume is None:
                found.notices.append(f"the unfinished run in {folder} was another, and is gone")
            if changed or resume is False or not earlier:
                _remove(folder, _STATE, _SCANS)
                file.truncate(0)
                json.dump(wanted, file)
                file.flush()
                os.fsync(file.fileno())
            for scratch in folder.glob(f"{atomic.SCRATCH}*"):
                if in_use is None or scratch not in in_use.parents:
                    shutil.rmtree(scratch, ignore_errors=True)
            try:
                yield found
            finally:
                if found.is_done or not (folder / _STATE).exists():
                    _remove(folder, _STATE, _SCANS, _REQUEST)
    except OSError as error:
        raise OutputError(folder, f"cannot be written: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def _digest(value: Any) -> str:
    """Of a tree of arrays and plain values."""
    leaves = (
        np.asarray(leaf).tobytes() if hasattr(leaf, "dtype") else repr(leaf).encode()
        for leaf in jax.tree.leaves(value)
    )
    return hashlib.sha256(b"\0".join(leaves)).hexdigest()


def _request_in(text: str, folder: Path) -> dict[str, str]:
    with contextlib.suppress(ValueError, LookupError, TypeError):
        if not text or json.loads(text)["program"]:
            return dict(json.loads(text or "{}"))
    raise OutputError(folder / _REQUEST, "is not jaxlidar's, or is damaged; move its folder away")


def _lock(file: Any, folder: Path) -> None:
    with contextlib.suppress(ImportError, OSError):  # not every system and file system has locks
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise OutputError(folder, "is in use by a run that is still going on") from error


def _remove(folder: Path, *names: str) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
