"""Register Livox scans: a pose for every scan, and map.ply with normals."""

import argparse

from jaxlidar.cli.common.console import scan_progress
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import add_output_flags, output_folder
from jaxlidar.cli.common.poses import add_reference_flags, read_reference
from jaxlidar.cli.common.scans import add_scans_argument, open_scans, reading
from jaxlidar.cli.map import MAP_FILES, exit_code, save_map
from jaxlidar.settings import RosetteSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_scans_argument(parser)
    add_reference_flags(parser)
    add_output_flags(parser)
    add_settings(parser, RosetteSettings())


def run(args: argparse.Namespace) -> int:
    from jaxlidar.workflows.rosette.registration import register_rosette

    settings, scans = read_settings(args, RosetteSettings), open_scans(args.scans, args)
    reference = read_reference(args, scans)
    with output_folder(args, MAP_FILES) as folder:
        with scan_progress(len(scans)) as progress:
            result = register_rosette(scans, progress=progress, keep_partial=True, **settings)
        inputs = {
            "method": args.method,
            "scans": args.scans,
            "reference": args.reference,
        } | reading(args)
        save_map(folder, "register-rosette", result, reference, inputs)
    return exit_code(result)
