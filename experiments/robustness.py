"""Long real recordings, and hard cases cut from them, beside other odometries."""

import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags, logging

import jaxlidar
from jaxlidar.metrics import ate
from jaxlidar.workflows.slam.map_result import MapResult
from lib import common, peers
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list("parts", ["long", "cases"], "Which tables: long, cases.")
RECORDINGS = flags.DEFINE_list(
    "recordings", [*cases.LEAST_TUNED, *cases.LONG], "Those of the table `long`."
)
EVALIO = flags.DEFINE_string(
    "evalio_python", None, "An interpreter with evalio 0.6.1, for MAD-ICP and GenZ-ICP."
)
CACHE = flags.DEFINE_string("peer_cache", None, "Folder that keeps the peers' poses between runs.")

_VOXEL_SIZES = (1.0, 0.5)  # the first is KISS-ICP's default, and that of small_gicp's example
_NEAR_A_BREAK = 5  # scans

Peer = Callable[[Sequence[np.ndarray]], np.ndarray]


def mapped(recording: cases.Recording) -> MapResult:
    """`build_map` with its defaults, from files, as `jaxlidar map` would read them."""
    with tempfile.TemporaryDirectory() as folder:
        for index, scan in enumerate(recording.scans):
            np.save(Path(folder, f"{index}.npy"), scan)
        if recording.times is not None:
            np.savetxt(Path(folder, "times.txt"), recording.times, "%.6f")
        return jaxlidar.build_map(folder)


def peer_poses(name: str, peer: Peer, recording: cases.Recording) -> np.ndarray:
    """From the cache, if there is one and it has them."""
    file = CACHE.value and Path(CACHE.value, f"{name}-{common.SEED.value}.npy")
    if file and file.exists():
        return np.load(file)
    poses = peer([np.ascontiguousarray(scan) for scan in recording.scans])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, poses)
    return poses


def long_rows(data: Path) -> Iterator[common.Row]:
    """ATE in metres on whole recordings, with each peer at its default and its best voxel size."""
    for name in RECORDINGS.value[-1:] if common.QUICK.value else RECORDINGS.value:
        recording = cases.load(data, name)
        result = jaxlidar.build_map(cases.scans_folder(data, name))
        row = {"recording": name, "ATE (m)": ate(result.poses, recording.poses)}
        row |= {"trusted": result.trusted, "loops": result.loop_closures}
        for tool, odometry in (("KISS-ICP", peers.kiss_icp), ("VGICP", peers.small_gicp_vgicp)):
            errors = {}
            for size in _VOXEL_SIZES[:1] if common.QUICK.value else _VOXEL_SIZES:
                peer = functools.partial(odometry, voxel_size=size)
                errors[size] = ate(
                    peer_poses(f"{tool}-{size}-{name}", peer, recording), recording.poses
                )
            best = min(errors, key=errors.__getitem__)
            row |= {tool: errors[1.0], f"{tool}, best": f"{errors[best]:.3g} ({best:g} m)"}
        others: dict[str, Peer] = {"KISS-SLAM": lambda scans: peers.kiss_slam(scans, 1.0, 100.0)[0]}
        for tool in ("MAD-ICP", "GenZ-ICP") if EVALIO.value else ():
            others[tool] = by_evalio(tool)
        for tool, other in others.items():
            poses = peer_poses(f"{tool}-{name}", other, recording)
            row[tool] = ate(poses, recording.poses) if np.isfinite(poses).all() else np.inf
        yield row


def by_evalio(name: str) -> Peer:
    return functools.partial(peers.evalio_odometry, name=name, python=str(EVALIO.value))


def case_rows(data: Path, tools: dict[str, Peer]) -> Iterator[common.Row]:
    """One row for each case."""
    chosen = sorted(cases.all_cases())
    for case in [c for c in chosen if c.recording == "hilti"][:2] if common.QUICK.value else chosen:
        recording = cases.make(data, case, common.SEED.value)
        result, reference = mapped(recording), recording.poses
        errors = cases.step_errors(result.poses, reference)
        wrong = 1 + np.flatnonzero(errors > cases.WRONG_STEP)
        near = [
            any(first - _NEAR_A_BREAK <= k <= last + _NEAR_A_BREAK for first, last in result.breaks)
            for k in wrong
        ]
        yield {
            "case": case.name,
            "held out": case.held_out,
            "ATE (m)": ate(result.poses, reference),
            "failed": cases.has_failed(result.poses, reference),
            "trusted": result.trusted,
            "wrong steps": len(wrong),
            "near a break": sum(near),
            "worst step (m)": errors.max(),
        } | {
            f"{tool} failed": cases.has_failed(
                peer_poses(f"{tool}-{case.name}", peer, recording), reference
            )
            for tool, peer in tools.items()
        }


def summary(rows: Sequence[common.Row], tools: Sequence[str]) -> Iterator[common.Row]:
    """Counts over the cases that shaped the defaults, over the others, and over all."""
    for name, wanted in (("development", [False]), ("held out", [True]), ("all", [False, True])):
        some = [row for row in rows if row["held out"] in wanted]
        failed, good = ([row for row in some if row["failed"] == flag] for flag in (True, False))
        yield {
            "cases": f"{len(some)} {name}",
            "failed": len(failed),
            **{tool: sum(row[f"{tool} failed"] for row in some) for tool in tools},
            "failed but trusted": sum(row["trusted"] for row in failed),
            "good and trusted": f"{sum(row['trusted'] for row in good)} of {len(good)}",
            "steps 1 m wrong": sum(row["wrong steps"] for row in some),
            "near a break": sum(row["near a break"] for row in some),
            "worst step (m)": max((row["worst step (m)"] for row in some), default=None),
        }


def main(_: list[str]) -> None:
    data = common.real_data()
    if data is None:
        raise app.UsageError("This experiment needs the real recordings; see --data.")
    report, tools = common.Report("robustness"), dict[str, Peer]({"KISS-ICP": peers.kiss_icp})
    if EVALIO.value:
        tools["MAD-ICP"] = by_evalio("MAD-ICP")
    else:
        logging.warning("MAD-ICP and GenZ-ICP are left out; see --evalio_python.")
    if "long" in PARTS.value:
        report.table("Long recordings, ATE in metres", list(long_rows(data)))
    if "cases" in PARTS.value:
        rows = list(case_rows(data, tools))
        report.table("Each case", rows)
        report.table("Hard cases", list(summary(rows, list(tools))))


if __name__ == "__main__":
    app.run(main)
