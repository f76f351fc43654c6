"""Learn a sensor's depth bias and beam offsets, and refine its poses, from the consistency of the map.

Each SCANS is one sequence. Without --poses, odometry finds them first. With several sequences,
the poses and map of each go to a folder sequence_N. Each LiDAR of --with gets model_N.json and
mount_N.txt.
"""

import argparse
import dataclasses
import os
from pathlib import Path
from typing import Any

from jaxlidar.cli.common.cluster import add_cluster_flags, late_publication, process_group
from jaxlidar.cli.common.console import DONE, UNTRUSTED, progress_bar, say, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, save_result
from jaxlidar.cli.common.poses import add_columns_flag, open_poses
from jaxlidar.cli.common.scans import add_reading_flags, open_scans, reading
from jaxlidar.cli.common.sensor import add_rig_flags, rig_arguments, rig_findings, rig_inputs
from jaxlidar.errors import InputError
from jaxlidar.settings import CalibrationSettings

_OF_A_LIDAR = ("model_{}.json", "mount_{}.txt")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scans", nargs="+", metavar="SCANS", help="a folder, quoted glob, bag or capture"
    )
    parser.add_argument(
        "--poses", action="append", metavar="FILE", help="the scans' poses; once for each sequence"
    )
    add_columns_flag(parser, "--poses")
    parser.add_argument("--calib", metavar="FILE", help="KITTI's or KITTI-360's, for camera poses")
    parser.add_argument(
        "--validation",
        action="append",
        type=int,
        metavar="N",
        help="sequence N, counted from 0, only picks the best step; implies --method published",
    )
    parser.add_argument("--reference-cloud", metavar="FILE", help="report the map's distance to it")
    add_rig_flags(parser)
    add_output_flags(parser)
    add_settings(parser, CalibrationSettings())
    add_reading_flags(parser)
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io import files
    from jaxlidar.io.cloud import joined
    from jaxlidar.io.poses import files as poses
    from jaxlidar.io.sequence import are_recording, read

    settings = read_settings(args, CalibrationSettings)
    # Files of one scan each are a glob that the shell expanded.
    one = all(os.path.isfile(name) and not are_recording((Path(name),)) for name in args.scans)
    recordings = [
        open_scans(names, args) for names in ([args.scans] if one else [[n] for n in args.scans])
    ]
    if args.poses and len(args.poses) != len(recordings):
        raise InputError(
            "--poses", f"is given {len(args.poses)} times for {len(recordings)} sequences"
        )
    given = args.poses and [open_poses(name, args.calib, args.pose_columns) for name in args.poses]
    reference = (
        read(args.reference_cloud, max_points=args.max_points) if args.reference_cloud else None
    )
    places = [f"sequence_{k}" for k in range(len(recordings))] if len(recordings) > 1 else []

    from jaxlidar.metrics import distance_to_reference
    from jaxlidar.report import contents
    from jaxlidar.workflows.depth.calibration import calibrate

    each = *POSE_FILES, "map.ply"
    outputs = "model.json", *([f"{place}/{name}" for place in places for name in each] or each)
    numbers, rig = range(1, 1 + len(args.with_ or ())), rig_arguments(args)
    outputs += tuple(name.format(number) for number in numbers for name in _OF_A_LIDAR)
    with late_publication(args, outputs) as published:
        with process_group(args, outputs) as group, progress_bar(None, "step") as bar:
            options = {"validation": args.validation or (), "distributed": group.size > 1}
            result = calibrate(recordings, given, progress=bar.update, **options, **rig, **settings)
            if group.rank == 0:
                result.model.save((folder := published().scratch) / "model.json")
                for place, sequence in zip(places or [""], result.sequences, strict=True):
                    poses.write_poses(folder / place, sequence.poses, sequence.times)
            maps = [result.make_map(k) for k in range(len(recordings))]
            if others := [own.make_map() for own in result.others if own]:
                maps[0] = dataclasses.replace(
                    joined([maps[0], *others], "map"), metadata=maps[0].metadata
                )
            points = result.points(corrected=False), result.points()
        if group.rank == 0:
            for k, (sequence, scans) in enumerate(zip(result.sequences, recordings, strict=True)):
                files.write(folder / (places[k] if places else "") / "map.ply", maps[k])
                if missing := len(scans) - len(sequence.poses):
                    some = f"{missing} of {len(scans)} scans"
                    warn([f"{some} have no pose in {args.poses[k]}, and get no row"])
            findings = calibration_findings(result, points)
            findings["posed_scans"] = [sequence.rows for sequence in result.sequences]
            if reference is not None:
                before, after = (
                    distance_to_reference(p, reference.points[reference.valid]) for p in points
                )
                findings["distance_to_reference"] = {"before": before, "after": after}
            names = "scans", "poses", "pose_columns", "calib", "validation"
            inputs = (
                {name: getattr(args, name) for name in names} | reading(args) | rig_inputs(args)
            )
            if result.rig:
                findings |= _saved_rig(folder, result)
            verdict, sections = contents.of_calibration(result, findings, points)
            title = "The first sequence's map" if places else "The map"
            sections.append(contents.cloud_section(title, maps[0], result.poses))
            used = dataclasses.asdict(result.settings) | inputs
            save_result(folder, "calibrate", findings, used, (verdict, sections))
    return DONE if result.trusted else UNTRUSTED


def _saved_rig(folder: Path, result: Any) -> dict[str, Any]:
    """Writes each further LiDAR's files, says what was found, and returns the findings."""
    from jaxlidar.io.poses.files import write_rows
    from jaxlidar.report.rig import rig_sentences

    findings, rig = rig_findings(result.rig), result.rig
    for sentence in rig_sentences(rig):
        show(sentence)
    warn([own.trouble for own in (rig.odometry, *rig.mounts) if own and own.trouble])
    for number, (own, mount) in enumerate(zip(result.others, findings["mounts"], strict=True), 1):
        if own is not None:
            model_file, mount_file = (folder / name.format(number) for name in _OF_A_LIDAR)
            own.model.save(model_file)
            write_rows(mount_file, mount["first_from_this"])
            mount |= {"supported": own.supported, "verdict": own.verdict}
    return findings


def calibration_findings(result: Any, points: tuple[Any, Any]) -> dict[str, Any]:
    """Says what was found, and returns the findings for `result.json`.

    `points` are those of the map before and after.
    """
    from jaxlidar.metrics import map_quality

    (show if result.trusted else say)(result.verdict)
    findings = {"trusted": result.trusted, "supported": result.supported, "verdict": result.verdict}
    if result.trusted:
        findings["before"], findings["after"] = map(map_quality, points)
        before, after = (1e3 * findings[when]["wall_thickness"] for when in ("before", "after"))
        if before > 0:
            show(f"walls are {before:.0f} mm thick before and {after:.0f} mm after")
    return findings | result.details
