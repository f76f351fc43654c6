"""The depth paper's results: Fig. 5, the cross-validation, and Tables II and III; and ours."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import jaxlidar
from jaxlidar import depth, sim
from jaxlidar.host_poses import as_poses, rotation_angles
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate, map_quality
from jaxlidar.settings import CalibrationSettings
from lib import biased, common
from lib.parameters import define_settings

_PARTS = ("corridor", "mounting", "real", "localisation", "published")
_PUBLISHED = ("polynomial", "scaled_polynomial")
PARTS = flags.DEFINE_multi_enum("part", _PARTS, _PARTS, "The results to produce; may be repeated.")
MODELS = flags.DEFINE_list("models", list(_PUBLISHED), "Models to cross-validate.")
LOSSES = flags.DEFINE_list("losses", ["min_eigenvalue", "trace"], "Losses to cross-validate.")
STRICT = flags.DEFINE_float(
    "strict_flatness", 0.01, "A second flatness to cross-validate Eq. 5 at."
)

MODEL = flags.DEFINE_string("model", CalibrationSettings.model, "The default method's bias model.")
POSE_MODE = flags.DEFINE_string("pose_mode", CalibrationSettings.pose_mode, "As in calibrate.")
NUMBERS = define_settings(
    CalibrationSettings, ("patch_size", "radius", "flatness", "centres", "steps", "learning_rate")
)
flags.FLAGS.set_default("centres", 6000)  # these two keep the cross-validation's 24 fits short
flags.FLAGS.set_default("steps", 60)


def settings(**changes: Any) -> CalibrationSettings:
    """The flags' settings, with some replaced."""
    named = {"model": MODEL.value, "pose_mode": POSE_MODE.value, "seed": common.SEED.value}
    return dataclasses.replace(NUMBERS(), **named | changes)


def calibrate(scans: Any, poses: np.ndarray, **changes: Any) -> Any:
    """`jaxlidar.calibrate` with the flags' settings."""
    return jaxlidar.calibrate(scans, poses, settings=settings(**changes))


def corridor(scans: int, step: float, seed: int = 0) -> tuple[list[Any], np.ndarray]:
    """Sweeps of 64 beams with 1 cm of noise, and their true poses."""
    options = {"sensor": "os0_64", "scans": scans, "step": step, "seed": common.SEED.value + seed}
    recording = sim.simulate("corridor", **options)
    return list(recording), recording.poses


def planted_biases(models: dict[str, jaxlidar.DepthModel]) -> Iterator[common.Row]:
    """Calibrates on 12 scans with disturbed poses, and corrects a 13th; fills in `models`."""
    (*sweeps, unseen), truth = corridor(13, 1.5)
    start = biased.disturbed(truth[:12], 0.02, 0.15, common.SEED.value)
    for name, bias in biased.BIASES.items():
        result = calibrate(biased.with_bias(sweeps, bias), start)
        models[name] = result.model
        before, after = biased.bias_left(unseen, bias, result.model)
        yield {
            "planted": name,
            "model": biased.described(result.model),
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
    result = calibrate([sweep.points for sweep in recording], given, pose_mode="common")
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
    cases = [{"model": m, "flatness": settings().flatness} for m in MODELS.value]
    cases.append({"model": "scaled_polynomial", "flatness": STRICT.value})
    for case in (case | {"loss": loss} for case in cases for loss in LOSSES.value):
        fits = jaxlidar.cross_validate(scans, poses, settings=settings(**case))
        left = [
            np.abs(biased.bias_left(runs[k][0][0], bias, fit.model)).mean(axis=1)
            for k, fit in enumerate(fits)
        ]
        ratios = [
            fit.details["loss_after"]["test"] / fit.details["loss_before"]["test"] for fit in fits
        ]
        before, after = 1e3 * np.mean(left, axis=0)
        yield {
            **case,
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
        models = {m: calibrate(train, train_poses, model=m, beams=False).model for m in _PUBLISHED}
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
        result = calibrate(scans, poses)
        again = calibrate(scans, biased.disturbed(poses, 0.03, 0.2, common.SEED.value))
        moves = np.abs(jaxlidar.correct(scans[0], result.model).distances - scans[0].distances)
        before, after = result.points(False), result.points()
        if name == "hilti":
            report.figure("hilti_walls", walls(before, after))
        yield {
            "recording": name,
            "model": biased.described(result.model),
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
        found = calibrate([jaxlidar.correct(scan, adding) for scan in scans], poses).model
        for degrees in (45, 60, 75):
            at = 5.0, np.radians(degrees)
            figures = 1e3 * np.array([added.bias(*at), found.bias(*at), found.band(*at)])
            columns = ("added at 5 m (mm)", "found (mm)", "band (mm)")
            yield {
                "added": added.name,
                "found": biased.described(found),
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
    parts = ["corridor"] if common.QUICK.value else PARTS.value
    data = common.real_data() if {"real", "localisation"} & set(parts) else None
    if "corridor" in parts:
        report.table("Simulated corridor", list(planted_biases(models)))
        report.figure("figure_5", board(models))
    if "mounting" in parts:
        report.table("Simulated mounting error", list(mounting_error()))
    if "real" in parts and data:
        report.table("Real recordings", list(real_recordings(data, report)))
        report.table("A bias added to courtyard", list(added_bias(data)))
    if "localisation" in parts:
        report.table("Tables II and III: localisation", list(localisations(data)))
    if "published" in parts:
        report.table("Simulated cross-validation of the published method", list(cross_validation()))


if __name__ == "__main__":
    app.run(main)
