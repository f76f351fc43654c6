"""The depth paper's results: Fig. 5, the cross-validation, and Tables II and III; and ours."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app
from matplotlib.figure import Figure

import jaxlidar
from jaxlidar import depth, sim
from jaxlidar.geometry.pose_graph import as_poses
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate, map_quality
from jaxlidar.metrics.trajectory import rotation_angles
from lib import biased, common


def corridor(scans: int, step: float, seed: int = 0) -> tuple[list[Any], np.ndarray]:
    """Sweeps of 64 beams with 1 cm of noise, and their true poses."""
    settings = {"sensor": "os0_64", "scans": scans, "step": step, "seed": common.SEED.value + seed}
    recording = sim.simulate("corridor", **settings)
    return list(recording), recording.poses


def planted_biases(models: dict[str, jaxlidar.DepthModel]) -> Iterator[common.Row]:
    """Calibrates on 12 scans with disturbed poses, and corrects a 13th; fills in `models`."""
    (*sweeps, unseen), truth = corridor(13, 1.5)
    start = biased.disturbed(truth[:12], 0.02, 0.15, common.SEED.value)
    for name, bias in biased.BIASES.items():
        result = jaxlidar.calibrate(biased.with_bias(sweeps, bias), start)
        models[name] = result.model
        before, after = biased.bias_left(unseen, bias, result.model)
        yield {
            "planted": name,
            "model": result.model.name if result.supported else "zero",
            "mean bias (mm)": 1e3 * np.abs(before).mean(),
            "mean left (mm)": 1e3 * np.abs(after).mean(),
            "RMS bias (mm)": 1e3 * np.sqrt(np.mean(before**2)),
            "RMS left (mm)": 1e3 * np.sqrt(np.mean(after**2)),
            "ATE before (mm)": 1e3 * ate(start, truth[:12]),
            "ATE after (mm)": 1e3 * ate(result.poses, truth[:12]),
        }


def mounting_error() -> Iterator[common.Row]:
    """One error for all poses, on a route that turns. Level motion barely shows its height."""
    recording = sim.simulate("office", sensor="os0_64", scans=12, step=3.3, seed=common.SEED.value)
    error = np.array([[0.03, -0.02, 0.01, *np.radians([0.3, -0.2, 0.5])]])
    given = recording.poses @ np.linalg.inv(as_poses(error))
    result = jaxlidar.calibrate([sweep.points for sweep in recording], given, pose_mode="common")
    for name, pose in {
        "planted": as_poses(error)[0],
        "found": np.linalg.inv(given[0]) @ result.poses[0],
    }.items():
        angles = np.degrees([pose[2, 1], pose[0, 2], pose[1, 0]])
        columns = ("x (mm)", "y (mm)", "z (mm)", "roll (deg)", "pitch (deg)", "yaw (deg)")
        yield {"": name, **dict(zip(columns, (*(1e3 * pose[:3, 3]), *angles), strict=True))}


def board(models: dict[str, jaxlidar.DepthModel]) -> Figure:
    """Fig. 5: the mean distance from a turned board's points to its true plane."""
    figure, sensor = Figure((10, 4), layout="constrained"), sim.make_sensor("os0_64")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("Eq. 5", "Laconte"), strict=True):
        for distance, colour in ((3.0, "C0"), (6.0, "C1")):
            angles, errors = np.arange(0, 85, 10), []
            for angle in angles:
                builder = sim.SceneBuilder()
                builder.box((distance, 0, 0), (0.001, 2.0, 2.0), yaw=np.radians(angle))
                key = jax.random.key(common.SEED.value + angle)
                sweep = jax.device_get(
                    sim.sweep(key, builder.build(), sensor, np.eye(4), noise=0.01)
                )
                points, _ = biased.planted(sweep, biased.BIASES[name])
                both = np.stack([points, jaxlidar.correct(points, models[name])])
                errors.append(
                    np.sum((both - sweep.true_points) * sweep.true_normals, -1)[
                        :, sweep.valid
                    ].mean(1)
                )
            for values, style, label in zip(
                np.transpose(errors), ("--", "-"), ("raw", "corrected"), strict=True
            ):
                axes.plot(
                    angles, 1e3 * values, style, color=colour, label=f"{distance:g} m, {label}"
                )
        axes.set(
            title=f"Simulated board, {name} bias",
            xlabel="incidence (deg)",
            ylabel="off the plane (mm)",
        )
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def cross_validation() -> Iterator[common.Row]:
    """The published method, on eight corridors in four splits of 4, 2 and 2."""
    bias, runs = biased.BIASES["Eq. 5"], [corridor(6, 1.2, seed) for seed in range(8)]
    scans = [biased.with_bias(sweeps, bias) for sweeps, _ in runs]
    poses = [biased.disturbed(truth, 0.005, 0.05, k) for k, (_, truth) in enumerate(runs)]
    models = [(model, 0.25) for model in depth.models.MODELS] + [("scaled_polynomial", 0.01)]
    for (model, flatness), loss in itertools.product(models, depth.losses.LOSSES):
        settings: dict[str, Any] = {"model": model, "loss": loss, "flatness": flatness}
        fits = jaxlidar.cross_validate(scans, poses, **settings, centres=6000, steps=60)
        left = [
            np.abs(biased.bias_left(runs[k][0][0], bias, fit.model)).mean(axis=1)
            for k, fit in enumerate(fits)
        ]
        ratios = [
            fit.details["loss_after"]["test"] / fit.details["loss_before"]["test"] for fit in fits
        ]
        before, after = 1e3 * np.mean(left, axis=0)
        yield {
            **settings,
            "test loss after / before": np.mean(ratios),
            "mean bias (mm)": before,
            "mean left (mm)": after,
        }


