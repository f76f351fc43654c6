"""Place street scans or maps in an airborne survey.

It writes one global-from-local pose for each input, in order, and the moved clouds as LAS or LAZ.
Both are in the survey's own units and reference system, and so are the poses of --initial.
"""

import argparse
import dataclasses
import itertools
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxlidar.cli.common.cluster import (
    Output,
    Spool,
    add_cluster_flags,
    late_publication,
    process_group,
)
from jaxlidar.cli.common.console import DONE, UNTRUSTED, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, save_result
from jaxlidar.cli.common.poses import add_columns_flag, open_poses
from jaxlidar.cli.common.scans import add_reading_flags, reading
from jaxlidar.errors import InputError
from jaxlidar.settings import ReadSettings, UrbanSettings

_PICTURED = 3  # clouds in the report: the first ones, and as many more that are not trusted


class _Input(NamedTuple):
    """A file that is one cloud, or a recording and the number of one of its scans."""

    source: Any
    scan: int | None = None


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "local", nargs="+", metavar="LOCAL", help="files, folders, globs, bags or captures"
    )
    parser.add_argument(
        "--to",
        required=True,
        action="extend",
        nargs="+",
        metavar="GLOBAL",
        help="the survey's LAS or LAZ tiles, a folder of them, or a saved index",
    )
    (unit,) = (field for field in dataclasses.fields(ReadSettings) if field.name == "unit")
    parser.add_argument(
        "--survey-unit",
        default=unit.default,
        choices=unit.metadata["choices"],
        help="of the survey's tiles (default: what they say, or else metres); --unit is for LOCAL",
    )
    parser.add_argument("--initial", metavar="POSES", help="a guess for each (default: search)")
    add_columns_flag(parser, "--initial")
    parser.add_argument("--save-index", metavar="FILE", help="keep the prepared survey, as .npz")
    add_output_flags(parser)
    add_settings(parser, UrbanSettings())
    add_reading_flags(parser)
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from jaxlidar.cli.common.replacing import Guard
    from jaxlidar.io.outputs import provenance
    from jaxlidar.io.poses import files as poses

    settings = read_settings(args, UrbanSettings)
    inputs = _inputs(args)
    outputs, names = list(inputs), (*POSE_FILES, *inputs)
    initial = open_poses(args.initial, None, args.pose_columns) if args.initial else None
    if initial and len(initial.poses) != len(inputs):
        raise InputError(args.initial, f"has {len(initial.poses)} poses for {len(inputs)} clouds")
    if args.save_index:
        Guard(args).check_file(Path(args.save_index), _is_index)

    from jaxlidar.io.units import name_of
    from jaxlidar.report import edge_maps_figure
    from jaxlidar.report.contents import of_placements
    from jaxlidar.runtime.sharding import each_scan
    from jaxlidar.workflows.urban.registration import placed, register_urban
    from jaxlidar.workflows.urban.survey import Survey

    pictured: dict[int, Any] = {}

    def place_all(rows: Any) -> Iterator[Output]:
        clouds = _clouds((inputs[outputs[row]] for row in rows), args)
        return each_scan(lambda pair: place(*pair), zip(rows, clouds, strict=True))

    def place(row: int, cloud: Any) -> Output:
        result = register_urban(cloud, survey, guesses[row], **settings)
        if row < _PICTURED or (not result.trusted and len(pictured) < 2 * _PICTURED):
            pictured[row] = cloud.points[:: len(cloud) // 500_000 + 1].copy(), result
        has_a_place = guesses[row] is not None or result.overlap > 0
        about = {"name": cloud.name, "output": outputs[row] if has_a_place else None}
        report = (
            about
            | {"trusted": result.trusted, "reason": result.reason}
            | dataclasses.asdict(result)
            | {"pose": survey.pose_in_own_units(result.pose)}
        )
        return Output(report, placed(cloud, result.pose, survey.crs) if has_a_place else None)

    with late_publication(args, names) as files:
        with process_group(args, names) as group:
            limits = {
                key: getattr(args, key) for key in ("max_cells", "max_points", "max_header_bytes")
            }
            survey = Survey.prepare(args.to, unit=args.survey_unit, **limits)
            guesses: list[Any] = [None] * len(inputs)
            if initial:
                guesses = list(
                    initial.poses if initial.has_unit else survey.pose_in_metres(initial.poses)
                )
            spool = Spool(group, outputs, place_all, files)
        reports = spool.reports
        trusted = sum(report["trusted"] for report in reports)
        if group.rank == 0:
            folder = spool.write()
            poses.write_poses(folder, np.array([report["pose"] for report in reports]))
            findings = {
                "trusted": trusted == len(reports),
                "crs": survey.crs,
                "units": list(map(name_of, survey.units)),
                "scans": reports,
            }
            given = {"to": args.to, "initial": args.initial, "survey_unit": args.survey_unit}
            figures = {
                row: edge_maps_figure(cloud, survey, result, guesses[row])
                for row, (cloud, result) in pictured.items()
            }
            used = settings | given | reading(args)
            save_result(folder, "register-urban", findings, used, of_placements(reports, figures))
            if args.save_index:
                survey.save(args.save_index, overwrite=args.overwrite)
                provenance.note_file(Path(args.save_index))
            warn(f"{r['name']}: not trusted: {r['reason']}" for r in reports if not r["trusted"])
            show(f"{trusted} of {len(reports)} clouds placed with confidence")
    return DONE if trusted else UNTRUSTED


def _is_index(path: Path) -> bool:
    """Whether a file is a survey that `--save-index` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "survey_points.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _inputs(args: argparse.Namespace) -> dict[str, _Input]:
    """Where each local cloud is, by the name of its output; a bag or a capture has many."""
    from jaxlidar.io.cloud import unused_name
    from jaxlidar.io.sequence import files_of, is_one_cloud, read_sequence

    found: dict[str, tuple[str, _Input]] = {}
    for path in (path for name in args.local for path in files_of(name)[0]):
        if is_one_cloud(path):
            ending = ".las" if path.suffix.lower() == ".las" else ".laz"
            found[unused_name(path.stem, found)] = ending, _Input(path)
            continue
        scans = read_sequence(path, **reading(args))
        warn(scans.notices)
        for scan in range(len(scans)):
            found[unused_name(f"{path.stem}_{scan:06d}", found)] = ".laz", _Input(scans, scan)
    return {stem + ending: where for stem, (ending, where) in found.items()}


def _clouds(inputs: Iterable[_Input], args: argparse.Namespace) -> Iterator[Any]:
    """Reads them in turn, in one pass over each recording."""
    from jaxlidar.io.sequence import read

    for source, group in itertools.groupby(inputs, lambda one: one.source):
        if isinstance(source, Path):
            yield from (read(source, **reading(args)) for _ in group)
        else:
            yield from source.some([one.scan for one in group])
