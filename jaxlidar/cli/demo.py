"""Map a simulated office, and report the error against the truth."""

import argparse
import dataclasses

from jaxlidar.cli.console import DONE, UNTRUSTED, show
from jaxlidar.cli.map import MAP_FILES, map_with_progress, save_map
from jaxlidar.cli.output import add_output_flags, output_folder


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    from jaxlidar.sim import simulate
    from jaxlidar.workflows.simulation import as_clouds

    with output_folder(args, MAP_FILES) as folder:
        show("Mapping a simulated office with a VLP-16; a first run compiles for half a minute.")
        recording = simulate("office", scans=100, step=0.4, dropout=0.01)
        result = map_with_progress(as_clouds(recording), len(recording), {})
        simulation = {"simulation": dataclasses.asdict(recording.settings)}
        save_map(folder, "demo", result, recording.poses, simulation)
    return DONE if result.trusted else UNTRUSTED
