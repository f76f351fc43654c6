"""Map a recording: a pose for every scan, and map.ply with normals."""

import argparse
import dataclasses
import functools
import importlib
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlidar.cli.calibrate import calibration_findings
from jaxlidar.cli.common.console import DONE, UNTRUSTED, say, scan_progress, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.georeference import add_georeference_flags, georeference_arguments
from jaxlidar.cli.common.output import (
    POSE_FILES,
    Publication,
    add_output_flags,
    publication,
    save_result,
)
from jaxlidar.cli.common.poses import (
    add_columns_flag,
    add_reference_flags,
    one_pose,
    open_poses,
    read_reference,
)
from jaxlidar.cli.common.products import add_product_flags, product_arguments, product_files
from jaxlidar.cli.common.scans import add_scans_argument, open_scans, reading
from jaxlidar.cli.common.sensor import (
    add_rig_flags,
    add_sensor_flags,
    rig_arguments,
    rig_findings,
    rig_inputs,
    sensor_arguments,
)
from jaxlidar.errors import InputError
from jaxlidar.settings import MapSettings

if TYPE_CHECKING:
    import numpy as np

    from jaxlidar.workflows.slam.map_result import MapResult

MAP_FILES = (*POSE_FILES, "map.ply")
_SAVED, _UNFINISHED = "saved", "unfinished"  # folders in the output's
_FOR_THE_END = ("jaxlidar.workflows.slam.maps.draft", "jaxlidar.report.contents")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    parser.add_argument(
        "--poses", metavar="FILE", help="map from these poses, in their frame, with no odometry"
    )
    add_columns_flag(parser, "--poses")
    parser.add_argument(
        "--range", metavar="FIRST:LAST", help="map only these scans, counted from 0"
    )
    parser.add_argument(
        "--resume", action="store_true", help="go on with the run that was cut off in --out"
    )
    add_sensor_flags(parser, is_rig=True)
    add_rig_flags(parser)
    add_result_flags(parser)


def add_result_flags(parser: argparse.ArgumentParser) -> None:
    """Those that place a map and say what is written, which `adjust` has too."""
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
    add_product_flags(parser)
    add_reference_flags(parser)
    add_output_flags(parser)
    add_settings(parser, MapSettings())


def run(args: argparse.Namespace) -> int:
    settings, scans = read_settings(args, MapSettings), open_scans(args.scans, args)
    span = None if args.range is None else scan_pair("--range", args.range)
    first, last = span or (0, len(scans) - 1)
    names = "scans", "poses", "range", "model", "imu", "lidar_from_imu", "pose_columns"
    inputs = {name: getattr(args, name) for name in names} | result_inputs(args) | reading(args)
    inputs |= rig_inputs(args)
    if len(args.model or ()) == 1:
        inputs["model"] = args.model[0]
    if args.resume and (code := _finished_already(args, settings | inputs)) is not None:
        return code

    @functools.cache
    def reference(units: tuple[float, ...]) -> "tuple[np.ndarray, np.ndarray] | None":
        if (found := read_reference(args, scans, units)) is None:
            return None
        is_in = (first <= found[0]) & (found[0] <= last)
        return found[0][is_in] - first, found[1][is_in]

    reference((1.0, 1.0, 1.0))  # a bad one is refused before the work
    given = sensor_arguments(args) | rig_arguments(args) | {"range": span}
    given["poses"] = open_poses(args.poses, args.calib, args.pose_columns) if args.poses else None
    with publication(args, result_files(args), _UNFINISHED) as files:
        given |= result_arguments(args, files, lambda _, units: reference(units), inputs)
        given["checkpoints"] = files.folder / _UNFINISHED
        given["resume"] = True if args.resume else False if args.overwrite else None
        result = map_with_progress(scans, last + 1 - first, settings | given)
        add_products(args, files, result)
    return exit_code(result)


def scan_pair(flag: str, text: str) -> tuple[int, int]:
    """Two scans' numbers with a colon between them."""
    if not (match := re.fullmatch(r"\s*([0-9]{1,9}):([0-9]{1,9})\s*", text)):
        raise InputError(flag, f"must be two scans' numbers such as 10:250, not {text[:40]!r}")
    return int(match[1]), int(match[2])


def result_files(args: argparse.Namespace) -> list[str]:
    """The names that `add_result_flags` claims."""
    saved = (f"{_SAVED}/{name}" for name in ("run.json", "part_0.npz", "part_0.bin"))
    return [*MAP_FILES, *saved, *["model.json"] * args.refine, *product_files(args)]


def result_inputs(args: argparse.Namespace) -> dict[str, Any]:
    """The values of those flags, for `result.json`."""
    names = (
        "to",
        "initial",
        *georeference_arguments(args),
        *product_arguments(args, Path()),
        "calib",
        "reference",
    )
    return {name: getattr(args, name) for name in names}


