"""Write simulated scans of a scene to scans/, with their true poses and normals."""

import argparse

from jaxlidar.cli.console import DONE, progress_bar, show
from jaxlidar.cli.flags import add_settings, read_settings, spelled
from jaxlidar.cli.output import POSE_FILES, add_output_flags, output_folder
from jaxlidar.settings import SCENES, SimulationSettings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scene", metavar="SCENE", type=spelled(SCENES), choices=SCENES, help=", ".join(SCENES)
    )
    parser.add_argument(
        "--format",
        default="pcd",
        choices=("pcd", "ply", "laz", "npy"),
        help="of the scans (default: pcd)",
    )
    add_output_flags(parser)
    add_settings(parser, SimulationSettings())


def run(args: argparse.Namespace) -> int:
    from jaxlidar.io import files, poses, results
    from jaxlidar.sim import simulate
    from jaxlidar.workflows.simulation import as_clouds

    settings = read_settings(args, SimulationSettings)
    with output_folder(args, (*POSE_FILES, "scans")) as folder:
        recording = simulate(args.scene, **settings)
        with progress_bar(len(recording)) as bar:
            for index, cloud in enumerate(as_clouds(recording, with_truth=True)):
                files.write(folder / "scans" / f"{index:06d}.{args.format}", cloud)
                bar.update()
        poses.write_poses(folder, recording.poses, recording.times)
        findings = {"simulated": True, "scans": len(recording)}
        settings |= {"scene": args.scene, "format": args.format}
        results.write_result(folder, "simulate", findings, settings)
        show(f"{len(recording)} simulated scans")
    return DONE
