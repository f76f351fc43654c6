"""A real return trip localised in the map of the way out, afterwards and live; the `Localizer`'s pace
in a large map; and a drifting drive placed in a survey.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from absl import app, flags
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar.host_poses import moved, planar_pose
from jaxlidar.metrics.trajectory import align
from lib import common, drifting
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list("parts", ["nclt", "live", "speed", "survey"], "Which tables.")

_TURN = 440  # the scan of `nclt` at which the way out ends
_OVERLAPS = 3.0  # metres from the way out
_MAP_POINTS, _PERIOD = 4_000_000, 0.1  # of the speed test; seconds


def nclt_rows(data: Path) -> Iterator[common.Row]:
    """Errors are in the map's frame, which is aligned with the reference by the way out nearby."""
    scans, truth, times = cases.load(data, "nclt")
    assert times is not None
    first, start, end = (340, 500, 530) if common.QUICK.value else (0, _TURN, len(scans))
    out, back = slice(first, _TURN), slice(start, end)
    mapped = jaxlidar.build_map(scans[out], times=times[out])
    found = jaxlidar.localize(scans[back], mapped.cloud, times=times[back])
    gaps, nearest = KDTree(truth[out, :3, 3]).query(truth[back, :3, 3])
    overlaps, passed = gaps < _OVERLAPS, np.unique(nearest[gaps < _OVERLAPS])
    world_from_map = align(mapped.poses[passed], truth[out][passed])
    errors = np.linalg.norm((world_from_map @ found.poses - truth[back])[:, :3, 3], axis=1)
    bridged = np.array(["bridged" in scan.flags for scan in found.scans])
    for name, rows in (("on the way out", overlaps), ("elsewhere", ~overlaps)):
        yield {
            "scans": f"{rows.sum()} {name}",
            "within 0.2 m": int(np.sum(errors[rows] < 0.2)),
            "median (m)": np.median(errors[rows]) if rows.any() else None,
            "worst (m)": errors[rows].max(initial=0),
            "bridged": int(bridged[rows].sum()),
            "breaks": len(found.breaks),
        }


def live_rows(data: Path) -> Iterator[common.Row]:
    """The maps are made with the reference poses. Searches take no time here, as the calls wait."""
    scans, truth, _ = cases.load(data, "nclt")
    placed = [moved(pose, scan) for pose, scan in zip(truth[:_TURN], scans, strict=False)]
    off = truth[510] @ planar_pose(1.0, (40.0, -30.0))
    trials = {
        "no guess": (placed, range(500, 620), None),
        "a guess 50 m off": (placed, range(510, 560), off),
        "kidnapped after 25 scans": (placed, [*range(510, 535), *range(580, 620)], truth[510]),
        "a start outside the map": (placed[280:330], range(500, 590), None),
        "a map of another street": (placed[:120], range(500, 620), truth[60]),
    }
    for name, (parts, rows, initial) in trials.items():
        localizer = jaxlidar.Localizer(np.vstack(parts), initial, wait=True)
        found = [localizer.add(scans[row]) for row in rows]
        matched = [(one, row) for one, row in zip(found, rows, strict=True) if one.matched]
        errors = [np.linalg.norm((one.pose - truth[row])[:3, 3]) for one, row in matched]
        sigmas = [np.sqrt(np.trace(one.covariance[:3, :3])) for one, _ in matched]
        yield {
            "trial": name,
            "matched": f"{len(matched)} of {len(found)}",
            "first": next((k for k, one in enumerate(found) if one.matched), None),
            "worst match (m)": max(errors, default=None),
            "worst in sigmas": max(np.divide(errors, sigmas), default=None),
        }


def speed_rows(data: Path) -> Iterator[common.Row]:
    """`kitti_drive` at 10 Hz, or 18 m/s; at its end it is carried back to near its start.

    The map has an eighth of its points, and beside them a mirror image of `kitti_loops`.
    """
    scans, truth, times = cases.load(data, "kitti_drive")
    assert times is not None
    around, poses, _ = cases.load(data, "kitti_loops")
    parts = [moved(pose, scan[::8]) for pose, scan in zip(truth, scans, strict=True)]
    parts += [moved(*pair) * (-1, 1, 1) - (200, 0, 0) for pair in zip(poses, around, strict=True)]
    points = np.vstack(parts)[:_MAP_POINTS]
    warm = jaxlidar.Localizer(points[: _MAP_POINTS // 40], wait=True)  # compiles all that is needed
    for row in range(20):
        warm.add(scans[row], times[row])
    rows = np.r_[: len(scans), 40 : len(scans)][: 40 if common.QUICK.value else None]
    stamps = np.cumsum(np.diff(times, prepend=-_PERIOD)[rows])
    localizer, calls = jaxlidar.Localizer(points, truth[0]), []
    for row, stamp in zip(rows, stamps, strict=True):
        start, used = time.perf_counter(), time.process_time()
        found = localizer.add(scans[row], stamp)
        took = time.perf_counter() - start
        time.sleep(max(_PERIOD - took, 0))
        error = np.linalg.norm((found.pose - truth[row])[:3, 3])
        calls.append((1e3 * took, 1e3 * (time.process_time() - used), found.matched, error))
    wall, cpu, matched, errors = map(np.array, zip(*calls, strict=True))
    later = np.arange(len(rows)) > 0
    kinds = {"first": ~later, "later": later, "matched": later & matched, "other": later & ~matched}
    for name, own in kinds.items():
        if own.any():
            yield {
                "calls": f"{own.sum()} {name}",
                "median (ms)": np.median(wall[own]),
                "99th percentile (ms)": np.percentile(wall[own], 99),
                "longest (ms)": wall[own].max(),
                "CPU of all threads (ms a scan)": cpu[own].mean(),
                "worst match (m)": errors[own & matched].max(initial=0),
            }


def survey_rows() -> Iterator[common.Row]:
    """One rigid pose for the whole map is the best that `register-urban` could do."""
    drive = drifting.drive(40.0 if common.QUICK.value else 1000.0, common.SEED.value)
    result = jaxlidar.build_map(drive.scans, poses=drive.drifted, to=drive.survey)
    rigid = align(drive.drifted, drive.truth) @ drive.drifted
    for name, poses in (("the best rigid pose", rigid), ("map --to, no guess", result.poses)):
        errors = np.linalg.norm((poses - drive.truth)[:, :3, 3], axis=1)
        yield {"placed by": name, "median (m)": np.median(errors), "worst (m)": errors.max()}
    bridged = sum("bridged" in scan.flags for scan in result.scans)
    yield {"placed by": f"trusted: {result.trusted}; {bridged} of {len(rigid)} scans bridged"}


def main(_: list[str]) -> None:
    report = common.Report("localization")
    if "nclt" in PARTS.value and (data := common.real_data()):
        report.table("nclt's way back in the map of its way out", list(nclt_rows(data)))
    if "live" in PARTS.value and (data := common.real_data()):
        report.table("Localizer on nclt's way back", list(live_rows(data)))
    if "speed" in PARTS.value and (data := common.real_data()):
        report.table("Localizer.add in a map of 4 million points", list(speed_rows(data)))
    if "survey" in PARTS.value:
        report.table("A simulated drive with 1% of drift", list(survey_rows()))


if __name__ == "__main__":
    app.run(main)
