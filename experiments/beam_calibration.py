"""Each beam's elevation and range offset: planted ones, KITTI's own, and what `--refine` does."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar.depth.beams import between_cones
from jaxlidar.depth.cones import find_cones
from jaxlidar.host_poses import moved
from jaxlidar.metrics import ate, map_quality
from jaxlidar.report.depth import beams_figure
from jaxlidar.runtime.kernels import kernel
from jaxlidar.runtime.padding import padded
from jaxlidar.workflows.depth.patch_map import patches_of
from jaxlidar.workflows.depth.pose_solver import settled
from jaxlidar.workflows.depth.sequences import load_sequences
from lib import biased, common, rides
from lib import robustness_cases as cases

_PARTS = ("office", "held_out", "halves", "planted", "refine")
PARTS = flags.DEFINE_list("parts", list(_PARTS), "Which tables to make.")
RECORDINGS = flags.DEFINE_list("recordings", [*cases.SHORT, *cases.LONG], "Those to refine.")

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


def held_out(data: Path) -> Iterator[common.Row]:
    """The beams of one half of `kitti`, on the other half's scans, whose poses are refitted."""
    scans, poses, _ = cases.load(data, "kitti")
    halves = {"first": slice(15), "second": slice(15, None)}
    for name, other in zip(halves, reversed(halves.values()), strict=True):
        model = jaxlidar.calibrate(scans[halves[name]], poses[halves[name]]).model
        (sequence,), sizes = load_sequences(scans[other], poses[other], lambda: None)
        found = []
        for applied in (None, dataclasses.replace(model, weights=0 * model.weights)):
            fitted, size = sequence.scans, 2 * sizes.voxel_size
            fitted, _ = settled(fitted, size, "scan", applied, lambda: None)
            found.append(patches_of(fitted, size, "scan", applied)[0])
        usual = 4 * found[0].noise ** 2  # the scale of the loss's Geman-McClure weights
        without, with_beams = (
            np.average(1 / (1 / usual + 1 / each.variances[:, 0]), weights=each.counts)
            for each in found
        )
        yield {
            "fitted on": f"{name} half",
            "model": biased.described(model),
            "other half's loss, with beams / without": with_beams / without,
            "its usual residual without (mm)": 1e3 * found[0].noise,
            "with (mm)": 1e3 * found[1].noise,
        }


def halves(data: Path, report: common.Report) -> None:
    """Each half of `kitti_drive`, mapped and calibrated alone; then mapped with the other's model."""
    clouds, stamps = rides.kitti_drive(data / "kitti_drive")
    truth, parts = cases.reference_poses(data, "kitti_drive"), (slice(160), slice(160, None))
    maps = [jaxlidar.build_map(clouds[part], times=stamps[part]) for part in parts]
    results = [jaxlidar.calibrate(clouds[part], m) for part, m in zip(parts, maps, strict=True)]
    rows = []
    for k, part in enumerate(parts):
        again = jaxlidar.build_map(clouds[part], times=stamps[part], model=results[1 - k].model)
        poses: dict[str, Any] = {
            "map": maps[k],
            "with the other's model": again,
            "calibrated": results[k],
        }
        rows.append(
            {"half": k + 1, "model": biased.described(results[k].model)}
            | (results[k].details["beams"] or {})
            | {"held-out gain (%)": results[k].details["held_out_gain_percent"]}
            | {f"ATE, {name} (m)": ate(each.poses, truth[part]) for name, each in poses.items()}
        )
    report.table("The halves of kitti_drive", rows)
    first, second = (result.model.beams for result in results)
    if first is not None and second is not None and len(first.heights) == len(second.heights):
        report.table("Their agreement", list(agreement(first, second)))
        report.figure("kitti_drive_beams", beams_figure(first))


def agreement(first: Any, second: Any) -> Iterator[common.Row]:
    """Of two fits of the same beams."""
    for k, (name, unit) in enumerate({"elevation (deg)": 180 / np.pi, "range (mm)": 1e3}.items()):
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


def planted(data: Path) -> Iterator[common.Row]:
    """Errors added to real scans. What is left is against the same scan's own calibration."""
    for name, count in (("kitti_drive", 80), ("hilti", 30), ("nuscenes", 39)):
        scans, poses = (part[:count] for part in cases.load(data, name)[:2])
        own = jaxlidar.calibrate(scans, poses).model
        cones, resolved = find_cones(np.vstack([scan[::count] for scan in scans]))
        each = biased.beam_offsets(len(cones.heights), common.SEED.value)
        for kind, offsets in {
            "0.2 degrees for all": 0 * each + (np.radians(0.2), 0),
            "each beam" if resolved else "smooth": each,
        }.items():
            wrong = [biased.with_beam_errors(s, at_points(cones, offsets, s)) for s in scans]
            model, k = jaxlidar.calibrate(wrong, poses).model, count // 2
            left = jaxlidar.correct(wrong[k], model) - jaxlidar.correct(scans[k], own)
            errors = errors_row(scans[k], wrong[k], scans[k] + left)
            yield {"recording": name, "planted": kind, "model": biased.described(model), **errors}


def at_points(cones: Any, offsets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cones' offsets at each point."""
    lower, share = (np.asarray(a)[: len(points)] for a in _between(cones, padded(points)[0]))
    return offsets[lower] + share[:, None] * (offsets[lower + 1] - offsets[lower])


_between = kernel(between_cones)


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
        report.table("Held-out scans of kitti", list(held_out(data)))
    if "halves" in parts:
        halves(data, report)
    if "planted" in parts:
        report.table("Errors planted in real scans", list(planted(data)))
    if "refine" in parts:
        report.table("map --refine", list(refined(data, RECORDINGS.value)))


if __name__ == "__main__":
    app.run(main)
