"""Switches off each mechanism of the odometry and of its verdict, on the hard cases and long recordings."""

import concurrent.futures
import functools
import multiprocessing
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from jaxlidar import Cloud
from jaxlidar.io.outputs.results import to_json
from jaxlidar.metrics import ate
from jaxlidar.settings import MapSettings
from jaxlidar.slam import verdict
from jaxlidar.workflows.slam.odometer import Odometer, Source
from jaxlidar.workflows.slam.preparation import Preparer
from jaxlidar.workflows.slam.tracker import Tracker
from lib import ablations, common
from lib import robustness_cases as cases

_ALL = ablations.OF_THE_ODOMETRY
_BASE, _NOISE = "nothing", "nothing, with the voxels 1% wider"

WITHOUT = flags.DEFINE_multi_string(
    "without", list(_ALL), "A mechanism to switch off, or several joined by +; may be repeated."
)
PARTS = flags.DEFINE_list("parts", ["cases", "long"], "What to run on: cases, long.")
CHANGES = flags.DEFINE_list("changes", list(cases.CHANGES), "The kinds of hard case to run on.")
STRETCHES = flags.DEFINE_list(
    "stretches", ["0", "1"], "Of each long recording, for the hard cases."
)
WORKERS = flags.DEFINE_integer("workers", 2, "Processes.", lower_bound=1)


def outcomes(
    data: Path, seed: int, variants: Mapping[str, ablations.Variant], case: cases.Case | str
) -> list[dict[str, Any]]:
    """The odometry alone, with no loops and no adjustment, under each variant."""
    is_long = isinstance(case, str)
    scans, truth, stamps = (
        cases.load(data, case) if isinstance(case, str) else cases.make(data, case, seed)
    )
    prepare = Preparer(MapSettings(), stamps)
    prepared = list(map(prepare, prepare.primed(map(Cloud, scans))))
    rows = []
    for name, variant in variants.items():
        with ablations.switched(variant):
            start, tracker = time.perf_counter(), Tracker(Source(prepare, stamps=stamps))
            for scan in prepared:
                tracker.add(scan, None)
            tracker.finish()
        poses, seconds = np.array(tracker.odometer.poses), time.perf_counter() - start
        row = {
            "case": case if isinstance(case, str) else case.name,
            "long": is_long,
            "without": name,
            "seconds": seconds,
        }
        row |= {"ATE (m)": ate(poses, truth), "failed": cases.has_failed(poses, truth)}
        is_wrong = cases.step_errors(poses, truth)[tracker.odometer.first :] > cases.WRONG_STEP
        rows.append(row | judged(tracker.odometer, is_wrong))
        for limit, change in ablations.OF_THE_VERDICT.items() if name == _BASE else ():
            with ablations.switched(change):
                rows.append(row | {"without": limit} | judged(tracker.odometer, is_wrong))
    return rows


def judged(odometer: Odometer, is_wrong: np.ndarray) -> dict[str, Any]:
    """The verdict on the steps, as its constants now are."""
    history, doubts = verdict.History(), []
    for info in odometer.steps[1:]:
        history, is_doubtful = verdict.judge(history, info)
        doubts.append(is_doubtful)
    return {"trusted": not any(doubts), "missed": int(np.sum(is_wrong & ~np.array(doubts)))}


def summary(rows: Sequence[common.Row], names: Sequence[str]) -> Iterator[common.Row]:
    """A ratio is to the whole odometry's figure, in the geometric mean of the runs that neither fails."""
    base = {row["case"]: row for row in rows if row["without"] == _BASE}

    def ratio(some: list[common.Row], key: str) -> float | None:
        ratios = [row[key] / base[row["case"]][key] for row in some]
        return float(np.exp(np.mean(np.log(ratios)))) if ratios else None

    for name in names:
        own = [row for row in rows if row["without"] == name]
        hard = [row for row in own if not row["long"]]
        good = [row for row in hard if not row["failed"] and not base[row["case"]]["failed"]]
        yield {
            "without": name,
            "failed": sum(row["failed"] for row in hard),
            "failed but trusted": sum(row["failed"] and row["trusted"] for row in hard),
            "good but not trusted": sum(not (row["failed"] or row["trusted"]) for row in hard),
            "wrong steps not doubted": sum(row["missed"] for row in own),
            "ATE ratio": ratio(good, "ATE (m)"),
            "long: ATE ratio": ratio([row for row in own if row["long"]], "ATE (m)"),
            "long: not trusted": sum(row["long"] and not row["trusted"] for row in own),
        }


def main(_: list[str]) -> None:
    if (data := common.real_data()) is None:
        raise app.UsageError("This experiment needs the real recordings; see --data.")
    variants: dict[str, ablations.Variant] = {_BASE: {}, _NOISE: ablations.NOISE}
    for name in WITHOUT.value:
        if unknown := set(name.split("+")) - set(_ALL):
            raise app.UsageError(f"--without has {sorted(unknown)}; choose from {list(_ALL)}")
        variants[name] = {k: v for part in name.split("+") for k, v in _ALL[part].items()}
    work: list[cases.Case | str] = [*cases.LONG] * ("long" in PARTS.value)
    hard = [
        c
        for c in cases.all_cases()
        if c.change in CHANGES.value and str(c.stretch) in STRETCHES.value
    ]
    work += sorted(hard) * ("cases" in PARTS.value)
    if common.QUICK.value:
        work = [cases.Case("nuscenes", "thinned", 0, held_out=False)]
    run = functools.partial(outcomes, data, common.SEED.value, variants)
    report = common.Report("odometry_ablation")
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(min(WORKERS.value, len(work)), spawn) as pool:
        rows = [row for some in pool.map(run, work) for row in some]
    report.table("The odometry", list(summary(rows, list(variants))))
    report.table("The verdict", list(summary(rows, [_BASE, *ablations.OF_THE_VERDICT])))
    (report.folder / "runs.json").write_text(to_json(rows), "utf-8")


if __name__ == "__main__":
    app.run(main)
