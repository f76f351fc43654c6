"""Register any two clouds, with or without a guess.

It writes target-from-source, in metres, with its covariance, and the source in the target's frame.
"""

import argparse
import dataclasses

from jaxlidar.cli.common.console import DONE, UNTRUSTED, progress_bar, show, warn
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, output_folder, save_result
from jaxlidar.cli.common.poses import one_pose
from jaxlidar.cli.common.scans import add_reading_flags, reading
from jaxlidar.settings import PairSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the cloud to move")
    parser.add_argument("target", metavar="TARGET", help="the cloud that stays")
    parser.add_argument("--initial", metavar="POSE", help="a file with a guess (default: search)")
    add_output_flags(parser)
    add_settings(parser, PairSettings())
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.files import write
    from jaxlidar.io.poses.files import write_poses
    from jaxlidar.io.sequence import read
    from jaxlidar.io.survey_tiles import system_of

    settings = read_settings(args, PairSettings)
    initial = one_pose(args.initial) if args.initial else None
    source, target = (read(path, **reading(args)) for path in (args.source, args.target))
    crs = system_of(target)
    output = "registered.laz" if crs else "registered.ply"

    from jaxlidar.report.pairs import of_pair
    from jaxlidar.workflows.pairs.registration import register
    from jaxlidar.workflows.urban.registration import placed

    with output_folder(args, (*POSE_FILES, output)) as folder:
        with progress_bar(None, "window") as bar:
            result = register(source, target, initial, progress=lambda *_: bar.update(), **settings)
        write_poses(folder, result.pose[None])
        if source.valid.any():
            write(folder / output, placed(source, result.pose, crs))
        findings = {"trusted": result.trusted, "reason": result.reason} | dataclasses.asdict(result)
        given = {"source": args.source, "target": args.target, "initial": args.initial}
        contents = of_pair(source, target, result, initial)
        save_result(folder, "register", findings, settings | given | reading(args), contents)
        if result.trusted:
            show(f"registered to within {result.uncertainty:.2g} m; {result.overlap:.0%} overlaps")
        else:
            warn([f"{args.source}: not trusted: {result.reason}"])
    return DONE if result.trusted else UNTRUSTED
