"""Simulate a biased sensor, map, calibrate, and report against the truth."""

import argparse
import dataclasses
import math
from typing import Any

from jaxlidar.cli.common.console import show
from jaxlidar.cli.common.output import add_output_flags, output_folder
from jaxlidar.cli.map import MAP_FILES, exit_code, map_with_progress, save_map

_BIAS = -0.08  # metres at 80 degrees


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from jaxlidar.metrics import ate
    from jaxlidar.sim import simulate
    from jaxlidar.workflows.simulation import as_clouds

    with output_folder(args, (*MAP_FILES, "model.json")) as folder:
        show(
            "Mapping a simulated corridor with a biased sensor; a first run compiles for a minute."
        )
        recording = simulate("corridor", sensor="os0_32", scans=50, step=0.4, bias=_BIAS)
        result = map_with_progress(as_clouds(recording), len(recording), {"refine": True})
        simulation = {"simulation": dataclasses.asdict(recording.settings)}
        truth = np.arange(len(recording)), recording.poses
        save_map(folder, "demo", result, truth, simulation, _planted)
        if (calibration := result.calibration) is not None:
            before = ate(calibration.sequences[0].initial_poses, recording.poses)
            show(f"ATE before calibration {before:.4f} m")
            show("incidence   bias planted   bias found (mm)")
            for degrees in (20, 40, 60, 70, 80):
                at = 5.0, np.radians(degrees)
                found, band = 1e3 * calibration.model.bias(*at), 1e3 * calibration.model.band(*at)
                show(f"{degrees:5} deg {1e3 * _planted(*at):14.1f} {found:12.1f} ± {band:.1f}")
    return exit_code(result)


def _planted(_: Any, angles: Any) -> Any:
    return _BIAS * (angles / math.radians(80)) ** 4
