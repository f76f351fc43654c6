"""The papers' claims in our SLAM: APE by normals (Figs. 4 and 5), and by depth correction."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import jaxlidar
from jaxlidar import sim
from jaxlidar.io import read_poses, recover_grid
from jaxlidar.metrics.trajectory import ate, position_errors
from lib import biased, common

SEEDS = flags.DEFINE_integer("seeds", 3, "Simulated runs for each figure.", lower_bound=1)

METHODS = ("baseline", "labeled", "adaptive")

Walk = tuple[list[Any], np.ndarray]


def every_second_beam(scan: Any) -> np.ndarray:
    """A real or simulated scan with half of its beams."""
    if isinstance(scan, np.ndarray):
        return scan[::2]
    grid = recover_grid(scan)
    if grid is None:
        raise jaxlidar.InputError(scan.name, "has no beam grid")
    return scan.points[(grid.cells >= 0) & (grid.cells // grid.shape[1] % 2 == 0)]


def spread(errors: Sequence[float]) -> str:
    """Mean and standard deviation in millimetres."""
    return f"{1e3 * np.mean(errors):.1f}" + f" ± {1e3 * np.std(errors):.1f}" * (len(errors) > 1)


def offices(seeds: int, bias: biased.Bias = biased.BIASES["none"]) -> list[Walk]:
    """Most of a lap with 32 beams and 2 cm of noise."""
    settings: dict[str, Any] = {
        "sensor": "os0_32",
        "noise": 0.02,
        "step": 0.5,
        "scans": 12 if common.QUICK.value else 60,
    }
    recordings = (
        sim.simulate("office", seed=common.SEED.value + k, **settings) for k in range(seeds)
    )
    return [(biased.with_bias(recording, bias), recording.poses) for recording in recordings]


def normals_rows(name: str, runs: list[Walk]) -> Iterator[common.Row]:
    """APE for each method, with all beams and with half."""
    for beams, thin in (("all", lambda scan: scan), ("half", every_second_beam))[
        : 2 - common.QUICK.value
    ]:
        thinned = [([thin(scan) for scan in scans], truth) for scans, truth in runs]
        errors = {
            m: [ate(jaxlidar.build_map(s, normals=m).poses, truth) for s, truth in thinned]
            for m in METHODS
        }
        yield {
            "recording": name,
            "beams": beams,
            **{m: spread(values) for m, values in errors.items()},
        }


def correction_row(name: str, runs: list[Walk]) -> common.Row:
    """APE without a model, and with one calibrated from the run's own odometry."""
    without, with_model, found = [], [], 0
    for scans, truth in runs:
        poses = jaxlidar.build_map(scans).poses
        calibration = jaxlidar.calibrate(scans, poses)
        without.append(ate(poses, truth))
        with_model.append(ate(jaxlidar.build_map(scans, model=calibration.model).poses, truth))
        found += calibration.supported
    return {
        "recording": name,
        "without": spread(without),
        "with": spread(with_model),
        "a bias was found": f"{found}/{len(runs)}",
    }


def figures_4_and_5(scans: list[Any], truth: np.ndarray) -> Figure:
    """A corner of each map, coloured by normal; and the error along the run."""
    figure = Figure((14, 7.5), layout="constrained")
    grid = figure.add_gridspec(2, 3, height_ratios=(2, 1))
    along = figure.add_subplot(grid[1, :], xlabel="scan", ylabel="APE (mm)")
    for column, method in enumerate(METHODS):
        result = jaxlidar.build_map(scans, normals=method)
        points, normals = (
            result.cloud.points @ truth[0, :3, :3].T + truth[0, :3, 3],
            np.asarray(result.cloud.normals),
        )
        shown = (points[:, 0] > 4.5) & (points[:, 1] < -2) & (points[:, 2] < 2.5)
        axes: Any = figure.add_subplot(
            grid[0, column], projection="3d", title=f"Simulated office: {method}"
        )
        axes.scatter(
            *points[shown].T,
            c=(normals[shown] / 2 + 0.5).clip(0, 1),
            s=4,
            linewidths=0,
            depthshade=False,
        )
        axes.set_box_aspect(np.ptp(points[shown], axis=0), zoom=1.2)
        axes.view_init(25, 135)
        axes.set_axis_off()
        along.plot(1e3 * position_errors(result.poses, truth), label=method)
    along.legend()
    return figure


def main(_: list[str]) -> None:
    report, quick = common.Report("slam_ablation"), common.QUICK.value
    seeds, data = (1, None) if quick else (SEEDS.value, common.real_data())
    runs = {"simulated office": offices(seeds)}
    for name, folder in common.RECORDINGS.items() if data else ():
        assert data is not None
        runs[name] = [
            (
                list(jaxlidar.read_sequence(data / folder)),
                read_poses(data / name / "poses.txt").poses,
            )
        ]
    report.table(
        "APE (RMS, mm) by normals",
        [row for name, r in runs.items() for row in normals_rows(name, r)],
    )
    report.figure("figures_4_and_5", figures_4_and_5(*runs["simulated office"][0]))
    if not quick:
        runs = {"simulated office, biased": offices(seeds, biased.BIASES["Eq. 4"]), **runs}
        report.table(
            "APE (RMS, mm) by depth correction",
            [correction_row(name, r) for name, r in runs.items()],
        )


if __name__ == "__main__":
    app.run(main)
