"""Map a recording: a pose for every scan, and map.ply with normals."""

import argparse
import dataclasses
import importlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlidar.cli.calibrate import save_calibration
from jaxlidar.cli.common.console import DONE, UNTRUSTED, say, scan_progress, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.georeference import add_georeference_flags, georeference_arguments
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, output_folder, save_result
from jaxlidar.cli.common.poses import (
    add_columns_flag,
    add_reference_flags,
    one_pose,
    open_poses,
    read_reference,
)
from jaxlidar.cli.common.products import add_product_flags, product_arguments, product_files
from jaxlidar.cli.common.scans import add_scans_argument, open_scans, reading
from jaxlidar.cli.common.sensor import add_sensor_flags, sensor_arguments
from jaxlidar.settings import MapSettings

if TYPE_CHECKING:
    import numpy as np

    from jaxlidar.workflows.slam.map_result import MapResult

MAP_FILES = (*POSE_FILES, "map.ply")
_FOR_THE_END = ("jaxlidar.workflows.slam.maps.draft", "jaxlidar.report.contents")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    parser.add_argument(
        "--poses", metavar="FILE", help="map from these poses, in their frame, with no odometry"
    )
    add_columns_flag(parser, "--poses")
    parser.add_argument(
        "--to",
        action="extend",
        nargs="+",
        metavar="SURVEY",
        help="place the map in these airborne tiles or this saved index, in their units",
    )
    parser.add_argument(
        "--initial", metavar="POSE", help="a guess at the first scan's there (default: search)"
    )
    add_georeference_flags(parser)
    add_sensor_flags(parser)
    add_product_flags(parser)
    add_reference_flags(parser)
    add_output_flags(parser)
    add_settings(parser, MapSettings())


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.units import METRIC, units_of

    settings, scans = read_settings(args, MapSettings), open_scans(args.scans, args)
    reference = read_reference(args, scans)
    sensor = sensor_arguments(args)
    poses = open_poses(args.poses, args.calib, args.pose_columns) if args.poses else None
    names = *MAP_FILES, *["model.json"] * args.refine, *product_files(args)
    with output_folder(args, names) as folder:
        given = {"poses": poses, **sensor, **_survey_arguments(args)}
        given |= georeference_arguments(args) | product_arguments(args, folder)
        result = map_with_progress(scans, len(scans), settings | given)
        inputs = {
            name: getattr(args, name)
            for name in ("scans", *given, "pose_columns", "calib", "reference")
        }
        inputs |= reading(args)
        if (units := units_of(result.cloud)) != METRIC:
            reference = read_reference(args, scans, units)
        save_map(folder, "map", result, reference, inputs)
    return exit_code(result)


def _survey_arguments(args: argparse.Namespace) -> dict[str, Any]:
    if not args.to:
        return {"to": None, "initial": args.initial}
    from jaxlidar.workflows.urban.survey import Survey

    survey = Survey.prepare(args.to, max_header_bytes=args.max_header_bytes)
    return {"to": survey, "initial": one_pose(args.initial, survey.units) if args.initial else None}


def map_with_progress(scans: Iterable[Any], count: int, settings: dict[str, Any]) -> "MapResult":
    """`build_map` under a progress bar."""
    from jaxlidar.runtime.programs import preloading

    with preloading("map"), scan_progress(count) as progress:
        from jaxlidar.workflows.slam.mapping import build_map

        for module in _FOR_THE_END:  # in the second that the programs take to load
            importlib.import_module(module)
        return build_map(scans, progress=progress, keep_partial=True, **settings)


def exit_code(result: "MapResult") -> int:
    """Once the results are saved, raises what stopped the run, if anything did."""
    if result.stopped_by is not None:
        raise result.stopped_by
    return DONE if result.trusted else UNTRUSTED


