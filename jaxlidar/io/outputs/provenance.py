"""Which files a command of ours wrote, and whether they are still as it left them.

A result folder lists its files in `result.json`. A single file has no such list beside it, so it
is noted in the user's state folder.
"""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlidar.io.outputs.atomic import new_file
from jaxlidar.io.outputs.results import to_json

RESULT = "result.json"

_POSES = ("poses_kitti.txt", "poses_tum.txt")
_BLANK = "0" * 64  # stands for the checksum of `result.json` while that is taken
_SAME_RUN_SECONDS = 60  # from an unlisted result's `result.json` to the last of its files


class StoredResult:
    """The result in a folder. It is empty unless the folder has a `result.json` of ours.

    Attributes:
      names: its files, from the folder on, whether or not they are still there.
      partial: the run stopped early.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._content = folder, _our_json(folder / RESULT)
        self._digests: dict[str, str | None] = {}
        if isinstance(listed := self._content.get("files"), dict):
            self._digests = {name: str(value) for name, value in listed.items()} | {RESULT: None}
        elif self._content:
            with contextlib.suppress(LookupError, TypeError, AttributeError):
                self._digests = dict.fromkeys(_unlisted_names(self._content, folder))
        self.names = self._digests.keys()
        self.partial = bool(self._content.get("partial"))

    def is_intact(self, name: str) -> bool:
        """Whether this is one of its files, unchanged, and reached by no link."""
        path = self._folder / name
        try:
            if name not in self.names or not path.is_file():
                return False
            if path.resolve() != self._folder.resolve() / name.lstrip("/"):
                return False
            if name == RESULT and self["files"] is not None and (checksum := self["checksum"]):
                blank = path.read_bytes().replace(str(checksum).encode(), _BLANK.encode())
                return bool(hashlib.sha256(blank).hexdigest() == checksum)
            if self._digests[name] is not None:
                return digest(path) == self._digests[name]
            record = (self._folder / RESULT).stat()
            return path.stat().st_mtime <= max(record.st_mtime, record.st_ctime) + _SAME_RUN_SECONDS
        except OSError:
            return False

    def amend(self, findings: Mapping[str, Any], digests: Mapping[str, str]) -> None:
        """Changes those findings in `result.json`, lists those files too, and renews its checksum."""
        files = {**self._content.get("files", {}), **digests}
        text = to_json({**self._content, **findings, "files": files, "checksum": _BLANK}).encode()
        with new_file(self._folder / RESULT, overwrite=True) as file:
            file.write(text.replace(_BLANK.encode(), hashlib.sha256(text).hexdigest().encode()))

    def __getitem__(self, key: str) -> Any:
        """A finding; None if it has no such one."""
        return self._content.get(key)


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def note_file(path: Path) -> None:
    """Remembers a single file as ours, if there is a home to remember it in."""
    with contextlib.suppress(OSError, RuntimeError):
        note = _note_of(path)
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        note.write_bytes(digest(path).encode())


def is_noted(path: Path) -> bool:
    """Whether `note_file` saw this very content at this place."""
    try:
        return _note_of(path).read_bytes() == digest(path).encode()
    except (OSError, RuntimeError):
        return False


def _note_of(path: Path) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state, "jaxlidar", hashlib.sha256(os.fsencode(path.resolve())).hexdigest())


def _our_json(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        content = json.loads(path.read_bytes()) if path.is_file() else {}
        if content["format_version"] and content["command"] and content["versions"]["jaxlidar"]:
            return dict(content)
    return {}


def _unlisted_names(result: dict[str, Any], folder: Path) -> list[str]:
    """The files of a result that lists none, from what its command always wrote."""
    names, mapped = [RESULT, "report.html"], [*_POSES, "map.ply"]
    match result["command"]:
        case "map" | "demo" | "register-rosette":
            names += mapped + ["model.json"] * ("calibration" in result)
        case "calibrate":
            count = len(result["posed_scans"])
            places = [f"sequence_{k}/" for k in range(count)] if count > 1 else [""]
            names += ["model.json", *(place + name for place in places for name in mapped)]
        case "correct":
            names += [scan["name"] for scan in result["scans"]]
        case "register-urban":
            names += [*_POSES, *(scan["output"] for scan in result["scans"] if scan["output"])]
        case "simulate":
            ending, count = result["settings"]["format"], min(result["scans"], 10**6)
            names += [*_POSES, *(f"scans/{index:06d}.{ending}" for index in range(count))]
        case "normals":
            names += _names_of_normals([Path(scan["name"]) for scan in result["scans"]], folder)
    return names


def _names_of_normals(scans: list[Path], folder: Path) -> list[str]:
    """Files kept their names. A recording's scans were numbered, or named by their times."""
    own = [scan.with_suffix(".pcd").name if scan.suffix == ".bin" else scan.name for scan in scans]
    numbered = [f"{index:06d}.pcd" for index in range(len(scans))]
    timed = [p.name for p in folder.glob("*.pcd") if re.fullmatch(r"\d{10}\.\d{6}", p.stem)]
    if all(re.fullmatch(r"\.[A-Za-z]+", scan.suffix) for scan in scans):
        return own
    return timed if len(timed) == len(scans) else numbered
