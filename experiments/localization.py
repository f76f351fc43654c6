"""A real return trip localised in the map of the way out, and a drifting drive placed in a survey."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from absl import app, flags
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar.metrics.trajectory import align
from lib import common, drifting
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list("parts", ["nclt", "survey"], "Which tables: nclt, survey.")

_TURN = 440  # the scan of `nclt` at which the way out ends
_OVERLAPS = 3.0  # metres from the way out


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
    if "survey" in PARTS.value:
        report.table("A simulated drive with 1% of drift", list(survey_rows()))


if __name__ == "__main__":
    app.run(main)
