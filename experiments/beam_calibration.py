"""The sensor's errors: planted ones, a model on the half that it has not seen, and `--refine`."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar.host_poses import moved
from jaxlidar.metrics import ate, map_quality
from jaxlidar.report.depth import beams_figure
from lib import biased, common, planting, rides
from lib import robustness_cases as cases

_PARTS = ("office", "held_out", "halves", "planted", "refine", "campus")
PARTS = flags.DEFINE_list("parts", list(_PARTS), "Which tables to make.")
RECORDINGS = flags.DEFINE_list(
    "recordings", None, "The real ones to use (default: each part's own)."
)

_HALVED = (*cases.SHORT, *cases.LONG, "kitti_loops", "kitti_gnss")

# Whether the beams are off, the bias, and the most that the sensor is tilted, in degrees.
_OFFICES = {
    "beams": (True, "none", 20),
    "Laconte": (False, "Laconte", 20),
    "both": (True, "Laconte", 20),
    "nothing": (False, "none", 20),
    "beams, level poses": (True, "none", 0),
}


def errors_row(true: np.ndarray, measured: np.ndarray, corrected: np.ndarray) -> common.Row:
    """Of (N, 3) points."""
    before, after = (1e3 * np.linalg.norm(p - true, axis=-1) for p in (measured, corrected))
    return {
        "mean error (mm)": before.mean(),
        "mean left (mm)": after.mean(),
        "RMS error (mm)": np.sqrt(np.mean(before**2)),
        "RMS left (mm)": np.sqrt(np.mean(after**2)),
    }


def offices() -> Iterator[common.Row]:
    """Calibrates on 24 scans with disturbed poses, and corrects a 25th."""
    seed, office = common.SEED.value, functools.cache(biased.office)
    for name, (beams, bias, tilt) in list(_OFFICES.items())[: 1 if common.QUICK.value else None]:
        (sweeps, truth), offsets = office(25, tilt, seed), beams * biased.beam_offsets(32, seed)
        *scans, unseen = (
            biased.with_beam_errors(points, offsets[:, None])
            for points in biased.with_bias(sweeps, biased.BIASES[bias])
        )
        model = jaxlidar.calibrate(scans, biased.disturbed(truth[:24], 0.02, 0.15, seed)).model
        three = sweeps[24].points, unseen, jaxlidar.correct(unseen, model)
        errors = errors_row(*(points[sweeps[24].valid] for points in three))
        yield {"planted": name, "model": biased.described(model), **errors}


def held_out(data: Path, names: Sequence[str]) -> Iterator[common.Row]:
    """Each half of a recording is mapped with no model, and with that of the other half."""
    for name in names:
        scans, truth, stamps = cases.load(data, name)
        parts = slice(len(scans) // 2), slice(len(scans) // 2, None)
        mappers = [
            functools.partial(
                jaxlidar.build_map, scans[part], times=None if stamps is None else stamps[part]
            )
            for part in parts
        ]
        maps = [build() for build in mappers]
        fits = [jaxlidar.calibrate(scans[p], m) for p, m in zip(parts, maps, strict=True)]
        for k, part in enumerate(parts):
            model = fits[1 - k].model
            runs = {
                "map": maps[k],
                "with it": maps[k] if model.is_zero else mappers[k](model=model),
            }
            row = {"recording": name, "half": k + 1, "other's model": biased.described(model)}
            for key, run in runs.items():
                row[f"ATE, {key} (m)"] = ate(run.poses, truth[part])
                row[f"walls, {key} (mm)"] = run.accuracy and 1e3 * run.accuracy.wall_thickness
            yield row


def halves(data: Path, report: common.Report) -> None:
    """Whether the halves of `kitti_drive`, with point times, give the same offsets."""
    clouds, stamps = rides.kitti_drive(data / "kitti_drive")
    results = [
        jaxlidar.calibrate(clouds[part], jaxlidar.build_map(clouds[part], times=stamps[part]))
        for part in (slice(160), slice(160, None))
    ]
    rows = [{"model": biased.described(r.model)} | (r.details["beams"] or {}) for r in results]
    report.table("The halves of kitti_drive", rows)
    first, second = (result.model.beams for result in results)
    if first is not None and second is not None and first.offsets.shape == second.offsets.shape:
        report.table("Their agreement", list(agreement(first, second)))
        report.figure("kitti_drive_beams", beams_figure(first))


def agreement(first: Any, second: Any) -> Iterator[common.Row]:
    """Of two fits of the same beams."""
    units = {"elevation (deg)": 180 / np.pi, "range (mm)": 1e3, "azimuth (deg)": 180 / np.pi}
    for k, (name, unit) in enumerate(list(units.items())[: first.offsets.shape[1]]):
        a, b = unit * first.offsets[:, k], unit * second.offsets[:, k]
        bands = unit * np.hypot(first.bands[:, k], second.bands[:, k])
        yield {
            "offset": name,
            "spread over the beams": np.std(a),
            "RMS difference": np.sqrt(np.mean((a - b) ** 2)),
            "median band of the difference": np.median(bands),
            "beams within it": f"{np.sum(np.abs(a - b) <= bands)} of {len(a)}",
            "correlation": np.corrcoef(a, b)[0, 1],
        }


def planted(data: Path, names: Sequence[str]) -> Iterator[common.Row]:
    """Errors added to real scans. What is left is against the same scans' own calibration."""
    for name in names:
        scans, poses = planting.recording(data, name)
        own = jaxlidar.calibrate(scans, poses).model
        for kind, spoil in planting.errors(scans, common.SEED.value).items():
            wrong = list(map(spoil, scans))
            found = jaxlidar.calibrate(wrong, poses)
            row = {"recording": name, "planted": kind, "model": biased.described(found.model)}
            yield row | {"trusted": found.trusted} | planting.judged(scans, wrong, own, found)


