"""Map a recording: a pose for every scan, and map.ply with normals."""

import argparse
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlidar.cli.console import DONE, UNTRUSTED, progress_bar, say, show, warn
from jaxlidar.cli.flags import add_settings, read_settings
from jaxlidar.cli.output import POSE_FILES, add_output_flags, output_folder
from jaxlidar.errors import InputError
from jaxlidar.settings import MapSettings

if TYPE_CHECKING:
    import numpy as np

    from jaxlidar.workflows.mapping import MapResult

MAP_FILES = (*POSE_FILES, "map.ply")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    parser.add_argument("--reference", metavar="POSES", help="report the error against these poses")
    parser.add_argument("--calib", metavar="FILE", help="KITTI's calib.txt, for its camera poses")
    add_output_flags(parser)
    add_settings(parser, MapSettings())


def add_scans_argument(parser: argparse.ArgumentParser) -> None:
    """One recording: a folder, a quoted glob, or the files that a shell made of a glob."""
    parser.add_argument("scans", nargs="+", metavar="SCANS", help="a folder or a glob of scans")


def open_scans(names: list[str]) -> Any:
    """The recording that `add_scans_argument` names."""
    from jaxlidar.io.sequence import in_natural_order, read_sequence

    scans = read_sequence(names[0] if len(names) == 1 else in_natural_order(map(Path, names)))
    if scans.ignored:
        warn([f"{len(scans.ignored)} other clouds there are left out (first: {scans.ignored[0]})"])
    return scans


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.poses import read_poses

    settings, scans = read_settings(args, MapSettings), open_scans(args.scans)
    reference = read_poses(args.reference, args.calib).poses if args.reference else None
    if reference is not None and len(reference) != len(scans):
        raise InputError(args.reference, f"has {len(reference)} poses for {len(scans)} scans")
    with output_folder(args, MAP_FILES) as folder:
        result = map_with_progress(scans, len(scans), settings)
        save_map(
            folder, "map", result, reference, {"scans": args.scans, "reference": args.reference}
        )
    return DONE if result.trusted else UNTRUSTED


def map_with_progress(scans: Iterable[Any], count: int, settings: dict[str, Any]) -> "MapResult":
    """`build_map` under a progress bar."""
    from jaxlidar.workflows.mapping import build_map

    with progress_bar(count) as bar:
        return build_map(scans, progress=lambda _: bar.update(), **settings)


def save_map(
    folder: Path,
    command: str,
    result: "MapResult",
    reference: "np.ndarray | None",
    other_settings: dict[str, Any],
) -> None:
    """Writes the poses, the map and `result.json`, and says what was found."""
    from jaxlidar.io import files, poses, results
    from jaxlidar.metrics.trajectory import trajectory_errors

    errors = None if reference is None else trajectory_errors(result.poses, reference)
    findings = {
        "trusted": result.trusted,
        "map_points": len(result.cloud),
        "errors": errors,
        "notices": result.notices,
        "scans": [dataclasses.asdict(scan) for scan in result.scans],
    }
    poses.write_poses(folder, result.poses, result.times)
    files.write(folder / "map.ply", result.cloud)
    settings = dataclasses.asdict(result.settings) | other_settings
    results.write_result(folder, command, findings, settings)
    warn(result.notices)
    if not result.trusted:
        say("too few scans could be placed: do not rely on these poses or this map")
    show(f"{len(result.scans)} scans, {len(result.cloud)} map points")
    if errors:
        show(f"ATE {errors['ate']:.4f} m over {errors['length']:.1f} m")
