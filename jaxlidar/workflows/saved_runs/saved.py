"""The saved run: all that the adjustment needs of one or more recordings. docs/runs.md gives its format."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlidar.errors import InputError, JaxlidarError
from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import PathLike
from jaxlidar.io.outputs.atomic import new_file, staged
from jaxlidar.io.outputs.results import to_json
from jaxlidar.settings import MapSettings
from jaxlidar.workflows import origins
from jaxlidar.workflows.adjust.findings import SensorReport
from jaxlidar.workflows.depth.model import DepthModel
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.rig.findings import MountReport, OdometryReport
from jaxlidar.workflows.rig.mounted import Mounted
from jaxlidar.workflows.slam.map_result import Deskewing, ImuReport, MapResult, ScanReport
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track
from jaxlidar.workflows.slam.maps.products import Reading
from jaxlidar.workflows.slam.maps.store import RECORD, ScanStore
from jaxlidar.workflows.slam.sweeps import Skew

FORMAT_VERSION = 1
FOLDER = "saved"  # in an output folder

_INDEX = "run.json"
_OF_A_MOUNT = ("number", "time_offset", "origin")
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    zipfile.BadZipFile,
)


class Link(NamedTuple):
    """A constraint between two scans, which count through the parts in order.

    Attributes:
      scans: the two.
      pose: (4, 4) first-from-second.
      kind: "loop"; "same" for one scan that is in two parts; a user's link that the scans bear out,
        "confirmed", or do not, "unconfirmed"; or "removed", which a user has ruled out.
    """

    scans: tuple[int, int]
    pose: np.ndarray
    kind: str


class Part(NamedTuple):
    """One recording.

    Attributes:
      result: with no map. Its poses and breaks are the odometry's.
      scans: at their adjusted poses, with the sensor as it was found.
      first_poses: (N, 4, 4) the odometry's, at the middles of the sweeps.
      covariances: (N - 1, 6, 6) of their steps.
      by_imu: the scans that an IMU led, and gravity in their frames.
      source: how to read the scans again; None if they came from no file.
      others: the rig's further LiDARs.
    """

    result: MapResult
    scans: PlacedScans
    first_poses: np.ndarray
    covariances: np.ndarray
    by_imu: tuple[np.ndarray, np.ndarray] | None
    source: dict[str, Any] | None
    others: tuple[Mounted, ...] = ()

    def reading(self) -> Reading:
        """With its recordings; see `origins.reopened`."""
        clouds = origins.reopened(self.source, len(self.first_poses), self.result.scans[0].name)
        others = [
            (origins.reopened(own.origin, len(own.owners), f"LiDAR {own.number}"), own)
            for own in self.others
        ]
        return Reading(clouds, self.scans, self.result.settings, others)


class SavedRun(NamedTuple):
    """Its recordings, and the loops and links among their scans."""

    parts: tuple[Part, ...]
    links: tuple[Link, ...]


def of_draft(draft: Draft, clouds: Clouds) -> SavedRun:
    """Before it is placed or levelled."""
    first, covariances, breaks = draft.odometry
    breaks = draft.result.breaks if draft.result.poses_given else breaks  # as last checked
    result = dataclasses.replace(draft.result, breaks=breaks, gravity=draft.down)
    if draft.wheels:
        result = dataclasses.replace(result, odometry=draft.wheels.reported(draft.problem))
    links = (
        Link((old, new), pose, "loop")
        for term in draft.loops
        for (old, new), pose in zip(term.scans.tolist(), term.measured, strict=True)
    )
    given = first, covariances, draft.by_imu, origins.origin_of(clouds), draft.others
    return SavedRun((Part(result, draft.scans, *given),), tuple(links))


def write(folder: Path, run: SavedRun) -> None:
    """Into a new folder. Where it can, that shares the scans' file with the run that they are from."""
    with staged(folder.parent) as scratch:
        (made := scratch / FOLDER).mkdir()
        parts = [_written(made / f"part_{number}", part) for number, part in enumerate(run.parts)]
        content = {"format_version": FORMAT_VERSION, "parts": parts}
        with new_file(made / _INDEX, overwrite=False, is_synced=True) as file:
            file.write(
                to_json(content | {"links": [link._asdict() for link in run.links]}).encode()
            )
        made.rename(folder)