def result_arguments(
    args: argparse.Namespace,
    files: Publication,
    reference: Callable[..., Any],
    inputs: dict[str, Any],
) -> dict[str, Any]:
    """Those flags as keywords of the workflow. Poses and map are published before the other files begin.

    `reference` takes the result and its units, and gives what `save_map` takes.
    """
    from jaxlidar.workflows.saved_runs.checkpoints import on_poses

    on_poses.set(functools.partial(setattr, files, "poses"))

    def on_map(result: "MapResult") -> None:
        from jaxlidar.io.units import units_of

        truth = reference(result, units_of(result.cloud))
        save_map(files.scratch, args.command, result, truth, inputs, missing=product_files(args))
        files.publish()

    found = {"to": None, "initial": args.initial, "on_map": on_map, "save": files.scratch / _SAVED}
    if args.to:
        from jaxlidar.workflows.urban.survey import Survey

        found["to"] = survey = Survey.prepare(args.to, max_header_bytes=args.max_header_bytes)
        found["initial"] = one_pose(args.initial, survey.units) if args.initial else None
    return found | georeference_arguments(args) | product_arguments(args, files.scratch)


def add_products(args: argparse.Namespace, files: Publication, result: "MapResult") -> None:
    """Publishes the files that came after the map, and what they found."""
    from jaxlidar.io.outputs.provenance import StoredResult

    if product_files(args) and files.place:
        warn(notices := result.occupancy.notices if result.occupancy else ())
        files.publish(
            classes=result.classes,
            occupancy=result.occupancy and result.occupancy._asdict(),
            notices=[*StoredResult(files.place)["notices"], *notices],
            partial=result.stopped_by is not None,
            missing=[name for name in product_files(args) if not (files.scratch / name).exists()],
        )


def _finished_already(args: argparse.Namespace, settings: dict[str, Any]) -> int | None:
    """For `--resume`: the exit code of the run in `--out`, if that has nothing left to do."""
    from jaxlidar.io.outputs.provenance import StoredResult

    if not args.out:
        raise InputError("--resume", "needs --out: the folder of the run that was cut off")
    earlier = StoredResult(Path(args.out))
    if (
        not earlier.names
        or earlier.partial
        or earlier["missing"]
        or Path(args.out, _UNFINISHED).exists()
    ):
        args.overwrite = True  # what that run had written
        return None
    for name, value in settings.items():
        if value is not None and value != earlier["settings"].get(name):
            raise InputError(
                args.out, f"holds a finished run, whose {name} differed; leave out --resume"
            )
    say(f"the run in {args.out} has finished already")
    return DONE if earlier["trusted"] else UNTRUSTED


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
    missing: Sequence[str] = (),
) -> None:
    """Writes the poses, the map, `result.json` and the report, and says what was found.

    `reference` is the rows that have a reference pose, and those poses. `planted` is the bias of a
    simulated recording. `missing` are the files that are yet to be written.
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
    from jaxlidar.report.mapping import ties_table
    from jaxlidar.report.rig import rig_sentences
    from jaxlidar.report.statement import placement_sentences
    from jaxlidar.workflows.georeference.findings import Georeference

    errors, hints, placed, units = None, [], result.georeference, units_of(result.cloud)
    written = scaled(result.poses, 1 / np.array(units))
    poses.write_poses(folder, written, result.times)
    for number, own in enumerate(result.runs if len(result.runs) > 1 else ()):
        rows = slice(own.first, own.last + 1)
        times = None if result.times is None else result.times[rows]
        poses.write_poses(folder / f"run_{number}", written[rows], times)
    if result.calibration is not None:
        result.calibration.model.save(folder / "model.json")
    if result.placed_in != "map":
        files.write(folder / "map.ply", result.cloud)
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
        **rig_findings(result),
        "partial": result.stopped_by is not None,
        "missing": missing,
        "runs": [run._asdict() for run in result.runs],
        "links": [link._asdict() for link in result.links],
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
        findings["calibration"] = calibration_findings(calibration, points)
        about, more = contents.of_calibration(calibration, findings["calibration"], points, planted)
        verdict, sections = (
            verdict._replace(findings=[*verdict.findings, *about.findings]),
            sections + more,
        )
    if result.is_placed:
        findings |= {"crs": result.cloud.metadata.get("crs", ""), "units": [*map(name_of, units)]}
    settings = dataclasses.asdict(result.settings) | other_settings
    tables = {"Breaks, links and loops": ties_table(result)} if (folder / _SAVED).exists() else {}
    save_result(folder, command, findings, settings, (verdict, sections), tables)
    warn(notices)
    if result.fault:
        say(f"do not rely on this map as a whole: {result.fault}. {result.advice}")
    elif not result.trusted:
        say("too few scans could be placed: do not rely on these poses or this map")
    show(
        f"{len(result.scans)} scans, {len(result.cloud)} map points, {result.loop_closures} loop closures"
    )
    for sentence in (
        *accuracy_sentences(result)[:1],
        *placement_sentences(result),
        *rig_sentences(result),
    ):
        show(sentence)
    if result.stopped_by is not None:
        show("the run stopped early: these results are partial")
    if errors:
        apart = f", and {errors['unaligned']['rmse']:.4f} m with no alignment" * result.is_placed
        show(f"ATE {errors['ate']:.4f} m over {errors['length']:.1f} m{apart}")