def refined(data: Path, names: Sequence[str]) -> Iterator[common.Row]:
    """`map --refine`; the voxels are counted on every return."""
    for name in names:
        scans, truth, _ = cases.load(data, name)
        mapped = jaxlidar.build_map(cases.scans_folder(data, name), refine=True)
        result, after = mapped.calibration, mapped.poses
        before = result.sequences[0].initial_poses
        fixed = [jaxlidar.correct(s, result.model) for s in scans] if result.supported else scans
        counts = [
            map_quality(np.vstack(list(map(moved, *pair))))["occupied_voxels"]
            for pair in ((before, scans), (after, fixed))
        ]
        yield {
            "recording": name,
            "model": biased.described(result.model) if result.changed else "nothing changed",
            "voxels, after / before": f"{counts[1] / counts[0]:.4f}",
            "ATE before (m)": ate(before, truth),
            "ATE after (m)": ate(after, truth),
        }


def campus(data: Path) -> Iterator[common.Row]:
    """The map of every return under BALM2's poses, and after `calibrate` with no poses."""
    scans, balm2, _ = cases.load(data, "campus")
    result = jaxlidar.calibrate(cases.scans_folder(data, "campus"))
    corrected = [jaxlidar.correct(scan, result.model) for scan in scans]
    ours = balm2[0] @ np.linalg.solve(result.poses[0], result.poses)
    for name, pair in {"BALM2": (balm2, scans), "calibrate": (ours, corrected)}.items():
        yield {"poses": name, **map_quality(np.vstack(list(map(moved, *pair))))}


def main(_: list[str]) -> None:
    if unknown := set(PARTS.value) - set(_PARTS):
        raise app.UsageError(f"--parts has {sorted(unknown)}; choose from {list(_PARTS)}")
    report = common.Report("beam_calibration")
    parts = ["office"] if common.QUICK.value else PARTS.value
    if "office" in parts:
        report.table("Simulated office", list(offices()))
    if parts == ["office"] or not (data := common.real_data()):
        return
    if "held_out" in parts:
        report.table(
            "A model from the other half", list(held_out(data, RECORDINGS.value or _HALVED))
        )
    if "halves" in parts:
        halves(data, report)
    if "planted" in parts:
        report.table(
            "Errors planted in real scans",
            list(planted(data, RECORDINGS.value or planting.RECORDINGS)),
        )
    if "campus" in parts:
        report.table("campus", list(campus(data)))
    if "refine" in parts:
        report.table(
            "map --refine", list(refined(data, RECORDINGS.value or cases.SHORT + cases.LONG))
        )


if __name__ == "__main__":
    app.run(main)