def is_run(path: PathLike) -> bool:
    """Whether it is a saved run, or the output folder of any command."""
    return any(Path(path, name).exists() for name in (_INDEX, FOLDER, "result.json", "unfinished"))


def read(path: PathLike) -> SavedRun:
    """That of an output folder, or a folder that `write` made."""
    folder = Path(path) if Path(path, _INDEX).exists() else Path(path, FOLDER)
    if not (folder / _INDEX).exists():
        is_cut = Path(path, "unfinished").exists()
        remedy = "finish it with map --resume" if is_cut else "map its scans with this version"
        raise InputError(path, f"has no saved run; {remedy}")
    try:
        content = json.loads((folder / _INDEX).read_bytes())
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise InputError(
                folder / _INDEX, f"has format_version {version!r:.20}; update jaxlidar"
            )
        parts = tuple(
            _part(folder / f"part_{k}", about) for k, about in enumerate(content["parts"])
        )
        count, links = sum(len(part.first_poses) for part in parts), []
        for link in content["links"]:
            old, new = (range(count)[scan] for scan in link["scans"])
            links.append(Link((old, new), _numbers(link["pose"], 4, 4), str(link["kind"])))
        return SavedRun((parts[0], *parts[1:]), tuple(links))
    except _DAMAGE as error:
        if isinstance(error, JaxlidarError):
            raise
        raise InputError(
            folder, f"is damaged ({error!r:.200}); copy it again, or map its scans"
        ) from error


def _written(stem: Path, part: Part) -> dict[str, Any]:
    result = part.result
    arrays: dict[str, Any] = {
        "first_poses": part.first_poses,
        "given_poses": result.poses if result.poses_given else None,
        "covariances": part.covariances,
        "times": result.times,
        **dict(zip(("imu_scans", "imu_gravity"), part.by_imu or (), strict=False)),
    }
    others = []
    for number, other in enumerate(part.others, 1):
        own = {"owners": other.owners, "owner_from_scan": other.owner_from_scan}
        about = _scans_written(Path(f"{stem}_{number}"), other.scans, own, other.settings)
        others.append(about | {name: getattr(other, name) for name in _OF_A_MOUNT})
    return _scans_written(stem, part.scans, arrays, result.settings) | {
        "breaks": result.breaks,
        "deskewing": result.deskewing._asdict(),
        "offsets": [result.sensor.offsets, result.sensor.bands],
        "gravity": result.gravity,
        "imu": result.imu and dataclasses.asdict(result.imu),
        "odometry": result.odometry and dataclasses.asdict(result.odometry),
        "mounts": [vars(mount) | {"views": ()} for mount in result.mounts],
        "others": others,
        "pose_fault": result.pose_fault,
        "source": part.source,
        "scans": [dataclasses.astuple(scan)[:6] for scan in result.scans],
    }


def _scans_written(
    stem: Path, scans: PlacedScans, more: dict[str, Any], settings: MapSettings
) -> dict[str, Any]:
    store, track, model = scans
    arrays: dict[str, Any] = {
        "poses": track.poses,
        "sweeps": track.sweeps,
        "used": track.used,
    } | more
    arrays |= {"doubtful": track.doubtful, "records": store.saved_as(stem.with_suffix(".bin"))}
    with new_file(stem.with_suffix(".npz"), overwrite=False, is_synced=True) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    if model is not None:
        model.save(stem.with_suffix(".json"))
    return {
        "settings": dataclasses.asdict(settings),
        "skew": track.skew and track.skew._asdict(),
        "has_model": model is not None,
    }


