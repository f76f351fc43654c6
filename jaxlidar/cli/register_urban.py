"""Place street scans or maps in an airborne survey.

It writes one global-from-local pose for each input, in order, and the moved clouds as LAS or LAZ.
"""

import argparse
import dataclasses
import os
from pathlib import Path

from jaxlidar.cli.console import DONE, UNTRUSTED, progress_bar, show, warn
from jaxlidar.cli.flags import add_settings, read_settings
from jaxlidar.cli.output import POSE_FILES, add_output_flags, output_folder
from jaxlidar.cli.scans import add_reading_flags, reading
from jaxlidar.errors import InputError
from jaxlidar.settings import UrbanSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("local", nargs="+", metavar="LOCAL", help="files, folders or globs")
    parser.add_argument(
        "--to",
        required=True,
        action="extend",
        nargs="+",
        metavar="GLOBAL",
        help="the survey's LAS or LAZ tiles, a folder of them, or a saved index",
    )
    parser.add_argument("--initial", metavar="POSES", help="a guess for each (default: search)")
    parser.add_argument("--save-index", metavar="FILE", help="keep the prepared survey, as .npz")
    add_output_flags(parser)
    add_settings(parser, UrbanSettings())
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from jaxlidar.io import atomic, files, poses, results
    from jaxlidar.io.cloud import unused_name
    from jaxlidar.io.sequence import files_of, read

    settings = read_settings(args, UrbanSettings)
    paths = [path for name in args.local for path in files_of(name)[0]]
    guesses = list(poses.read_poses(args.initial).poses) if args.initial else [None] * len(paths)
    if len(guesses) != len(paths):
        raise InputError(args.initial, f"has {len(guesses)} poses for {len(paths)} clouds")
    if args.save_index:
        atomic.refuse_to_replace([Path(args.save_index)], args.overwrite)
    names: dict[str, str] = {}
    for path in paths:
        names[unused_name(path.stem, names)] = ".las" if path.suffix.lower() == ".las" else ".laz"
    outputs = [stem + ending for stem, ending in names.items()]

    from jaxlidar.workflows.survey import Survey
    from jaxlidar.workflows.urban import placed, register_urban

    with output_folder(args, (*POSE_FILES, *outputs)) as folder:
        survey, found, reports = (
            Survey.prepare(
                args.to,
                max_cells=args.max_cells,
                max_points=args.max_points,
                max_header_bytes=args.max_header_bytes,
            ),
            [],
            [],
        )
        if args.save_index:
            survey.save(args.save_index, overwrite=args.overwrite)
        with progress_bar(len(paths)) as bar:
            for path, guess, output in zip(paths, guesses, outputs, strict=True):
                cloud = read(path, **reading(args))
                result = register_urban(cloud, survey, guess, **settings)
                has_a_place = guess is not None or result.overlap > 0
                if has_a_place:
                    files.write(folder / output, placed(cloud, result.pose, survey.crs))
                about = {"name": os.fspath(path), "output": output if has_a_place else None}
                reports.append(
                    about
                    | {"trusted": result.trusted, "reason": result.reason}
                    | dataclasses.asdict(result)
                )
                found.append(result)
                bar.update()
        poses.write_poses(folder, np.array([result.pose for result in found]))
        trusted = sum(result.trusted for result in found)
        findings = {"trusted": trusted == len(found), "crs": survey.crs, "scans": reports}
        results.write_result(
            folder, "register-urban", findings, settings | {"to": args.to, "initial": args.initial}
        )
        warn(
            f"{path}: not trusted: {r.reason}"
            for path, r in zip(paths, found, strict=True)
            if not r.trusted
        )
        show(f"{trusted} of {len(found)} clouds placed with confidence")
    return DONE if trusted else UNTRUSTED
