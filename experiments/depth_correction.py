"""The depth paper's results: Fig. 5, the cross-validation, and Tables II and III; and ours."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import jaxlidar
from jaxlidar import depth, sim
from jaxlidar.host_poses import as_poses, moved, rotation_angles
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate, map_quality
from jaxlidar.settings import CalibrationSettings
from lib import biased, common, depth_datasets
from lib.parameters import define_settings

_PARTS = ("corridor", "mounting", "real", "localisation", "published", "options")
_PUBLISHED = ("polynomial", "scaled_polynomial")
_ROLES = ("train", "validation", "test")
PARTS = flags.DEFINE_multi_enum("part", _PARTS, _PARTS, "The results to produce; may be repeated.")
MODELS = flags.DEFINE_list("models", list(_PUBLISHED), "Models to cross-validate.")
LOSSES = flags.DEFINE_list("losses", ["min_eigenvalue", "trace"], "Losses to cross-validate.")
STRICT = flags.DEFINE_float(
    "strict_flatness", 0.01, "A second flatness to cross-validate Eq. 5 at."
)

DATASET = flags.DEFINE_string(
    "dataset",
    None,
    "A folder of FEE Corridor or KITTI-360: make the paper's tables, and no others.",
)

MODEL = flags.DEFINE_string("model", CalibrationSettings.model, "The default method's bias model.")
POSE_MODE = flags.DEFINE_string("pose_mode", CalibrationSettings.pose_mode, "As in calibrate.")
_OPTIONS = ("max_variance", "shadow_deg", "drop_uncorrected")
NUMBERS = define_settings(
    CalibrationSettings,
    ("patch_size", "radius", "flatness", "centres", "steps", "learning_rate", *_OPTIONS),
)
flags.FLAGS.set_default("centres", 6000)  # these two keep the cross-validation's 24 fits short
flags.FLAGS.set_default("steps", 60)


def settings(**changes: Any) -> CalibrationSettings:
    """The flags' settings, with some replaced."""
    named = {"model": MODEL.value, "pose_mode": POSE_MODE.value, "seed": common.SEED.value}
    return dataclasses.replace(NUMBERS(), **named | changes)


def calibrate(scans: Any, poses: Any, **changes: Any) -> Any:
    """`jaxlidar.calibrate` with the flags' settings."""
    return jaxlidar.calibrate(scans, poses, settings=settings(**changes))


def corridor(
    scans: int, step: float, seed: int = 0, sensor: str = "os0_64"
) -> tuple[list[Any], np.ndarray]:
    """Sweeps with 1 cm of noise, and their true poses."""
    options = {"sensor": sensor, "scans": scans, "step": step, "seed": common.SEED.value + seed}
    recording = sim.simulate("corridor", **options)
    return list(recording), recording.poses