def localisation(
    name: str, scans: Any, truth: np.ndarray, models: dict[str, Any]
) -> Iterator[common.Row]:
    """Tables II and III: the mean errors of the odometry, unaligned, as in the paper."""
    for label, model in {"none": None, **models}.items():
        poses = truth[0] @ jaxlidar.build_map(scans, model=model).poses
        errors = np.linalg.inv(poses) @ truth
        yield {
            "recording": name,
            "correction": label,
            "rotation (deg)": np.degrees(rotation_angles(errors).mean()),
            "translation (m)": np.linalg.norm(errors[:, :3, 3], axis=1).mean(),
        }


def localisations(data: Path | None) -> Iterator[common.Row]:
    """Models are fitted on other scans than those that are then mapped."""
    sweeps, truth = corridor(12, 1.5)
    test = sim.simulate(
        "ring_corridor", sensor="os0_64", scans=100, step=0.4, seed=common.SEED.value
    )
    bias = biased.BIASES["Eq. 5"]
    cases = [
        (
            "simulated ring corridor",
            biased.with_bias(sweeps, bias),
            truth,
            biased.with_bias(test, bias),
            test.poses,
        )
    ]
    if data:
        scans, poses = real(data, "kitti")
        cases.append(("kitti, second half", scans[:15], poses[:15], scans[15:], poses[15:]))
    for name, train, train_poses, scans, poses in cases:
        models = {
            m: jaxlidar.calibrate(train, train_poses, model=m).model for m in depth.models.MODELS
        }
        yield from localisation(
            name, scans, poses, {k + " (zero)" * m.is_zero: m for k, m in models.items()}
        )


def real(data: Path, name: str) -> tuple[list[Any], np.ndarray]:
    """A recording's scans and its own poses."""
    scans = list(jaxlidar.read_sequence(data / common.RECORDINGS[name]))
    return scans, read_poses(data / name / "poses.txt").poses


def real_recordings(data: Path, report: common.Report) -> Iterator[common.Row]:
    """Each recording from its own poses, and from those disturbed by 3 cm and 0.2 degrees."""
    for name in ("courtyard", "hilti", "kitti"):
        scans, poses = real(data, name)
        result = jaxlidar.calibrate(scans, poses)
        again = jaxlidar.calibrate(scans, biased.disturbed(poses, 0.03, 0.2, common.SEED.value))
        moves = np.abs(jaxlidar.correct(scans[0], result.model).distances - scans[0].distances)
        before, after = result.points(False), result.points()
        if name == "hilti":
            report.figure("hilti_walls", walls(before, after))
        yield {
            "recording": name,
            "model": result.model.name if result.supported else "zero",
            "95% of corrections within 15 m (mm)": 1e3
            * np.percentile(moves[scans[0].distances < 15], 95),
            "disturbed poses return to (mm)": 1e3
            * np.linalg.norm((again.poses - result.poses)[:, :3, 3], axis=1).max(),
            "walls before (mm)": 1e3 * map_quality(before)["wall_thickness"],
            "walls after (mm)": 1e3 * map_quality(after)["wall_thickness"],
        }


def added_bias(data: Path) -> Iterator[common.Row]:
    """A bias added to the real courtyard, along its estimated normals."""
    scans, poses = real(data, "courtyard")
    for function, weights in (
        (depth.polynomial, (-0.01, -0.02)),
        (depth.scaled_polynomial, (0, -0.005)),
    ):
        added = jaxlidar.DepthModel(function, np.array(weights))
        adding = dataclasses.replace(added, weights=-added.weights)
        found = jaxlidar.calibrate([jaxlidar.correct(scan, adding) for scan in scans], poses).model
        for degrees in (45, 60, 75):
            at = 5.0, np.radians(degrees)
            figures = 1e3 * np.array([added.bias(*at), found.bias(*at), found.band(*at)])
            columns = ("added at 5 m (mm)", "found (mm)", "band (mm)")
            yield {
                "added": added.name,
                "found": found.name,
                "incidence (deg)": degrees,
                **dict(zip(columns, figures, strict=True)),
            }


def walls(before: np.ndarray, after: np.ndarray) -> Figure:
    """A slice through the walls, from above."""
    figure = Figure((12, 6), layout="constrained")
    for axes, points, title in zip(
        figure.subplots(1, 2, sharex=True, sharey=True),
        (before, after),
        ("given poses", "calibrated"),
        strict=True,
    ):
        level = points[(np.abs(points[:, 2] - 0.6) < 0.4) & (np.linalg.norm(points, axis=1) < 12)]
        axes.plot(*level[:, :2].T, "k,")
        axes.set(title=f"hilti: {title}", aspect="equal", xlabel="m", ylabel="m")
    return figure


def main(_: list[str]) -> None:
    report, models = common.Report("depth_correction"), dict[str, jaxlidar.DepthModel]()
    report.table("Simulated corridor", list(planted_biases(models)))
    report.figure("figure_5", board(models))
    if common.QUICK.value:
        return
    data = common.real_data()
    report.table("Simulated mounting error", list(mounting_error()))
    if data:
        report.table("Real recordings", list(real_recordings(data, report)))
        report.table("A bias added to courtyard", list(added_bias(data)))
    report.table("Tables II and III: localisation", list(localisations(data)))
    report.table("Simulated cross-validation of the published method", list(cross_validation()))


if __name__ == "__main__":
    app.run(main)
