"""Write simulated scans of a scene to scans/, with their true poses and normals."""

import argparse

from jaxlidar.cli.common.console import DONE, progress_bar, show
from jaxlidar.cli.common.flags import add_settings, read_settings, spelled
from jaxlidar.cli.common.output import POSE_FILES, add_output_flags, output_folder, save_result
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
    import numpy as np

    from jaxlidar.io import files
    from jaxlidar.io.imu.table import write_imu
    from jaxlidar.io.outputs.atomic import new_file
    from jaxlidar.io.poses import files as poses
    from jaxlidar.report.contents import cloud_section
    from jaxlidar.report.page import Verdict
    from jaxlidar.sim import simulate
    from jaxlidar.workflows.simulation import as_clouds, as_imu, true_map

    settings = read_settings(args, SimulationSettings)
    names = [*POSE_FILES, "scans/"]
    names += ["times.txt"] * bool(args.imu or args.motion)
    names += ["imu.csv", "lidar_from_imu.txt"] * bool(args.imu)
    with output_folder(args, names) as folder:
        recording = simulate(args.scene, **settings)
        with progress_bar(len(recording)) as bar:
            for index, cloud in enumerate(as_clouds(recording, with_truth=True)):
                files.write(folder / "scans" / f"{index:06d}.{args.format}", cloud)
                bar.update()
        poses.write_poses(folder, recording.poses, recording.times)
        if recording.trajectory is not None:
            with new_file(folder / "times.txt", overwrite=False) as file:
                np.savetxt(file, recording.times, "%.6f")
        if recording.settings.imu:
            imu = as_imu(recording)
            write_imu(folder / "imu.csv", imu)
            with new_file(folder / "lidar_from_imu.txt", overwrite=False) as file:
                np.savetxt(file, np.asarray(imu.lidar_from_imu), "%.6f")
        findings = {"simulated": True, "scans": len(recording)}
        settings |= {"scene": args.scene, "format": args.format}
        about = f"{len(recording)} scans of '{args.scene}' by '{args.sensor}', with exact truth."
        shown = cloud_section("The scene as it was scanned", true_map(recording), recording.poses)
        verdict = Verdict(True, "These scans are simulated", [about])
        save_result(folder, "simulate", findings, settings, (verdict, [shown]))
        show(f"{len(recording)} simulated scans")
    return DONE
