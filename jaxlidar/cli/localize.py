"""Localise a recording in an earlier map, or any cloud: a pose in its frame for every scan.

The poses, and that of --initial, are in the map's own units.
"""

import argparse

from jaxlidar.cli.common.console import scan_progress
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, output_folder
from jaxlidar.cli.common.poses import add_reference_flags, one_pose, read_reference
from jaxlidar.cli.common.scans import add_scans_argument, open_scans, reading
from jaxlidar.cli.common.sensor import add_sensor_flags, sensor_arguments
from jaxlidar.cli.map import exit_code, save_map
from jaxlidar.settings import MapSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    parser.add_argument(
        "--map", required=True, metavar="FILE", help="a cloud, or a folder of tiles"
    )
    parser.add_argument(
        "--initial", metavar="POSE", help="a guess at the first scan's (default: search the map)"
    )
    add_sensor_flags(parser)
    add_reference_flags(parser)
    add_output_flags(parser)
    add_settings(parser, MapSettings())


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.units import units_of
    from jaxlidar.workflows.localization.in_map import localize, read_map

    settings, scans = read_settings(args, MapSettings), open_scans(args.scans, args)
    reference, given = read_reference(args, scans), sensor_arguments(args)
    fixed = read_map(args.map, max_points=args.max_points, max_header_bytes=args.max_header_bytes)
    initial = one_pose(args.initial, units_of(fixed)) if args.initial else None
    with output_folder(args, POSE_FILES) as folder:
        with scan_progress(len(scans)) as progress:
            result = localize(scans, fixed, initial, progress=progress, **settings | given)
        inputs = {
            key: getattr(args, key) for key in ("scans", "map", "initial", *given, "reference")
        }
        save_map(folder, "localize", result, reference, inputs | reading(args))
    return exit_code(result)