def planted_biases(models: dict[str, jaxlidar.DepthModel]) -> Iterator[common.Row]:
    """Calibrates on 12 scans, and corrects a 13th; fills in `models`, from 64 beams."""
    for sensor in ("os0_32", "os0_64")[common.QUICK.value :]:
        (*sweeps, unseen), truth = corridor(13, 1.5, sensor=sensor)
        starts = {"disturbed": biased.disturbed(truth[:12], 0.02, 0.15, common.SEED.value)}
        starts |= {} if common.QUICK.value else {"true": truth[:12]}
        for (kind, start), (name, bias) in itertools.product(starts.items(), biased.BIASES.items()):
            result = calibrate(biased.with_bias(sweeps, bias), start)
            models[name] = result.model
            before, after = biased.bias_left(unseen, bias, result.model)
            yield {
                "sensor": sensor,
                "poses": kind,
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


def published_options() -> Iterator[common.Row]:
    """What each of the authors' further options does, on four corridors with the paper's bias.

    The first split's model then corrects a fifth, whose walls are measured at its true poses, and which
    is mapped.
    """
    bias, runs = biased.BIASES["Eq. 5"], [corridor(8, 1.2, seed) for seed in range(4)]
    scans = [biased.with_bias(sweeps, bias) for sweeps, _ in runs]
    poses = [biased.disturbed(truth, 0.005, 0.05, k) for k, (_, truth) in enumerate(runs)]
    sweeps, truth = corridor(40, 0.5, seed=4)
    unseen = biased.with_bias(sweeps, bias)
    authors = {"model": "quartic", "shadow_deg": 5.0, "max_variance": (settings().radius / 8) ** 2}
    options: dict[str, dict[str, Any]] = {
        "Algorithm 1": {},
        **{f"{key} {value:.4}": {key: value} for key, value in authors.items()},
        "drop_uncorrected": {"drop_uncorrected": True},
        "the authors' three": authors,
        "all four": authors | {"drop_uncorrected": True},
        "all four, flatness 0.01": authors | {"drop_uncorrected": True, "flatness": STRICT.value},
    }

    def row(name: str, models: list[jaxlidar.DepthModel]) -> common.Row:
        left = [np.abs(biased.bias_left(sweeps[20], bias, model)[1]).mean() for model in models]
        corrected = [jaxlidar.correct(scan, models[0]) for scan in unseen]
        world = [moved(truth[k], corrected[k][sweeps[k].valid]) for k in range(0, len(truth), 4)]
        return {
            "options": name,
            "mean bias left (mm)": 1e3 * np.mean(left),
            "plane variance (mm2)": 1e6 * map_quality(np.vstack(world))["mean_plane_variance"],
        } | pose_errors(corrected, truth)

    yield row("no correction", [jaxlidar.DepthModel(depth.polynomial, np.zeros(2))])
    for name, changes in options.items():
        chosen = settings(**{"model": "scaled_polynomial"} | changes)
        fits = jaxlidar.cross_validate(scans, poses, settings=chosen)
        yield row(name, [fit.model for fit in fits])
    yield row("the default method", [calibrate(scans[2:], poses[2:]).model])


def paper_tables(dataset: depth_datasets.Dataset, report: common.Report) -> None:
    """Section IV-C's cross-validation; then Tables II and III, with each model's best split."""
    scans, poses = ([part[k] for part in dataset.training] for k in (1, 2))
    rows, models = [], {}
    for name, loss in itertools.product(MODELS.value, LOSSES.value):
        chosen = settings(model=name, loss=loss, deskew="off")
        fits = jaxlidar.cross_validate(scans, poses, folds=min(len(scans), 4), settings=chosen)
        before, after = (
            {role: np.array([fit.details[when][role] for fit in fits]) for role in _ROLES}
            for when in ("loss_before", "loss_after")
        )
        best = fits[np.argmin(after["validation"] / before["validation"])].model
        models[f"{name}, {loss}"] = best
        rows.append(
            {"model": name, "loss": loss, "weights": np.array2string(best.weights, precision=5)}
            | {
                f"{role} loss after / before": np.mean(after[role] / before[role])
                for role in _ROLES
            }
        )
    report.table("Cross-validation", rows)
    models["the default method"] = calibrate(scans, poses).model
    found = [row for sequence in dataset.mapped for row in localisation(*sequence, models)]
    report.table("Tables II and III: localisation", found)


def pose_errors(scans: Any, truth: np.ndarray, model: Any = None) -> dict[str, Any]:
    """The odometry's mean errors, unaligned, as in the paper."""
    poses = truth[0] @ jaxlidar.build_map(scans, model=model, adjust=False, loops=False).poses
    errors = np.linalg.inv(poses) @ truth
    return {
        "rotation (deg)": np.degrees(rotation_angles(errors).mean()),
        "translation (m)": np.linalg.norm(errors[:, :3, 3], axis=1).mean(),
    }


def localisation(
    name: str, scans: Any, truth: np.ndarray, models: dict[str, Any]
) -> Iterator[common.Row]:
    """Tables II and III."""
    for label, model in {"none": None, **models}.items():
        yield {"recording": name, "correction": label} | pose_errors(scans, truth, model)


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
    if DATASET.value:
        return paper_tables(depth_datasets.read(Path(DATASET.value)), report)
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
    if "options" in parts:
        report.table("The published method's options, simulated", list(published_options()))


if __name__ == "__main__":
    app.run(main)