def _part(stem: Path, about: dict[str, Any]) -> Part:
    (scans, arrays), count = _scans(stem, about), len(about["scans"])
    first = _numbers(arrays["first_poses"], count, 4, 4)
    result = MapResult(
        poses=_numbers(arrays.get("given_poses", first), count, 4, 4),
        times=_numbers(arrays["times"], count) if "times" in arrays else None,
        cloud=Cloud(np.zeros((0, 3))),
        scans=tuple(
            ScanReport(
                str(name), int(points), bool(registered), overlap or 0.0, rms or 0.0, tuple(flags)
            )
            for name, points, registered, overlap, rms, flags in about["scans"]
        ),
        settings=MapSettings(**about["settings"]),
        breaks=tuple((range(count)[start], range(count)[end]) for start, end in about["breaks"]),
        deskewing=Deskewing(**about["deskewing"]),
        imu=_report(ImuReport, about["imu"]),
        odometry=_report(OdometryReport, about.get("odometry")),
        mounts=tuple(_report(MountReport, own) for own in about.get("mounts", ())),
        poses_given="given_poses" in arrays,
        pose_fault=str(about["pose_fault"]),
        sensor=SensorReport(scans.track.skew, *np.array(about["offsets"], float).reshape(2, 2)),
        gravity=about["gravity"] and _numbers(about["gravity"], 3),
    )
    others = []
    for number, own in enumerate(about.get("others", ()), 1):
        placed, more = _scans(Path(f"{stem}_{number}"), own)
        owners = np.arange(count)[more["owners"]].reshape(len(placed.track.poses))
        relative = _numbers(more["owner_from_scan"], len(owners), 4, 4)
        kept = {name: own[name] for name in _OF_A_MOUNT}
        others.append(Mounted(placed, owners, relative, MapSettings(**own["settings"]), **kept))
    poses = scans.track.poses.reshape(count, 4, 4)
    return Part(
        result=result,
        scans=scans._replace(
            track=scans.track._replace(poses=poses, doubtful=Track.of(result).doubtful)
        ),
        first_poses=first,
        covariances=_numbers(arrays["covariances"], count - 1, 6, 6),
        by_imu=(arrays["imu_scans"], arrays["imu_gravity"]) if "imu_scans" in arrays else None,
        source=about["source"],
        others=tuple(others),
    )


def _scans(stem: Path, about: dict[str, Any]) -> tuple[PlacedScans, dict[str, np.ndarray]]:
    with np.load(stem.with_suffix(".npz")) as file:
        arrays = dict(file)
    records, poses = arrays["records"].astype(RECORD), _numbers(arrays["poses"], -1, 4, 4)
    if origins.size_of(stem.with_suffix(".bin")) < np.max(
        records["start"] + records["size"], initial=-1
    ):
        raise InputError(stem.with_suffix(".bin"), "is missing or cut short; copy it again")
    used = arrays["used"].reshape(len(poses))
    track = Track(
        poses=poses,
        sweeps=_numbers(arrays["sweeps"], len(poses), -1, 6) if "sweeps" in arrays else None,
        used=used,
        doubtful=arrays.get("doubtful", np.zeros_like(used)).reshape(len(poses)),
        skew=about["skew"] and Skew(**about["skew"]),
    )
    model = DepthModel.load(stem.with_suffix(".json")) if about["has_model"] else None
    return PlacedScans(ScanStore(stem.with_suffix(".bin"), records), track, model), arrays


def _report(kind: Any, fields: dict[str, Any] | None) -> Any:
    """One of our dataclasses, whose lists of floats were arrays and whose others were tuples."""

    def thawed(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        is_array = np.size(value) and np.asarray(value).dtype.kind == "f"
        return np.array(value) if is_array else tuple(map(thawed, value))

    return fields and kind(**{name: thawed(value) for name, value in fields.items()})


def _numbers(values: Any, *shape: int) -> np.ndarray:
    if not np.isfinite(found := np.array(values, float).reshape(shape)).all():
        raise ValueError("a number is not finite")
    return found
