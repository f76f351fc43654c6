"""Fit the scan pattern of a Livox sensor: prism rates, petals, field of view and residual."""

import argparse
import dataclasses

from jaxlidar.cli.common.console import DONE, UNTRUSTED, say, show
from jaxlidar.cli.common.flags import add_settings, read_settings
from jaxlidar.cli.common.output import add_output_flags, output_folder, save_result
from jaxlidar.cli.common.scans import add_reading_flags, reading
from jaxlidar.settings import RosetteFitSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", metavar="SCAN", help="in firing order, or with times")
    add_output_flags(parser)
    add_settings(parser, RosetteFitSettings())
    add_reading_flags(parser, one_scan=True)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.report.contents import of_rosette
    from jaxlidar.workflows.rosette.fitting import fit_rosette, scan_or_table

    settings = read_settings(args, RosetteFitSettings)
    scan = scan_or_table(args.scan, args.scan_index, **reading(args))
    with output_folder(args, ()) as folder:
        fit = fit_rosette(scan, **settings)
        findings = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit) if f.repr}
        save_result(
            folder,
            "fit-rosette",
            findings,
            settings | {"scan": args.scan} | reading(args),
            of_rosette(fit),
        )
        first, second = fit.prism_hz
        show(f"prisms at {first:+.3f} and {second:+.3f} Hz, {first - second:.1f} petals a second")
        show(
            f"radius {fit.fov_radius_deg:.2f} deg, residual {fit.rms_deg:.3f} deg over {fit.points} points"
        )
        if not fit.trusted:
            say(
                f"{args.scan}: the residual is too large to rely on this fit; was the scan deskewed?"
            )
    return DONE if fit.trusted else UNTRUSTED
