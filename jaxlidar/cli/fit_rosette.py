"""Fit the scan pattern of a Livox sensor: prism rates, petals, field of view and residual."""

import argparse
import dataclasses

from jaxlidar.cli.console import DONE, UNTRUSTED, say
from jaxlidar.cli.flags import add_settings, read_settings
from jaxlidar.cli.output import add_output_flags, output_folder
from jaxlidar.settings import RosetteFitSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", metavar="SCAN", help="in firing order, or with times")
    add_output_flags(parser)
    add_settings(parser, RosetteFitSettings())


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io.results import write_result
    from jaxlidar.workflows.rosette_fit import fit_rosette

    settings = read_settings(args, RosetteFitSettings)
    with output_folder(args, ()) as folder:
        fit = fit_rosette(args.scan, **settings)
        write_result(folder, "fit-rosette", dataclasses.asdict(fit), settings | {"scan": args.scan})
        first, second = fit.prism_hz
        print(f"prisms at {first:+.3f} and {second:+.3f} Hz, {first - second:.1f} petals a second")
        print(
            f"radius {fit.fov_radius_deg:.2f} deg, residual {fit.rms_deg:.3f} deg over {fit.points} points"
        )
        if not fit.trusted:
            say(
                f"{args.scan}: the residual is too large to rely on this fit; was the scan deskewed?"
            )
    return DONE if fit.trusted else UNTRUSTED
