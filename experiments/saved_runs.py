"""Measures what can be done with a run once it is on disk: resuming, mending and joining."""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import jaxlidar
from jaxlidar import sim
from jaxlidar.host_poses import as_poses
from jaxlidar.io import read_poses
from jaxlidar.metrics import ate
from jaxlidar.metrics.trajectory import position_errors
from jaxlidar.workflows.simulation import as_clouds
from lib import common
from lib import robustness_cases as cases

PARTS = flags.DEFINE_list(
    "parts", ["parts", "link", "join", "unrelated", "stations", "resume"], "Which tables to make."
)

_KILLS, _PAIRS = 10, 50
_LINK_ERROR = as_poses(np.array([1.06, 1.06, 0, 0, 0, np.radians(4)]))
_APART = {"nclt": ((0, 420), (440, 649)), "kitti_loops": ((0, 420), (1362, 1598))}
# No two show one place.
_UNRELATED = {
    "nclt": ((0, 100), (300, 400)),
    "kitti_loops": ((60, 130), (700, 780), (1050, 1130), (1250, 1330), (1680, 1780)),
    "orchard": ((0, 100),),
    "campus": ((0, 80),),
    "arcade": ((0, 80),),
    "kitti_gnss": ((0, 107),),
}


def command(*words: Any, seconds: float | None = None) -> float | None:
    """Its wall time; None if it was killed after those `seconds`."""
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    try:
        subprocess.run(
            [sys.executable, "-m", "jaxlidar", *map(str, words)],
            stdout=quiet,
            stderr=quiet,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        return None
    return time.perf_counter() - start


def poses_in(folder: Path) -> np.ndarray:
    """Those that a command wrote."""
    return read_poses(folder / "poses_kitti.txt").poses


def seams(result: Any) -> str:
    """The median and the worst, in centimetres."""
    shifts = [100 * seam.shift for seam in result.accuracy.seams]
    return f"{np.median(shifts):.1f} / {max(shifts):.1f}" if shifts else ""


def part_rows(folder: Path) -> Iterator[common.Row]:
    """Two parts of a simulated walk that share three scans."""
    walk = sim.simulate("office", scans=40 if common.QUICK.value else 160, seed=common.SEED.value)
    scans, half = list(as_clouds(walk)), len(walk) // 2
    spans = (0, half + 2), (half, len(walk) - 1)
    for number, span in enumerate(spans):
        jaxlidar.build_map(scans, range=span, save=folder / f"part_{number}")
    result = jaxlidar.adjust_runs([folder / "part_0", folder / "part_1"])
    truth = np.concatenate([walk.poses[first : last + 1] for first, last in spans])
    yield {"simulated": "office", "ATE (m)": ate(result.poses, truth), "trusted": result.trusted}


def link_rows(data: Path, folder: Path) -> Iterator[common.Row]:
    """Each command is timed on its second run."""
    scans, truth = (
        jaxlidar.read_sequence(cases.scans_folder(data, "nclt")),
        cases.reference_poses(data, "nclt"),
    )
    rows = np.r_[:200, 240 : len(truth)]
    files, truth = [scans.paths[row] for row in rows], truth[rows]
    np.savetxt(folder / "link.txt", np.linalg.solve(truth[199], truth[200]) @ _LINK_ERROR)
    words = {"map": files, "adjust": [folder / "map", "--link", f"199:200:{folder / 'link.txt'}"]}
    for name, own in words.items():
        seconds = [command(name, *own, "--out", folder / name, "--overwrite") for _ in range(2)][1]
        links = json.loads((folder / name / "result.json").read_text())["links"]
        sizes = [
            sum(f.stat().st_size for f in folder.glob(f"{name}/{p}"))
            for p in ("saved/*", "map.ply")
        ]
        yield {
            "command": name,
            "ATE (m)": ate(poses_in(folder / name), truth),
            "link": links[0]["status"] if links else None,
            "seconds": seconds,
            "saved run / map.ply": sizes[0] / sizes[1],
        }


def join_rows(data: Path, folder: Path) -> Iterator[common.Row]:
    """Two passes that are mapped apart, against the whole recording."""
    for name, spans in _APART.items():
        scans, truth = cases.scans_folder(data, name), cases.reference_poses(data, name)
        runs = [folder / f"{name}_{first}_{last}" for first, last in spans]
        for run, span in zip(runs, spans, strict=True):
            jaxlidar.build_map(scans, range=span, save=run)
        rows = np.concatenate([np.arange(first, last + 1) for first, last in spans])
        joined, whole = jaxlidar.adjust_runs(runs), jaxlidar.build_map(scans)
        yield {
            "recording": name,
            "seams joined, median / worst (cm)": seams(joined),
            "in one run": seams(whole),
            "ATE joined (m)": ate(joined.poses, truth[rows]),
            "of those scans in one run": ate(whole.poses[rows], truth[rows]),
            "trusted": joined.trusted,
        }


def unrelated_rows(data: Path, folder: Path) -> Iterator[common.Row]:
    """Stretches of different recordings, and of one recording's different streets."""
    runs: list[Path] = []
    for name, spans in _UNRELATED.items():
        for span in spans:
            runs.append(folder / f"unrelated_{len(runs)}")
            jaxlidar.build_map(cases.scans_folder(data, name), range=span, save=runs[-1])
    pairs = list(itertools.combinations(runs, 2))[-_PAIRS:]
    results = (jaxlidar.adjust_runs(pair, adjust=False, keep_moving=True) for pair in pairs)
    yield {"pairs": len(pairs), "joined": sum(result.runs[1].joined for result in results)}


def station_rows(data: Path) -> Iterator[common.Row]:
    """Every eighth scan, shuffled."""
    scans = jaxlidar.read_sequence(cases.scans_folder(data, "campus"))
    rows = np.random.default_rng(common.SEED.value).permutation(np.arange(0, len(scans), 8))
    result = jaxlidar.adjust_runs([scans.paths[row] for row in rows])
    is_placed = np.array([run.joined for run in result.runs])
    truth = read_poses(data / "campus" / "poses_balm2.txt").poses[rows]
    errors = position_errors(result.poses[is_placed], truth[is_placed])
    yield {
        "stations": len(rows),
        "placed": is_placed.sum(),
        "worst from BALM2 (m)": errors.max(),
        "trusted": result.trusted,
    }


def resume_rows(data: Path, folder: Path) -> Iterator[common.Row]:
    """One run that is killed again and again, each time within a third of its whole time."""
    scans, rng = cases.scans_folder(data, "kitti_loops"), np.random.default_rng(common.SEED.value)
    whole = command("map", scans, "--out", folder / "whole") or 0.0
    again = "map", scans, "--out", folder / "killed", "--resume"
    kills = sum(command(*again, seconds=rng.uniform(0, whole / 3)) is None for _ in range(_KILLS))
    command(*again)
    apart = np.linalg.norm(
        (poses_in(folder / "whole") - poses_in(folder / "killed"))[:, :3, 3], axis=1
    )
    yield {"kills": kills, "worst from the whole run (m)": apart.max()}


def main(_: list[str]) -> None:
    report, data = common.Report("saved_runs"), common.real_data()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables = {"parts": ("Parts that overlap", part_rows(folder))}
        if data:
            tables |= {
                "link": ("nclt with 40 scans cut out", link_rows(data, folder)),
                "join": ("Passes joined with no guess", join_rows(data, folder)),
                "unrelated": ("Unrelated runs", unrelated_rows(data, folder)),
                "stations": ("campus as stations", station_rows(data)),
                "resume": ("kitti_loops, killed and resumed", resume_rows(data, folder)),
            }
        for title, rows in (tables[part] for part in PARTS.value if part in tables):
            report.table(title, list(rows))


if __name__ == "__main__":
    app.run(main)