def save_map(
    folder: Path,
    command: str,
    result: "MapResult",
    reference: "tuple[np.ndarray, np.ndarray] | None",
    other_settings: dict[str, Any],
    planted: Callable[..., Any] | None = None,
) -> None:
    """Writes the poses, the map, `result.json` and the report, and says what was found.

    `reference` is the rows that have a reference pose, and those poses. `planted` is the bias of a
    simulated recording.
    """
    import numpy as np

    from jaxlidar.host_poses import scaled
    from jaxlidar.io import files
    from jaxlidar.io.poses import files as poses
    from jaxlidar.io.units import name_of, units_of
    from jaxlidar.metrics.frames import frame_hints
    from jaxlidar.metrics.trajectory import trajectory_errors
    from jaxlidar.report import contents
    from jaxlidar.report.accuracy import accuracy_sentences
    from jaxlidar.report.statement import placement_sentences
    from jaxlidar.workflows.georeference.findings import Georeference

    errors, hints, placed, units = None, [], result.georeference, units_of(result.cloud)
    if reference is not None:
        reached = reference[0] < len(result.poses)
        reference = reference[0][reached], reference[1][reached]
        if reached.any():
            pair = result.poses[reference[0]], reference[1]
            errors, hints = trajectory_errors(*pair), frame_hints(*pair)
    verdict, sections = contents.of_map(result, errors, reference)
    verdict = verdict._replace(warnings=[*hints, *verdict.warnings])
    notices = [*result.notices, *hints]
    findings: dict[str, Any] = {
        "trusted": result.trusted,
        "breaks": result.breaks,
        "deskewing": result.deskewing._asdict(),
        "accuracy": result.accuracy
        and result.accuracy.findings() | (placed or Georeference()).accuracy(),
        "georeference": placed and placed.findings(),
        "gravity": result.gravity,
        "gravity_from": result.gravity_from or None,
        "sensor": result.sensor.findings(),
        "imu": result.imu and dataclasses.asdict(result.imu),
        "partial": result.stopped_by is not None,
        "loop_closures": result.loop_closures,
        "loops": result.loops,
        "map_points": len(result.cloud),
        "classes": result.classes,
        "occupancy": result.occupancy and result.occupancy._asdict(),
        "errors": errors,
        "notices": notices,
        "scans": [dataclasses.asdict(scan) for scan in result.scans],
    }
    if planted is not None:
        findings["simulated"] = True
        verdict = verdict._replace(findings=["This recording is simulated.", *verdict.findings])
    if (calibration := result.calibration) is not None:
        points = calibration.points(corrected=False), calibration.points()
        findings["calibration"] = save_calibration(folder, calibration, points)
        about, more = contents.of_calibration(calibration, findings["calibration"], points, planted)
        verdict, sections = (
            verdict._replace(findings=[*verdict.findings, *about.findings]),
            sections + more,
        )
    if result.is_placed:
        findings |= {"crs": result.cloud.metadata.get("crs", ""), "units": [*map(name_of, units)]}
    poses.write_poses(folder, scaled(result.poses, 1 / np.array(units)), result.times)
    if result.placed_in != "map":
        files.write(folder / "map.ply", result.cloud)
    settings = dataclasses.asdict(result.settings) | other_settings
    save_result(folder, command, findings, settings, (verdict, sections))
    warn(notices)
    if result.fault:
        say(f"do not rely on this map as a whole: {result.fault}. {result.advice}")
    elif not result.trusted:
        say("too few scans could be placed: do not rely on these poses or this map")
    show(
        f"{len(result.scans)} scans, {len(result.cloud)} map points, {result.loop_closures} loop closures"
    )
    for sentence in *accuracy_sentences(result)[:1], *placement_sentences(result):
        show(sentence)
    if result.stopped_by is not None:
        show("the run stopped early: these results are partial")
    if errors:
        apart = f", and {errors['unaligned']['rmse']:.4f} m with no alignment" * result.is_placed
        show(f"ATE {errors['ate']:.4f} m over {errors['length']:.1f} m{apart}")
